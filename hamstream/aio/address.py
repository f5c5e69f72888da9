"""Addresses as people type them."""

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

SOCKETS: tuple[Kind, ...] = ("tcp", "unix")
LINKS: tuple[Kind, ...] = (*SOCKETS, "serial")
TARGETS: tuple[Kind, ...] = (*LINKS, "udp")
LISTENS: tuple[Kind, ...] = (*TARGETS, "pty", "stdio")

LOOPBACK = "127.0.0.1"
_FORMS: dict[Kind, str] = {
    "tcp": "HOST:PORT, [::1]:PORT, PORT",
    "unix": "unix:PATH",
    "serial": "serial:DEVICE?baud=115200",
    "udp": "udp:HOST:PORT",
    "pty": "pty:PATH",
    "stdio": "stdio",
}
_SERIAL_CHOICES = {
    "parity": ("none", "even", "odd"),
    "stopbits": ("1", "2"),
    "rtscts": ("0", "1"),
    "rs485": ("0", "1"),
}


class SerialSettings(NamedTuple):
    parity: str = "none"
    stopbits: int = 1
    rtscts: bool = False
    rs485: bool = False


class Address(NamedTuple):
    kind: Kind
    place: str  # a host, a path or a device
    number: int = 0  # a port, or a baud rate
    serial: SerialSettings = SerialSettings()

    def __str__(self) -> str:
        if self.kind in ("tcp", "udp"):
            host = f"[{self.place}]" if ":" in self.place else self.place
            return f"{'udp:' * (self.kind == 'udp')}{host}:{self.number}"
        if self.kind == "stdio":
            return self.kind
        return f"{self.kind}:{self.place}" + (f"?baud={self.number}" if self.number else "")

    @property
    def carrier(self) -> Carrier:
        """What a link at this address can know of its line."""
        if self.kind != "serial":
            return Carrier()
        bits = 9 + (self.serial.parity != "none") + self.serial.stopbits
        return Carrier(permanent=True, rate=self.number / bits)


def parse_address(text: str, kinds: tuple[Kind, ...] = LINKS) -> Address:
    address = None if "\0" in text else _parse(text.strip())
    if address and address.kind in kinds:
        return address
    *forms, last = ", ".join(_FORMS[kind] for kind in kinds).split(", ")
    wrong = "cannot be used here" if address else "is not an address"
    raise UsageError(f"{text[:200]!r} {wrong}: write {', '.join(forms)} or {last}")


def _parse(text: str) -> Address | None:
    kind, _, rest = text.partition(":")
    if text == "stdio":
        return Address("stdio", "")
    if kind == "unix" and rest:
        return Address("unix", rest)
    if kind == "serial" and rest:
        return _serial(rest)
    if kind == "pty" and rest and not rest.isdecimal():
        return Address("pty", rest)
    if kind == "udp":
        address = _host_and_port(rest)
        return address._replace(kind="udp") if address else None
    return _host_and_port(text)


def _host_and_port(text: str) -> Address | None:
    host, _, port = text.rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    if not (port.isdecimal() and len(port) < 10) or (":" in host and not bracketed) or "/" in host:
        return None
    return tcp_address(host[1:-1] if bracketed else host, int(port))


def tcp_address(host: str | None, port: int | str) -> Address:
    port = int(port) if isinstance(port, str) and port.isdecimal() and len(port) < 10 else port
    if not isinstance(port, int) or not 0 <= port <= 65535:
        raise UsageError(f"a port must be between 0 and 65535, not {port!r}")
    try:
        (host or "").encode("idna")
    except UnicodeError:
        raise UsageError(f"{host!r} is not a host name") from None
    return Address("tcp", host or LOOPBACK, port)


def _serial(text: str) -> Address:
    device, _, query = text.partition("?")
    given = {key: choices[0] for key, choices in _SERIAL_CHOICES.items()}
    given |= parse_qsl(query, keep_blank_values=True)
    baud = given.pop("baud", "115200")
    if not device or given.keys() - _SERIAL_CHOICES:
        raise UsageError(
            f"serial:{text} is not understood: write serial:DEVICE?baud=115200, and add any of "
            "&parity=even, &stopbits=2, &rtscts=1 and &rs485=1"
        )
    for key, choices in _SERIAL_CHOICES.items():
        if given[key].lower() not in choices:
            raise UsageError(f"{key} must be {' or '.join(choices)}, not {given[key][:40]!r}")
    if not (baud.isdecimal() and len(baud) < 10 and int(baud) >= 300):
        raise UsageError(f"the baud rate must be a whole number of at least 300, not {baud!r}")
    settings = SerialSettings(
        given["parity"].lower(),
        int(given["stopbits"]),
        given["rtscts"] == "1",
        given["rs485"] == "1",
    )
    if settings.rtscts and settings.rs485:
        raise UsageError("rtscts=1 and rs485=1 both need the RTS wire: choose one")
    return Address("serial", device, int(baud), settings)


def name_of(address: Any) -> str:
    """A socket's own or peer address, as text."""
    if isinstance(address, tuple):
        return str(Address("tcp", *address[:2]))
    return f"unix:{os.fsdecode(address)}" if address else "unix"


def parse_networks(texts: Iterable[str]) -> Networks:
    try:
        return tuple(ip_network(text.strip(), strict=False) for text in texts)
    except ValueError as error:
        raise UsageError(f"{error}: write it like 192.0.2.0/24") from None


def is_allowed(peer: Any, networks: Networks) -> bool:
    """A Unix socket has no address to judge; its file's permissions guard it."""
    if not networks or isinstance(peer, str | bytes):
        return True
    if peer is None:  # it has already gone
        return False
    address = ip_address(peer[0])
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        address = address.ipv4_mapped
    return any(address in network for network in networks)
