"""A stream of a link, as an asyncio transport.

It behaves as a TCP socket's transport does, with one difference. No kernel goes on sending after
the program ends, so `close` completes only once the link's far end has every byte.

Data that arrives while the application is not reading is *held* here. The stream's credit goes
back to the peer only as data is handed over, so the credit bounds what is held. The application
hears of the stream's end only after all of its data, and of `connection_lost` exactly once.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable
from math import inf
from time import monotonic
from typing import Any, Protocol

from hamstream.errors import LinkError, UsageError, adopt
from hamstream.link import MessageStream, Service, Stream, events
from hamstream.link.wire.records import ABORTED

# A writer is paused with this much waiting. The link takes bytes as soon as the line can, so more
# would only cost memory, in each of up to 4,096 streams.
_DEFAULT_HIGH_WATER_BYTES = 32 * 1024
# As in asyncio, when only the low-water mark is given.
_HIGH_TO_LOW_WATER = 4
# Held data is joined into pieces of about this size. Otherwise a peer that sends single bytes
# would cost an object for each.
_HELD_PIECE_BYTES = 16 * 1024


class Route(Protocol):
    """Knows which carrier a stream is on just now."""

    def flush(self, stream: Stream) -> None:
        """Send what the stream's carrier can, if it has one."""

    def carries(self, stream: Stream) -> bool:
        """Whether the stream's link is up."""


