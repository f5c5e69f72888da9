"""Reads and checks the values of `--listen` and `--target`."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence

from hamstream.aio import Address, Forward, Kind, parse_address
from hamstream.errors import UsageError
from hamstream.link import check_name

MAX_FORWARDS = 256


def parse_forwards(value: object, kinds: tuple[Kind, ...]) -> tuple[Forward, ...]:
    """From "[NAME=]ADDR", a list of those, or a TOML table of names and addresses."""
    if isinstance(value, dict):
        value = [f"{name}={address}" for name, address in value.items()]
    listed = value if isinstance(value, list | tuple) else [value]
    if len(listed) > MAX_FORWARDS:
        raise UsageError(f"there may be {MAX_FORWARDS} at most")
    return tuple(_forward(str(each), kinds) for each in listed)


def _forward(text: str, kinds: tuple[Kind, ...]) -> Forward:
    # An address may have a "=" of its own, but only after a ":".
    named = re.fullmatch(r"([^=:]*)=(.*)", text, re.DOTALL)
    name, address = named.groups() if named else ("", text)
    return Forward(check_name(name.strip()), parse_address(address, kinds))


def check_forwards(
    link: Address,
    listens: Sequence[Forward],
    targets: Sequence[Forward],
    warn: Callable[[str], None],
) -> tuple[tuple[Forward, ...], tuple[Forward, ...]]:
    """Those of each that are to be used."""
    listens = _last_unnamed("--listen", listens, warn)
    targets = _last_unnamed("--target", targets, warn)
    for service, count in Counter(each.service for each in targets).items():
        if count > 1:
            raise UsageError(f"--target: the {service} is given {count} addresses: keep one")
    for each in targets:
        if each.address.kind in ("tcp", "udp") and not each.address.number:
            raise UsageError("--target: port 0 cannot be dialled")
    taken = {_place(link): "--link"}
    for flag, forwards in ("--listen", listens), ("--target", targets):
        for each in forwards:
            place, other = _place(each.address), taken.get(_place(each.address))
            shareable = flag == "--target" and other != "--link" and each.address.kind != "serial"
            if place and other and not shareable:
                why = "which would be a loop" if other == "--link" else "and only one can have it"
                raise UsageError(f"{other} and {flag} are the same address, {why}")
            taken.setdefault(place, flag)
    return listens, targets


def _place(address: Address) -> tuple[str, str, int] | None:
    """What makes two addresses the same. Port 0 is a new one each time."""
    if address.kind in ("tcp", "udp"):
        return address[:3] if address.number else None
    return address.kind, address.place, 0


def _last_unnamed(
    flag: str, forwards: Sequence[Forward], warn: Callable[[str], None]
) -> tuple[Forward, ...]:
    """As with any flag that is given twice, the last counts."""
    last = {each.service: index for index, each in enumerate(forwards)}
    kept = []
    for index, each in enumerate(forwards):
        if each.name or index == last[each.service]:
            kept.append(each)
        else:
            warn(
                f"{flag} {each} is ignored, because a later one also has no name: to use both, "
                f"write {flag} NAME=ADDR"
            )
    return tuple(kept)
