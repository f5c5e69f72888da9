"""Many streams in one byte stream, served in turn.

`pull` makes records from the streams. Control records go first, then the opening of new streams,
and then data, in the turns that `schedule` gives. `feed` takes the peer's records, and turns them
into events.

A stream gets its number when the peer is told of it. Until then it is *waiting*: it belongs to no
session, and can wait for a link or move to another. The client's numbers are odd and the server's
even, except that a client of release 1.0 uses them all, and is never sent a stream.
"""

from __future__ import annotations

from collections import deque

from hamstream.errors import LinkError
from hamstream.link.clock import PeerClock
from hamstream.link.compression import Compression
from hamstream.link.events import (
    Event,
    Notice,
    StreamDrained,
    StreamEnded,
    StreamOpened,
    StreamReset,
)
from hamstream.link.messages import MessageStream, new_stream
from hamstream.link.options import MAX_NAME, MAX_STREAMS, Endpoint, ProtocolError, Service
from hamstream.link.packing import pack
from hamstream.link.schedule import Schedule
from hamstream.link.streams import Stream
from hamstream.link.unpacking import Unpacker
from hamstream.link.wire.framing import Chunk
from hamstream.link.wire.greetings import Extension, explain_old_peer, release_of
from hamstream.link.wire.records import (
    ABORTED,
    COMPRESS,
    CREDIT,
    DATA,
    DEFLATED,
    DRAIN,
    END,
    MAX_HEAD_SIZE,
    NO_STREAM,
    NO_SUCH_SERVICE,
    OPEN,
    OPEN_DATAGRAMS,
    REFUSED,
    RESET,
    SHORT_HEAD_SIZE,
    STAMP,
    UNREACHABLE,
    RecordHead,
    parse_record_head,
    parse_short_data_head,
    record_head,
    split_deflated_value,
)

_RESET_EXPLANATIONS = {
    ABORTED: "the far end reset the connection",
    REFUSED: "the far end takes no more connections just now",
    UNREACHABLE: "the far end could not reach its target",
}

# A stream has at most a credit and a reset waiting, so an honest peer stays far below this.
_MAX_CONTROL_RECORDS = 4 * MAX_STREAMS

# Each piece of a frame costs the far end a system call. With no bound on their number, ten times
# the streams took twenty-three times as long. So a frame is shared among a few, in large pieces.
_MAX_PIECES = 8
_MIN_PIECE_BYTES = 1024
# Room for this little is left unused, since a record's head would take much of it.
_NEGLIGIBLE_ROOM = 16

# A backlog this small is taken for a keystroke, which SSH pads to some tens of bytes.
_URGENT_BYTES = 128
# Room for the head of such a record and a stamp, whatever the stream's number.
_URGENT_HEAD_BYTES = 16


