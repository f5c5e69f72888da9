"""A proxy's settings, from flags, a TOML file or `admin set`."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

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
from hamstream_service.daemon.forwards import check_forwards, parse_forwards
from hamstream_service.text import concerning, read_text, unknown

_Options = TypeVar("_Options", LinkOptions, DatagramOptions)
_MAX_CONFIG = 65536


def _is_auto(value: object) -> bool:
    return str(value).strip().lower() == "auto"


def _r(value: object) -> int | None:
    if _is_auto(value):
        return None
    check_r(r := units.parse_whole(value))
    return r


def _text(value: object) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise UsageError(f"{str(value)[:40]!r} is not a path")
    return value


def link_address(value: object) -> Address:
    if str(value).strip().startswith("udp:"):
        raise UsageError("for a link over UDP, write HOST:PORT and add --udp")
    return parse_address(str(value))


def socket_address(value: object) -> Address:
    return parse_address(str(value), SOCKETS)


def _line_rate(value: object) -> float | None:
    return None if str(value).strip().lower() in ("off", "none") else units.parse_speed(value)


def _escape(value: object) -> frozenset[int]:
    """TOML may give a list, and numbers as numbers: escape = [0x11, 0x13]."""
    listed = value if isinstance(value, list) else [value]
    if isinstance(value, int):  # 11 might mean 0x11 or 0x0b
        raise UsageError('write it in quotes, like "xonxoff" or "11,13"')
    words = [f"{each:x}" if type(each) is int else str(each) for each in listed]
    return parse_escape(",".join(words) if words else ())


def networks(value: object) -> Networks:
    listed = value if isinstance(value, list) else [value]
    return parse_networks(part for each in listed for part in str(each).split(","))


_Parsers = Mapping[str, Callable[[object], Any]]
LINK_KEYS: _Parsers = {
    "r": _r,
    "code": units.parse_code,
    "max_frame": units.parse_size,
    "resume_timeout": units.parse_time,
    "line_rate": _line_rate,
    "keepalive": units.parse_time,
}
# These are agreed when a link comes up, so `admin set` cannot change them.
LINE_KEYS: _Parsers = {"half_duplex": units.parse_switch, "escape": _escape}
DATAGRAM_KEYS: _Parsers = {
    "redundancy": lambda value: None if _is_auto(value) else units.parse_share(value),
    "max_redundancy": units.parse_share,
    "group_time": units.parse_time,
}
_OTHER_KEYS: _Parsers = {
    "link": link_address,
    "listen": lambda value: parse_forwards(value, LISTENS),
    "target": lambda value: parse_forwards(value, TARGETS),
    "metrics": socket_address,
    "admin": _text,
    "key_file": _text,
    "allow": networks,
    "udp": units.parse_switch,
    "drain_timeout": units.parse_time,
}
_STREAM_KEYS = {**LINK_KEYS, **LINE_KEYS}
_KEYS = {**_OTHER_KEYS, **_STREAM_KEYS, **DATAGRAM_KEYS}


def flag(key: str) -> str:
    return "-r" if key == "r" else "--" + key.replace("_", "-")


def parse_all(
    given: Mapping[str, object], parsers: _Parsers, name: Callable[[str], str] = str
) -> dict[str, Any]:
    values = {}
    for written, value in given.items():
        key = written.replace("-", "_")
        if key not in parsers:
            raise unknown("key", written, (each.replace("_", "-") for each in parsers))
        with concerning(name(written)):
            values[key] = parsers[key](value)
    return values


def changed(options: _Options, values: Mapping[str, Any]) -> _Options:
    return replace(
        options, **{"extended" if key == "code" else key: value for key, value in values.items()}
    )


@dataclass(frozen=True)
class ProxySettings:
    link: Address
    options: LinkOptions | DatagramOptions
    listens: tuple[Forward, ...] = ()
    targets: tuple[Forward, ...] = ()
    allow: Networks = ()
    admin: str | None = None
    metrics: Address | None = None
    drain_timeout: float = 30.0
    warnings: tuple[str, ...] = ()  # for the log, at the start


def read_config(path: str) -> dict[str, Any]:
    with concerning(path), open(path, "rb") as file:
        try:
            table = tomllib.loads(read_text(file, _MAX_CONFIG))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            escapes = "hex" in str(error) or "\\" in str(error)
            hint = (
                "put a path with backslashes in 'single quotes'"
                if escapes
                else 'write lines like key = "value"'
            )
            raise UsageError(f"{error}: {hint}") from None
        for name, value in table.items():
            if isinstance(value, dict) and name not in ("listen", "target"):
                raise UsageError(f"the keys go at the top of the file, not under [{name}]")
        values = parse_all(table, _KEYS)
        if "admin" in values:
            values["admin"] = socket_path(values["admin"])
    for key in {"key_file", "admin"} & values.keys():
        values[key] = os.path.join(os.path.dirname(path), values[key])
    return values


def proxy_settings(
    is_server: bool, flags: Mapping[str, object], config: str | None = None
) -> ProxySettings:
    """Flags that were given override the file."""
    values = read_config(config) if config else {}
    values |= parse_all(
        {key: value for key, value in flags.items() if value is not None}, _KEYS, flag
    )
    usual = "target" if is_server else "listen"
    for key in ("link", usual):
        if not (
            values.get(key) or (key == usual and (values.get("listen") or values.get("target")))
        ):
            raise UsageError(f"{flag(key)} ADDR is needed, as a flag or in the --config file")
    link: Address = values["link"]
    warnings = list(units.doubts(flags))
    if link.kind == "tcp" and not (is_server or link.number):
        raise UsageError("--link: port 0 cannot be dialled")
    listens, targets = check_forwards(
        link, values.get("listen", ()), values.get("target", ()), warnings.append
    )
    if values.get("allow") == ():
        warnings.append("allow is empty, so every address is allowed")
    options: LinkOptions | DatagramOptions
    if values.get("udp"):
        _check_datagram_forwards(link, *((targets, listens) if is_server else (listens, targets)))
        options = _datagram_options(values)
    else:
        options = _link_options(values, is_server)
    rest = {
        key: values[key] for key in ("allow", "admin", "metrics", "drain_timeout") if key in values
    }
    return ProxySettings(link, options, listens, targets, warnings=tuple(warnings), **rest)


def _check_datagram_forwards(
    link: Address, own: tuple[Forward, ...], reverse: tuple[Forward, ...]
) -> None:
    if reverse or len(own) != 1 or own[0].name:
        raise UsageError(
            "--udp carries one service without a name, from the client to the server: for more, "
            "leave it out and use addresses like NAME=udp:HOST:PORT"
        )
    if {link.kind, own[0].address.kind} != {"tcp"}:
        raise UsageError("with --udp, addresses are HOST:PORT or PORT")


def _readable_key(path: str) -> str:
    """systemd's LoadCredential hands over a copy of a key that only root can read."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if folder and not os.access(path, os.R_OK):
        copy = os.path.join(folder, os.path.basename(path))
        if os.path.isfile(copy) and os.path.getsize(copy) > 1:  # not the unit's stand-in
            return copy
    return path


def _link_options(values: dict[str, Any], is_server: bool) -> LinkOptions:
    for key in DATAGRAM_KEYS.keys() & values.keys():
        raise UsageError(f"{flag(key)} is for datagrams: add --udp, or leave it out")
    tls = load_key(_readable_key(values["key_file"]), is_server) if "key_file" in values else None
    return changed(
        LinkOptions(tls=tls), {key: values[key] for key in _STREAM_KEYS if key in values}
    )


def _datagram_options(values: dict[str, Any]) -> DatagramOptions:
    if "key_file" in values:
        raise UsageError(
            "--key-file cannot be used with --udp, which neither encrypts nor authenticates: "
            "carry something that does, such as WireGuard"
        )
    for key in _STREAM_KEYS.keys() & values.keys():
        if values[key] is not None:
            hint = ": --redundancy sets the parity" * (key in ("r", "code"))
            raise UsageError(f"{flag(key)} has no meaning with --udp{hint}")
    return changed(DatagramOptions(), {key: values[key] for key in DATAGRAM_KEYS if key in values})
