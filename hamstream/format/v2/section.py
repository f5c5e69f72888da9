"""Reads a group's *section*, which follows its payload: the indexes and the parity.

No data depends on this, but `verify` must see every byte, and `repair` needs the right ones. They
come from the table and the repairer if those suffice, and otherwise from encoding the data again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from hamstream.buffers import Chunk, cut
from hamstream.format.interface import Piece, Segment
from hamstream.format.v2.chunks import ChunkReader
from hamstream.format.v2.encoder import GroupEncoder, encode_index
from hamstream.format.v2.group import GroupInput, SectorBytes
from hamstream.format.v2.layout import LAST_INDEX, Block
from hamstream.format.v2.shape import PARITY_HALVES
from hamstream.frame.counts import Counts


class SectionReader:
    """Gives a segment, which holds no data, for each index and each block of parity."""

    def __init__(self, group_input: GroupInput, chunks: ChunkReader) -> None:
        self._input = group_input
        self._chunks = chunks
        self._group = group_input.group
        self._geometry = group_input.geometry

    def segments(self) -> Iterator[Segment]:
        """All of them, in order."""
        for half in range(PARITY_HALVES):
            yield self._read_index(copy=half)
            for block in self._geometry.parity_blocks(half):
                yield self._read_parity(block)
                self._input.release_before(block)
        yield replace(self._read_index(LAST_INDEX), last=self._group.last)

    def end(self) -> Segment:
        """A segment that says only where the group ends, and checks nothing."""
        self._locate_if_moved(LAST_INDEX)
        shift = self._input.index_shift(LAST_INDEX)
        return replace(self._input.section_segment([shift]), last=self._group.last)

    def _locate_if_moved(self, copy: int) -> None:
        if not self._input.has_index(copy):
            self._input.locate()

    def _read_index(self, copy: int) -> Segment:
        source = self._input.source
        place = self._group.index_place(copy)
        size = self._geometry.index_size
        table = self._input.table.exact
        self._locate_if_moved(copy)
        right = encode_index(self._group, copy, table) if table else self._reencoded(place, size)
        shift = self._input.index_shift(copy)
        stored = source.peek(place + shift, size)
        is_readable = not source.unreadable.touches(place + shift, place + shift + size)
        segment = self._segment([shift], [(place, right)] if right else [])
        if right:
            segment.counts.add_difference(stored, right)
        return replace(segment, clean=stored == right and is_readable)

    def _read_parity(self, block: Block) -> Segment:
        placement = self._input.placements[block.run_number]
        place = placement.place + block.start
        stored = self._input.read_unrepaired(block)
        if stored is not None and self._has_right_digest(block, stored):
            segment = self._segment(self._input.shifts_of(block), [(place, stored)])
            return replace(segment, clean=True)

        repaired = self._input.read_repaired(block.run_number, block.start, block.end)
        sectors = placement.run.sectors_in(block.start, block.end)
        counts = self._input.repairer.take_counts(block.run_number, sectors)
        content = repaired.between(block.start, block.end)
        if self._has_right_digest(block, content):
            pieces: list[Piece] = [(place, content)]
        else:
            pieces = self._unconfirmed_parity(block, repaired, counts)
        return replace(self._segment(self._input.shifts_of(block), pieces), counts=counts)

    def _unconfirmed_parity(
        self, block: Block, repaired: SectorBytes, counts: Counts
    ) -> list[Piece]:
        """What can be had of a block whose digest fails: all of it anew, or its intact sectors."""
        run_place = self._input.placements[block.run_number].place
        confirmed = self._input.confirmed_spans(block.run_number, repaired)
        # A copy, since encoding again reads the chunks into the same memory.
        repaired = SectorBytes(repaired.start, memoryview(bytes(repaired.data)))
        if right := self._reencoded(run_place + block.start, block.size):
            counts.add_difference(bytes(repaired.between(block.start, block.end)), right)
            return [(run_place + block.start, memoryview(right))]
        pieces: list[Piece] = []
        for sector_start, sector_end in confirmed:
            start = max(sector_start, block.start)
            end = min(sector_end, block.end)
            pieces.append((run_place + start, repaired.between(start, end)))
        return pieces

    def _has_right_digest(self, block: Block, content: memoryview) -> bool:
        return self._input.table.has_digest(block.number, self._group.digest(block.number, content))

    def _reencoded(self, place: int, size: int) -> bytes | None:
        """The bytes that belong at this place, if the data can be encoded again."""
        start = place - self._group.index_place(0)
        return b"".join(cut(self._reencoded_section, start, start + size)) or None

    @cached_property
    def _reencoded_section(self) -> list[Chunk]:
        """Empty if any data is lost, or if the input is a pipe and cannot be read again."""
        if self._chunks.has_loss or not self._input.source.seekable:
            return []
        encoder = GroupEncoder(self._group)
        for number in range(self._geometry.chunk_count):
            segment = self._chunks.read(number)
            if segment.lost:  # It has read differently the second time.
                return []
            [data] = segment.data
            encoder.add(data)
        return encoder.finish()

    def _segment(self, shifts: Sequence[int], stored: Sequence[Piece]) -> Segment:
        return replace(self._input.section_segment(shifts), stored=stored)
