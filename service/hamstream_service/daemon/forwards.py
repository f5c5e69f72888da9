"""Reads and checks the values of `--listen` and `--target`."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence

from hamstream.aio import Address, Forward, Kind, parse_address
from hamstream.errors import UsageError
from hamstream.link import check_name
from hamstream_service import units
from hamstream_service.text import concerning

# Far more than anyone lists by hand. It bounds the sockets, and the series in the metrics.
_MAX_FORWARDS = 256

# It is read loosely, since a misspelling would otherwise pass for part of a pty's path.
_MAX_AGE_SETTING = re.compile(r"[?&]\s*max[-_ ]?age\s*=([^?&]*)", re.IGNORECASE)
_KINDS_WITH_MESSAGES = ("pty", "serial", "udp")
# It takes a pause of 10 ms to show that a port's message has ended, so with less none could pass.
_MIN_MAX_AGE_SECONDS = 0.02
_MAX_MAX_AGE_SECONDS = 86400


def parse_forwards(value: object, kinds: tuple[Kind, ...]) -> tuple[Forward, ...]:
    """Read "[NAME=]ADDR", a list of those, or a TOML table of names and addresses."""
    if isinstance(value, dict):
        texts = [f"{name}={address}" for name, address in value.items()]
    elif isinstance(value, list | tuple):
        texts = [str(each) for each in value]
    else:
        texts = [str(value)]
    if len(texts) > _MAX_FORWARDS:
        raise UsageError(f"there may be {_MAX_FORWARDS} at most")
    return tuple(_parse_forward(text, kinds) for text in texts)


def _parse_forward(text: str, kinds: tuple[Kind, ...]) -> Forward:
    # An address may have a "=" of its own, but only after a ":" or a "?".
    named = re.fullmatch(r"([^=:?]*)=(.*)", text, re.DOTALL)
    name, address_text = named.groups() if named else ("", text)
    address_text, max_age = _without_max_age(address_text)
    address = parse_address(address_text, kinds)
    if max_age is not None and address.kind not in _KINDS_WITH_MESSAGES:
        raise UsageError(
            f"max-age is for pty:, serial: and udp: addresses: {address} carries connections, "
            "from which nothing may be dropped"
        )
    return Forward(check_name(name.strip()), address, max_age)


def _without_max_age(text: str) -> tuple[str, float | None]:
    """Take max-age out of an address's settings, and return the rest and its seconds."""
    values = _MAX_AGE_SETTING.findall(text)
    if not values:
        return text, None
    if len(values) > 1:
        raise UsageError("max-age is given twice in one address: keep one")
    place, *others = re.split(r"[?&]", _MAX_AGE_SETTING.sub("", text))
    if others and not place.strip().startswith("serial:"):
        raise UsageError(f"max-age is the only setting that {place} can have")
    rest = f"{place}?{'&'.join(others)}" if others else place
    return rest, _parse_max_age(values[0])


def _parse_max_age(text: str) -> float:
    with concerning("max-age"):
        seconds = units.parse_time(text)
    has_no_unit = re.fullmatch(r"[\d.]+", text.strip())
    if has_no_unit and seconds:  # 300 would be five minutes, and protect nothing.
        raise UsageError(f"max-age needs a unit: write {text}ms or {text}s")
    if not _MIN_MAX_AGE_SECONDS <= seconds <= _MAX_MAX_AGE_SECONDS:
        raise UsageError(f"max-age must be between 20 ms and a day, not {seconds:g} s")
    return seconds


def without_overridden(
    flag: str, forwards: Sequence[Forward], warn: Callable[[str], None]
) -> tuple[Forward, ...]:
    """Keep only the last of the forwards that have no name, as with any flag given twice.

    Those for datagrams and those for streams do not override each other.
    """
    last_index = {forward.service: index for index, forward in enumerate(forwards)}
    kept = []
    for index, forward in enumerate(forwards):
        if forward.name or index == last_index[forward.service]:
            kept.append(forward)
        else:
            warn(
                f"{flag} {forward} is ignored, because a later one also has no name: to use both, "
                f"write {flag} NAME=ADDR"
            )
    return tuple(kept)


def check_forwards(link: Address, listens: Sequence[Forward], targets: Sequence[Forward]) -> None:
    """Raise UsageError if the forwards cannot all work, together and beside this link."""
    for service, count in Counter(target.service for target in targets).items():
        if count > 1:
            raise UsageError(f"--target: the {service} is given {count} addresses: keep one")
    for target in targets:
        if _has_port_zero(target.address):
            raise UsageError("--target: port 0 cannot be dialled")
    _check_shared_addresses(link, listens, targets)


def _check_shared_addresses(
    link: Address, listens: Sequence[Forward], targets: Sequence[Forward]
) -> None:
    first_flags = {_without_line_settings(link): "--link"}
    for flag, forwards in (("--listen", listens), ("--target", targets)):
        for forward in forwards:
            if _has_port_zero(forward.address):  # That is a new port each time.
                continue
            address = _without_line_settings(forward.address)
            first_flag = first_flags.get(address)
            # Any number of targets can dial one socket, even one that this end listens on.
            can_share = flag == "--target" and address.kind != "serial"
            if first_flag is None:
                first_flags[address] = flag
            elif first_flag == "--link":
                raise UsageError(f"--link and {flag} are the same address, which would be a loop")
            elif not can_share:
                raise UsageError(
                    f"{first_flag} and {flag} are the same address, and only one can have it"
                )


def _has_port_zero(address: Address) -> bool:
    return address.kind in ("tcp", "udp") and address.number == 0


def _without_line_settings(address: Address) -> Address:
    """A serial port is the same port at any baud rate."""
    return Address("serial", address.place) if address.kind == "serial" else address
