"""Takes the data of the peer's records to their streams: it inflates it, and judges its age."""

from __future__ import annotations

from collections import deque

from hamstream.link.clock import PeerClock
from hamstream.link.compression import Compression, Inflation
from hamstream.link.events import DataReceived, Event, Notice
from hamstream.link.messages import MessageStream
from hamstream.link.options import ProtocolError
from hamstream.link.streams import Stream
from hamstream.link.wire.packets import CLOCK_RANGE


class Unpacker:
    """Reads the data of one record at a time. After a head it expects `remaining` bytes."""

    def __init__(self, events: deque[Event], compression: Compression, clock: PeerClock) -> None:
        self._events = events
        self._compression = compression
        self._clock = clock
        self.peer_sends_stamps = False  # If it has a maximum age, that is.
        self._warnings: set[str] = set()  # A few for each service, at most.

        # The record that is arriving.
        self.remaining = 0
        self._stream: Stream | None = None  # None if it is gone, and the data is to be skipped.
        self._is_deflated = False
        self._ends_block = False

    def warn_once(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            self._events.append(Notice(trouble=True, text=text))

    def expect_data(self, stream: Stream | None, size: int) -> None:
        self.remaining = size
        self._stream = stream
        self._is_deflated = False
        if stream is not None:
            _charge(stream, size)

    def expect_piece(self, stream: Stream | None, size: int, *, ends_block: bool) -> None:
        if not size:
            raise ProtocolError("a piece of compressed data is empty")
        self.remaining = size
        self._stream = stream
        self._is_deflated = True
        self._ends_block = ends_block

    def note_stamp(self, stream: Stream, *, size: int, step: int) -> None:
        if stream.service.max_age is None:
            self.warn_once(_one_sided(stream, "only the far end"))
        elif isinstance(stream, MessageStream):
            stream.last_stamp_received = (stream.last_stamp_received + step) % CLOCK_RANGE
            stream.expect_message(size, self._clock.local_time(stream.last_stamp_received))

    def read(self, data: memoryview, now: float) -> memoryview:
        """Deliver what belongs to the record that is arriving, and return the rest."""
        piece = data[: self.remaining]
        rest = data[self.remaining :]
        self.remaining -= len(piece)
        stream = self._stream
        if stream is not None and not stream.gone:
            if self._is_deflated:
                piece = self._inflate(stream, piece)
            if piece:
                self._deliver(stream, piece, now)
        return rest

    def _inflate(self, stream: Stream, piece: memoryview) -> memoryview:
        if stream.inflation is None:
            stream.inflation = Inflation()
        limit = min(stream.peer_credit, self._compression.inflation_limit)
        ends_block = self._ends_block and not self.remaining
        inflated = stream.inflation.inflate(piece, limit, ends_block=ends_block)
        self._compression.inflation_limit -= len(inflated)
        _charge(stream, len(inflated))
        return memoryview(inflated)

    def _deliver(self, stream: Stream, data: memoryview, now: float) -> None:
        stream.host.endpoint.counters.bytes_received += len(data)
        stream.counters.bytes_received += len(data)
        messages = stream.receive(data)
        if stream.service.max_age is None:
            for message in messages:
                self._events.append(DataReceived(stream, message))
            return

        assert isinstance(stream, MessageStream)
        if stream.written_time is None and self.peer_sends_stamps:
            self.warn_once(_one_sided(stream, "only this end"))
        expiry_time = stream.expiry_time(now)
        if now > expiry_time:
            stream.count_drops(len(messages))
        else:
            self._events += [DataReceived(stream, message, expiry_time) for message in messages]


def _charge(stream: Stream, size: int) -> None:
    if size > stream.peer_credit or stream.end_received:
        raise ProtocolError(f"the peer sent more on stream {stream.number} than it may")
    stream.peer_credit -= size


def _one_sided(stream: Stream, who: str) -> str:
    return (
        f"{who} has max-age for the {stream.service}, so late messages can get through: "
        "give it at both ends"
    )
