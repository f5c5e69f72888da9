"""Streams of messages, which are dropped whole when they have waited too long."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from hamstream.buffers import KIB
from hamstream.link.options import Service
from hamstream.link.streams import Stream, StreamHost
from hamstream.link.wire.framing import Chunk
from hamstream.link.wire.records import DATAGRAM_LENGTH_SIZE

# These bound the memory of a stream whose link is down, when nothing drops its stale datagrams.
# There is room for a few of the largest, which have 64 KiB.
_MAX_WAITING_DATAGRAMS = 1024
_MAX_WAITING_DATAGRAM_BYTES = 256 * KIB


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
