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
from hamstream.oneway import OneWayOptions
from hamstream_service import units
from hamstream_service.daemon import one_way_rules
from hamstream_service.daemon.admin_client import socket_path
from hamstream_service.daemon.forwards import check_forwards, parse_forwards, without_overridden
from hamstream_service.text import concerning, read_text, unknown

_Options = TypeVar("_Options", LinkOptions, DatagramOptions)
_AnyOptions: TypeAlias = LinkOptions | DatagramOptions | OneWayOptions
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
    """All that one end is told at its start. The type of `options` says which kind of proxy."""

    link: Address
    options: _AnyOptions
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


def _parse_duty_cycle(value: object) -> float:
    share = units.parse_share(value)
    if "%" not in str(value) and share >= 1:  # Whoever writes 1 means 1%, and would get no limit.
        raise UsageError(f"write a duty cycle with its percent sign, like {share:g}%")
    return share


def _parse_path(value: object) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise UsageError(f"{str(value)[:_QUOTED_CHARS]!r} is not a path")
    return value


def _parse_link(value: object) -> Address:
    if str(value).strip().startswith("udp:"):
        raise UsageError("for a link over UDP, write HOST:PORT and add --udp")
    return parse_address(str(value))


def _parse_targets(value: object) -> tuple[Forward, ...]:
    """The two kinds that only `--one-way` allows are let through, but no error offers them."""
    try:
        return parse_forwards(value, kinds=LISTENS)
    except UsageError:
        if "pty:" in str(value):
            raise
        return parse_forwards(value, kinds=TARGETS)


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
    "duty_cycle": _parse_duty_cycle,
}
# These are for `--udp`, where `admin set` can change them.
DATAGRAM_KEYS: _Parsers = {
    "redundancy": _parse_redundancy,
    "max_redundancy": units.parse_share,
    "group_time": units.parse_time,
}
# `admin set` can change these on a client with `--one-way`.
ONE_WAY_KEYS: _Parsers = {
    **{key: parse for key, parse in LINK_KEYS.items() if key != "resume_timeout"},
    "redundancy": _parse_redundancy,
}
_START_KEYS: _Parsers = {
    "link": _parse_link,
    "listen": partial(parse_forwards, kinds=LISTENS),
    "target": _parse_targets,
    "metrics": socket_address,
    "admin": _parse_path,
    "key_file": _parse_path,
    "allow": _parse_allow,
    "udp": units.parse_switch,
    "one_way": units.parse_switch,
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


def changed_one_way(options: OneWayOptions, values: Mapping[str, Any]) -> OneWayOptions:
    fields = dict(values)
    redundancy = fields.pop("redundancy", options.redundancy)
    if redundancy is None:
        raise UsageError(
            "with --one-way no loss is reported, so redundancy cannot be auto: give a share, like "
            "30%. `hamstream plan --one-way` recommends one"
        )
    return OneWayOptions(changed(options.link, fields), redundancy)


def proxy_settings(
    *,
    is_server: bool,
    flags: Mapping[str, object],
    config: str | None = None,
) -> ProxySettings:
    """Read and check the flags that were given, and the file `config`, which they override."""
    values = _read_config(config) if config else {}
    given = {key: value for key, value in flags.items() if value is not None}
    warnings = list(units.doubts(flags))
    if "link" in given:
        given["link"] = _last_link(given["link"], warn=warnings.append)
    values |= parse_all(given, _ALL_KEYS, name=flag)
    if values.get("one_way"):
        one_way_rules.check_keys(values, flag)
    _check_required(values, is_server=is_server)
    link: Address = values["link"]
    if not is_server and link.kind == "tcp" and link.number == 0:
        raise UsageError("--link: port 0 cannot be dialled")

    listens, targets = _forwards(values, is_server=is_server, warn=warnings.append)
    check_forwards(link, listens, targets)
    if values.get("allow") == ():
        warnings.append("allow is empty, so every address is allowed")

    options: _AnyOptions
    if values.get("one_way"):
        options = _one_way_options(values, is_server=is_server, warn=warnings.append)
    elif values.get("udp"):
        if is_server:
            _check_datagram_forwards(link, onward=targets, reverse=listens)
        else:
            _check_datagram_forwards(link, onward=listens, reverse=targets)
        options = _datagram_options(values)
    else:
        options = _link_options(values, is_server=is_server)
    others = _only(values, ("allow", "admin", "metrics", "drain_timeout"))
    return ProxySettings(link, options, listens, targets, warnings=tuple(warnings), **others)


def _last_link(value: object, warn: Callable[[str], None]) -> object:
    """As with any flag that is given twice, the last counts."""
    if isinstance(value, Address) or not isinstance(value, list | tuple):
        return value
    *ignored, last = value
    for each in ignored:
        warn(f"--link {each} is ignored: a proxy has one link, and the last, {last}, is used")
    return last


def _forwards(
    values: _Values, *, is_server: bool, warn: Callable[[str], None]
) -> one_way_rules.Forwards:
    forwards = one_way_rules.Forwards(
        listens=without_overridden("--listen", values.get("listen", ()), warn),
        targets=without_overridden("--target", values.get("target", ()), warn),
    )
    if values.get("one_way"):
        return one_way_rules.one_way_forwards(forwards, is_server=is_server)
    one_way_rules.check_ordinary_targets(forwards.targets)
    return forwards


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
            other = ". It also goes with --one-way" if key in ONE_WAY_KEYS else ""
            raise UsageError(f"{flag(key)} is for datagrams: add --udp, or leave it out{other}")
    tls = None
    if "key_file" in values:
        tls = load_key(_readable_key_file(values["key_file"]), is_server=is_server)
    return changed(LinkOptions(tls=tls), _only(values, _STREAM_KEYS))


def _one_way_options(
    values: _Values, *, is_server: bool, warn: Callable[[str], None]
) -> OneWayOptions:
    if is_server and (ignored := one_way_rules.ignored_by_a_listener(values)):
        warn(f"a one-way server follows its sender, so it ignores {', '.join(map(flag, ignored))}")
    return changed_one_way(OneWayOptions(), _only(values, [*ONE_WAY_KEYS, *LINE_KEYS]))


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
