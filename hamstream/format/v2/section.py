"""Reads what follows a group's payload: the indexes and the parity.

No data depends on this, but `verify` must see every byte, and `repair` needs the right ones. They
come from the table and the mender if those suffice, and otherwise from encoding the data again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from hamstream.buffers import Chunk, cut
from hamstream.format.interface import Piece, Segment
from hamstream.format.v2.chunks import ChunkReader
from hamstream.format.v2.encoder import GroupEncoder, index_of
from hamstream.format.v2.group import GroupInput
from hamstream.format.v2.layout import COPIES, Block
from hamstream.frame.counts import Counts


class SectionReader:
    def __init__(self, found: GroupInput, chunks: ChunkReader) -> None:
        self._input, self._chunks = found, chunks
        self._group, self._geometry = found.group, found.geometry

    def segments(self) -> Iterator[Segment]:
        """They hold no data, and the last is that of the last index."""
        for copy in range(COPIES - 1):
            yield self._index(copy)
            for block in self._geometry.half(copy):
                yield self._parity(block)
                self._input.let_go(block)
        yield replace(self._index(COPIES - 1), last=self._group.last)

    def end(self) -> Segment:
        """For one who wants to know only where the group ends."""
        if not self._input.has_index(COPIES - 1):
            self._input.locate()
        shifts = [self._input.index_shift(COPIES - 1)]
        return replace(self._segment(shifts, []), last=self._group.last)

    def _index(self, copy: int) -> Segment:
        found, size, place = self._input, self._geometry.index_size, self._input.index_place(copy)
        table = found.table.exact
        if not found.has_index(copy):
            found.locate()
        right = index_of(self._group, copy, table) if table else self._encoded_again(place, size)
        shift = found.index_shift(copy)
        stored = found.source.peek(place + shift, size)
        readable = not found.source.unreadable.touches(place + shift, place + shift + size)
        segment = self._segment([shift], [(place, right)] if right else [])
        if right:
            segment.counts.add_difference(stored, right)
        return replace(segment, clean=stored == right and readable)

    def _parity(self, block: Block) -> Segment:
        found, placement = self._input, self._input.runs[block.run]
        place, stored = placement.base + block.start, found.memory[: block.end - block.start]
        whole = len(found.shifts(block)) == 1 and placement.read(block.start, stored)
        if whole and self._is_right(block, stored):
            return replace(self._segment(found.shifts(block), [(place, stored)]), clean=True)
        start, stored = found.read_mended(block.run, block.start, block.end)
        mended = stored[block.start - start : block.end - start]
        sectors = placement.run.sectors_in(block.start, block.end)
        counts, pieces = found.mender.take_counts(block.run, sectors), [(place, mended)]
        if not self._is_right(block, mended):
            pieces = self._last_resort(block, start, stored, counts)
        return replace(self._segment(found.shifts(block), pieces), counts=counts)

    def _last_resort(
        self, block: Block, start: int, stored: memoryview, counts: Counts
    ) -> list[tuple[int, memoryview]]:
        base = self._input.runs[block.run].base
        spans = self._input.sound_spans(block.run, start, stored)
        stored = memoryview(bytes(stored))
        if right := self._encoded_again(base + block.start, block.end - block.start):
            counts.add_difference(bytes(stored[block.start - start : block.end - start]), right)
            return [(base + block.start, memoryview(right))]
        clipped = ((max(low, block.start), min(high, block.end)) for low, high in spans)
        return [(base + low, stored[low - start : high - start]) for low, high in clipped]

    def _is_right(self, block: Block, data: memoryview) -> bool:
        return self._input.table.has_digest(block.number, self._group.digest(block.number, data))

    def _encoded_again(self, place: int, size: int) -> bytes | None:
        start = place - self._input.index_place(0)
        return b"".join(cut(self._section, start, start + size)) or None

    @cached_property
    def _section(self) -> list[Chunk]:
        if not (self._chunks.all_right and self._input.source.seekable):
            return []
        encoder = GroupEncoder(self._group)
        for number in range(self._geometry.chunks):
            segment = self._chunks.read(number)
            if segment.lost:  # it has read differently the second time
                return []
            encoder.add(segment.data[0])
        return encoder.finish()

    def _segment(self, shifts: Sequence[int], stored: Sequence[Piece]) -> Segment:
        length = self._group.length
        return replace(self._input.segment(length, length, shifts, False), stored=stored)
