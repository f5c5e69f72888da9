"""The commands that look into running proxies and relays, and change them."""

import sys
import time
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from hamstream.errors import UsageError
from hamstream_service import units
from hamstream_service.cli.common import Json, example, group, option, read
from hamstream_service.daemon.admin_client import ask_all
from hamstream_service.text import plain, print_json, say, table, unknown

app = group("Look into running proxies and relays, and change them.", "hamstream admin stats")

Which = Annotated[str | None, option("SOCKET", "One instance [default: all of yours].", "--admin")]
_Reply = dict[str, Any]

# These keys of a reply to "stats" get no row in its table.
_NOT_STATS = ("role", "address", "pid", "admin", "services")
# These are not running totals, so they have no rate.
_GAUGES = (
    "streams_open",
    "links_up",
    "estimated_ber",
    "estimated_loss",
    "air_left_seconds",
    "seconds",
)
# A float is shown to three digits, but from here up as a whole number, to avoid an exponent.
_WHOLE_NUMBER_FROM = 100
# `watch` neither keeps an instance busy answering, nor asks for a sleep so long that it overflows.
_MIN_INTERVAL_SECONDS = 0.05
_MAX_INTERVAL_SECONDS = 3600.0
# An error quotes only this much of what was typed, so that it stays a line or two long.
_QUOTED_CHARS = 40
_CLEAR_SCREEN = "\x1b[H\x1b[J"


@app.command(epilog=example("hamstream admin stats", "hamstream admin stats --json"))
def stats(*, admin: Which = None, as_json: Json = False) -> None:
    """Show the counters."""
    replies = ask_all(admin, "stats")
    if as_json:
        for reply in replies:
            print_json(reply)
    else:
        print(_stats_table(replies))


@app.command(epilog=example("hamstream admin watch"))
def watch(
    *,
    admin: Which = None,
    as_json: Json = False,
    interval: Annotated[str, option("TIME", "Between updates.")] = "1s",
    count: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Stop after this many.")
    ] = None,
) -> None:
    """Show the counters and their rates, until Ctrl-C."""
    seconds = read("--interval", units.parse_time, interval)
    seconds = min(_MAX_INTERVAL_SECONDS, max(_MIN_INTERVAL_SECONDS, seconds))
    earlier: dict[str, _Reply] = {}
    try:
        for replies in _poll_stats(admin, seconds, count):
            _show_with_rates(replies, earlier, as_json=as_json)
            earlier = {reply["admin"]: reply for reply in replies}
    except KeyboardInterrupt:
        return


def _poll_stats(admin: str | None, seconds: float, count: int | None) -> Iterator[list[_Reply]]:
    for turn in range(count or sys.maxsize):
        if turn > 0:
            time.sleep(seconds)
        yield ask_all(admin, "stats")


def _show_with_rates(replies: list[_Reply], earlier: dict[str, _Reply], *, as_json: bool) -> None:
    if as_json:
        for reply in replies:
            print_json(reply | {"rates": _rates(reply, earlier)})
    else:
        separator = _CLEAR_SCREEN if sys.stdout.isatty() else "\n"
        print(separator + _stats_table(replies, earlier), flush=True)


@app.command(epilog=example("hamstream admin reset"))
def reset(*, admin: Which = None, as_json: Json = False) -> None:
    """Set the counters to zero."""
    _confirm(ask_all(admin, "reset"), done="counters reset", as_json=as_json)


@app.command(epilog=example("hamstream admin links"))
def links(*, admin: Which = None, as_json: Json = False) -> None:
    """Show each link: its state, code, round trip and error rates."""
    records = []
    for reply in ask_all(admin, "links"):
        records += [_instance_columns(reply) | link for link in reply["links"]]
    if not records:
        say("there are no links")
    elif as_json:
        for record in records:
            print_json(record)
    else:
        print(_records_table(records, text_columns=4))  # Role, address, peer and state.
        for record in records:
            if "advice" in record:
                print(plain(f"{_instance_name(record)}: {record['advice']}"))


@app.command(
    "set",
    context_settings={"ignore_unknown_options": True},
    epilog=example("hamstream admin set r=5", "hamstream admin set ber=1e-3 latency=down:50ms"),
)
def change(
    *,
    words: Annotated[
        list[str], typer.Argument(metavar="KEY=VALUE", help="Keys are the instance's flags.")
    ],
    admin: Which = None,
    as_json: Json = False,
) -> None:
    """Change the code of a proxy, or the faults of a relay, while it runs."""
    settings = _parse_settings(words)
    replies = ask_all(admin or _only_instance_for(settings), "set", settings=settings)
    pairs = " ".join(f"{key}={value}" for key, value in settings.items())
    _confirm(replies, done=f"set {pairs}", as_json=as_json)