class Multiplexer:
    """The streams of one session, or those that wait for a session."""

    def __init__(self, endpoint: Endpoint, *, is_server: bool) -> None:
        self.endpoint = endpoint
        self._is_server = is_server
        self.events: deque[Event] = deque()
        self.streams: dict[int, Stream] = {}  # By number.
        self.waiting: dict[Stream, float] = {}  # With the time at which each was opened.
        self.refusing = False  # This end takes no new streams.

        self._next_number = 2 if is_server else 1
        self._schedule = Schedule()
        self._control: dict[tuple[int, int], int] = {}  # Each value, by stream number and kind.
        self.served: list[Stream] = []  # By the last `pull`.
        self._forget_session()

    def _forget_session(self) -> None:
        """Make afresh all that belongs to one session."""
        self._peer_release = "1.0"
        self.extended = False  # The peer knows names, datagrams, and streams from the server.
        self.peer_is_1_2 = False  # It also knows stamps and compression.
        self.acked_offset = 0  # How many of the session's bytes the peer has.

        self.peer_draining = False  # The server wants new streams to go to another link.
        self.compression = Compression(self.endpoint.counters)
        self.clock = PeerClock()
        self._control.clear()
        self._last_accepted = NO_STREAM
        self._partial_head = b""
        self._unpacker = Unpacker(self.events, self.compression, self.clock)

    def begin_session(self, peer_extension: Extension | None) -> None:
        """Learn from the peer's greeting what it can do. A peer of release 1.0 has no extension."""
        self._peer_release = release_of(peer_extension)
        self.extended = peer_extension is not None
        self.peer_is_1_2 = self._peer_release == "1.2"
        self._unpacker.peer_sends_stamps = self.peer_is_1_2
        if self.endpoint.options.compress:
            self._ask_for_compression()

    def _ask_for_compression(self) -> None:
        """Compress, and have the peer do so too. Asked within TLS, it cannot be forged."""
        if self.peer_is_1_2:
            self.compression.is_on = True
            self.send_control(NO_STREAM, COMPRESS)
        else:
            self._warn_of_lack("--compress")

    def _warn_of_lack(self, feature: str) -> None:
        self._unpacker.warn_once(explain_old_peer(lacks=feature, release=self._peer_release))

    # The life of a stream.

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
        stream = new_stream(self, service)
        stream.count_opened()
        return stream

    def take_waiting(self, other: Multiplexer) -> None:
        """Move the waiting streams of `other` here."""
        for stream in other.waiting:
            stream.host = self
        self.waiting |= other.waiting
        other.waiting.clear()

    def expire_waiting(self, *, opened_before: float, why: str) -> None:
        expired = [stream for stream, opened in self.waiting.items() if opened < opened_before]
        for stream in expired:
            self._drop(stream, why)

    def forget(self, stream: Stream) -> None:
        """Let go of a stream that is gone, and take back the credit that it borrowed."""
        self.streams.pop(stream.number, None)
        self._schedule.remove(stream)
        self.waiting.pop(stream, None)
        self.endpoint.streams_open -= 1
        self.endpoint.spare_credit += stream.borrowed_credit

    def fail(self, why: str, *, keep_waiting: bool = False) -> None:
        """The session is over, so reset its streams. Those that wait can be kept for the next."""
        lost = list(self.streams.values())
        if not keep_waiting:
            lost += self.waiting
        for stream in lost:
            self._drop(stream, why)
        self._forget_session()

    def _drop(self, stream: Stream, why: str) -> None:
        """Reset a stream at this end only, and tell its owner."""
        if not (stream.end_received and stream.end_sent):
            stream.count_reset()
        is_waiting = stream.backlog > 0 or stream.has_deflated_data
        unsent = is_waiting or stream.sent_until > self.acked_offset
        if isinstance(stream, MessageStream):
            stream.count_unacknowledged(self.acked_offset)
        stream.release()
        self.events.append(StreamReset(stream, why, unsent))

    def _drop_unwanted(self, stream: Stream, why: str) -> None:
        stream.unwanted = True
        self._log_reset(why)
        self._drop(stream, why)

    def _log_reset(self, why: str) -> None:
        self.events.append(Notice(trouble=True, text=f"a connection was reset: {why}"))

    # Sending.

    @property
    def pending(self) -> bool:
        """Whether `pull` has anything to do."""
        return bool(self._schedule.size or self._control or self.waiting)

    def wake(self, stream: Stream) -> None:
        """Give the stream a turn, if it has something that it may send."""
        if stream.number == NO_STREAM or stream.gone:
            return
        can_send_data = (stream.backlog and stream.credit) or stream.has_deflated_data
        can_send_end = not stream.backlog and stream.ending and not stream.end_sent
        if can_send_data or can_send_end:
            self._schedule.add(stream)

    def send_control(self, number: int, kind: int, value: int = 0) -> None:
        """Queue a record without data. Credits add up; any other replaces its like."""
        if kind == CREDIT:
            value += self._control.get((number, kind), 0)
        self._control[number, kind] = value

    def promote_urgent(self) -> int:
        """If the stream that woke last has only a keystroke to send, let it go first.

        Returns how much to `pull` to get just that, or 0 if there is no such stream.
        """
        stream = self._schedule.newest
        if stream is None or self._control or self.waiting:
            return 0
        if stream.backlog > _URGENT_BYTES or stream.has_deflated_data or stream.is_steady:
            return 0
        self._schedule.promote(stream)
        return stream.backlog + _URGENT_HEAD_BYTES

    def pull(self, room: int, now: float = 0.0, *, datagram_age: float = 0.0) -> bytes:
        """Return about `room` bytes of records.

        Datagrams older than `datagram_age` are dropped, unless their service has a maximum age.
        """
        parts: list[Chunk] = []
        while self._control and room > 0:
            record = self._take_control()
            parts.append(record)
            room -= len(record)

        while self.waiting and room > 0:
            record = self._announce(next(iter(self.waiting)))
            parts.append(record)
            room -= len(record)

        self.served = []
        schedule = self._schedule
        piece_size = room
        if schedule.size > 1:
            piece_size = max(_MIN_PIECE_BYTES, room // min(_MAX_PIECES, schedule.size))
        while (
            schedule.size and (room > _NEGLIGIBLE_ROOM or not parts) and self.compression.has_room
        ):
            stream = schedule.pop()
            if stream.has_messages:
                stream.drop_stale(stale_before=now - self._longest_wait(stream, datagram_age))
            self.served.append(stream)
            used = self._serve(stream, min(room, piece_size), parts, now)
            room -= used
            if stream.backlog or stream.has_deflated_data:
                self.wake(stream)  # It goes to the back of the queue.
            schedule.note_sent(stream, used)
        return b"".join(parts)

    def _take_control(self) -> bytes:
        number, kind = next(iter(self._control))
        value = self._control.pop((number, kind))
        if kind == CREDIT and number in self.streams:
            self.streams[number].peer_credit += value
        return record_head(number, kind, value)

    def _longest_wait(self, stream: Stream, datagram_age: float) -> float:
        """A message that could only arrive too late is not worth sending."""
        max_age = stream.service.max_age
        if max_age is None:
            return datagram_age
        if max_age <= self.clock.delay:
            self._unpacker.warn_once(
                f"the line's delay is more than max-age for the {stream.service}, so its messages "
                "are all dropped: give a longer one"
            )
        return max_age - self.clock.delay

    def _announce(self, stream: Stream) -> bytes:
        """Number a waiting stream, and return the record that opens it, if the peer can take it."""
        service = stream.service
        if not self.extended and (self._is_server or service != Service()):
            lacks = "streams from the server" if self._is_server else "named and udp services"
            self._drop_unwanted(stream, explain_old_peer(lacks=lacks))
            return b""

        del self.waiting[stream]
        stream.number = self._next_number
        self._next_number += 2
        self._register(stream)
        self.wake(stream)

        kind = OPEN_DATAGRAMS if service.datagrams else OPEN
        name = service.name.encode()
        return record_head(stream.number, kind, len(name)) + name

    def _register(self, stream: Stream) -> None:
        self.streams[stream.number] = stream
        if stream.service.max_age is not None and not self.peer_is_1_2:
            self._warn_of_lack("max-age")

    def _serve(self, stream: Stream, room: int, parts: list[Chunk], now: float) -> int:
        """Add a stream's next records to `parts`, and return their size."""
        used = pack(stream, room, parts, self.compression, now, with_stamps=self.peer_is_1_2)
        if stream.low_water is not None and stream.backlog <= stream.low_water:
            stream.low_water = None
            self.events.append(StreamDrained(stream))

        if stream.ending and not stream.backlog and not stream.has_deflated_data:
            stream.end_sent = True
            record = record_head(stream.number, END, 0)
            parts.append(record)
            used += len(record)
        return used

    # Receiving.

    def feed(self, data: memoryview, now: float = 0.0) -> None:
        """Take the peer's records, cut anywhere."""
        unpacker = self._unpacker
        while data:
            data = unpacker.read(data, now) if unpacker.remaining else self._read_head(data)
        if len(self._control) > _MAX_CONTROL_RECORDS:
            raise ProtocolError("the peer asks for answers faster than it takes them")

    def _read_head(self, data: memoryview) -> memoryview:
        """Act on the next record if all of its head has come, and return the rest of `data`."""
        # The usual head of a short write is read without the copies that follow.
        short_head = None if self._partial_head else parse_short_data_head(data)
        if short_head:
            number, size = short_head
            self._unpacker.expect_data(self._stream_for_data(number), size)
            return data[SHORT_HEAD_SIZE:]

        raw = self._partial_head + data[: MAX_HEAD_SIZE + MAX_NAME]
        head = parse_record_head(raw, extended=self.extended)
        if head is None:
            self._partial_head = raw
            return data[len(data) :]
        rest = data[head.size - len(self._partial_head) :]
        self._partial_head = b""
        self._act_on(head)
        return rest

    def _act_on(self, head: RecordHead) -> None:
        if head.service is not None:
            self._accept(head.number, head.service)
        elif head.kind == DATA:
            self._unpacker.expect_data(self._stream_for_data(head.number), head.value)
        elif head.number == NO_STREAM:
            self._act_on_request(head.kind)
        elif head.kind == STAMP and self.peer_is_1_2:
            if stream := self.streams.get(head.number):
                self._unpacker.note_stamp(stream, size=head.value, step=head.step)
        elif head.kind == DEFLATED and self.peer_is_1_2:
            size, ends_block = split_deflated_value(head.value)
            stream = self._stream_for_data(head.number)
            self._unpacker.expect_piece(stream, size, ends_block=ends_block)
        else:
            self._act_on_control(head.number, head.kind, head.value)

    def _act_on_request(self, kind: int) -> None:
        """Act on a record that is about the whole session."""
        if kind == DRAIN and not self._is_server:
            self.peer_draining = True
        elif kind == COMPRESS and self.peer_is_1_2:
            self.compression.is_on = True
        else:
            raise _out_of_place(NO_STREAM, kind)

    def _stream_for_data(self, number: int) -> Stream | None:
        """Return the stream with this number. If it is gone, the peer is told so."""
        stream = self.streams.get(number)
        if stream is None:
            # This must not replace a reset that is waiting, which may say why.
            self._control.setdefault((number, RESET), ABORTED)
        return stream

    def _act_on_control(self, number: int, kind: int, value: int) -> None:
        if kind not in (END, RESET, CREDIT):
            raise _out_of_place(number, kind)
        stream = self.streams.get(number)
        if stream is None:
            return

        if kind == CREDIT:
            stream.credit += value
            self.wake(stream)
        elif kind == RESET and value == NO_SUCH_SERVICE:
            self._drop_unwanted(stream, f"the far end has no {stream.service}")
        elif kind == RESET:
            self._drop(stream, _RESET_EXPLANATIONS.get(value, _RESET_EXPLANATIONS[ABORTED]))
        elif not stream.end_received:
            stream.end_received = True
            self.events.append(StreamEnded(stream))

    def _accept(self, number: int, service: Service) -> None:
        """Take a stream that the peer has opened, or answer with a reset."""
        if not self._is_peers_number(number) or number <= self._last_accepted:
            raise ProtocolError(f"the peer may not open stream {number}")
        self._last_accepted = number

        if service not in self.endpoint.offered:
            self._log_reset(f"this end has no {service}")
            self.send_control(number, RESET, NO_SUCH_SERVICE)
        elif self.refusing or self.endpoint.streams_open >= MAX_STREAMS:
            self.send_control(number, RESET, REFUSED)
        else:
            stream = self._new_stream(self.endpoint.offered[service])
            stream.number = number
            self._register(stream)
            self.events.append(StreamOpened(stream))

    def _is_peers_number(self, number: int) -> bool:
        is_clients = number % 2 == 1 or not self.extended
        return is_clients if self._is_server else not is_clients


def _out_of_place(number: int, kind: int) -> ProtocolError:
    return ProtocolError(f"a record of kind {kind} for stream {number} is out of place")
