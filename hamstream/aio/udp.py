"""UDP sockets on the event loop, and a table of senders that forgets the idle."""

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
from hamstream.aio.sockets import DIAL_TIME, describe

IDLE_TIME = 120.0
MAX_SENDERS = 1024
_BATCH = 64
_BUFFER = 4 << 20
_NO_ROUTE = errno.ENETUNREACH, errno.EADDRNOTAVAIL, errno.EINVAL
_UDP_SEGMENT = 103  # Linux cuts one write into datagrams of this size; see udp(7)
_SHORTEST_RUN, _LONGEST_RUN, _LARGEST_SEGMENT = 16, 44, 1472

K = TypeVar("K")
V = TypeVar("V")


class Destination:
    """A name, resolved now and again in the background so that no datagram waits for it."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.family, self.sockaddr = socket.AF_INET, tuple[Any, ...]()

    async def resolve(self) -> None:
        host, port = self.address.place, self.address.number
        try:
            async with asyncio.timeout(DIAL_TIME):
                found = await asyncio.get_running_loop().getaddrinfo(
                    host, port, type=socket.SOCK_DGRAM
                )
        except OSError as error:
            raise OSError(f"cannot resolve {host}: {describe(error)}") from None
        # UDP gives no sign of which address works, and "localhost" must agree at both ends.
        self.family, _, _, _, self.sockaddr = min(found, key=lambda each: each[0] != socket.AF_INET)

    async def refresh(self) -> None:
        with suppress(OSError):
            await self.resolve()


class Port:
    """Reads in batches, where asyncio's own transport takes one datagram for each turn.

    It listens `at` an address, or talks to it alone. Even then it is not connected: uvloop stops
    watching a connected socket for good once a datagram from it has been refused.
    """

    def __init__(
        self, at: Destination, on_datagram: Callable[[bytes, Any], None], bind: bool
    ) -> None:
        self._on_datagram, self._listening = on_datagram, bind
        self.peer = self._only = at.sockaddr
        self.stranded = False  # its own address is gone, as when a laptop changes network
        self._full_batches = 0
        self._run: list[bytes] = []  # datagrams about to leave, of one size and for one address
        self._kind: tuple[int, Any] = 0, None
        self._socket = socket.socket(at.family, socket.SOCK_DGRAM)
        try:
            self._socket.setblocking(False)
            for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
                self._socket.setsockopt(socket.SOL_SOCKET, option, _BUFFER)
            self._socket.bind(at.sockaddr if bind else self._address_towards(at))
        except OSError as error:
            self._socket.close()
            doing = "listen on" if bind else "reach"
            raise OSError(error.errno, f"cannot {doing} {at.address}: {describe(error)}") from None
        self.address = at.address._replace(number=self._socket.getsockname()[1])
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket, self._read)

    def _address_towards(self, at: Destination) -> tuple[Any, ...]:
        with socket.socket(at.family, socket.SOCK_DGRAM) as probe:
            probe.connect(at.sockaddr)
            self._only = probe.getpeername()
            host, _, *rest = probe.getsockname()
            return host, 0, *rest

    def _read(self) -> None:
        for _ in range(_BATCH):
            try:
                data, sender = self._socket.recvfrom(65535)
            except OSError:
                self._full_batches = 0
                return
            if self._listening or sender == self._only:
                self._on_datagram(data, sender)
        self._full_batches += 1

    @property
    def behind(self) -> bool:
        """Whether datagrams are coming faster than they are read."""
        return self._full_batches >= 4

    def send(self, data: bytes, to: Any = None) -> None:
        """It leaves by the loop's next turn, or else is lost, as on any network."""
        run, kind = self._run, (len(data), to or self._only)
        if not run:
            self._loop.call_soon(self._flush)
        elif kind != self._kind or len(run) == _LONGEST_RUN:
            self._flush()
        run.append(data)
        self._kind = kind

    def _flush(self) -> None:
        run, (size, to) = self._run, self._kind
        # Only a backlog goes in one call: a queue on this host may drop it as one packet.
        if len(run) >= _SHORTEST_RUN and 0 < size <= _LARGEST_SEGMENT and self._can_segment:
            with suppress(OSError):  # the route or the device may not allow it
                segments = socket.IPPROTO_UDP, _UDP_SEGMENT, size.to_bytes(2, sys.byteorder)
                self._socket.sendmsg(run, [segments], 0, to)
                run.clear()
        for data in run:
            try:
                self._socket.sendto(data, to)
            except OSError as error:
                self.stranded |= error.errno in _NO_ROUTE
        run.clear()

    @cached_property
    def _can_segment(self) -> bool:
        """A kernel that does not know the option would send the run as one datagram."""
        with suppress(OSError):
            return sys.platform == "linux" and not self._socket.getsockopt(
                socket.IPPROTO_UDP, _UDP_SEGMENT
            )
        return False

    def close(self) -> None:
        self._flush()
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket)
            self._socket.close()


class Senders(Generic[K, V]):
    """At most `limit` entries. One that has not been used for IDLE_TIME is dropped."""

    def __init__(self, dropped: Callable[[V], object], limit: int = MAX_SENDERS) -> None:
        self._dropped, self._limit = dropped, limit
        self.entries: dict[K, V] = {}
        self._used: dict[K, float] = {}

    def __len__(self) -> int:
        return len(self.entries)

    def use(self, key: K) -> V | None:
        if key in self._used:
            self._used[key] = monotonic()
        return self.entries.get(key)

    def add(self, key: K, make: Callable[[], V]) -> V | None:
        """None if the table is full, or no socket can be had."""
        if len(self.entries) < self._limit:
            with suppress(OSError):
                self.entries[key], self._used[key] = make(), monotonic()
        return self.entries.get(key)

    def expire(self, everything: bool = False) -> None:
        now = monotonic()
        for key in [
            key for key, used in self._used.items() if everything or now - used > IDLE_TIME
        ]:
            self.drop(key)

    def drop(self, key: K) -> None:
        del self._used[key]
        self._dropped(self.entries.pop(key))
