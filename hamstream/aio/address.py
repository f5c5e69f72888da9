"""Reads and shows addresses as people type them, and decides which peers may connect."""

from __future__ import annotations

import os
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import Any, Literal, NamedTuple, TypeAlias
from urllib.parse import parse_qsl

from hamstream.errors import UsageError
from hamstream.link import Carrier

Networks: TypeAlias = tuple[IPv4Network | IPv6Network, ...]
Kind: TypeAlias = Literal["tcp", "unix", "serial", "udp", "pty", "stdio"]

# The kinds of address that can be listened on, and that --link, --target and --listen take.
SOCKETS: tuple[Kind, ...] = ("tcp", "unix")
LINKS: tuple[Kind, ...] = (*SOCKETS, "serial")
TARGETS: tuple[Kind, ...] = (*LINKS, "udp")
LISTENS: tuple[Kind, ...] = (*TARGETS, "pty", "stdio")

_LOOPBACK = "127.0.0.1"
_MAX_PORT = 65535
# Enough for any port or baud rate. `int` raises an error of its own on thousands of digits.
_MAX_DIGITS = 9
# The slowest line that the manual covers. A key's handshake already takes a minute there.
_MIN_BAUD = 300
_DEFAULT_BAUD = "115200"
# A UART sends these for every byte, before any parity bit and the stop bits.
_START_AND_DATA_BITS = 1 + 8
# An error quotes only this much of what was typed, so that it stays a line or two long.
_QUOTED_ADDRESS_CHARS = 200
_QUOTED_VALUE_CHARS = 40

# How each kind is written, for error messages.
_FORMS: dict[Kind, tuple[str, ...]] = {
    "tcp": ("HOST:PORT", "[::1]:PORT", "PORT"),
    "unix": ("unix:PATH",),
    "serial": ("serial:DEVICE?baud=115200",),
    "udp": ("udp:HOST:PORT",),
    "pty": ("pty:PATH",),
    "stdio": ("stdio",),
}
# What a serial address may set besides the baud rate. The first choice of each is its default.
_SERIAL_CHOICES = {
    "parity": ("none", "even", "odd"),
    "stopbits": ("1", "2"),
    "rtscts": ("0", "1"),
    "rs485": ("0", "1"),
}


class SerialSettings(NamedTuple):
    """How a serial port is set up, apart from its baud rate."""

    parity: str = "none"
    stopbits: int = 1
    rtscts: bool = False
    rs485: bool = False

    @property
    def bits_per_byte(self) -> int:
        parity_bits = 0 if self.parity == "none" else 1
        return _START_AND_DATA_BITS + parity_bits + self.stopbits


class Address(NamedTuple):
    """Something to dial, to listen on or to open."""

    kind: Kind
    place: str  # A host, a path or a device.
    number: int = 0  # A port, or a baud rate.
    serial: SerialSettings = SerialSettings()

    def __str__(self) -> str:
        if self.kind in ("tcp", "udp"):
            prefix = "udp:" if self.kind == "udp" else ""
            host = f"[{self.place}]" if ":" in self.place else self.place
            return f"{prefix}{host}:{self.number}"
        if self.kind == "stdio":
            return self.kind
        query = f"?baud={self.number}" if self.number else ""
        return f"{self.kind}:{self.place}{query}"

    @property
    def carrier(self) -> Carrier:
        """What a link at this address can know of its line."""
        if self.kind != "serial":
            return Carrier()
        return Carrier(permanent=True, rate=self.number / self.serial.bits_per_byte)


def parse_address(text: str, kinds: tuple[Kind, ...] = LINKS) -> Address:
    """Read an address of one of these kinds, or raise a UsageError that lists their forms."""
    address = None if "\0" in text else _parse_any_kind(text.strip())
    if address and address.kind in kinds:
        return address
    problem = "cannot be used here" if address else "is not an address"
    *forms, last_form = (form for kind in kinds for form in _FORMS[kind])
    quoted = repr(text[:_QUOTED_ADDRESS_CHARS])
    raise UsageError(f"{quoted} {problem}: write {', '.join(forms)} or {last_form}")


