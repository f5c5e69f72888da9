"""One stream of a link: what waits to be sent, and how much each side may still send.

Bytes leave a stream only when the line can take them. So a keystroke never queues behind a bulk
transfer here, a reset drops whatever had not yet been sent, and a message can go stale.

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
from hamstream.link.compression import Deflation, Inflation
from hamstream.link.options import Endpoint, Service, ServiceCounters
from hamstream.link.wire.framing import Chunk
from hamstream.link.wire.records import ABORTED, CREDIT, NO_STREAM, RESET

# Each direction starts with this much, by the wire protocol.
FIRST_CREDIT = 64 * KIB
# The largest receive window: half of what a whole session may have unacknowledged.
MAX_CREDIT = 2 * MIB
# What the windows of all open streams should add up to. It is half of the endpoint's spare credit,
# so that some is left for a new stream while the older ones shrink.
_TOTAL_WINDOWS = 16 * MAX_CREDIT
# Credit goes back a quarter of a window at a time: in few records, yet long before it runs out.
_GRANTS_PER_WINDOW = 4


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

    has_messages = False
    is_steady = False  # Its messages come too often to be someone typing.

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
        self.deflation: Deflation | None = None
        self.has_deflated_data = False  # Bytes have left the backlog for a block, not all sent.
        self.sent_until = 0  # Where its last record ends in the session's bytes.
        self.ending = False  # The application has written its last byte.
        self.end_sent = False
        self.delivered = False  # The peer has acknowledged the end.

        # Receiving.
        self.peer_credit = FIRST_CREDIT  # The host adds each grant as it sends it.
        self.inflation: Inflation | None = None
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
        self.deflation = None
        self.has_deflated_data = False
        self.inflation = None
        self.host.forget(self)

    # For the host.

    @property
    def borrowed_credit(self) -> int:
        return self._receive_window - FIRST_CREDIT

    def count_opened(self) -> None:
        self.host.endpoint.streams_open += 1
        self.counters.streams_opened += 1
        self.host.endpoint.counters.streams_opened += 1

    def count_reset(self) -> None:
        self.counters.streams_reset += 1
        self.host.endpoint.counters.streams_reset += 1

    def drop_stale(self, stale_before: float) -> None:
        """Drop the messages that were written before this time. Bytes never go stale."""

    def peek(self, count: int) -> bytes:
        """Return the first `count` bytes of the backlog."""
        parts = []
        for chunk in self._chunks:
            parts.append(chunk[:count])
            count -= len(chunk)
            if count <= 0:
                break
        return b"".join(parts)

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
