"""Reads the data of a group, a chunk at a time.

An intact chunk costs one hash. For any other the repairer does what it can, and the result must
then be confirmed by a digest: the table's, that in the chunk's own head, or that of the whole
group. Failing all three, only sectors and pieces whose own checks hold are called intact.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from xxhash import xxh3_128_digest

from hamstream.background import Background
from hamstream.buffers import allocate, split
from hamstream.format.heads import HEAD_SIZE, read_head
from hamstream.format.interface import Piece, Segment, placed
from hamstream.format.v2.encoder import chunk_head, piece_hashes
from hamstream.format.v2.group import GroupInput, SectorBytes
from hamstream.format.v2.layout import PAYLOAD, PIECE_HASH_SIZE, PIECE_SIZE, Block
from hamstream.format.v2.placement import Placement
from hamstream.ranges import Ranges, Span, outside

# Another thread reads this many chunks while as many are checked. That takes two buffers of 8 MiB,
# and starts few threads.
_READ_AHEAD_CHUNKS = 8


class ChunkReader:
    """Gives a segment for each chunk of one group. Its bytes last until the next is read."""

    def __init__(self, group_input: GroupInput) -> None:
        self.has_loss = False  # Among the chunks that have been read.
        self._input = group_input
        self._group = group_input.group
        self._geometry = group_input.geometry

    def segments(self) -> Iterator[Segment]:
        """Every chunk, in order."""
        count = self._geometry.chunk_count
        if count > _READ_AHEAD_CHUNKS and self._input.source.seekable:
            yield from self._segments_reading_ahead()
            return
        for number in range(count):
            yield self.read(number)
            self._input.release_before(self._geometry.block(number))

    def read(self, number: int) -> Segment:
        """The chunk, repaired if it needs to be and as far as it can be."""
        return self.read_if_intact(number) or self._repaired(self._geometry.block(number))

    def read_if_intact(self, number: int) -> Segment | None:
        """The chunk, if nothing is wrong with it."""
        block = self._geometry.block(number)
        stored = self._input.read_unrepaired(block)
        return None if stored is None else self._if_intact(block, stored)

    # Reading ahead.

    def _segments_reading_ahead(self) -> Iterator[Segment]:
        geometry = self._geometry
        # The last chunk is followed by less than a cell of padding.
        size = _READ_AHEAD_CHUNKS * geometry.block(0).size + geometry.cell_size
        memory = memoryview(allocate(size, large=True))
        spare = memoryview(allocate(size, large=True))
        reading = self._start_reading(self._batch_from(0), memory)
        for first in range(0, geometry.chunk_count, _READ_AHEAD_CHUNKS):
            shift = reading.result()
            if next_batch := self._batch_from(first + _READ_AHEAD_CHUNKS):
                reading = self._start_reading(next_batch, spare)
            try:
                yield from self._segments_of_batch(self._batch_from(first), memory, shift)
            finally:
                reading.result()  # Or the thread might outlive the file.
            memory, spare = spare, memory

    def _batch_from(self, first: int) -> list[Block]:
        stop = min(self._geometry.chunk_count, first + _READ_AHEAD_CHUNKS)
        return [self._geometry.block(number) for number in range(first, stop)]

    def _start_reading(self, batch: list[Block], memory: memoryview) -> Background[int | None]:
        """Its result is the shift at which the chunks were read, or None if not all could be."""
        payload = self._input.payload
        start = batch[0].start
        size = batch[-1].end - start
        shift = self._input.shifts_of(batch[0])[0]
        # The thread has a placement of its own, since a repair may change the group's meanwhile.
        fixed = Placement(payload.run, payload.source, payload.place, shift)
        return Background(lambda: shift if fixed.read(start, memory[:size]) else None, size)

    def _segments_of_batch(
        self, batch: list[Block], memory: memoryview, shift: int | None
    ) -> Iterator[Segment]:
        start = batch[0].start
        for block in batch:
            if self._input.shifts_of(block) == [shift]:
                stored = memory[block.start - start : block.end - start]
                yield self._if_intact(block, stored) or self._repaired(block)
            else:  # The read failed, or a repair has since found that the chunk lies elsewhere.
                yield self.read(block.number)

    # Checking and repairing.

    def _if_intact(self, block: Block, stored: memoryview) -> Segment | None:
        head, data, padding = _split_block(block, stored)
        digest = self._group.digest(block.number, data)
        if self._geometry.sidecar:
            is_intact = self._input.table.has_digest(block.number, digest)
        else:
            # The head has the hash of the pieces' hashes, so they need not be worked out again.
            right_head = chunk_head(self._group, block.number, digest, head[HEAD_SIZE:])
            is_intact = bytes(head) == right_head and not any(padding)
        if not is_intact:
            return None
        return self._segment(block, data, [(block.start, stored)], clean=True)

    def _read_repaired(self, block: Block) -> SectorBytes:
        return self._input.read_repaired(PAYLOAD, block.start, block.end)

    def _repaired(self, block: Block) -> Segment:
        repaired = self._read_repaired(block)
        head, data, padding = _split_block(block, repaired.between(block.start, block.end))
        digest = self._group.digest(block.number, data)
        is_confirmed = self._is_confirmed(block, head, digest)

        run = self._geometry.runs[PAYLOAD]
        sectors = run.sectors_in(block.start, block.end)
        repairer = self._input.repairer
        counts = repairer.take_counts(PAYLOAD, sectors)
        corrected = [run.sector_span(sector) for sector in repairer.corrections.among(sectors)]
        if not is_confirmed:
            return replace(self._partly_lost(block, repaired, corrected), counts=counts)

        right_padding = bytes(len(padding))
        if self._geometry.sidecar:
            pieces = []
        else:
            # The head follows from the data, whether or not the repair got it right.
            hashes = piece_hashes(self._group, block.number, data)
            right_head = chunk_head(self._group, block.number, digest, hashes)
            counts.add_difference(bytes(head), right_head)
            counts.add_difference(bytes(padding), right_padding)
            pieces = placed(block.start, [memoryview(right_head), data, right_padding])
        segment = self._segment(block, data, pieces)
        return replace(segment, damaged=self._in_all_data(block, corrected), counts=counts)

    def _is_confirmed(self, block: Block, head: memoryview, digest: bytes) -> bool:
        """Whether anything on record says that this is the chunk's digest."""
        table = self._input.table
        if table.has_digest(block.number, digest) or self._head_confirms(block, head, digest):
            return True
        # A sidecar's chunks have no heads, but an index's head speaks for them all together.
        if self._geometry.sidecar and not table.exact and self._input.index_head:
            is_confirmed = self._is_whole_group_confirmed
            self._read_repaired(block)  # That read every chunk into the memory that held this one.
            return is_confirmed
        return False

    def _head_confirms(self, block: Block, stored_head: memoryview, digest: bytes) -> bool:
        head = self._input.context.locator.own_head(read_head(bytes(stored_head[:HEAD_SIZE])))
        return (
            head is not None
            and head.group == self._group
            and not head.is_index
            and head.part == block.number
            and head.digest == digest
        )

    @cached_property
    def _is_whole_group_confirmed(self) -> bool:
        digests = []
        for number in range(self._geometry.chunk_count):
            block = self._geometry.block(number)
            data = self._read_repaired(block).between(block.body_start, block.body_end)
            digests.append(self._group.digest(number, data))
        head = self._input.index_head
        return head is not None and head.digest == xxh3_128_digest(b"".join(digests))

    def _partly_lost(self, block: Block, repaired: SectorBytes, corrected: list[Span]) -> Segment:
        """The segment for a chunk that no digest confirms."""
        self.has_loss = True
        head, data, _ = _split_block(block, repaired.between(block.start, block.end))
        intact = Ranges(self._input.confirmed_spans(PAYLOAD, repaired))
        if head:
            intact.extend(self._confirmed_pieces(block, head, data))
        lost = list(outside(intact.spans, block.body_start, block.body_end))
        if not lost and self._input.table.exact:
            # The digest is right and fails, so some check has held by chance. None can be trusted.
            lost = [(block.body_start, block.body_end)]
            intact = Ranges()
        pieces = [
            (start, repaired.between(start, end))
            for start, end in intact.within(block.start, block.end)
        ]
        return replace(
            self._segment(block, data, pieces),
            lost=self._in_all_data(block, lost),
            damaged=self._in_all_data(block, corrected + lost),
            margin=0.0,
            flipped=self._input.repairer.lost_to_flips,
        )

    def _confirmed_pieces(self, block: Block, head: memoryview, data: memoryview) -> Iterator[Span]:
        """The ranges in the payload of the pieces whose hashes hold."""
        stored_hashes = split(head[HEAD_SIZE:], PIECE_HASH_SIZE)
        hashes = split(memoryview(piece_hashes(self._group, block.number, data)), PIECE_HASH_SIZE)
        starts = range(block.body_start, block.body_end, PIECE_SIZE)
        for start, stored, seen in zip(starts, stored_hashes, hashes, strict=True):
            if stored == seen:
                yield start, min(block.body_end, start + PIECE_SIZE)

    def _in_all_data(self, block: Block, spans: list[Span]) -> list[Span]:
        """What these ranges of the payload cover of the chunk's data, as ranges of all the data."""
        data_start = self._group.start + block.number * self._geometry.chunk_size
        ranges = Ranges()
        for start, end in spans:
            low = max(start, block.body_start) - block.body_start
            high = min(end, block.body_end) - block.body_start
            if low < high:
                ranges.add(data_start + low, data_start + high)
        return ranges.spans

    def _segment(
        self, block: Block, data: memoryview, pieces: Sequence[Piece], *, clean: bool = False
    ) -> Segment:
        """`pieces` is what is known to be right of the block, by its offsets in the payload."""
        stored = []
        if not self._geometry.sidecar:
            place = self._group.place
            stored = [(place + start, part) for start, part in pieces]
        return replace(self._input.chunk_segment(block), data=[data], stored=stored, clean=clean)


def _split_block(block: Block, stored: memoryview) -> tuple[memoryview, memoryview, memoryview]:
    """A chunk's head with the hashes of its pieces, its data, and its padding."""
    data_start = block.body_start - block.start
    data_end = block.body_end - block.start
    return stored[:data_start], stored[data_start:data_end], stored[data_end:]
