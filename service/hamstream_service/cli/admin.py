"""Looks into running proxies and relays, and changes them."""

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
_ABOUT = ("role", "address", "pid", "admin", "services")
_LEVELS = ("streams_open", "links_up", "estimated_ber", "estimated_loss", "seconds")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def _stats_table(replies: list[_Reply], before: dict[str, _Reply] | None = None) -> str:
    names = dict.fromkeys(name for reply in replies for name in reply if name not in _ABOUT)
    columns = [["", "", *names]]
    for reply in replies:
        columns.append(
            [reply["role"], reply["address"], *(_cell(reply.get(name, "")) for name in names)]
        )
        if before is not None:
            rates = _rates(reply, before.get(reply["admin"]))
            columns.append(["", "a second", *(_cell(rates.get(name, "")) for name in names)])
    return table(list(zip(*columns, strict=True))) + _services_table(replies)


def _services_table(replies: list[_Reply]) -> str:
    services = [
        {"role": reply["role"], "address": reply["address"], "service": name or "(no name)"}
        | counters
        for reply in replies
        for name, counters in reply.get("services", {}).items()
    ]
    return "\n\n" + _records_table(services, left=3) if services else ""


def _records_table(records: list[_Reply], left: int) -> str:
    names = list(dict.fromkeys(name for each in records for name in each if name != "advice"))
    return table(
        [names, *([_cell(each.get(name, "")) for name in names] for each in records)], left
    )


def _rates(reply: _Reply, earlier: _Reply | None) -> dict[str, float]:
    if earlier is None or (seconds := reply["seconds"] - earlier["seconds"]) <= 0:
        return {}
    counters = (name for name in reply if name not in _ABOUT + _LEVELS and name in earlier)
    return {name: max(0, reply[name] - earlier[name]) / seconds for name in counters}


@app.command(epilog=example("hamstream admin stats", "hamstream admin stats --json"))
def stats(admin: Which = None, as_json: Json = False) -> None:
    """Show the counters."""
    replies = ask_all(admin, "stats")
    for reply in replies if as_json else ():
        print_json(reply)
    if not as_json:
        print(_stats_table(replies))


@app.command(epilog=example("hamstream admin watch"))
def watch(
    admin: Which = None,
    as_json: Json = False,
    interval: Annotated[str, option("TIME", "Between updates.")] = "1s",
    count: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Stop after this many.")
    ] = None,
) -> None:
    """Show the counters and their rates, until Ctrl-C."""
    pause = min(3600.0, max(0.05, read("--interval", units.parse_time, interval)))
    try:
        for replies, before in _samples(admin, pause, count):
            for reply in replies if as_json else ():
                print_json(reply | {"rates": _rates(reply, before.get(reply["admin"]))})
            if not as_json:
                print(
                    "\x1b[H\x1b[J" if sys.stdout.isatty() else "\n",
                    _stats_table(replies, before),
                    sep="",
                    flush=True,
                )
    except KeyboardInterrupt:
        return


def _samples(
    admin: str | None, pause: float, count: int | None
) -> Iterator[tuple[list[_Reply], dict[str, _Reply]]]:
    before: dict[str, _Reply] = {}
    for turn in range(count or sys.maxsize):
        time.sleep(pause if turn else 0)
        replies = ask_all(admin, "stats")
        yield replies, before
        before = {reply["admin"]: reply for reply in replies}


@app.command(epilog=example("hamstream admin reset"))
def reset(admin: Which = None, as_json: Json = False) -> None:
    """Set the counters to zero."""
    _confirm(ask_all(admin, "reset"), "counters reset", as_json)


def _confirm(replies: list[_Reply], done: str, as_json: bool) -> None:
    for reply in replies:
        for warning in reply.get("warnings", ()):
            say(f"warning: {warning}")
        if as_json:
            print_json(reply)
        else:
            say(f"{reply['role']} {reply['address']}: {done}")


@app.command(epilog=example("hamstream admin links"))
def links(admin: Which = None, as_json: Json = False) -> None:
    """Show each link: its state, code, round trip and error rates."""
    found = [
        {key: reply[key] for key in ("role", "address")} | link
        for reply in ask_all(admin, "links")
        for link in reply["links"]
    ]
    for link in found if as_json else ():
        print_json(link)
    if not found:
        say("there are no links")
    elif not as_json:
        print(_records_table(found, left=4))
        for link in found:
            if "advice" in link:
                print(plain(f"{link['role']} {link['address']}: {link['advice']}"))


@app.command(
    "set",
    context_settings={"ignore_unknown_options": True},
    epilog=example("hamstream admin set r=5", "hamstream admin set ber=1e-3 latency=down:50ms"),
)
def change(
    words: Annotated[
        list[str], typer.Argument(metavar="KEY=VALUE", help="Keys are the instance's flags.")
    ],
    admin: Which = None,
    as_json: Json = False,
) -> None:
    """Change the code of a proxy, or the faults of a relay, while it runs."""
    settings = _settings(words)
    replies = ask_all(admin or _the_one_for(settings), "set", settings=settings)
    _confirm(
        replies, "set " + " ".join(f"{key}={value}" for key, value in settings.items()), as_json
    )


def _settings(words: list[str]) -> dict[str, str]:
    """`ber=1e-3`, or as it was given at the start: `--ber 1e-3`."""
    settings, rest = {}, iter(words)
    for word in rest:
        key, equals, value = word.partition("=")
        value = value if equals else "on" if word == "--stall" else next(rest, "")
        if not value:
            raise UsageError(f"{word[:40]!r} has no value: write KEY=VALUE, as in r=5")
        settings[key.lstrip("-").replace("-", "_")] = value
    return settings


def _the_one_for(settings: dict[str, str]) -> str:
    running = ask_all(None, "keys")
    known = {key for reply in running for key in reply["keys"]}
    for key in settings.keys() - known:
        raise unknown("key", key, known)
    able = [reply for reply in running if settings.keys() <= set(reply["keys"])]
    if len(able) != 1:
        choices = " or ".join(
            f"--admin {reply['admin']} ({reply['role']} {reply['address']})"
            for reply in able or running
        )
        raise UsageError(f"say which instance to change: {choices}")
    return str(able[0]["admin"])
