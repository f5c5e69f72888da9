"""Runs one `Connection` on the event loop: reads in, frames and events out, and one timer.

A `Connection` does no I/O and reads no clock. Whatever may have changed it (a read, a write to a
stream, the timer) is followed by `Driver.flush`, which hands out its events, writes its frames to
the carrier and sets the timer. A flush never runs inside another, so no callback re-enters the
connection's own code.
"""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable
from math import inf
from time import monotonic
from typing import Any, Generic, TypeVar, cast

from hamstream.aio.sockets import describe, scratch
from hamstream.link import Connection, State
from hamstream.link.events import Event
from hamstream.link.handshake import Handshake
from hamstream.link.options import MAX_UNACKED_BYTES

Role = TypeVar("Role", bound=Handshake)

# The size of a client's or a server's id in a greeting.
_ID_BITS = 64
# A `Connection`, like a one-way sender, must be asked to transmit at least once a second.
MAX_TIMER_SECONDS = 1.0
# uvloop rounds to milliseconds, and would spin on a timer that rounds to none.
MIN_TIMER_SECONDS = 0.001
# A peer that reads at all leaves less than this waiting, even in a code that multiplies the
# unacknowledged bytes several times over. One that does not read must not use up our memory.
_MAX_UNREAD_BYTES = 8 * MAX_UNACKED_BYTES


def new_id() -> int:
    """A random id for one end of a session."""
    return secrets.randbits(_ID_BITS)


class Driver(Generic[Role]):
    """Does a connection's I/O, on the carrier in `transport` if there is one.

    `on_event` gets the events, and `after_flush` is called whenever the state may have changed.
    """

    def __init__(
        self,
        connection: Connection[Role],
        on_event: Callable[[Event], None],
        after_flush: Callable[[], None],
    ) -> None:
        self.connection = connection
        self.transport: asyncio.Transport | None = None
        self._on_event = on_event
        self._after_flush = after_flush
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = inf
        self._flushing = False
        self._stopped = False

    def extra_info(self) -> dict[str, Any]:
        """The carrier's addresses, for a stream's `get_extra_info`."""
        if not self.transport:
            return {}
        return {name: self.transport.get_extra_info(name) for name in ("peername", "sockname")}

    def receive(self, data: bytes | memoryview) -> None:
        self.connection.receive(data, monotonic())
        self.flush()

    def flush(self) -> None:
        """Hand out the events, and send whatever can be sent now."""
        # An application that answers an event comes back here. It need not flush, because the loop
        # below transmits after every batch of events.
        if self._flushing or self._stopped:
            return
        self._flushing = True
        try:
            self._dispatch_events()
            while True:
                now = monotonic()
                self._write(self.connection.transmit(now))
                if not self._dispatch_events():
                    break
        finally:
            self._flushing = False
        # The timer is only ever brought forward: waking too early is cheaper than moving it.
        due = self.connection.deadline()
        if due < self._timer_due or not self._timer:
            self._set_timer(due, now)
        self._after_flush()

    def close(self, why: str) -> None:
        """End the session, and close the carrier once the peer has been told."""
        self.connection.close(why, monotonic())
        self.flush()

    def stop(self) -> None:
        """Do nothing more, for good."""
        self._stopped = True
        if self._timer:
            self._timer.cancel()

    def _dispatch_events(self) -> bool:
        """Hand out all the events that are waiting, and say whether there were any."""
        had_events = False
        while event := self.connection.next_event():
            self._on_event(event)
            had_events = True
        return had_events

    def _write(self, frames: list[bytes]) -> None:
        """Write the frames, and let go of the carrier if they are the connection's last."""
        transport = self.transport
        hanging_up = self.connection.handshake.state is State.HANGING_UP
        if not (frames or hanging_up) or transport is None or transport.is_closing():
            return
        if frames:
            transport.write(b"".join(frames))
            if transport.get_write_buffer_size() > _MAX_UNREAD_BYTES:
                transport.abort()
        if hanging_up and self.connection.flushed:
            # A close would wait for the buffer to empty, which the peer could put off for ever.
            if transport.get_write_buffer_size():
                transport.abort()
            else:
                transport.close()

    def _set_timer(self, due: float, now: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_due = min(due, now + MAX_TIMER_SECONDS)
        delay = max(self._timer_due - now, MIN_TIMER_SECONDS)
        self._timer = self._loop.call_later(delay, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        self._timer_due = inf
        self.flush()


class CarrierProtocol(asyncio.BufferedProtocol):
    """Joins a socket or a serial port to a driver.

    `driver_for` chooses the driver once the carrier is open, or refuses the carrier with None.
    `lost` gives the reason once the carrier has gone.
    """

    def __init__(self, driver_for: Callable[[asyncio.Transport], Driver[Any] | None]) -> None:
        self._driver_for = driver_for
        self._driver: Driver[Any] | None = None
        self.lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport = cast(asyncio.Transport, transport)
        self._driver = self._driver_for(transport)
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
        """Serial transports call this, in place of the two methods above."""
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
