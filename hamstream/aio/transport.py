"""A stream of a link, as an asyncio transport."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import Any, Protocol

from hamstream.errors import LinkError, UsageError, adopt
from hamstream.link import DatagramStream, Stream, events
from hamstream.link.wire.records import ABORTED

_HIGH_WATER = 32 * 1024


class Route(Protocol):
    """Knows which carrier a stream is on just now."""

    def flush(self, stream: Stream) -> None: ...

    def carries(self, stream: Stream) -> bool: ...


class StreamTransport(asyncio.Transport):
    """`close` completes once the link's far end has every byte. Data arrives as memoryviews."""

    def __init__(self, stream: Stream, route: Route, extra: dict[str, Any]) -> None:
        super().__init__(extra)
        self.stream, self._route = stream, route
        stream.owner = self
        self.why_reset: str | None = None
        self._loop = asyncio.get_running_loop()
        self._protocol = asyncio.Protocol()
        self._held: deque[bytearray] = deque()  # within the stream's credit
        self._reading = self._writing_paused = self._told_end = False
        # As of the last event: the stream itself may be further on.
        self._ended = self._delivered = self._wrote_in_vain = False
        self._closing = self._lost = False
        self._high, self._low = _HIGH_WATER, _HIGH_WATER // 2

    @property
    def link_up(self) -> bool:
        return self._route.carries(self.stream)

    def start(self, protocol: asyncio.Protocol) -> None:
        self._protocol, self._reading = protocol, True
        self._call(protocol.connection_made, self)
        self._hand_over()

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
            self._loop.call_soon(self._hand_over)

    def get_write_buffer_size(self) -> int:
        return self.stream.backlog

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return self._low, self._high

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        high = high if high is not None else _HIGH_WATER if low is None else 4 * low
        low = high // 2 if low is None else low
        if not high >= low >= 0:
            raise UsageError(f"high ({high}) must be at least low ({low}), and that at least 0")
        self._high, self._low = high, low

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self.stream.ending and not self._closing:
            raise UsageError("cannot write after write_eof")
        view = memoryview(data)
        self._wrote_in_vain |= self.stream.gone and view.nbytes > 0
        self.stream.write(view.cast("B") if view.c_contiguous and view.nbytes else view.tobytes())
        self._flush()
        self.stream.keep()
        if self.stream.backlog > self._high and not self._writing_paused:
            self._writing_paused, self.stream.low_water = True, self._low
            self._protocol.pause_writing()

    def send_datagram(self, data: bytes) -> None:
        assert isinstance(self.stream, DatagramStream)
        self.stream.send(data, monotonic())
        self._flush()

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        self.stream.end()
        self._flush()

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self.stream.consumed(sum(map(len, self._held)))
            self._held.clear()
            self.stream.end()
            self._finish_closing()
            self._flush()

    def abort(self, reason: int = ABORTED) -> None:
        self.stream.reset(reason)
        self._lose(None)
        self._flush()

    def handle(self, event: events.StreamEvent) -> None:
        if isinstance(event, events.DataReceived):
            self._on_data(event.data)
        elif isinstance(event, events.StreamEnded):
            self._ended = True
            self._hand_over()
        elif isinstance(event, events.StreamDrained):
            self._writing_paused = False
            self._call(self._protocol.resume_writing)
        elif isinstance(event, events.StreamDelivered):
            self._delivered = True
            self._finish_closing()
        elif isinstance(event, events.StreamReset):
            self._on_reset(event.why, event.unsent)

    def _flush(self) -> None:
        self._route.flush(self.stream)

    def _on_data(self, data: memoryview) -> None:
        if self._closing:
            self.stream.consumed(len(data))
        elif self._reading and not self._held:
            self._deliver(data)
        elif self._held and len(self._held[-1]) < 16384:
            self._held[-1] += data
        else:
            self._held.append(bytearray(data))  # a view would keep its whole frame alive

    def _finish_closing(self) -> None:
        if self._closing and self._delivered:
            self.stream.release()
            self._lose(None)

    def _on_reset(self, why: str, unsent: bool) -> None:
        # What arrived in full is still good, whatever became of the other direction.
        self.why_reset, complete, unsent = why, self._ended, unsent or self._wrote_in_vain
        if complete and not self._closing:
            self._hand_over(regardless=True)
        failed = unsent or not (complete or self._closing)
        self._lose(adopt(LinkError, ConnectionResetError(why)) if failed else None)

    def _call(self, callback: Callable[..., object], *arguments: object) -> object:
        """An application's error costs its own stream, and no other on the link."""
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

    def _deliver(self, data: memoryview | bytearray) -> None:
        self._call(self._protocol.data_received, data)
        self.stream.consumed(len(data))

    def _hand_over(self, regardless: bool = False) -> None:
        while self._held and (self._reading or regardless):
            self._deliver(self._held.popleft())
        ready = (self._reading or regardless) and not (self._held or self._closing)
        if ready and self._ended and not self._told_end:
            self._told_end = True
            if not self._call(self._protocol.eof_received):
                self.close()
        self._flush()

    def _lose(self, error: Exception | None) -> None:
        self._closing = True
        self._held.clear()
        if not self._lost:
            self._lost = True
            self._loop.call_soon(self._protocol.connection_lost, error)