def _parse_any_kind(text: str) -> Address | None:
    if text == "stdio":
        return Address("stdio", place="")
    prefix, _, rest = text.partition(":")
    if prefix == "unix" and rest:
        return Address("unix", rest)
    if prefix == "serial" and rest:
        return _parse_serial(rest)
    if prefix == "pty" and rest and not rest.isdecimal():  # "pty:22" is a host and a port.
        return Address("pty", rest)
    if prefix == "udp":
        address = _parse_host_and_port(rest)
        return address._replace(kind="udp") if address else None
    return _parse_host_and_port(text)


def _parse_host_and_port(text: str) -> Address | None:
    host, _, port = text.rpartition(":")
    if not _is_whole_number(port) or "/" in host:
        return None
    if host.startswith("[") and host.endswith("]"):
        return tcp_address(host[1:-1], int(port))
    if ":" in host:  # Without brackets, the end of an IPv6 address would pass for a port.
        return None
    return tcp_address(host, int(port))


def _is_whole_number(text: str) -> bool:
    return text.isdecimal() and len(text) <= _MAX_DIGITS


def tcp_address(host: str | None, port: int | str) -> Address:
    """Check a host and a port. No host means loopback."""
    if isinstance(port, str) and _is_whole_number(port):
        port = int(port)
    if not isinstance(port, int) or not 0 <= port <= _MAX_PORT:
        raise UsageError(f"a port must be between 0 and {_MAX_PORT}, not {port!r}")
    try:
        (host or "").encode("idna")  # The resolver does this too, and its error is no OSError.
    except UnicodeError:
        raise UsageError(f"{host!r} is not a host name") from None
    return Address("tcp", host or _LOOPBACK, port)


def _parse_serial(text: str) -> Address:
    device, _, query = text.partition("?")
    values = {key: choices[0] for key, choices in _SERIAL_CHOICES.items()}
    values.update(parse_qsl(query, keep_blank_values=True))
    baud = values.pop("baud", _DEFAULT_BAUD)
    unknown_keys = values.keys() - _SERIAL_CHOICES.keys()
    if not device or unknown_keys:
        raise UsageError(
            f"serial:{text} is not understood: write serial:DEVICE?baud=115200, and add any of "
            "&parity=even, &stopbits=2, &rtscts=1, &rs485=1 and, on a forward, &max-age=300ms"
        )
    for key, choices in _SERIAL_CHOICES.items():
        if values[key].lower() not in choices:
            quoted = repr(values[key][:_QUOTED_VALUE_CHARS])
            raise UsageError(f"{key} must be {' or '.join(choices)}, not {quoted}")
    if not _is_whole_number(baud) or int(baud) < _MIN_BAUD:
        raise UsageError(
            f"the baud rate must be a whole number of at least {_MIN_BAUD}, not {baud!r}"
        )
    settings = SerialSettings(
        parity=values["parity"].lower(),
        stopbits=int(values["stopbits"]),
        rtscts=values["rtscts"] == "1",
        rs485=values["rs485"] == "1",
    )
    if settings.rtscts and settings.rs485:
        raise UsageError("rtscts=1 and rs485=1 both need the RTS wire: choose one")
    return Address("serial", device, int(baud), settings)


def name_of(address: Any) -> str:
    """A socket's own or peer address, as text."""
    if isinstance(address, tuple):
        host_and_port = address[:2]  # IPv6 adds a flow label and a scope.
        return str(Address("tcp", *host_and_port))
    return f"unix:{os.fsdecode(address)}" if address else "unix"


def parse_networks(texts: Iterable[str]) -> Networks:
    try:
        return tuple(ip_network(text.strip(), strict=False) for text in texts)
    except ValueError as error:
        raise UsageError(f"{error}: write it like 192.0.2.0/24") from None


def is_allowed(peer: Any, networks: Networks) -> bool:
    """Whether a socket's peer lies in one of the networks. With no networks, every peer does."""
    if not networks:
        return True
    if isinstance(peer, str | bytes):  # A Unix socket is guarded by its file's permissions.
        return True
    if peer is None:  # It has already gone.
        return False
    host = peer[0]
    address = ip_address(host)
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        address = address.ipv4_mapped
    return any(address in network for network in networks)
