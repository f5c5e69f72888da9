"""A sender's streams, and the rows that are made of them.

A row is filled in this order: a roll call if one is due, marks, messages, and the bytes of streams.
A *mark* is a record without data that resets a stream or repeats its end. Streams of each sort take
turns, and bytes leave a stream only when the line can take them.

Nothing comes back, so a stream is told that the far end has finished only once it is *delivered*,
which here means that all of it has left this end. A program that waits for the far end to close
then waits just long enough.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from hamstream.errors import LinkError
from hamstream.link import MAX_STREAMS, Endpoint, MessageStream, Service, Stream, events
from hamstream.link.messages import MAX_WAITING_BYTES, MAX_WAITING_MESSAGES
from hamstream.link.wire.framing import Chunk
from hamstream.oneway import wire
from hamstream.oneway.groups import ParityNeed
from hamstream.oneway.wire import RowRecord

# Without a `max_age`, a datagram may wait this long: enough for a burst to clear a slow line.
_STALE_SECONDS = 5.0
# Messages go first, but leave this share of a row to streams that are waiting.
_STREAMS_SHARE = 0.25
_MIN_PIECE_BYTES = 8
# A roll call takes at most this share of a row. The streams that do not fit are in the next.
_ROLL_CALL_SHARE = 0.5


class _QueuedMessage(NamedTuple):
    data: bytes
    written_time: float


class _MessageQueue(MessageStream):
    """A stream of messages, which wait here whole until a row takes them."""

    def __init__(self, host: Outgoing, service: Service) -> None:
        super().__init__(host, service)
        self.queued: deque[_QueuedMessage] = deque()
        self._queued_bytes = 0

    def send(self, message: bytes, now: float) -> None:
        if self.gone or self.ending or len(message) > wire.MAX_MESSAGE:
            self.count_drops(1)
            return
        self.queued.append(_QueuedMessage(message, now))
        self._queued_bytes += len(message)
        while len(self.queued) > MAX_WAITING_MESSAGES or self._queued_bytes > MAX_WAITING_BYTES:
            self.discard_first()
        self.discard_old(now)  # Under a duty cycle, the next row may be a long time coming.
        self.host.wake(self)

    def take_first(self) -> bytes:
        data = self.queued.popleft().data
        self._queued_bytes -= len(data)
        return data

    def discard_first(self) -> None:
        self.take_first()
        self.count_drops(1)

    def discard_old(self, now: float) -> None:
        max_age = self.service.max_age
        stale_before = now - (max_age or _STALE_SECONDS)
        # Without a `max_age` the newest is kept, so that a slow line still brings the latest news.
        kept_count = 0 if max_age else 1
        while len(self.queued) > kept_count and self.queued[0].written_time < stale_before:
            self.discard_first()


@dataclass
class _SendProgress:
    """How far a stream has been sent."""

    kind: int
    opened_time: float
    number: int = 0  # Until its first record.
    position: int = 0
    has_ended: bool = False


@dataclass
class Row:
    """A row that is being filled."""

    room: int
    data: bytearray = field(default_factory=bytearray)
    need: ParityNeed = ParityNeed.NONE
    has_an_end: bool = False  # Or a reset. Its parity should follow at once.
    ended: list[Stream] = field(default_factory=list)
    ended_again: list[Stream] = field(default_factory=list)

    def add(self, record: RowRecord, need: ParityNeed) -> None:
        packed = record.pack()
        self.data += packed
        self.room -= len(packed)
        self.need = max(self.need, need)


class _Mark(NamedTuple):
    record: RowRecord
    stream: Stream


class Outgoing:
    """The host of a sender's streams. Those for the services in `feeds` come from ports."""

    def __init__(self, endpoint: Endpoint, feeds: Collection[Service]) -> None:
        self.endpoint = endpoint
        self.events: deque[events.Event] = deque()
        self._feeds = feeds
        self._streams: dict[Stream, _SendProgress] = {}
        self._last_number = 0
        self._next_in_roll_call = 1
        self._marks: deque[_Mark] = deque()
        # Those that have something to send, in the order of their turns.
        self._ready_streams: dict[Stream, None] = {}
        self._ready_queues: dict[_MessageQueue, None] = {}
        self._unfinished: RowRecord | None = None  # What is left of a message that has been begun.

    # The life of a stream.

    def open(self, service: Service, now: float) -> Stream:
        if self.endpoint.streams_open >= MAX_STREAMS:
            raise LinkError(f"the limit of {MAX_STREAMS} open streams is reached")
        stream: Stream
        if service.datagrams or service.max_age:
            stream = _MessageQueue(self, service)
            kind = wire.DATAGRAM if service.datagrams else wire.PORT_MESSAGE
        else:
            stream = Stream(self, service)
            kind = wire.FEED if service in self._feeds else wire.CONNECTION
            self._ready_streams[stream] = None  # Its target is dialled before it says anything.
        self._streams[stream] = _SendProgress(kind, opened_time=now)
        stream.count_opened()
        return stream

    def wake(self, stream: Stream) -> None:
        if stream.gone:
            return
        if not isinstance(stream, _MessageQueue):
            self._ready_streams[stream] = None
        elif stream.queued:
            self._ready_queues[stream] = None
        elif stream.ending:
            self.deliver(stream)

    def send_control(self, number: int, kind: int, value: int = 0) -> None:
        """There is no credit to give, and `forget` sees to a reset."""

    def forget(self, stream: Stream) -> None:
        progress = self._streams.pop(stream)
        self.endpoint.streams_open -= 1
        self._ready_streams.pop(stream, None)
        if isinstance(stream, _MessageQueue):
            self._ready_queues.pop(stream, None)
            while stream.queued:
                stream.discard_first()
        elif progress.number and not progress.has_ended:
            self._marks.append(_Mark(self._record(stream, progress, wire.RESET), stream))

    def repeat_end(self, stream: Stream) -> None:
        """Tell a listener that has lost the stream's tail, so that it need not wait to find out."""
        if progress := self._streams.get(stream):
            self._marks.append(_Mark(self._record(stream, progress, wire.END), stream))

    def deliver(self, stream: Stream) -> None:
        if not (stream.gone or stream.delivered):
            stream.delivered = True
            self.events.append(events.StreamDelivered(stream))
            self.events.append(events.StreamEnded(stream))

    def fail(self, why: str, *, waiting_since: float = inf) -> None:
        """Reset the streams of bytes that have begun, and any others opened before this time."""
        for stream, progress in list(self._streams.items()):
            is_affected = progress.number or progress.opened_time < waiting_since
            if is_affected and progress.kind not in wire.MESSAGE_KINDS and not stream.delivered:
                stream.count_reset()
                stream.release()
                self.events.append(events.StreamReset(stream, why, unsent=True))

    # Making rows.

    @property
    def has_urgent(self) -> bool:
        """Whether there are messages or marks to send."""
        return bool(self._ready_queues or self._unfinished or self._marks)

    @property
    def has_bytes(self) -> bool:
        return bool(self._ready_streams)

    def can_fill(self, room: int) -> bool:
        """Whether waiting for more bytes would gain nothing."""
        for stream in self._ready_streams:
            room -= stream.backlog
            if room <= 0 or stream.ending:
                return True
        return False

    def roll_call(self, room: int) -> Row:
        """Return a row that begins with a roll call."""
        row = Row(room)
        row.add(self._roll_call_record(int(room * _ROLL_CALL_SHARE)), ParityNeed.NONE)
        return row

    def fill(self, row: Row, now: float) -> None:
        self._add_marks(row)
        reserved = int(row.room * _STREAMS_SHARE) if self._ready_streams else 0
        reserved = max(reserved, self._least_room_for_bytes())
        row.room -= reserved
        self._add_messages(row, now)
        row.room += reserved
        self._add_bytes(row)
        self._add_messages(row, now)

    def _least_room_for_bytes(self) -> int:
        """In a small row, the streams' share may not even hold the next record's head."""
        stream = next(iter(self._ready_streams), None)
        if stream is None:
            return 0
        return len(self._record(stream, self._streams[stream]).pack()) + _MIN_PIECE_BYTES

    def _record(self, stream: Stream, progress: _SendProgress, flags: int = 0) -> RowRecord:
        """Return an empty record at the stream's position."""
        number = progress.number or self._last_number + 1
        return RowRecord(progress.kind, stream.service.name, number, progress.position, flags=flags)

    def _begin(self, progress: _SendProgress) -> None:
        if not progress.number:
            self._last_number += 1
            progress.number = self._last_number

    def _roll_call_record(self, room: int) -> RowRecord:
        first = self._next_in_roll_call
        record = RowRecord(wire.ROLL_CALL, name="", stream=self._last_number, position=first)
        room = record.room_for_data(room)
        entries = sorted(
            (each.number, each.position)
            for each in self._streams.values()
            if each.number >= first and each.kind not in wire.MESSAGE_KINDS and not each.has_ended
        )
        data = b""
        for number, position in entries:
            entry = wire.pack_numbers([number, position])
            if len(data) + len(entry) > room:
                self._next_in_roll_call = number
                return record._replace(stream=number - 1, data=data)
            data += entry
        self._next_in_roll_call = 1
        return record._replace(data=data)

    def _add_marks(self, row: Row) -> None:
        while self._marks and len(self._marks[0].record.pack()) <= row.room:
            record, stream = self._marks.popleft()
            if record.flags & wire.RESET:
                row.add(record, ParityNeed.USUAL)
                row.has_an_end = True
            else:
                row.add(record, ParityNeed.NONE)
                row.ended_again.append(stream)

    def _add_messages(self, row: Row, now: float) -> None:
        while self._add_part(row) and self._ready_queues:
            queue = next(iter(self._ready_queues))
            queue.discard_old(now)
            if queue.queued and not self._begin_message(queue, row):
                return
            del self._ready_queues[queue]
            self.wake(queue)  # If it has more, it goes to the back.

    def _begin_message(self, queue: _MessageQueue, row: Row) -> bool:
        """Take the queue's first message, unless it had better wait for the next row."""
        progress = self._streams[queue]
        record = self._record(queue, progress)
        size = len(queue.queued[0].data)
        fits = size <= record.room_for_data(row.room)
        # A message in two rows is lost twice as often. So one is split only to save much room.
        if not fits and row.room < len(row.data):
            return False

        self._begin(progress)
        progress.position += 1
        record = record._replace(data=queue.take_first())
        if fits:
            row.add(record, ParityNeed.USUAL)
        else:
            self._unfinished = record._replace(flags=wire.PART, message_size=size)
        queue.counters.bytes_sent += size
        self.endpoint.counters.bytes_sent += size
        if progress.kind == wire.DATAGRAM:
            self.endpoint.counters.datagrams_sent += 1
        return True

    def _add_part(self, row: Row) -> bool:
        """Add what fits of the message that has been begun, and say whether none of it is left."""
        rest = self._unfinished
        if rest is None:
            return True
        count = rest._replace(data=b"").room_for_data(row.room)
        if count <= 0:
            return False
        row.add(rest._replace(data=rest.data[:count]), ParityNeed.USUAL)
        if count >= len(rest.data):
            self._unfinished = None
            return True
        self._unfinished = rest._replace(data=rest.data[count:], offset=rest.offset + count)
        return False

    def _add_bytes(self, row: Row) -> None:
        while self._ready_streams:
            stream = next(iter(self._ready_streams))
            progress = self._streams[stream]
            record = self._record(stream, progress)
            room = record.room_for_data(row.room)
            if room <= 0:
                return
            self._begin(progress)
            data = self._take_bytes(stream, min(room, stream.backlog))
            progress.position += len(data)

            del self._ready_streams[stream]
            if stream.backlog:
                self.wake(stream)
            elif stream.ending:
                progress.has_ended = True
                record = record._replace(flags=wire.END)
                row.ended.append(stream)
                row.has_an_end = True
            need = ParityNeed.CONNECTION if progress.kind == wire.CONNECTION else ParityNeed.USUAL
            row.add(record._replace(data=data), need)

    def _take_bytes(self, stream: Stream, count: int) -> bytes:
        parts: list[Chunk] = []
        stream.take(count, parts)
        stream.credit += count  # No listener can grant any.
        if stream.low_water is not None and stream.backlog <= stream.low_water:
            stream.low_water = None
            self.events.append(events.StreamDrained(stream))
        return b"".join(parts)
