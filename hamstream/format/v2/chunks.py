"""Reads the data of a group, a chunk at a time.

A sound chunk costs one hash. For any other the mender does what it can, and the result must then
be confirmed by a digest: the table's, that in the chunk's own head, or that of the whole group.
Failing all three, only sectors and pieces whose own checks hold are called sound.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from xxhash import xxh3_128_digest

from hamstream.background import Background
from hamstream.buffers import allocate
from hamstream.format.heads import HEAD_SIZE, read_head
from hamstream.format.interface import Piece, Segment, placed
from hamstream.format.v2.encoder import chunk_head, piece_hashes
from hamstream.format.v2.group import GroupInput
from hamstream.format.v2.layout import PIECE, Block
from hamstream.format.v2.placement import Placement
from hamstream.ranges import Ranges, Span, outside

_AHEAD = 8  # chunks


class ChunkReader:
    def __init__(self, found: GroupInput) -> None:
        self._input, self._group, self._geometry = found, found.group, found.geometry
        self.all_right = True  # of the chunks that have been read

    def segments(self) -> Iterator[Segment]:
        """Every chunk, in order. From a file, the next few are read while these are dealt with."""
        found, count = self._input, self._geometry.chunks
        if count <= _AHEAD or not found.source.seekable:
            for number in range(count):
                yield self.read(number)
                found.let_go(self._geometry.block(number))
            return
        size = _AHEAD * self._geometry.block(0).end + self._geometry.cell
        memory, spare = memoryview(allocate(size, True)), memoryview(allocate(size, True))
        reading = self._read_ahead(0, memory)
        for first in range(0, count, _AHEAD):
            shift, origin = reading.result(), self._geometry.block(first).start
            if first + _AHEAD < count:
                reading = self._read_ahead(first + _AHEAD, spare)
            try:
                for block in map(self._geometry.block, range(first, min(count, first + _AHEAD))):
                    stored = memory[block.start - origin : block.end - origin]
                    usable = found.shifts(block) == [shift]  # the mender may have moved it since
                    segment = (
                        self._if_sound(block, stored) if usable else self.as_written(block.number)
                    )
                    yield segment or self._mended(block)
            finally:
                reading.result()  # or it might outlive the file
            memory, spare = spare, memory

    def _read_ahead(self, first: int, memory: memoryview) -> Background[int | None]:
        """Gives the shift at which the chunks were read, or None if they could not all be."""
        geometry, payload = self._geometry, self._input.runs[0]
        start = geometry.block(first).start
        size = geometry.block(min(geometry.chunks, first + _AHEAD) - 1).end - start
        shift = self._input.shifts(geometry.block(first))[0]
        fixed = Placement(payload.run, payload.source, payload.base, shift)
        return Background(lambda: shift if fixed.read(start, memory[:size]) else None, size)

    def read(self, number: int) -> Segment:
        return self.as_written(number) or self._mended(self._geometry.block(number))

    def as_written(self, number: int) -> Segment | None:
        """The chunk, if nothing is wrong with it."""
        block, found = self._geometry.block(number), self._input
        stored = found.memory[: block.end - block.start]
        whole = len(found.shifts(block)) == 1 and found.runs[0].read(block.start, stored)
        return self._if_sound(block, stored) if whole else None

    def _if_sound(self, block: Block, stored: memoryview) -> Segment | None:
        found, number = self._input, block.number
        head, data, padding = _parts(block, block.start, stored)
        digest = self._group.digest(number, data)
        if self._geometry.sidecar:
            sound = found.table.has_digest(number, digest)
        else:
            right = chunk_head(self._group, number, digest, head[HEAD_SIZE:])
            sound = bytes(head) == right and not any(padding)
        return self._segment(block, data, [(block.start, stored)], clean=True) if sound else None

    def data_of(self, number: int) -> memoryview:
        """With the corrections made, but not confirmed."""
        block = self._geometry.block(number)
        return _parts(block, *self._input.read_mended(0, block.start, block.end))[1]

    def _mended(self, block: Block) -> Segment:
        found, number = self._input, block.number
        start, stored = found.read_mended(0, block.start, block.end)
        head, data, padding = _parts(block, start, stored)
        digest = self._group.digest(number, data)
        confirmed = found.table.has_digest(number, digest) or self._head_has(block, head, digest)
        if not confirmed and not found.table.exact and found.head and self._geometry.sidecar:
            confirmed = self._group_is_right
            found.read_mended(0, block.start, block.end)  # that has used its memory
        run = found.runs[0].run
        sectors = run.sectors_in(block.start, block.end)
        counts = found.mender.take_counts(0, sectors)
        wrong = [run.span(range(each, each + 1)) for each in found.mender.corrected(sectors)]
        if not confirmed:
            return replace(self._partly_lost(block, start, stored, wrong), counts=counts)
        parts = [data]
        if not self._geometry.sidecar:
            hashes = piece_hashes(self._group, number, data)
            parts = [memoryview(chunk_head(self._group, number, digest, hashes)), data]
            counts.add_difference(bytes(head), bytes(parts[0]))
            counts.add_difference(bytes(padding), bytes(len(padding)))
        pieces = placed(block.start, [*parts, bytes(len(padding))])
        segment = self._segment(block, data, pieces)
        return replace(segment, damaged=self._in_data(block, wrong), counts=counts)

    def _head_has(self, block: Block, head: memoryview, digest: bytes) -> bool:
        own = self._input.context.locator.ours(read_head(bytes(head[:HEAD_SIZE])))
        return own is not None and own[:4] == (self._group, False, block.number, digest)

    @cached_property
    def _group_is_right(self) -> bool:
        numbers = range(self._geometry.chunks)
        digests = b"".join(self._group.digest(number, self.data_of(number)) for number in numbers)
        return self._input.head is not None and self._input.head.digest == xxh3_128_digest(digests)

    def _partly_lost(
        self, block: Block, start: int, stored: memoryview, wrong: list[Span]
    ) -> Segment:
        found, self.all_right = self._input, False
        head, data, _ = _parts(block, start, stored)
        sound = Ranges(found.sound_spans(0, start, stored))
        if head:
            hashes, right = head[HEAD_SIZE:], piece_hashes(self._group, block.number, data)
            for at in range(0, len(right), 8):
                if hashes[at : at + 8] == right[at : at + 8]:
                    first = block.body + at // 8 * PIECE
                    sound.add(first, min(block.body_end, first + PIECE))
        lost = list(outside(sound.spans, block.body, block.body_end))
        if not lost and found.table.exact:  # some check has lied
            lost, sound = [(block.body, block.body_end)], Ranges()
        kept = outside(outside(sound.spans, block.start, block.end), block.start, block.end)
        pieces = [(low, stored[low - start : high - start]) for low, high in kept]
        return replace(
            self._segment(block, data, pieces),
            lost=self._in_data(block, lost),
            damaged=self._in_data(block, [*wrong, *lost]),
            margin=0.0,
            flipped=found.mender.flipped,
        )

    def _in_data(self, block: Block, spans: list[Span]) -> list[Span]:
        """Ranges of the payload, as ranges of all the data."""
        shift = self._group.start + block.number * self._geometry.chunk - block.body
        clipped = ((max(low, block.body), min(high, block.body_end)) for low, high in spans)
        return Ranges((low + shift, high + shift) for low, high in clipped if low < high).spans

    def _segment(
        self, block: Block, data: memoryview, pieces: Sequence[Piece], *, clean: bool = False
    ) -> Segment:
        start = block.number * self._geometry.chunk
        segment = self._input.segment(start, start + len(data), self._input.shifts(block), True)
        stored = [] if self._geometry.sidecar else pieces
        place = self._group.place
        in_place = [(place + at, part) for at, part in stored]
        return replace(segment, data=[data], stored=in_place, clean=clean)


def _parts(block: Block, start: int, stored: memoryview) -> tuple[memoryview, ...]:
    """The head, the data and the padding, of bytes that begin at `start` of the payload."""
    a, b, c, d = (at - start for at in (block.start, block.body, block.body_end, block.end))
    return stored[a:b], stored[b:c], stored[c:d]
