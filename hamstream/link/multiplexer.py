"""Many streams in one byte stream, served in turn.

A stream gets its number when the peer is told of it. Until then it belongs to no session, and can
wait for a link or move to another. The client's numbers are odd and the server's even, except
that a client of release 1.0 uses them all, and is never sent a stream.
"""

from __future__ import annotations

from collections import deque

from hamstream.errors import LinkError
from hamstream.link.events import Event, Notice, StreamEnded, StreamOpened, StreamReset
from hamstream.link.options import MAX_NAME, MAX_STREAMS, Endpoint, ProtocolError, Service
from hamstream.link.streams import DatagramStream, Stream
from hamstream.link.wire.framing import Chunk
from hamstream.link.wire.records import (
    ABORTED,
    CREDIT,
    DATA,
    DRAIN,
    FIN,
    MAX_HEAD,
    NO_SUCH_SERVICE,
    OPEN,
    OPEN_DATAGRAMS,
    REFUSED,
    RESET,
    UNREACHABLE,
    record,
    varint,
)

_RESETS = {
    ABORTED: "the far end reset the connection",
    REFUSED: "the far end takes no more connections just now",
    UNREACHABLE: "the far end could not reach its target",
}
_MAX_CONTROL = 4 * MAX_STREAMS
_MAX_SHARES = 8  # of one frame: each piece costs the far end a system call
_URGENT = 128  # bytes: a backlog this small is taken for a keystroke


