"""The `plan` command, which says what settings a file or a line needs at a bit error rate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from hamstream.errors import UsageError
from hamstream_service import units
from hamstream_service.cli.common import Code, Json, example, group, option, read
from hamstream_service.text import print_json, table

if TYPE_CHECKING:
    from hamstream.oneway import LossyLine
    from hamstream_service.planner import FilePlan, LinkPlan, OneWayPlan, RedundancyPlan

app = group()

# When half of the bits are wrong, what arrives says nothing of what was sent.
_MAX_BER = 0.5
# The slowest serial line in common use.
_MIN_LINE_RATE = 300
# A line that delivers less than this share of its rate is not worth recommending.
_MIN_GOODPUT = 0.01
# A file this large may have several groups at a high redundancy, which the table does not show.
_SEVERAL_GROUPS = 100 << 20
# The model works in floats, whose rounding hides any chance below this.
_LEAST_CHANCE = 1e-15
_ONE_PERCENT = 0.01
# What `--one-way` assumes: a long stream, and the packets of a common telemetry radio.
_STREAM_SIZE = "10MB"
_PACKET_SIZE = "252"
# As `--line-rate` allows.
_MIN_ONE_WAY_RATE = 20


@app.command(
    epilog=example(
        "hamstream plan --ber 1e-3 --size 2GB",
        "hamstream plan --ber 1e-3 --rate 115200",
        "hamstream plan --ber 1e-3 --one-way --loss 2% --rate 24000",
    )
)
def plan(
    *,
    ber: Annotated[str, option("P", "The bit error rate to expect.")],
    size: Annotated[str | None, option("SIZE", "Plan for a file of this size.", "--size")] = None,
    rate: Annotated[
        str | None, option("SPEED", "Plan for a line of this many bits a second.")
    ] = None,
    one_way: Annotated[
        bool,
        typer.Option(
            "--one-way", help=f"Plan a one-way stream of --size [default: {_STREAM_SIZE}]."
        ),
    ] = False,
    loss: Annotated[
        str | None,
        option("P", "With --one-way: the share of a radio's packets that it loses.", "--loss"),
    ] = None,
    packet: Annotated[
        str | None,
        option("SIZE", f"The size of those packets [default: {_PACKET_SIZE}].", "--packet"),
    ] = None,
    code: Code = "extended",
    risk: Annotated[
        str, option("P", "The chance of losing the data that you accept.", "--risk")
    ] = "1e-4",
    as_json: Json = False,
) -> None:
    """Work out which settings a file or a line needs."""
    error_rate = read("--ber", units.parse_rate, ber)
    extended = read("--code", units.parse_code, code)
    if error_rate > _MAX_BER:
        raise UsageError(f"--ber: past 0.5 a line carries nothing, and {ber} is past it")
    if one_way:
        _plan_one_way(
            _lossy_line(error_rate, loss, packet),
            size=read("--size", units.parse_size, size or _STREAM_SIZE),
            rate=None if rate is None else read("--rate", units.parse_speed, rate),
            extended=extended,
            risk=read("--risk", units.parse_rate, risk),
            as_json=as_json,
        )
        return
    if loss is not None or packet is not None:
        raise UsageError("--loss and --packet are for --one-way: other links resend what is lost")
    if (size is None) == (rate is None):
        raise UsageError("give --size for a file, or --rate for a line")
    if size is not None:
        _plan_for_file(
            size=read("--size", units.parse_size, size),
            ber=error_rate,
            extended=extended,
            risk=read("--risk", units.parse_rate, risk),
            as_json=as_json,
        )
    else:
        line_rate = read("--rate", units.parse_speed, rate)
        _plan_for_line(line_rate, error_rate, extended=extended, as_json=as_json)


def _plan_for_file(size: int, ber: float, *, extended: bool, risk: float, as_json: bool) -> None:
    from hamstream.format import MAX_SIZE
    from hamstream_service import planner

    if not 0 < size <= MAX_SIZE:
        raise UsageError("--size must be between 1 byte and 1 PiB")
    format_2_plans = planner.plan_redundancies(size, ber)
    format_2_choice = planner.recommend_redundancy(format_2_plans, risk) if extended else None
    # Past what format 2 survives, format 1 has short codes and small sectors to offer.
    format_1_choice = planner.recommend_file(size, ber, extended=extended, risk=risk)
    sector = format_1_choice.sector if format_1_choice else planner.SMALLEST_SECTOR
    format_1_plans = [
        planner.plan_file(r, extended=extended, sector=sector, size=size, ber=ber)
        for r in planner.EVERY_R
    ]

    flags = None
    if format_2_choice:
        flags = f"--redundancy {format_2_choice.redundancy:.0%}"
    elif format_1_choice:
        flags = _format_1_flags(format_1_choice, extended=extended)
    if as_json:
        print_json(
            {
                "plans": [each._asdict() for each in format_1_plans],
                "redundancy_plans": [each._asdict() for each in format_2_plans],
                "flags": flags,
            }
        )
        return

    print(f"{units.format_size(size)} at a bit error rate of {ber:g}")
    if extended:
        _print_format_2_plans(format_2_plans, size)
    if not format_2_choice:
        print(f"\nIn format 1, with {sector}-byte sectors:")
        _print_file_table("r", [_file_row(str(each.r), each) for each in format_1_plans])
        if format_1_choice and format_1_choice.loss > risk:
            warning = f"No setting keeps the chance of loss under {risk:g}; this is the safest."
            print(f"\n{warning}", end="")
    if flags:
        print(f"\nRecommended: hamstream wrap {flags} FILE")
    else:
        print("\nNo setting is likely to keep the file: this medium is too noisy.")


def _format_1_flags(choice: "FilePlan", *, extended: bool) -> str:
    from hamstream_service.planner import DEFAULT_SECTOR

    flags = f"-r {choice.r}"
    if choice.sector != DEFAULT_SECTOR:
        flags += f" --sector {choice.sector}"
    return _with_code_flag(flags, extended=extended)


def _with_code_flag(flags: str, *, extended: bool) -> str:
    return flags if extended else f"{flags} --code hamming"


def _print_format_2_plans(plans: Sequence["RedundancyPlan"], size: int) -> None:
    _print_file_table("redundancy", [_file_row(f"{each.redundancy:.0%}", each) for each in plans])
    if size > _SEVERAL_GROUPS:
        print("\nThe hole is for each group: more redundancy makes more and smaller groups.")


def _print_file_table(setting: str, rows: list[list[str]]) -> None:
    heading = [setting, "overhead", "longest hole", "chance of loss"]
    print()
    print(table([heading, *rows], left=0))


def _file_row(setting: str, plan: "FilePlan | RedundancyPlan") -> list[str]:
    return [
        setting,
        f"{plan.overhead:.1%}",
        units.format_size(plan.burst),
        _format_chance(plan.loss),
    ]


def _format_chance(chance: float) -> str:
    if chance < _LEAST_CHANCE:
        return f"under {_LEAST_CHANCE:g}"
    if chance < _ONE_PERCENT:
        return f"{chance:.0e}"
    return f"{chance:.0%}"


def _plan_for_line(rate: float, ber: float, *, extended: bool, as_json: bool) -> None:
    from hamstream_service.planner import EVERY_R, plan_link

    if rate < _MIN_LINE_RATE:
        raise UsageError(f"--rate must be at least {_MIN_LINE_RATE} bits a second")
    plans = [plan_link(r, extended=extended, bits_per_second=rate, ber=ber) for r in EVERY_R]
    auto = plan_link(r=None, extended=extended, bits_per_second=rate, ber=ber)
    flags = None
    if auto.goodput >= _MIN_GOODPUT:
        flags = _with_code_flag("-r auto", extended=extended)
    if as_json:
        print_json(
            {
                "plans": [each._asdict() for each in plans],
                "auto": auto._asdict(),
                "flags": flags,
            }
        )
        return

    rows = [["r", "mode", "frame", "overhead", "goodput", "bit/s"]]
    rows += [_line_row(str(each.r), each, rate) for each in plans]
    rows.append(_line_row("auto", auto, rate))
    print(f"{rate:,.0f} bit/s at a bit error rate of {ber:g}\n")
    print(table(rows, left=0))
    if flags:
        print(
            f"\nRecommended: {flags}, the default. Here it settles on {auto.mode}, for "
            f"{auto.goodput:.0%} of the line."
        )
    else:
        print(f"\nNo setting gets {_MIN_GOODPUT:.0%} of this line through: it is too noisy.")


def _line_row(setting: str, plan: "LinkPlan", rate: float) -> list[str]:
    return [
        setting,
        plan.mode,
        f"{plan.frame_size:,}",
        f"{plan.overhead:.1%}",
        f"{plan.goodput:.1%}",
        f"{plan.goodput * rate:,.0f}",
    ]


def _lossy_line(ber: float, loss: str | None, packet: str | None) -> "LossyLine":
    from hamstream.oneway import LossyLine

    packet_size = read("--packet", units.parse_size, packet or _PACKET_SIZE)
    if packet_size < 1:
        raise UsageError("--packet must be at least 1 byte")
    return LossyLine(ber, read("--loss", units.parse_rate, loss or 0), packet_size)


def _plan_one_way(
    line: "LossyLine", *, size: int, rate: float | None, extended: bool, risk: float, as_json: bool
) -> None:
    from hamstream_service.planner import plan_one_way, recommend_one_way

    if size < 1:
        raise UsageError("--size must be at least 1 byte")
    if rate is not None and rate < _MIN_ONE_WAY_RATE:
        raise UsageError(f"--rate must be at least {_MIN_ONE_WAY_RATE} bits a second")
    plans = plan_one_way(line, size, extended=extended, bits_per_second=rate or 0, risk=risk)
    choice = recommend_one_way(plans, risk)
    flags = _one_way_flags(choice, rate, extended=extended) if choice else None
    if as_json:
        print_json({"plans": [each._asdict() for each in plans], "flags": flags})
        return

    heading = f"{units.format_size(size)} one way, at a bit error rate of {line.ber:g}"
    if line.packet_loss:
        heading += f", with {100 * line.packet_loss:g}% of {line.packet_size:,}-byte packets lost"
    rows = [["redundancy", "r", "frame", "goodput", "longest dropout", "chance of loss"]]
    rows += [_one_way_row(each) for each in plans]
    print(f"{heading}\n\n{table(rows, left=0)}")
    if flags:
        print(f"\nRecommended: hamstream proxy client {flags}")
    else:
        print(f"\nNo setting keeps the chance of loss under {risk:g}: this line is too bad.")


def _one_way_flags(choice: "OneWayPlan", rate: float | None, *, extended: bool) -> str:
    from hamstream.oneway import DEFAULT_FRAME

    flags = f"--one-way --redundancy {choice.redundancy:.0%}"
    if choice.r is not None:
        flags += f" -r {choice.r}"
    if choice.frame_size != DEFAULT_FRAME:
        flags += f" --max-frame {choice.frame_size}"
    if rate is not None:
        flags += f" --line-rate {rate:.0f}"
    return _with_code_flag(flags, extended=extended)


def _one_way_row(plan: "OneWayPlan") -> list[str]:
    return [
        f"{plan.redundancy:.0%}",
        str(plan.r or "auto"),
        f"{plan.frame_size:,}",
        f"{plan.goodput:.1%}",
        units.format_size(plan.dropout, at_most=True),
        _format_chance(plan.loss),
    ]
