"""Runs one `Connection` on the event loop: reads in, frames and events out, one timer."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from math import inf
from time import monotonic
from typing import Any, Generic, TypeVar, cast

from hamstream.aio.sockets import describe, scratch
from hamstream.link import Connection, State
from hamstream.link.events import Event
from hamstream.link.handshake import Handshake
from hamstream.link.options import MAX_UNACKED

Role = TypeVar("Role", bound=Handshake)

_TICK = 1.0
_MAX_UNREAD = 8 * MAX_UNACKED  # more than any peer that reads at all can leave


class Driver(Generic[Role]):
    """`handle` gets the events, and `after` is called whenever the state may have changed."""

    def __init__(
        self,
        connection: Connection[Role],
        handle: Callable[[Event], None],
        after: Callable[[], None],
    ) -> None:
        self.connection, self._handle, self._after = connection, handle, after
        self.transport: asyncio.Transport | None = None
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = inf
        self._busy = self._stopped = False

    def extra_info(self) -> dict[str, Any]:
        names = ("peername", "sockname")
        return {name: self.transport.get_extra_info(name) for name in names if self.transport}

    def receive(self, data: bytes | memoryview) -> None:
        self.connection.receive(data, monotonic())
        self.flush()

    def flush(self) -> None:
        """Hand out the events, and send whatever can be sent now."""
        if self._busy or self._stopped:
            return  # an application is answering an event, and a transmit follows every event
        self._busy = True
        try:
            self._dispatch()
            while True:
                now = monotonic()
                self._write(self.connection.transmit(now))
                if not self._dispatch():
                    break
        finally:
            self._busy = False
        # The timer is moved only forwards in urgency; waking early is cheaper than moving it.
        due = self.connection.deadline()
        if due < self._timer_due or not self._timer:
            if self._timer:
                self._timer.cancel()
            due = min(due, now + _TICK)
            self._timer = self._loop.call_later(max(due - now, 0.001), self._wake)
            self._timer_due = due
        self._after()

    def close(self, why: str) -> None:
        """End the session, and close the carrier once the peer has been told."""
        self.connection.close(why, monotonic())
        self.flush()

    def _dispatch(self) -> bool:
        """Says whether there were any events."""
        some = False
        while event := self.connection.next_event():
            self._handle(event)
            some = True
        return some

    def _write(self, frames: list[bytes]) -> None:
        transport, leaving = self.transport, self.connection.handshake.state is State.HANGING_UP
        if not (frames or leaving) or transport is None or transport.is_closing():
            return
        if frames:
            transport.write(b"".join(frames))
            if transport.get_write_buffer_size() > _MAX_UNREAD:
                transport.abort()
        if leaving and self.connection.flushed:
            # The last frames go only if they can leave at once.
            transport.abort() if transport.get_write_buffer_size() else transport.close()

    def _wake(self) -> None:
        self._timer, self._timer_due = None, inf
        self.flush()

    def stop(self) -> None:
        self._stopped = True
        if self._timer:
            self._timer.cancel()


class CarrierProtocol(asyncio.BufferedProtocol):
    """Joins a socket or a serial port to a driver. `lost` gives the reason once it has gone."""

    def __init__(self, made: Callable[[asyncio.Transport], Driver[Any] | None]) -> None:
        self._made = made
        self._driver: Driver[Any] | None = None
        self.lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport = cast(asyncio.Transport, transport)
        self._driver = self._made(transport)
        if self._driver is None:
            transport.abort()
        else:
            self._driver.transport = transport
            self._driver.connection.connect(monotonic())
            self._driver.flush()

    def get_buffer(self, sizehint: int) -> memoryview:
        return scratch.view

    def buffer_updated(self, nbytes: int) -> None:
        if self._driver:
            self._driver.receive(scratch.view[:nbytes])

    def data_received(self, data: bytes) -> None:
        """Serial transports do not use buffers."""
        if self._driver:
            self._driver.receive(data)

    def connection_lost(self, exc: Exception | None) -> None:
        why = describe(exc)
        if self._driver:
            self._driver.transport = None
            self._driver.connection.disconnect(why)
            self._driver.flush()
        if not self.lost.done():
            self.lost.set_result(why)
