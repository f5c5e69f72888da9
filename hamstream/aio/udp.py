"""UDP sockets on the event loop, and a table of senders that forgets the idle.

Nothing is queued for long. A datagram that the system will not take is lost, as on any network.
"""

from __future__ import annotations

import asyncio
import errno
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from time import monotonic
from typing import Any, Generic, TypeVar

from hamstream.aio.address import Address
from hamstream.aio.sockets import DIAL_TIMEOUT_SECONDS, bound_port, describe

# UDP has no close, so a sender is forgotten after a silence. Two minutes is several times the
# usual gap between the keepalives of protocols that must hold a NAT's mapping open.
IDLE_SECONDS = 120.0
# Each sender costs a socket at the far end, and source addresses can be forged.
MAX_SENDERS = 1024

# No datagram is larger: its length is a 16-bit field.
_MAX_DATAGRAM_BYTES = 65535
# Reading stops after this many, so that a flood on one socket cannot starve the rest of the loop.
_DATAGRAMS_PER_BATCH = 64
# One full batch may be only a burst. This many in a row show that the reader is not keeping up.
_FULL_BATCHES_WHEN_BEHIND = 4
# Room for a few thousand full packets while the loop is busy. The system may grant less.
_SOCKET_BUFFER_BYTES = 4 << 20
# What a send fails with once the socket's own address has gone.
_NO_ROUTE_ERRORS = (errno.ENETUNREACH, errno.EADDRNOTAVAIL, errno.EINVAL)

# With this option Linux cuts one write into datagrams of a given size; see udp(7).
_UDP_SEGMENT = 103
_SEGMENT_SIZE_FIELD_BYTES = 2
# A segment must fit a packet: Ethernet's 1,500 bytes, less the IPv4 and UDP headers.
_MAX_SEGMENT_BYTES = 1472
# The whole write must fit one datagram, and 45 of the largest segments would not.
_MAX_RUN_DATAGRAMS = 44
# A queue on this host may drop a segmented write as one packet, so only a backlog goes that way.
_MIN_SEGMENTED_RUN_DATAGRAMS = 16

Key = TypeVar("Key")
Entry = TypeVar("Entry")


