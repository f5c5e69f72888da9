"""Joins a serial port to a stream of messages, where the forward has a `max-age`.

Nothing is ever paused here, because what waits in the system's buffers would age unseen. The port
is always read, and a message with no stream to take it is dropped. Messages for the port wait in a
`Spacer` until they can be written at once.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable
from math import inf
from time import monotonic

from hamstream.aio.driver import MIN_TIMER_SECONDS
from hamstream.aio.forwards.ports import DevicePort, DeviceStream
from hamstream.aio.pty import UNREAD_LIMIT_BYTES, PtyTransport
from hamstream.aio.serial import unsent_size
from hamstream.aio.stalls import StallWatch
from hamstream.aio.transport import StreamTransport
from hamstream.link.pauses import MAX_MESSAGE_BYTES, DueMessage, Gatherer, Spacer

# No event says that a full port has room again, so it is asked this often.
_ROOM_POLL_SECONDS = 0.01
# What is written to a pseudo-terminal takes a moment to be counted as unread.
_SETTLE_SECONDS = 0.005
# A program that is in the middle of a message when it expires may finish, if it pauses no longer.
_READER_GRACE_SECONDS = 0.02


class _Alarm:
    """A timer that can be moved."""

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._handle: asyncio.TimerHandle | None = None

    def set(self, time: float) -> None:
        """Call back at this time and at no other; never, if it is infinite."""
        if self._handle:
            self._handle.cancel()
        if time != inf:
            delay = max(time - monotonic(), MIN_TIMER_SECONDS)
            self._handle = asyncio.get_running_loop().call_later(delay, self._callback)


class TimedPort(DevicePort):
    """A port whose messages are those between its pauses. `on_drop` is told how many it drops."""

    def __init__(
        self,
        seconds_per_byte: float,
        max_age: float,
        stalls: StallWatch,
        on_drop: Callable[[int], None],
    ) -> None:
        super().__init__(seconds_per_byte)
        self._stalls = stalls
        self._on_drop = on_drop
        self._gatherer = Gatherer(seconds_per_byte, max_age)
        self._pause_alarm = _Alarm(self._send_messages)

    def join(self, stream: DeviceStream) -> None:
        assert isinstance(stream, TimedStream)
        self.stream = stream
        stream.port = self
        stream.write_what_is_due()

    def has_room(self, size: int) -> bool:
        """Whether a message that is written now would be the next to leave the port."""
        return self.transport is not None and not unsent_size(self.transport)

    def write_message(self, message: DueMessage) -> None:
        self.write(message.data)

    def _choose_whether_to_read(self) -> None:
        if self.transport:
            self.transport.resume_reading()

    def pause_writing(self) -> None:
        """`has_room` stands in for this."""

    def data_received(self, data: bytes) -> None:
        now = monotonic()
        self.active_until = max(self.active_until, now)
        self._gatherer.add(data, now, written_time=self._stalls.earliest_arrival())
        self._send_messages()

    def _send_messages(self) -> None:
        for message in self._gatherer.take(monotonic()):
            if self.stream:
                self.stream.transport.send_datagram(message.data, message.written_time)
            else:
                self._on_drop(1)
        self._pause_alarm.set(self._gatherer.deadline)


class TimedPty(TimedPort):
    """A virtual port. A message is handed over only once a program reads it, so it can expire.

    When one expires unread, all that is unread is discarded. The fresher messages cannot be spared:
    a terminal discards everything or nothing, and may have changed their bytes.
    """

    transport: PtyTransport | None

    def __init__(self, max_age: float, stalls: StallWatch, on_drop: Callable[[int], None]) -> None:
        super().__init__(0.0, max_age, stalls, on_drop)
        self._written: deque[DueMessage] = deque()  # Those that may be unread.
        self._written_bytes = 0
        self._write_time = -inf
        self._unread_at_last_look = 0
        self._expiry_alarm = _Alarm(self._discard_if_stale)

    def has_room(self, size: int) -> bool:
        if self.transport is None or self.transport.is_closing():
            return False
        return self.transport.unread_size() + size <= UNREAD_LIMIT_BYTES

    def write_message(self, message: DueMessage) -> None:
        self._write_time = monotonic()
        self.write(message.data)
        self._written.append(message)
        self._written_bytes += len(message.data)
        self._forget_all_but(UNREAD_LIMIT_BYTES)
        self._look_again_at(self._written[0].expiry_time)

    def _forget_all_but(self, unread_size: int) -> None:
        """Forget the messages of which no byte is among the last `unread_size`."""
        while self._written and self._written_bytes - len(self._written[0].data) >= unread_size:
            self._written_bytes -= len(self._written.popleft().data)

    def _look_again_at(self, time: float) -> None:
        self._expiry_alarm.set(max(time, self._write_time + _SETTLE_SECONDS))

    def _discard_if_stale(self) -> None:
        if self.transport is None or self.transport.is_closing():
            return
        now = monotonic()
        unread_size = self.transport.unread_size()
        self._forget_all_but(unread_size)
        if not self._written:
            return
        if now < self._written[0].expiry_time:
            self._look_again_at(self._written[0].expiry_time)
            return

        is_partly_read = unread_size < self._written_bytes
        if is_partly_read and unread_size != self._unread_at_last_look:
            self._unread_at_last_look = unread_size
            self._look_again_at(now + _READER_GRACE_SECONDS)
            return
        self.transport.discard_unread()
        self._on_drop(len(self._written))
        self._forget_all_but(0)
        self._unread_at_last_look = 0


class TimedStream(DeviceStream):
    """The protocol of a stream of messages that is, or will be, joined to a `TimedPort`."""

    port: TimedPort | None

    def __init__(
        self, transport: StreamTransport, seconds_per_byte: float, on_drop: Callable[[int], None]
    ) -> None:
        self._spacer = Spacer(seconds_per_byte)
        self._on_drop = on_drop
        self._alarm = _Alarm(self.write_what_is_due)
        super().__init__(transport)

    @property
    def has_waiting_data(self) -> bool:
        return len(self._spacer) > 0

    def _pause_until_joined(self) -> None:
        """It is never paused."""

    def pause_writing(self) -> None:
        """Nor is its port."""

    def data_received(self, data: bytes) -> None:
        # Only a far end without a maximum age sends more at once than a port's message can hold.
        for start in range(0, len(data), MAX_MESSAGE_BYTES):
            message = bytes(data[start : start + MAX_MESSAGE_BYTES])
            self._spacer.add(DueMessage(message, self.transport.expiry_time))
        self.write_what_is_due()

    def write_what_is_due(self) -> None:
        """Write the next message if the port is free. This goes on after the stream has gone."""
        spacer = self._spacer
        port = self.port
        now = monotonic()
        self._on_drop(spacer.drop_stale(now))
        if spacer and port and now >= spacer.free_time and port.has_room(spacer.next_size):
            port.write_message(spacer.take(now))
        if spacer:
            is_spacing = now < spacer.free_time
            self._alarm.set(spacer.free_time if is_spacing else now + _ROOM_POLL_SECONDS)
