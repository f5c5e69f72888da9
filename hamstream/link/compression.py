"""Deflates what the streams of a session send, and inflates what they receive.

Each direction of a stream is one raw deflate stream (RFC 1951), so that what one connection sends
never shows in the length of another's. It is made of *blocks*: as much of the backlog as there is,
up to a limit, flushed so that all of it can be inflated at once. A block goes out in *pieces*, so
that other streams get their turns meanwhile.

Plain data may go between two blocks, unseen by both zlib objects. And a new compressor can take
over after any block, since it refers to nothing before its own start. So a block that does not
shrink is thrown away with its compressor, and a few compressors serve any number of streams.

A few bytes can inflate to a thousand times as many. The receiver holds them to the stream's credit,
and to what a sender may have unacknowledged: the same bounds that plain data has.
"""

from __future__ import annotations

import zlib
from collections import deque

from hamstream.buffers import KIB
from hamstream.link.options import MAX_UNACKED_BYTES, Counters, ProtocolError

# A flush costs some 60 bytes for new Huffman tables, which at this size is about 1% of text.
BLOCK_BYTES = 16 * KIB
# Even a perfect match of fewer bytes than this would not pay for the flush.
_MIN_BLOCK_BYTES = 8
_RAW_DEFLATE = -zlib.MAX_WBITS
# Every flush ends with these bytes, so they are not sent.
_FLUSH_TAIL = b"\x00\x00\xff\xff"
# Each takes 256 KiB. With more busy streams than this, blocks are compressed without a history.
_MAX_COMPRESSORS = 8

# Short messages shrink only once there is a history, so a stream may grow by a few bytes to build
# one. Past that, its blocks may grow only by what earlier ones have saved.
_SHORT_BLOCK_BYTES = 256
_FIRST_ALLOWANCE_BYTES = 16
_MAX_ALLOWANCE_BYTES = 64
# A longer block must save this share, or it is not worth the time that it takes.
_MIN_SAVING = 0.02
# Data that has not shrunk is sent plain for this long. A try takes about 0.4 ms, so a fast link
# spends under 1% of its time on tries, and a slow one tries every frame or two.
_PLAIN_SECONDS = 0.1
# A stream whose allowance is spent earns a byte for this many that it sends plain.
_PLAIN_BYTES_PER_ALLOWANCE = 200


class Deflation:
    """The sending side of one stream."""

    def __init__(self) -> None:
        self.unsent = memoryview(b"")  # What is left of the last block.
        self.block_size = 0  # Of that block, before it was deflated.
        self.allowance: float = _FIRST_ALLOWANCE_BYTES
        self.plain_until = 0.0

    def wants(self, size: int, now: float) -> bool:
        """Whether it is worth trying to compress so many bytes."""
        return size >= _MIN_BLOCK_BYTES and now >= self.plain_until

    def max_growth(self, size: int) -> float:
        """By how much a block of this size may grow. It is negative if the block must shrink."""
        return self.allowance if size <= _SHORT_BLOCK_BYTES else -_MIN_SAVING * size

    def note_plain(self, size: int) -> None:
        earned = size / _PLAIN_BYTES_PER_ALLOWANCE
        self.allowance = min(self.allowance + earned, _MAX_ALLOWANCE_BYTES)


class Inflation:
    """The receiving side of one stream."""

    def __init__(self) -> None:
        self._decompressor = zlib.decompressobj(_RAW_DEFLATE)

    def inflate(self, data: memoryview, limit: int, *, ends_block: bool) -> bytes:
        """Return what `data` inflates to, which must be no more than `limit` bytes."""
        deflated = b"".join((data, _FLUSH_TAIL)) if ends_block else data
        try:
            inflated = self._decompressor.decompress(deflated, max_length=limit + 1)
        except zlib.error:
            raise ProtocolError("the peer's compressed data does not inflate") from None
        if len(inflated) > limit:
            raise ProtocolError("the peer's compressed data inflates to more than it may send")
        if self._decompressor.eof:  # zlib would keep whatever came after that.
            raise ProtocolError("the peer ended a deflate stream")
        return inflated


class Compression:
    """What the streams of one session share: the compressors, and the bound on inflation."""

    def __init__(self, counters: Counters) -> None:
        self.is_on = False  # Whether this end compresses. It inflates in any case.
        self._counters = counters
        self._compressors: dict[Deflation, zlib._Compress] = {}  # The last one used is last.

        # What the pieces that the peer has not acknowledged may inflate to.
        self._unacked_bytes = 0
        self.has_room = True  # Whether the protocol allows another piece.
        self._unplaced_bytes = 0  # The part of that whose place in the session is not yet known.
        self._unacked: deque[tuple[int, int]] = deque()  # The other parts, each after its offset.

        self.inflation_limit = MAX_UNACKED_BYTES  # What may yet come before this end's next ack.

    def deflate(self, deflation: Deflation, block: bytes, now: float) -> bool:
        """Make `block` the stream's next, unless it does not shrink. Returns whether it did so."""
        compressor = self._compressors.pop(deflation, None) or zlib.compressobj(wbits=_RAW_DEFLATE)
        flushed = compressor.compress(block) + compressor.flush(zlib.Z_SYNC_FLUSH)
        deflated = flushed.removesuffix(_FLUSH_TAIL)
        growth = len(deflated) - len(block)
        if growth > deflation.max_growth(len(block)):
            deflation.plain_until = now + _PLAIN_SECONDS
            return False

        deflation.allowance = min(deflation.allowance - growth, _MAX_ALLOWANCE_BYTES)
        deflation.unsent = memoryview(deflated)
        deflation.block_size = len(block)
        self._compressors[deflation] = compressor
        if len(self._compressors) > _MAX_COMPRESSORS:
            del self._compressors[next(iter(self._compressors))]
        self._counters.bytes_before_compression += len(block)
        self._counters.bytes_after_compression += len(deflated)
        return True

    def take_piece(self, deflation: Deflation, size: int) -> memoryview:
        """Remove and return up to `size` bytes of the stream's block."""
        piece = deflation.unsent[:size]
        deflation.unsent = deflation.unsent[size:]
        # Any one piece may hold nearly all that its block inflates to.
        self._add_unacked(deflation.block_size)
        self._unplaced_bytes += deflation.block_size
        return piece

    def note_queued(self, end_offset: int) -> None:
        """The pieces taken so far end before this offset of the session."""
        if self._unplaced_bytes:
            self._unacked.append((end_offset, self._unplaced_bytes))
            self._unplaced_bytes = 0

    def note_acked(self, acked_offset: int) -> None:
        while self._unacked and self._unacked[0][0] <= acked_offset:
            _, size = self._unacked.popleft()
            self._add_unacked(-size)

    def _add_unacked(self, size: int) -> None:
        self._unacked_bytes += size
        self.has_room = self._unacked_bytes + BLOCK_BYTES <= MAX_UNACKED_BYTES

    def note_ack_sent(self) -> None:
        self.inflation_limit = MAX_UNACKED_BYTES