class StreamTransport(asyncio.Transport):
    """One stream's transport. Its protocol gets data as memoryviews or bytearrays."""

    def __init__(self, stream: Stream, route: Route, extra: dict[str, Any]) -> None:
        super().__init__(extra)
        self._stream = stream
        stream.owner = self
        self._route = route
        self._loop = asyncio.get_running_loop()
        self._protocol = asyncio.Protocol()  # Until `start`.
        self.why_reset: str | None = None
        self.expiry_time = inf  # When the message that the protocol is being given is too old.

        self._reading = False
        self._held: deque[bytearray] = deque()
        self._eof_reported = False

        self._high_water = _DEFAULT_HIGH_WATER_BYTES
        self._low_water = _DEFAULT_HIGH_WATER_BYTES // 2
        self._writing_paused = False
        self._wrote_after_reset = False

        # These two are as of the last event: the stream itself may be further on.
        self._peer_ended = False
        self._delivered = False

        self._closing = False
        self._loss_reported = False

    @property
    def service(self) -> Service:
        return self._stream.service

    @property
    def credit(self) -> int:
        """How many more bytes the peer is ready for."""
        return self._stream.credit

    @property
    def peer_lacks_service(self) -> bool:
        return self._stream.unwanted

    @property
    def is_link_up(self) -> bool:
        return self._route.carries(self._stream)

    def start(self, protocol: asyncio.Protocol) -> None:
        """Connect the protocol, and give it whatever has already arrived."""
        self._protocol = protocol
        self._reading = True
        self._call_protocol(protocol.connection_made, self)
        self._hand_over_held()

    def get_protocol(self) -> asyncio.Protocol:
        return self._protocol

    def is_closing(self) -> bool:
        return self._closing

    def is_reading(self) -> bool:
        return self._reading and not self._closing

    def pause_reading(self) -> None:
        self._reading = False

    def resume_reading(self) -> None:
        if not self._reading:
            self._reading = True
            self._loop.call_soon(self._hand_over_held)

    def get_write_buffer_size(self) -> int:
        return self._stream.backlog

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return self._low_water, self._high_water

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        if high is None:
            high = _DEFAULT_HIGH_WATER_BYTES if low is None else _HIGH_TO_LOW_WATER * low
        if low is None:
            low = high // 2
        if not high >= low >= 0:
            raise UsageError(f"high ({high}) must be at least low ({low}), and that at least 0")
        self._high_water = high
        self._low_water = low

    def write(self, data: bytes | bytearray | memoryview) -> None:
        stream = self._stream
        if stream.ending and not self._closing:
            raise UsageError("cannot write after write_eof")
        view = memoryview(data)
        if stream.gone and view.nbytes:
            self._wrote_after_reset = True
        can_cast = view.c_contiguous and view.nbytes
        stream.write(view.cast("B") if can_cast else view.tobytes())
        # The caller may reuse its buffer. Sending first means that only what is left is copied.
        self._flush()
        stream.keep()
        if stream.backlog > self._high_water and not self._writing_paused:
            self._writing_paused = True
            stream.low_water = self._low_water
            self._protocol.pause_writing()

    def send_datagram(self, data: bytes, written_time: float | None = None) -> None:
        """Send a message, whose age counts from `written_time` or from now."""
        assert isinstance(self._stream, MessageStream)
        self._stream.send(data, monotonic() if written_time is None else written_time)
        self._flush()

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        self._stream.end()
        self._flush()

    def close(self) -> None:
        if self._closing:
            return
        self._closing = True
        self._stream.consumed(sum(len(piece) for piece in self._held))
        self._held.clear()
        self._stream.end()
        self._finish_closing_if_delivered()
        self._flush()

    def abort(self, reason: int = ABORTED) -> None:
        self._stream.reset(reason)
        self._report_loss(error=None)
        self._flush()

    def handle(self, event: events.StreamEvent) -> None:
        """Act on an event of this stream."""
        if isinstance(event, events.DataReceived):
            self.expiry_time = event.expiry_time
            self._on_data(event.data)
        elif isinstance(event, events.StreamEnded):
            self._peer_ended = True
            self._hand_over_held()
        elif isinstance(event, events.StreamDrained):
            self._writing_paused = False
            self._call_protocol(self._protocol.resume_writing)
        elif isinstance(event, events.StreamDelivered):
            self._delivered = True
            self._finish_closing_if_delivered()
        elif isinstance(event, events.StreamReset):
            self._on_reset(event)

    def _flush(self) -> None:
        self._route.flush(self._stream)

    def _on_data(self, data: memoryview) -> None:
        if self._closing:
            self._stream.consumed(len(data))
        elif self._reading and not self._held:
            self._hand_over(data)
        elif self._held and len(self._held[-1]) < _HELD_PIECE_BYTES:
            self._held[-1] += data
        else:
            self._held.append(bytearray(data))  # A view would keep its whole frame alive.

    def _on_reset(self, reset: events.StreamReset) -> None:
        """Report an error, unless the application has missed nothing in either direction."""
        self.why_reset = reset.why
        lost_output = reset.unsent or self._wrote_after_reset
        # What arrived in full is still good, whatever became of the other direction.
        if self._peer_ended and not self._closing:
            self._hand_over_held(even_if_paused=True)
        lost_input = not (self._peer_ended or self._closing)
        if lost_output or lost_input:
            self._report_loss(adopt(LinkError, ConnectionResetError(reset.why)))
        else:
            self._report_loss(error=None)

    def _finish_closing_if_delivered(self) -> None:
        if self._closing and self._delivered:
            self._stream.release()
            self._report_loss(error=None)

    def _hand_over(self, data: memoryview | bytearray) -> None:
        self._call_protocol(self._protocol.data_received, data)
        self._stream.consumed(len(data))

    def _hand_over_held(self, *, even_if_paused: bool = False) -> None:
        """Give the protocol the held data for as long as it reads, and then the end if it came."""
        while self._held and (self._reading or even_if_paused):
            self._hand_over(self._held.popleft())
        wants_more = (self._reading or even_if_paused) and not self._closing
        if wants_more and self._peer_ended and not self._held and not self._eof_reported:
            self._eof_reported = True
            stays_open = self._call_protocol(self._protocol.eof_received)
            if not stays_open:
                self.close()
        self._flush()

    def _call_protocol(self, callback: Callable[..., object], *arguments: object) -> object:
        """Call the application. An error there costs its own stream, and no other on the link."""
        try:
            return callback(*arguments)
        except Exception as error:
            context = {
                "message": "a stream's callback failed",
                "exception": error,
                "transport": self,
            }
            self._loop.call_exception_handler(context)
            self.abort()
            return None

    def _report_loss(self, error: Exception | None) -> None:
        self._closing = True
        self._held.clear()
        if not self._loss_reported:
            self._loss_reported = True
            self._loop.call_soon(self._protocol.connection_lost, error)
