"""A proxy's settings, from flags, a TOML file or `admin set`.

All three name a setting by the same *key*, and each key has one parser. A parser takes what was
written, which from TOML or JSON need not be text, and returns the value or raises UsageError.
"""

from __future__ import annotations

import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

from hamstream.aio import (
    LISTENS,
    SOCKETS,
    TARGETS,
    Address,
    Forward,
    Networks,
    load_key,
    parse_address,
    parse_networks,
)
from hamstream.codes import check_r
from hamstream.datagram import DatagramOptions
from hamstream.errors import UsageError
from hamstream.link import LinkOptions, parse_escape
from hamstream_service import units
from hamstream_service.daemon.admin_client import socket_path
from hamstream_service.daemon.forwards import check_forwards, parse_forwards, without_overridden
from hamstream_service.text import concerning, read_text, unknown

_Options = TypeVar("_Options", LinkOptions, DatagramOptions)
_Parsers: TypeAlias = Mapping[str, Callable[[object], Any]]
_Values: TypeAlias = dict[str, Any]

# Room for the most forwards that there may be, at over 100 bytes each.
_MAX_CONFIG_BYTES = 65536
# An error quotes only this much of what was typed, so that it stays a line or two long.
_QUOTED_CHARS = 40
# Where there is no key to hand over, the units' `SetCredential` gives "-" in its place.
_PLACEHOLDER_CREDENTIAL_BYTES = 1


@dataclass(frozen=True)
class ProxySettings:
    """All that one end is told at its start. The type of `options` says whether it is `--udp`."""

    link: Address
    options: LinkOptions | DatagramOptions
    listens: tuple[Forward, ...] = ()
    targets: tuple[Forward, ...] = ()
    allow: Networks = ()
    admin: str | None = None
    metrics: Address | None = None
    drain_timeout: float = 30.0
    warnings: tuple[str, ...] = ()  # For the log, at the start.


def _is_auto(value: object) -> bool:
    return str(value).strip().lower() == "auto"


