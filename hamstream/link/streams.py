"""One stream of a link: what waits to be sent, and how much each side may still send.

Bytes leave a stream only when the line can take them. So a keystroke never queues behind a bulk
transfer here, a reset drops whatever had not yet been sent, and a datagram can go stale.
"""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING, Any

from hamstream.link.events import DataReceived, StreamDrained
from hamstream.link.options import Service, ServiceCounters
from hamstream.link.wire.framing import Chunk
from hamstream.link.wire.records import ABORTED, CREDIT, RESET

if TYPE_CHECKING:
    from hamstream.link.multiplexer import Multiplexer

FIRST_CREDIT = 64 * 1024
MAX_CREDIT = 2 << 20
_MAX_DATAGRAMS, _MAX_DATAGRAM_BYTES = 1024, 256 * 1024  # waiting in one stream


class Stream:
    def __init__(self, mux: Multiplexer, service: Service) -> None:
        self.mux, self.service = mux, service
        self.counters = mux.endpoint.services.setdefault(service.name, ServiceCounters())
        self.number = 0  # until the peer has been told of it
        self.owner: Any = None  # for whoever handles its events
        self.backlog = 0
        self.low_water: int | None = None  # set it to get one `StreamDrained`
        self.credit = FIRST_CREDIT  # what this end may still send
        self.allowed = self.window = FIRST_CREDIT  # what the peer may still send, and in all
        self.ending = self.end_sent = self.end_received = self.gone = False
        self.unwanted = False  # the peer lacks the service, so asking again is pointless
        self.delivered = False  # the peer has acknowledged the end
        self.sent_until = 0  # where its last record ends in the session's bytes
        self._chunks: deque[memoryview] = deque()
        self._consumed = 0

    def write(self, data: Chunk) -> None:
        """If `data` is a view of a buffer that will change, call `keep` before it does."""
        if data and not (self.gone or self.ending):
            self.keep()
            self._chunks.append(memoryview(data))
            self.backlog += len(data)
            self.mux.wake(self)

    def keep(self) -> None:
        """Copy what is left of the last write. Usually nothing is, which saves the copy."""
        if self._chunks and not isinstance(self._chunks[-1].obj, bytes):
            self._chunks[-1] = memoryview(bytes(self._chunks[-1]))

    def end(self) -> None:
        if not (self.gone or self.ending):
            self.ending = True
            self.mux.wake(self)

    def consumed(self, count: int) -> None:
        self._consumed += count
        if self._consumed < self.window // 4 or self.gone or self.end_received:
            return
        # A reader that keeps up earns a larger window, for as long as there is some to spare.
        endpoint = self.mux.endpoint
        share = max(FIRST_CREDIT, min(MAX_CREDIT, 16 * MAX_CREDIT // endpoint.streams_open))
        growth = max(
            -self._consumed // 2, min(self.window, share - self.window, endpoint.spare_credit)
        )
        endpoint.spare_credit -= growth
        self.window += growth
        self.allowed += self._consumed + growth
        self.mux.control(self.number, CREDIT, self._consumed + growth)
        self._consumed = 0

    def reset(self, reason: int = ABORTED) -> None:
        if not self.gone:
            if self.number:
                self.mux.control(self.number, RESET, reason)
            self.count_reset()
            self.release()

    def release(self) -> None:
        """Forget the stream. Data that still comes for it is answered with a reset."""
        if not self.gone:
            self.gone, self.backlog = True, 0
            self._chunks.clear()
            self.mux.forget(self)

    # The rest is for the multiplexer.

    @property
    def borrowed(self) -> int:
        return self.window - FIRST_CREDIT

    def count_reset(self) -> None:
        self.counters.streams_reset += 1
        self.mux.endpoint.counters.streams_reset += 1

    def drop_stale(self, before: float) -> None:
        """Bytes never go stale; datagrams do."""

    def take(self, count: int, parts: list[Chunk]) -> None:
        """Move this much of the backlog to `parts`."""
        self.backlog -= count
        self.credit -= count
        self.counters.bytes_sent += count
        self.mux.endpoint.counters.bytes_sent += count
        while count:
            chunk = self._chunks.popleft()
            if len(chunk) > count:
                self._chunks.appendleft(chunk[count:])
                chunk = chunk[:count]
            parts.append(chunk)
            count -= len(chunk)
        if self.low_water is not None and self.backlog <= self.low_water:
            self.low_water = None
            self.mux.events.append(StreamDrained(self))

    def receive(self, data: memoryview) -> None:
        self.mux.events.append(DataReceived(self, data))


class DatagramStream(Stream):
    """Each datagram follows its length. One that has waited too long is dropped whole."""

    def __init__(self, mux: Multiplexer, service: Service) -> None:
        super().__init__(mux, service)
        self._untouched: deque[float] = deque()  # when each chunk came; the first may be part sent
        self._partial = bytearray()

    def send(self, datagram: bytes, now: float) -> None:
        if self.gone or self.ending:
            self._count_drop()
            return
        self.write(len(datagram).to_bytes(2) + datagram)
        self._untouched.append(now)
        while len(self._untouched) > _MAX_DATAGRAMS or self.backlog > _MAX_DATAGRAM_BYTES:
            self._drop_oldest()

    def drop_stale(self, before: float) -> None:
        # The newest is kept, so that a slow line still brings the latest news.
        while len(self._untouched) > 1 and self._untouched[0] < before:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        index = len(self._chunks) - len(self._untouched)
        self.backlog -= len(self._chunks[index])
        del self._chunks[index]
        self._untouched.popleft()
        self._count_drop()

    def _count_drop(self, count: int = 1) -> None:
        self.counters.dropped_datagrams += count
        self.mux.endpoint.counters.dropped_datagrams += count

    def release(self) -> None:
        self._count_drop(len(self._chunks))
        self._untouched.clear()
        super().release()

    def take(self, count: int, parts: list[Chunk]) -> None:
        super().take(count, parts)
        chunks = self._chunks
        begun = bool(chunks) and len(chunks[0]) < len(memoryview(chunks[0].obj))
        while len(self._untouched) > len(chunks) - begun:
            self._untouched.popleft()

    def consumed(self, count: int) -> None:
        """Credit goes back on arrival: a datagram can be larger than what is left of the window."""

    def receive(self, data: memoryview) -> None:
        super().consumed(len(data))
        partial, at = self._partial, 0
        partial += data
        while (end := at + 2 + int.from_bytes(partial[at : at + 2])) <= len(partial):
            super().receive(memoryview(partial[at + 2 : end]))
            at = end
        del partial[:at]