class Multiplexer:
    def __init__(self, endpoint: Endpoint, is_server: bool) -> None:
        self.endpoint, self._is_server = endpoint, is_server
        self.events: deque[Event] = deque()
        self.streams: dict[int, Stream] = {}
        self.waiting: dict[Stream, float] = {}  # those without a number, and since when
        self.extended = False  # the peer knows names, datagrams, and streams from the server
        self.refusing = False  # this end takes no new streams
        self.peer_draining = False  # the server wants new streams to go to another link
        self.served: list[Stream] = []  # by the last pull
        self.acked = 0  # how many of the session's bytes the peer has
        self._next_number, self._last_accepted = 1 + is_server, 0
        self._turns: dict[int, Stream] = {}
        self._control: dict[tuple[int, int], int] = {}
        self._head = b""
        self._incoming, self._remaining = 0, 0

    @property
    def streams_open(self) -> int:
        return len(self.streams) + len(self.waiting)

    def open(self, service: Service, now: float) -> Stream:
        if self.endpoint.streams_open >= MAX_STREAMS:
            raise LinkError(f"the limit of {MAX_STREAMS} open streams is reached")
        stream = self._new_stream(service)
        self.waiting[stream] = now
        return stream

    def _new_stream(self, service: Service) -> Stream:
        stream = (DatagramStream if service.datagrams else Stream)(self, service)
        self.endpoint.streams_open += 1
        self.endpoint.counters.streams_opened += 1
        stream.counters.streams_opened += 1
        return stream

    def take_waiting(self, other: Multiplexer) -> None:
        for stream in other.waiting:
            stream.mux = self
        self.waiting |= other.waiting
        other.waiting.clear()

    def expire_waiting(self, before: float, why: str) -> None:
        for stream in [each for each, since in self.waiting.items() if since < before]:
            self._drop(stream, why)

    def forget(self, stream: Stream) -> None:
        self.streams.pop(stream.number, None)
        self._turns.pop(stream.number, None)
        self.waiting.pop(stream, None)
        self.endpoint.streams_open -= 1
        self.endpoint.spare_credit += stream.borrowed

    def wake(self, stream: Stream) -> None:
        sendable = stream.credit if stream.backlog else stream.ending and not stream.end_sent
        if sendable and stream.number and not stream.gone:
            self._turns[stream.number] = stream

    def control(self, number: int, kind: int, value: int = 0) -> None:
        earlier = self._control.get((number, kind), 0) if kind == CREDIT else 0
        self._control[number, kind] = earlier + value

    def fail(self, why: str, spare_waiting: bool = False) -> None:
        """The session is over. Streams that it never carried can wait for the next."""
        for stream in [*self.streams.values(), *(() if spare_waiting else self.waiting)]:
            self._drop(stream, why)
        self._control.clear()
        self._head, self._remaining, self.acked, self._last_accepted = b"", 0, 0, 0
        self.peer_draining = False

    def _drop(self, stream: Stream, why: str) -> None:
        if not (stream.end_received and stream.end_sent):
            stream.count_reset()
        unsent = bool(stream.backlog) or stream.sent_until > self.acked
        stream.release()
        self.events.append(StreamReset(stream, why, unsent))

    def _drop_unwanted(self, stream: Stream, why: str) -> None:
        stream.unwanted = True
        self.events.append(Notice(True, f"a connection was reset: {why}"))
        self._drop(stream, why)

    @property
    def pending(self) -> bool:
        return bool(self._turns or self._control or self.waiting)

    def promote_urgent(self) -> int:
        """If the stream that spoke last has only a little to say, it goes next: how much."""
        stream = next(reversed(self._turns.values()), None)
        if stream is None or stream.backlog > _URGENT or self._control or self.waiting:
            return 0
        self._turns = {stream.number: stream} | self._turns
        return stream.backlog + 8

    def pull(self, limit: int, stale: float = 0.0) -> bytes:
        """About `limit` bytes of records. Datagrams from before `stale` are dropped."""
        parts: list[Chunk] = []
        self.served = []
        while self._control and limit > 0:
            key = next(iter(self._control))
            parts.append(record(*key, self._control.pop(key)))
            limit -= len(parts[-1])
        while self.waiting and limit > 0:
            parts.append(self._announce(next(iter(self.waiting))))
            limit -= len(parts[-1])
        share = max(1024, limit // min(_MAX_SHARES, len(self._turns) or 1))
        while self._turns and (limit > 16 or not parts):
            stream = self._turns.pop(next(iter(self._turns)))
            stream.drop_stale(stale)
            self.served.append(stream)
            limit -= self._serve(stream, min(limit, share), parts)
            self.wake(stream)
        return b"".join(parts)

    def _announce(self, stream: Stream) -> bytes:
        service = stream.service
        if not self.extended and (self._is_server or service != Service()):
            lacks = "streams from the server" if self._is_server else "named and udp services"
            self._drop_unwanted(
                stream, f"the far end is hamstream 1.0, which lacks {lacks}: upgrade it"
            )
            return b""
        del self.waiting[stream]
        stream.number, self._next_number = self._next_number, self._next_number + 2
        self.streams[stream.number] = stream
        self.wake(stream)
        name = service.name.encode()
        return (
            record(stream.number, OPEN_DATAGRAMS if service.datagrams else OPEN, len(name)) + name
        )

    def _serve(self, stream: Stream, limit: int, parts: list[Chunk]) -> int:
        used = 0
        if stream.backlog:
            count = min(stream.backlog, stream.credit)
            if count + MAX_HEAD > limit:
                count = min(count, max(1, limit - len(record(stream.number, DATA, max(0, limit)))))
            parts.append(record(stream.number, DATA, count))
            used = len(parts[-1]) + count
            stream.take(count, parts)
        if stream.ending and not stream.backlog:
            stream.end_sent = True
            parts.append(record(stream.number, FIN, 0))
            used += len(parts[-1])
        return used

    def feed(self, data: memoryview) -> None:
        """Records, cut anywhere."""
        while data:
            if self._remaining:
                piece, data = data[: self._remaining], data[self._remaining :]
                self._remaining -= len(piece)
                if stream := self.streams.get(self._incoming):
                    self.endpoint.counters.bytes_received += len(piece)
                    stream.counters.bytes_received += len(piece)
                    stream.receive(piece)
            elif (
                not self._head and len(data) > 1 and data[0] | data[1] < 128 and data[0] & 7 == DATA
            ):
                self._act(data[0] >> 3, DATA, data[1])  # the usual head, without the copies
                data = data[2:]
            else:
                data = self._read_head(data)
        if len(self._control) > _MAX_CONTROL:
            raise ProtocolError("the peer asks for answers faster than it takes them")

    def _read_head(self, data: memoryview) -> memoryview:
        """Act on the next record if all of its head has come. Returns the rest of `data`."""
        head = self._head + data[: MAX_HEAD + MAX_NAME]
        first, at = varint(head, 0)
        value, at = varint(head, at)
        number, kind = first >> 3, first & 7
        opens = kind == OPEN or (kind == OPEN_DATAGRAMS and self.extended)
        end = at + (value if opens and self.extended else 0)
        if end - at > MAX_NAME:
            raise ProtocolError(f"a service's name has more than {MAX_NAME} bytes")
        if end > len(head):
            self._head = head
            return data[len(data) :]
        data, self._head = data[end - len(self._head) :], b""
        if opens:
            self._accept(number, Service(head[at:end].decode("latin-1"), kind == OPEN_DATAGRAMS))
        else:
            self._act(number, kind, value)
        return data

    def _act(self, number: int, kind: int, value: int) -> None:
        stream = self.streams.get(number)
        if kind == DATA:
            self._incoming, self._remaining = number, value
            if stream is None:
                # Not in place of a reset that says why.
                self._control.setdefault((number, RESET), ABORTED)
            elif value > stream.allowed or stream.end_received:
                raise ProtocolError(f"the peer sent more on stream {number} than it may")
            else:
                stream.allowed -= value
        elif kind == DRAIN and not self._is_server:
            self.peer_draining = True
        elif kind not in (FIN, RESET, CREDIT):
            raise ProtocolError(f"a record of kind {kind} for stream {number} is out of place")
        elif stream and kind == CREDIT:
            stream.credit += value
            self.wake(stream)
        elif stream and kind == RESET and value == NO_SUCH_SERVICE:
            self._drop_unwanted(stream, f"the far end has no {stream.service}")
        elif stream and kind == RESET:
            self._drop(stream, _RESETS.get(value, _RESETS[ABORTED]))
        elif stream and not stream.end_received:
            stream.end_received = True
            self.events.append(StreamEnded(stream))

    def _accept(self, number: int, service: Service) -> None:
        peers_to_open = number % 2 == self._is_server if self.extended else self._is_server
        if not peers_to_open or number <= self._last_accepted:
            raise ProtocolError(f"the peer may not open stream {number}")
        self._last_accepted = number
        if service not in self.endpoint.offered:
            text = f"a connection was reset: this end has no {service}"
            self.events.append(Notice(True, text))
            self.control(number, RESET, NO_SUCH_SERVICE)
        elif self.refusing or self.endpoint.streams_open >= MAX_STREAMS:
            self.control(number, RESET, REFUSED)
        else:
            stream = self.streams[number] = self._new_stream(service)
            stream.number = number
            self.events.append(StreamOpened(stream))
