"""One stream of a link: what waits to be sent, and how much each side may still send.

Bytes leave a stream only when the line can take them. So a keystroke never queues behind a bulk
transfer here, a reset drops whatever had not yet been sent, and a datagram can go stale.

Each direction has its own *credit*, so that a reader that stops holds up no other stream. The
receiver gives credit back as its application consumes the bytes, and that keeps the sum of the
peer's credit and the unconsumed bytes within the stream's *receive window*.

A stream only keeps accounts. It asks its `StreamHost` for what it needs, and the host makes the
records and the events.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import Any, Protocol

from hamstream.buffers import KIB, MIB, ceiling
from hamstream.link.options import Endpoint, Service, ServiceCounters
from hamstream.link.wire.framing import Chunk
from hamstream.link.wire.records import ABORTED, CREDIT, DATAGRAM_LENGTH_SIZE, NO_STREAM, RESET

# Each direction starts with this much, by the wire protocol.
FIRST_CREDIT = 64 * KIB
# The largest receive window: half of what a whole session may have unacknowledged.
MAX_CREDIT = 2 * MIB
# What the windows of all open streams should add up to. It is half of the endpoint's spare credit,
# so that some is left for a new stream while the older ones shrink.
_TOTAL_WINDOWS = 16 * MAX_CREDIT
# Credit goes back a quarter of a window at a time: in few records, yet long before it runs out.
_GRANTS_PER_WINDOW = 4

# These bound the memory of a stream whose link is down, when nothing drops its stale datagrams.
# There is room for a few of the largest, which have 64 KiB.
_MAX_WAITING_DATAGRAMS = 1024
_MAX_WAITING_DATAGRAM_BYTES = 256 * KIB


class StreamHost(Protocol):
    """What a stream needs of the multiplexer that carries it."""

    endpoint: Endpoint

    def wake(self, stream: Stream) -> None:
        """Give the stream a turn, if it has something that it may send."""

    def send_control(self, number: int, kind: int, value: int = 0) -> None:
        """Queue a record without data."""

    def forget(self, stream: Stream) -> None:
        """Let go of a stream that is gone."""


class Stream:
    """One connection of an application: a byte stream in each direction."""

    def __init__(self, host: StreamHost, service: Service) -> None:
        self.host = host
        self.service = service
        self.counters = host.endpoint.services.setdefault(service.name, ServiceCounters())
        self.number = NO_STREAM  # Until the peer has been told of it.
        self.owner: Any = None  # For whoever handles its events.
        self.gone = False
        self.unwanted = False  # The peer lacks the service, so asking again is pointless.

        # Sending.
        self._chunks: deque[memoryview] = deque()
        self.backlog = 0  # The bytes in those.
        self.low_water: int | None = None  # Set it to get one `StreamDrained`.
        self.credit = FIRST_CREDIT
        self.sent_until = 0  # Where its last record ends in the session's bytes.
        self.ending = False  # The application has written its last byte.
        self.end_sent = False
        self.delivered = False  # The peer has acknowledged the end.

        # Receiving.
        self.peer_credit = FIRST_CREDIT
        self._receive_window = FIRST_CREDIT
        self._consumed_bytes = 0  # Since credit last went back.
        self.end_received = False

    # For the application.

    def write(self, data: Chunk) -> None:
        """Add to the backlog. If `data` is a view of a buffer that will change, call `keep`."""
        if not data or self.gone or self.ending:
            return
        self.keep()
        self._chunks.append(memoryview(data))
        self.backlog += len(data)
        self.host.wake(self)

    def keep(self) -> None:
        """Copy what is left of the last write. Usually nothing is, which saves the copy."""
        if self._chunks and not isinstance(self._chunks[-1].obj, bytes):
            self._chunks[-1] = memoryview(bytes(self._chunks[-1]))

    def end(self) -> None:
        """End this direction, after the backlog."""
        if not (self.gone or self.ending):
            self.ending = True
            self.host.wake(self)

    def consumed(self, count: int) -> None:
        """The application has used `count` more bytes, so the peer may send as many again."""
        self._consumed_bytes += count
        is_due = self._consumed_bytes >= self._receive_window // _GRANTS_PER_WINDOW
        if not is_due or self.gone or self.end_received:
            return

        growth = self._window_growth()
        self.host.endpoint.spare_credit -= growth
        self._receive_window += growth

        grant = self._consumed_bytes + growth
        self._consumed_bytes = 0
        self.peer_credit += grant
        self.host.send_control(self.number, CREDIT, grant)

    def _window_growth(self) -> int:
        """How far the receive window moves towards its fair size. It is negative to shrink it."""
        endpoint = self.host.endpoint
        fair_size = max(FIRST_CREDIT, min(MAX_CREDIT, _TOTAL_WINDOWS // endpoint.streams_open))
        # A reader that keeps up may double its window, for as long as there is credit to spare.
        growth = min(self._receive_window, fair_size - self._receive_window, endpoint.spare_credit)
        # Credit cannot be taken back, only withheld; and half is still given, to keep data moving.
        most_withheld = ceiling(self._consumed_bytes, 2)
        return max(-most_withheld, growth)

    def reset(self, reason: int = ABORTED) -> None:
        """Abort both directions, and tell the peer if it knows of the stream."""
        if self.gone:
            return
        if self.number != NO_STREAM:
            self.host.send_control(self.number, RESET, reason)
        self.count_reset()
        self.release()

    def release(self) -> None:
        """Forget the stream. Data that still comes for it is answered with a reset."""
        if self.gone:
            return
        self.gone = True
        self.backlog = 0
        self._chunks.clear()
        self.host.forget(self)

    # For the host.

    @property
    def borrowed_credit(self) -> int:
        return self._receive_window - FIRST_CREDIT

    def count_reset(self) -> None:
        self.counters.streams_reset += 1
        self.host.endpoint.counters.streams_reset += 1

    def drop_stale(self, stale_before: float) -> None:
        """Drop the datagrams that were written before this time. Bytes never go stale."""

    def take(self, count: int, parts: list[Chunk]) -> None:
        """Move `count` bytes of the backlog to the end of `parts`."""
        self.backlog -= count
        self.credit -= count
        self.counters.bytes_sent += count
        self.host.endpoint.counters.bytes_sent += count
        while count:
            chunk = self._chunks.popleft()
            if len(chunk) > count:
                self._chunks.appendleft(chunk[count:])
                chunk = chunk[:count]
            parts.append(chunk)
            count -= len(chunk)

    def receive(self, data: memoryview) -> Sequence[memoryview]:
        """Take bytes from the peer, and return what to give to the application."""
        return (data,)


class DatagramStream(Stream):
    """A stream in which each datagram follows its length. One that waits too long is dropped."""

    def __init__(self, host: StreamHost, service: Service) -> None:
        super().__init__(host, service)
        # Each chunk is one datagram. These are the times of those that can still be dropped, which
        # is all of them but a first one that is partly sent.
        self._write_times: deque[float] = deque()
        self._incomplete = bytearray()  # The start of a datagram that is arriving.

    def send(self, datagram: bytes, now: float) -> None:
        if self.gone or self.ending:
            self._count_drops(1)
            return
        self.write(len(datagram).to_bytes(DATAGRAM_LENGTH_SIZE) + datagram)
        self._write_times.append(now)
        while (
            len(self._write_times) > _MAX_WAITING_DATAGRAMS
            or self.backlog > _MAX_WAITING_DATAGRAM_BYTES
        ):
            self._drop_oldest()

    def consumed(self, count: int) -> None:
        """Credit goes back on arrival: a datagram can be larger than what is left of the window."""

    def release(self) -> None:
        self._count_drops(len(self._chunks))
        self._write_times.clear()
        super().release()

    def drop_stale(self, stale_before: float) -> None:
        # The newest is kept, so that a slow line still brings the latest news.
        while len(self._write_times) > 1 and self._write_times[0] < stale_before:
            self._drop_oldest()

    def take(self, count: int, parts: list[Chunk]) -> None:
        super().take(count, parts)
        droppable = len(self._chunks)
        if self._chunks and _is_partly_sent(self._chunks[0]):
            droppable -= 1
        while len(self._write_times) > droppable:
            self._write_times.popleft()

    def receive(self, data: memoryview) -> Sequence[memoryview]:
        super().consumed(len(data))
        buffer = self._incomplete
        buffer += data
        datagrams = []
        used = 0
        while True:
            start = used + DATAGRAM_LENGTH_SIZE
            end = start + int.from_bytes(buffer[used:start])
            if end > len(buffer):
                break
            datagrams.append(memoryview(buffer[start:end]))
            used = end
        del buffer[:used]
        return datagrams

    def _drop_oldest(self) -> None:
        index = len(self._chunks) - len(self._write_times)
        self.backlog -= len(self._chunks[index])
        del self._chunks[index]
        self._write_times.popleft()
        self._count_drops(1)

    def _count_drops(self, count: int) -> None:
        self.counters.dropped_datagrams += count
        self.host.endpoint.counters.dropped_datagrams += count


def _is_partly_sent(chunk: memoryview) -> bool:
    whole = memoryview(chunk.obj)
    return len(chunk) < len(whole)
