"""Makes the records that carry a stream's backlog: stamps, and data that is plain or deflated."""

from __future__ import annotations

from hamstream.link.clock import ticks
from hamstream.link.compression import BLOCK_BYTES, Compression, Deflation
from hamstream.link.messages import MessageStream
from hamstream.link.streams import Stream
from hamstream.link.wire.framing import Chunk
from hamstream.link.wire.packets import CLOCK_RANGE
from hamstream.link.wire.records import (
    DATA,
    MAX_HEAD_SIZE,
    deflated_head,
    record_head,
    stamp_record,
)


def pack(
    stream: Stream,
    room: int,
    parts: list[Chunk],
    compression: Compression,
    now: float,
    *,
    with_stamps: bool,
) -> int:
    """Add about `room` bytes of the stream's next records to `parts`, and return their size.

    `with_stamps` says that the peer reads stamps.
    """
    if stream.has_deflated_data:
        return _pack_piece(stream, room, parts, compression)
    if not stream.backlog:
        return 0

    used = 0
    count = min(stream.backlog, stream.credit)
    if stream.service.max_age is not None and isinstance(stream, MessageStream):
        count = min(count, stream.next_message_size)
        if with_stamps:
            used = _pack_stamp(stream, parts)

    if compression.is_on and _deflate(stream, count, room, compression, now):
        return used + _pack_piece(stream, room - used, parts, compression)
    return used + _pack_plain(stream, count, room - used, parts)


def _pack_stamp(stream: MessageStream, parts: list[Chunk]) -> int:
    write_time = stream.next_write_time
    if write_time is None:  # The message has begun, so its stamp has gone.
        return 0
    stamp = ticks(write_time)
    step = (stamp - stream.last_stamp_sent) % CLOCK_RANGE
    stream.last_stamp_sent = stamp
    record = stamp_record(stream.number, size=stream.next_message_size, step=step)
    parts.append(record)
    return len(record)


def _pack_plain(stream: Stream, count: int, room: int, parts: list[Chunk]) -> int:
    if count + MAX_HEAD_SIZE > room:
        head_size = len(record_head(stream.number, DATA, max(0, room)))
        count = min(count, max(1, room - head_size))
    head = record_head(stream.number, DATA, count)
    parts.append(head)
    stream.take(count, parts)
    if stream.deflation:
        stream.deflation.note_plain(count)
    return len(head) + count


def _deflate(stream: Stream, count: int, room: int, compression: Compression, now: float) -> bool:
    """Make a block of up to `count` bytes of the backlog, if that pays. Returns whether it did."""
    size = min(count, BLOCK_BYTES)
    if stream.has_messages:
        size = min(size, room)  # Messages in a block can no longer be dropped.
    if stream.deflation is None:
        stream.deflation = Deflation()
    if not stream.deflation.wants(size, now):
        return False
    if not compression.deflate(stream.deflation, stream.peek(size), now):
        return False
    stream.take(size, parts=[])
    return True


def _pack_piece(stream: Stream, room: int, parts: list[Chunk], compression: Compression) -> int:
    assert stream.deflation
    head_size = len(deflated_head(stream.number, max(0, room), ends_block=True))
    piece = compression.take_piece(stream.deflation, max(1, room - head_size))
    stream.has_deflated_data = len(stream.deflation.unsent) > 0
    head = deflated_head(stream.number, len(piece), ends_block=not stream.has_deflated_data)
    parts += (head, piece)
    return len(head) + len(piece)