class Destination:
    """An address, and what it last resolved to, so that no datagram waits for a look-up."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.family = socket.AF_INET
        self.sockaddr: tuple[Any, ...] = ()  # Empty until it has resolved.

    async def resolve(self) -> None:
        host = self.address.place
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(DIAL_TIMEOUT_SECONDS):
                found = await loop.getaddrinfo(host, self.address.number, type=socket.SOCK_DGRAM)
        except OSError as error:
            raise OSError(f"cannot resolve {host}: {describe(error)}") from None
        # UDP gives no sign of which address works, and "localhost" must mean the same at both
        # ends. So IPv4 is always preferred.
        choices = [(family, sockaddr) for family, *_, sockaddr in found]
        ipv4 = [(family, sockaddr) for family, sockaddr in choices if family == socket.AF_INET]
        self.family, self.sockaddr = (ipv4 or choices)[0]

    async def refresh(self) -> None:
        """Resolve it again, and keep the old result if that fails."""
        with suppress(OSError):
            await self.resolve()


class Port:
    """A UDP socket that reads in batches, where asyncio's takes one datagram in each turn.

    With `bind` it listens `at` an address. Otherwise it talks to that address alone. Even then it
    is not connected: uvloop stops watching a connected socket for good once a datagram from it has
    been refused.
    """

    def __init__(
        self, at: Destination, on_datagram: Callable[[bytes, Any], None], *, bind: bool
    ) -> None:
        self._on_datagram = on_datagram
        self._listening = bind
        self.peer = at.sockaddr
        self._only_peer = at.sockaddr  # As the system spells it, once that is known.
        self.has_lost_its_address = False  # As when a laptop changes network.
        self._full_batches = 0
        # A run is the datagrams that are about to leave, all of one size and for one address.
        self._run: list[bytes] = []
        self._run_datagram_bytes = 0
        self._run_address: Any = None
        self._socket = socket.socket(at.family, socket.SOCK_DGRAM)
        try:
            self._socket.settimeout(0)  # Non-blocking.
            for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
                self._socket.setsockopt(socket.SOL_SOCKET, option, _SOCKET_BUFFER_BYTES)
            if bind:
                self._socket.bind(at.sockaddr)
            else:
                self._bind_towards(at)
        except OSError as error:
            self._socket.close()
            verb = "listen on" if bind else "reach"
            raise OSError(error.errno, f"cannot {verb} {at.address}: {describe(error)}") from None
        self.address = at.address._replace(number=bound_port(self._socket))
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket, self._read_batch)

    def _bind_towards(self, peer: Destination) -> None:
        """Bind to a free port, on only the local address from which the peer is reached."""
        with socket.socket(peer.family, socket.SOCK_DGRAM) as probe:
            probe.connect(peer.sockaddr)  # This chooses a route, and sends nothing.
            self._only_peer = probe.getpeername()
            host, _port, *ipv6_fields = probe.getsockname()
        any_port = 0
        self._socket.bind((host, any_port, *ipv6_fields))

    def _read_batch(self) -> None:
        for _ in range(_DATAGRAMS_PER_BATCH):
            try:
                data, sender = self._socket.recvfrom(_MAX_DATAGRAM_BYTES)
            except OSError:
                self._full_batches = 0
                return
            if self._listening or sender == self._only_peer:
                self._on_datagram(data, sender)
        self._full_batches += 1

    @property
    def is_behind(self) -> bool:
        """Whether datagrams are coming faster than they are read."""
        return self._full_batches >= _FULL_BATCHES_WHEN_BEHIND

    def send(self, data: bytes, to: Any = None) -> None:
        """Send a datagram by the loop's next turn. `to` is needed only on a port that listens."""
        size = len(data)
        address = to or self._only_peer
        if not self._run:
            self._loop.call_soon(self._send_run)
        elif (
            size != self._run_datagram_bytes
            or address != self._run_address
            or len(self._run) == _MAX_RUN_DATAGRAMS
        ):
            self._send_run()
        self._run.append(data)
        self._run_datagram_bytes = size
        self._run_address = address

    def _send_run(self) -> None:
        is_backlog = len(self._run) >= _MIN_SEGMENTED_RUN_DATAGRAMS
        if not (is_backlog and self._send_run_in_one_call()):
            for data in self._run:
                try:
                    self._socket.sendto(data, self._run_address)
                except OSError as error:
                    if error.errno in _NO_ROUTE_ERRORS:
                        self.has_lost_its_address = True
        self._run.clear()

    def _send_run_in_one_call(self) -> bool:
        """Try to have the kernel cut the run into its datagrams, and say whether it did."""
        size = self._run_datagram_bytes
        if not (0 < size <= _MAX_SEGMENT_BYTES and self._can_segment):
            return False
        size_field = size.to_bytes(_SEGMENT_SIZE_FIELD_BYTES, sys.byteorder)
        control_messages = [(socket.IPPROTO_UDP, _UDP_SEGMENT, size_field)]
        no_flags = 0
        try:
            self._socket.sendmsg(self._run, control_messages, no_flags, self._run_address)
        except OSError:  # The route or the device may not allow it.
            return False
        return True

    @cached_property
    def _can_segment(self) -> bool:
        """Whether the kernel knows the option. If not, it would send a run as one datagram."""
        if sys.platform != "linux":
            return False
        try:
            return self._socket.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT) == 0
        except OSError:
            return False

    def close(self) -> None:
        self._send_run()
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket)
            self._socket.close()


class Senders(Generic[Key, Entry]):
    """A table of at most `limit` entries. `dropped` is called with each one that leaves it."""

    def __init__(self, dropped: Callable[[Entry], object], limit: int = MAX_SENDERS) -> None:
        self.entries: dict[Key, Entry] = {}
        self._last_used: dict[Key, float] = {}
        self._dropped = dropped
        self._limit = limit

    def __len__(self) -> int:
        return len(self.entries)

    def use(self, key: Key) -> Entry | None:
        """Look an entry up, which keeps it from expiring."""
        if key in self._last_used:
            self._last_used[key] = monotonic()
        return self.entries.get(key)

    def add(self, key: Key, make: Callable[[], Entry]) -> Entry | None:
        """Add what `make` returns. The result is None if the table is full, or on an OSError."""
        if len(self.entries) < self._limit:
            with suppress(OSError):
                self.entries[key] = make()
                self._last_used[key] = monotonic()
        return self.entries.get(key)

    def expire(
        self,
        *,
        everything: bool = False,
    ) -> None:
        """Drop the entries that have been idle for IDLE_SECONDS, or all of them."""
        now = monotonic()
        if everything:
            expired = list(self._last_used)
        else:
            expired = [key for key, used in self._last_used.items() if now - used > IDLE_SECONDS]
        for key in expired:
            self.drop(key)

    def drop(self, key: Key) -> None:
        del self._last_used[key]
        self._dropped(self.entries.pop(key))