def _as_list(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _parse_r(value: object) -> int | None:
    if _is_auto(value):
        return None
    r = units.parse_whole(value)
    check_r(r)
    return r


def _parse_redundancy(value: object) -> float | None:
    return None if _is_auto(value) else units.parse_share(value)


def _parse_line_rate(value: object) -> float | None:
    is_off = str(value).strip().lower() in ("off", "none")
    return None if is_off else units.parse_speed(value)


def _parse_path(value: object) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise UsageError(f"{str(value)[:_QUOTED_CHARS]!r} is not a path")
    return value


def _parse_link(value: object) -> Address:
    if str(value).strip().startswith("udp:"):
        raise UsageError("for a link over UDP, write HOST:PORT and add --udp")
    return parse_address(str(value))


def socket_address(value: object) -> Address:
    """Read the address of a TCP or Unix socket."""
    return parse_address(str(value), SOCKETS)


def _parse_escape(value: object) -> frozenset[int]:
    """TOML may give a list, and numbers as numbers: escape = [0x11, 0x13]."""
    if isinstance(value, int):  # A lone 11 might mean 0x11 or 0x0b.
        raise UsageError('write it in quotes, like "xonxoff" or "11,13"')
    words = [f"{each:x}" if type(each) is int else str(each) for each in _as_list(value)]
    return parse_escape(",".join(words) if words else ())


def _parse_allow(value: object) -> Networks:
    texts = []
    for each in _as_list(value):
        texts += str(each).split(",")
    return parse_networks(texts)


# `admin set` can change these on a link of streams.
LINK_KEYS: _Parsers = {
    "r": _parse_r,
    "code": units.parse_code,
    "max_frame": units.parse_size,
    "resume_timeout": units.parse_time,
    "line_rate": _parse_line_rate,
    "keepalive": units.parse_time,
}
# These are agreed when a link comes up, so `admin set` cannot change them.
LINE_KEYS: _Parsers = {
    "half_duplex": units.parse_switch,
    "escape": _parse_escape,
    "compress": units.parse_switch,
    "duty_cycle": units.parse_share,
}
# These are for `--udp`, where `admin set` can change them.
DATAGRAM_KEYS: _Parsers = {
    "redundancy": _parse_redundancy,
    "max_redundancy": units.parse_share,
    "group_time": units.parse_time,
}
_START_KEYS: _Parsers = {
    "link": _parse_link,
    "listen": partial(parse_forwards, kinds=LISTENS),
    "target": partial(parse_forwards, kinds=TARGETS),
    "metrics": socket_address,
    "admin": _parse_path,
    "key_file": _parse_path,
    "allow": _parse_allow,
    "udp": units.parse_switch,
    "drain_timeout": units.parse_time,
}
_STREAM_KEYS = {**LINK_KEYS, **LINE_KEYS}
_ALL_KEYS = {**_START_KEYS, **_STREAM_KEYS, **DATAGRAM_KEYS}


def flag(key: str) -> str:
    """How a key is written on the command line."""
    return "-r" if key == "r" else "--" + key.replace("_", "-")


def parse_all(
    given: Mapping[str, object], parsers: _Parsers, name: Callable[[str], str] = str
) -> _Values:
    """Parse each value with its key's parser. `name` says how an error should spell the key."""
    values = {}
    for written_key, value in given.items():
        key = written_key.replace("-", "_")
        if key not in parsers:
            known = [each.replace("_", "-") for each in parsers]
            raise unknown("key", written_key, known)
        with concerning(name(written_key)):
            values[key] = parsers[key](value)
    return values


def changed(options: _Options, values: Mapping[str, Any]) -> _Options:
    """A copy of the options with these parsed values."""
    fields = dict(values)
    if "code" in fields:  # The one key whose field has another name.
        fields["extended"] = fields.pop("code")
    return replace(options, **fields)


def proxy_settings(
    *,
    is_server: bool,
    flags: Mapping[str, object],
    config: str | None = None,
) -> ProxySettings:
    """Read and check the flags that were given, and the file `config`, which they override."""
    values = _read_config(config) if config else {}
    given = {key: value for key, value in flags.items() if value is not None}
    values |= parse_all(given, _ALL_KEYS, name=flag)
    _check_required(values, is_server=is_server)
    link: Address = values["link"]
    if not is_server and link.kind == "tcp" and link.number == 0:
        raise UsageError("--link: port 0 cannot be dialled")

    warnings = list(units.doubts(flags))
    listens = without_overridden("--listen", values.get("listen", ()), warn=warnings.append)
    targets = without_overridden("--target", values.get("target", ()), warn=warnings.append)
    check_forwards(link, listens, targets)
    if values.get("allow") == ():
        warnings.append("allow is empty, so every address is allowed")

    options: LinkOptions | DatagramOptions
    if values.get("udp"):
        if is_server:
            _check_datagram_forwards(link, onward=targets, reverse=listens)
        else:
            _check_datagram_forwards(link, onward=listens, reverse=targets)
        options = _datagram_options(values)
    else:
        options = _link_options(values, is_server=is_server)
    others = _only(values, ("allow", "admin", "metrics", "drain_timeout"))
    return ProxySettings(link, options, listens, targets, warnings=tuple(warnings), **others)


def _only(values: _Values, keys: Iterable[str]) -> _Values:
    return {key: values[key] for key in keys if key in values}


def _read_config(path: str) -> _Values:
    with concerning(path):
        values = parse_all(_read_toml(path), _ALL_KEYS)
        if "admin" in values:
            values["admin"] = socket_path(values["admin"])
    for key in ("key_file", "admin"):
        if key in values:  # Paths are relative to the file.
            values[key] = os.path.join(os.path.dirname(path), values[key])
    return values


def _read_toml(path: str) -> dict[str, object]:
    with open(path, "rb") as file:
        text = read_text(file, limit=_MAX_CONFIG_BYTES)
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{error}: {_toml_hint(str(error))}") from None
    for name, value in table.items():
        if isinstance(value, dict) and name not in ("listen", "target"):
            raise UsageError(f"the keys go at the top of the file, not under [{name}]")
    return table


def _toml_hint(error_text: str) -> str:
    # In double quotes, the backslashes of a Windows path are read as escapes.
    if "hex" in error_text or "\\" in error_text:
        return "put a path with backslashes in 'single quotes'"
    return 'write lines like key = "value"'


def _check_required(values: _Values, *, is_server: bool) -> None:
    """There must be a link, and a forward. Either kind will do, but the error names the usual."""
    if not values.get("link"):
        missing = "--link"
    elif not values.get("listen") and not values.get("target"):
        missing = "--target" if is_server else "--listen"
    else:
        return
    raise UsageError(f"{missing} ADDR is needed, as a flag or in the --config file")


def _link_options(values: _Values, *, is_server: bool) -> LinkOptions:
    for key in DATAGRAM_KEYS:
        if key in values:
            raise UsageError(f"{flag(key)} is for datagrams: add --udp, or leave it out")
    tls = None
    if "key_file" in values:
        tls = load_key(_readable_key_file(values["key_file"]), is_server=is_server)
    return changed(LinkOptions(tls=tls), _only(values, _STREAM_KEYS))


def _readable_key_file(path: str) -> str:
    """`path`, or if only root can read that, the copy that systemd's LoadCredential has made."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if folder and not os.access(path, os.R_OK):
        copy = os.path.join(folder, os.path.basename(path))
        if os.path.isfile(copy) and os.path.getsize(copy) > _PLACEHOLDER_CREDENTIAL_BYTES:
            return copy
    return path


def _check_datagram_forwards(
    link: Address, *, onward: tuple[Forward, ...], reverse: tuple[Forward, ...]
) -> None:
    """`onward` are this end's forwards from the client to the server, and `reverse` the others."""
    if reverse or len(onward) != 1 or onward[0].name:
        raise UsageError(
            "--udp carries one service without a name, from the client to the server: for more, "
            "leave it out and use addresses like NAME=udp:HOST:PORT"
        )
    # A plain HOST:PORT is parsed as "tcp", whatever it is then used for.
    if link.kind != "tcp" or onward[0].address.kind != "tcp":
        raise UsageError("with --udp, addresses are HOST:PORT or PORT")


def _datagram_options(values: _Values) -> DatagramOptions:
    if "key_file" in values:
        raise UsageError(
            "--key-file cannot be used with --udp, which neither encrypts nor authenticates: "
            "carry something that does, such as WireGuard"
        )
    for key in _STREAM_KEYS:
        if values.get(key) is not None:
            hint = ": --redundancy sets the parity" if key in ("r", "code") else ""
            raise UsageError(f"{flag(key)} has no meaning with --udp{hint}")
    return changed(DatagramOptions(), _only(values, DATAGRAM_KEYS))