def _parse_settings(words: list[str]) -> dict[str, str]:
    """Read settings written as `ber=1e-3`, or as they were given at the start: `--ber 1e-3`."""
    settings = {}
    remaining = iter(words)
    for word in remaining:
        key, equals_sign, value = word.partition("=")
        if word == "--stall":  # The one flag that is a switch.
            value = "on"
        elif not equals_sign:
            value = next(remaining, "")
        if not value:
            raise UsageError(f"{word[:_QUOTED_CHARS]!r} has no value: write KEY=VALUE, as in r=5")
        settings[key.lstrip("-").replace("-", "_")] = value
    return settings


def _only_instance_for(settings: dict[str, str]) -> str:
    """The admin socket of the instance that takes all of these keys, if just one does."""
    running = ask_all(path=None, command="keys")
    known = {key for reply in running for key in reply["keys"]}
    for key in settings:
        if key not in known:
            raise unknown("key", key, known)
    suitable = [reply for reply in running if settings.keys() <= set(reply["keys"])]
    if len(suitable) == 1:
        return str(suitable[0]["admin"])
    choices = [f"--admin {each['admin']} ({_instance_name(each)})" for each in suitable or running]
    raise UsageError(f"say which instance to change: {' or '.join(choices)}")


def _confirm(replies: list[_Reply], *, done: str, as_json: bool) -> None:
    """Say for each instance that something was done, after any warnings that it gave."""
    for reply in replies:
        for warning in reply.get("warnings", ()):
            say(f"warning: {warning}")
        if as_json:
            print_json(reply)
        else:
            say(f"{_instance_name(reply)}: {done}")


def _instance_name(reply: _Reply) -> str:
    return f"{reply['role']} {reply['address']}"


def _instance_columns(reply: _Reply) -> _Reply:
    return {"role": reply["role"], "address": reply["address"]}


def _rates(reply: _Reply, earlier: dict[str, _Reply]) -> dict[str, float]:
    """How fast each counter rose. `earlier` holds the last replies, by their admin sockets."""
    last = earlier.get(reply["admin"])
    if last is None:
        return {}
    seconds = reply["seconds"] - last["seconds"]
    if seconds <= 0:  # It has been reset or restarted since.
        return {}
    counters = [name for name in reply if name in last and name not in _NOT_STATS + _GAUGES]
    return {name: max(0, reply[name] - last[name]) / seconds for name in counters}


def _stats_table(replies: list[_Reply], earlier: dict[str, _Reply] | None = None) -> str:
    """A column for each instance, and with `earlier` another for its rates. Then the services."""
    names = _keys_of(replies, without=_NOT_STATS)
    columns = [["", "", *names]]
    for reply in replies:
        columns.append([reply["role"], reply["address"], *_cells(reply, names)])
        if earlier is not None:
            columns.append(["", "a second", *_cells(_rates(reply, earlier), names)])
    rows = list(zip(*columns, strict=True))
    text = table(rows)
    if services := _service_records(replies):
        text += "\n\n" + _records_table(services, text_columns=3)  # Role, address and service.
    return text


def _service_records(replies: list[_Reply]) -> list[_Reply]:
    records = []
    for reply in replies:
        for name, counters in reply.get("services", {}).items():
            records.append(_instance_columns(reply) | {"service": name or "(no name)"} | counters)
    return records


def _records_table(records: list[_Reply], *, text_columns: int) -> str:
    """A row for each record, under a heading. Advice is too long for a cell, and is left out."""
    names = _keys_of(records, without=("advice",))
    rows = [_cells(record, names) for record in records]
    return table([names, *rows], left=text_columns)


def _keys_of(records: list[_Reply], *, without: tuple[str, ...]) -> list[str]:
    """Each key that any record has, in the order of first appearance."""
    keys = dict.fromkeys(key for record in records for key in record)
    return [key for key in keys if key not in without]


def _cells(record: _Reply, names: list[str]) -> list[str]:
    return [_cell(record.get(name, "")) for name in names]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= _WHOLE_NUMBER_FROM else f"{value:.3g}"
    if type(value) is int:  # A bool is an int too, and must stay a word.
        return f"{value:,}"
    return str(value)
