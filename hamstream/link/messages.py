"""Streams of messages, which are delivered whole or dropped whole.

A *message* is a datagram, or what a serial port says between two pauses. One that has waited too
long is dropped by its sender, unless part of it has gone: from then on it is in the session's
bytes, and will arrive however late. So where a service has a `max_age`, a *stamp* goes before each
message with its size and the time when it was written, and the receiver drops those that are late.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from math import inf

from hamstream.buffers import KIB
from hamstream.link.options import Endpoint, ProtocolError, Service, ServiceCounters
from hamstream.link.streams import Stream, StreamHost
from hamstream.link.wire.framing import Chunk
from hamstream.link.wire.records import DATAGRAM_LENGTH_SIZE

# These bound the memory of a stream whose link is down, when nothing drops its stale messages.
# There is room for a few of the largest, which have 64 KiB.
MAX_WAITING_MESSAGES = 1024
MAX_WAITING_BYTES = 256 * KIB
# Messages closer together than this wait to share a frame. A typist's are further apart.
_STEADY_SECONDS = 0.07
# The longest datagram, with its length.
_MAX_MESSAGE_BYTES = DATAGRAM_LENGTH_SIZE + 65535


class MessageStream(Stream):
    """A stream whose bytes are a port's messages. Only stamps show where those end."""

    has_messages = True

    def __init__(self, host: StreamHost, service: Service) -> None:
        super().__init__(host, service)
        # Each chunk is one message. These are the times of those that can still be dropped, which
        # is all of them but a first one that is partly sent.
        self._write_times: deque[float] = deque()
        self._last_write_time = -inf
        # Messages that have been taken; and after where in the session's bytes they end, how many.
        self._just_taken = 0
        self._in_flight: deque[tuple[int, int]] = deque()
        self.last_stamp_sent = 0

        self._incomplete = bytearray()  # The start of a message that is arriving.
        self._stamped_bytes = 0  # How much of it has yet to come, if it had a stamp.
        self.last_stamp_received = 0
        self.written_time: float | None = None  # By that stamp, on our own clock.

    # Sending.

    def send(self, message: bytes, now: float) -> None:
        if self.gone or self.ending:
            self.count_drops(1)
            return
        self.write(self._framed(message))
        self._write_times.append(now)
        self.is_steady = now - self._last_write_time < _STEADY_SECONDS
        self._last_write_time = now
        while len(self._write_times) > MAX_WAITING_MESSAGES or self.backlog > MAX_WAITING_BYTES:
            self._drop_oldest()

    def _framed(self, message: bytes) -> bytes:
        assert message, "an empty message would have no chunk"
        return message

    def drop_stale(self, stale_before: float) -> None:
        # Without a maximum age the newest is kept, so that a slow line still brings the news.
        kept = 1 if self.service.max_age is None else 0
        while len(self._write_times) > kept and self._write_times[0] < stale_before:
            self._drop_oldest()

    @property
    def next_message_size(self) -> int:
        """How much is left of the first message in the backlog."""
        return len(self._chunks[0])

    @property
    def next_write_time(self) -> float | None:
        """When that message was written, or None if part of it has gone."""
        return None if _is_partly_sent(self._chunks[0]) else self._write_times[0]

    def take(self, count: int, parts: list[Chunk]) -> None:
        messages_before = len(self._chunks)
        super().take(count, parts)
        taken = messages_before - len(self._chunks)
        self._just_taken += taken
        if self.service.datagrams:
            self.host.endpoint.counters.datagrams_sent += taken
        droppable = len(self._chunks)
        if self._chunks and _is_partly_sent(self._chunks[0]):
            droppable -= 1
        while len(self._write_times) > droppable:
            self._write_times.popleft()

    def note_in_flight(self, acked_offset: int) -> None:
        """What has been taken ends at `sent_until`, and the peer has all before `acked_offset`."""
        while self._in_flight and self._in_flight[0][0] <= acked_offset:
            self._in_flight.popleft()
        self._in_flight.append((self.sent_until, self._just_taken))
        self._just_taken = 0

    def count_unacknowledged(self, acked_offset: int) -> None:
        """The stream is lost. With a maximum age, what may never have arrived counts as dropped."""
        if self.service.max_age is not None:
            self.count_drops(sum(count for end, count in self._in_flight if end > acked_offset))

    def release(self) -> None:
        self.count_drops(len(self._chunks))
        self._write_times.clear()
        super().release()

    def _drop_oldest(self) -> None:
        index = len(self._chunks) - len(self._write_times)
        self.backlog -= len(self._chunks[index])
        del self._chunks[index]
        self._write_times.popleft()
        self.count_drops(1)

    def count_drops(self, count: int) -> None:
        count_dropped(self.host.endpoint, self.service, count)

    # Receiving.

    def consumed(self, count: int) -> None:
        """Credit goes back on arrival: a message can be larger than what is left of the window."""

    def expect_message(self, size: int, written_time: float | None) -> None:
        """A stamp has come for the next `size` bytes."""
        if self._incomplete or self._stamped_bytes or not 0 < size <= _MAX_MESSAGE_BYTES:
            raise ProtocolError(f"a stamp on stream {self.number} fits no message")
        self._stamped_bytes = size
        self.written_time = written_time

    def receive(self, data: memoryview) -> Sequence[memoryview]:
        super().consumed(len(data))
        if not self._stamped_bytes:
            self.written_time = None
        elif len(data) > self._stamped_bytes:
            raise ProtocolError(f"a message on stream {self.number} is longer than its stamp says")
        else:
            self._stamped_bytes -= len(data)
        self._incomplete += data
        return self._take_complete()

    def _take_complete(self) -> list[memoryview]:
        """Without stamps, each piece that comes has to pass for a message."""
        if self._stamped_bytes:
            return []
        message = memoryview(self._incomplete)
        self._incomplete = bytearray()
        return [message]

    def expiry_time(self, now: float) -> float:
        """When the messages that have just been received are too old to be handed over."""
        if self.service.max_age is None:
            return inf
        written_time = now if self.written_time is None else self.written_time
        return written_time + self.service.max_age


class DatagramStream(MessageStream):
    """A stream in which each datagram follows its length."""

    def _framed(self, message: bytes) -> bytes:
        return len(message).to_bytes(DATAGRAM_LENGTH_SIZE) + message

    def _take_complete(self) -> list[memoryview]:
        buffer = self._incomplete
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
        self.host.endpoint.counters.datagrams_received += len(datagrams)
        return datagrams


def new_stream(host: StreamHost, service: Service) -> Stream:
    """Return a stream of the kind that the service needs."""
    if service.datagrams:
        return DatagramStream(host, service)
    if service.max_age is not None:
        return MessageStream(host, service)
    return Stream(host, service)


def count_dropped(endpoint: Endpoint, service: Service, count: int = 1) -> None:
    """Count messages of a service as dropped, in its own counters and in the totals."""
    own_counters = endpoint.services.setdefault(service.name, ServiceCounters())
    for counters in (own_counters, endpoint.counters):
        if service.datagrams:
            counters.dropped_datagrams += count
        if service.max_age is not None:
            counters.dropped_messages += count


def _is_partly_sent(chunk: memoryview) -> bool:
    whole = memoryview(chunk.obj)
    return len(chunk) < len(whole)
