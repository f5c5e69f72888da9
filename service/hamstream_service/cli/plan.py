"""Which settings do I need?"""

from typing import Annotated

from hamstream.errors import UsageError
from hamstream_service import units
from hamstream_service.cli.common import Code, Json, example, group, option, read
from hamstream_service.text import print_json, table

app = group()


@app.command(
    epilog=example(
        "hamstream plan --ber 1e-3 --size 2GB", "hamstream plan --ber 1e-3 --rate 115200"
    )
)
def plan(
    ber: Annotated[str, option("P", "The bit error rate to expect.")],
    size: Annotated[str | None, option("SIZE", "Plan for a file of this size.", "--size")] = None,
    rate: Annotated[
        str | None, option("SPEED", "Plan for a line of this many bits a second.")
    ] = None,
    code: Code = "extended",
    risk: Annotated[
        str, option("P", "The chance of losing the file that you accept.", "--risk")
    ] = "1e-4",
    as_json: Json = False,
) -> None:
    """Work out which settings a file or a line needs."""
    errors, extended = read("--ber", units.parse_rate, ber), read("--code", units.parse_code, code)
    if errors > 0.5:
        raise UsageError(f"--ber: past 0.5 a line carries nothing, and {ber} is past it")
    if (size is None) == (rate is None):
        raise UsageError("give --size for a file, or --rate for a line")
    suffix = "" if extended else " --code hamming"
    if size is not None:
        _for_file(
            read("--size", units.parse_size, size),
            errors,
            extended,
            read("--risk", units.parse_rate, risk),
            suffix,
            as_json,
        )
    else:
        _for_link(read("--rate", units.parse_speed, rate), errors, extended, suffix, as_json)


def _chance(chance: float) -> str:
    return (
        "under 1e-15" if chance < 1e-15 else f"{chance:.0e}" if chance < 0.01 else f"{chance:.0%}"
    )


def _for_file(
    size: int, ber: float, extended: bool, risk: float, suffix: str, as_json: bool
) -> None:
    from hamstream.format import MAX_SIZE
    from hamstream_service import planner

    if not 0 < size <= MAX_SIZE:
        raise UsageError("--size must be between 1 byte and 1 PiB")
    layered = planner.plan_redundancies(size, ber)
    first = planner.recommend_redundancy(layered, risk) if extended else None
    # Past what two layers take, format 1 has short codes and small sectors to offer.
    other = planner.recommend_file(size, ber, extended, risk)
    sector = other.sector if other else 512
    plans = [planner.plan_file(r, extended, sector, size, ber) for r in planner.EVERY_R]
    flags = other and f"-r {other.r}" + ("" if sector == 4096 else f" --sector {sector}") + suffix
    if first:
        flags = f"--redundancy {first.redundancy:.0%}"
    if as_json:
        print_json(
            {
                "plans": [each._asdict() for each in plans],
                "redundancy_plans": [each._asdict() for each in layered],
                "flags": flags,
            }
        )
        return
    print(f"{units.format_size(size)} at a bit error rate of {ber:g}")
    if extended:
        _file_table("redundancy", [(f"{each.redundancy:.0%}", *each[1:]) for each in layered])
        if size > 100 << 20:
            print("\nThe hole is for each group: more redundancy makes more and smaller groups.")
    if not first:
        print(f"\nIn format 1, with {sector}-byte sectors:")
        _file_table("r", [(str(each.r), *each[2:]) for each in plans])
    if not first and other and other.loss > risk:
        print(f"\nNo setting keeps the chance of loss under {risk:g}; this is the safest.", end="")
    if flags:
        print(f"\nRecommended: hamstream wrap {flags} FILE")
    else:
        print("\nNo setting is likely to keep the file: this medium is too noisy.")


def _file_table(setting: str, plans: list[tuple[str, float, int, float]]) -> None:
    rows = [
        (name, f"{overhead:.1%}", units.format_size(hole), _chance(loss))
        for name, overhead, hole, loss in plans
    ]
    print()
    print(table([(setting, "overhead", "longest hole", "chance of loss"), *rows], left=0))


def _for_link(rate: float, ber: float, extended: bool, suffix: str, as_json: bool) -> None:
    from hamstream_service.planner import EVERY_R, plan_link

    if rate < 300:
        raise UsageError("--rate must be at least 300 bits a second")
    plans, auto = (
        [plan_link(r, extended, rate, ber) for r in EVERY_R],
        plan_link(None, extended, rate, ber),
    )
    flags = f"-r auto{suffix}" if auto.goodput >= 0.01 else None
    if as_json:
        print_json(
            {"plans": [each._asdict() for each in plans], "auto": auto._asdict(), "flags": flags}
        )
        return
    rows = [
        (
            "auto" if p is auto else str(p.r),
            p.mode,
            f"{p.frame_size:,}",
            f"{p.overhead:.1%}",
            f"{p.goodput:.1%}",
            f"{p.goodput * rate:,.0f}",
        )
        for p in [*plans, auto]
    ]
    print(f"{rate:,.0f} bit/s at a bit error rate of {ber:g}\n")
    print(table([("r", "mode", "frame", "overhead", "goodput", "bit/s"), *rows], left=0))
    if flags:
        print(
            f"\nRecommended: {flags}, the default. Here it settles on {auto.mode}, for "
            f"{auto.goodput:.0%} of the line."
        )
    else:
        print("\nNo setting gets 1% of this line through: it is too noisy.")
