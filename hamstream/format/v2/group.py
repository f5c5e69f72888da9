"""One group as it lies in the input, for `chunks` and `section` to read.

An intact chunk of a wrapped file needs nothing but its own head. So the search for the other heads,
the table and the repairer are each left until they are first asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from hamstream.buffers import MIB
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.interface import Segment
from hamstream.format.v2.header import GroupHead
from hamstream.format.v2.identity import FileGroup
from hamstream.format.v2.layout import FIRST_HALF, LAST_INDEX, PAYLOAD, SECOND_HALF, Block
from hamstream.format.v2.locate import SEARCH_RADIUS, AcceptedHeads, GroupLocator
from hamstream.format.v2.parity import ParitySum
from hamstream.format.v2.placement import Placement
from hamstream.format.v2.repair import GroupRepairer, ShiftClues, add_up
from hamstream.format.v2.shape import INDEX_COPIES, PARITY_HALVES
from hamstream.format.v2.table import Table, cut_sectors
from hamstream.ranges import Span
from hamstream.source import Scratch, Source

# Damage further on needs every row before it, but a pipe holds only 72 MiB in memory. So intact
# bytes that lie further back than this are added up and released. A shorter group is spared that.
_PIPE_BYTES_KEPT = 48 * MIB
# A block is repaired with the rest of the sectors at its two ends. The last chunk has padding too,
# which is less than a sector.
_SECTORS_AROUND_A_BLOCK = 3


class GroupContext(NamedTuple):
    """What all the groups of a file share."""

    locator: GroupLocator
    origin: int  # Where the file starts in the input.
    original: Source | None  # The data, if the file is a sidecar.
    make_scratch: Callable[[], Scratch]


class SectorBytes(NamedTuple):
    """Whole sectors of a run, as they were read and corrected."""

    start: int  # In the run.
    data: memoryview

    def between(self, start: int, end: int) -> memoryview:
        """The bytes between these offsets in the run."""
        return self.data[start - self.start : end - self.start]


class GroupInput:
    """Where a group's runs and indexes lie, with its table and its repairer."""

    def __init__(
        self, group: FileGroup, context: GroupContext, shift: int, original_shift: int
    ) -> None:
        """The shifts are those of the group's start, in the input and in any original."""
        self.group = group
        self.geometry = geometry = group.geometry
        self.context = context
        self.source = context.locator.source
        self.placements = [
            Placement(run, self.source, group.place + run.place, shift) for run in geometry.runs
        ]
        if context.original:
            self.placements[PAYLOAD] = Placement(
                geometry.runs[PAYLOAD], context.original, group.start, original_shift
            )
        self.payload = self.placements[PAYLOAD]
        self.index_head: GroupHead | None = None  # Set when the table is read, if one is left.
        longest_block = max(geometry.block(0).size, min(geometry.chunk_size, geometry.half_size))
        # Each block is read into this, and so lasts only until the next is.
        self.memory = memoryview(
            bytearray(longest_block + _SECTORS_AROUND_A_BLOCK * geometry.sector_size)
        )
        self._start_shift = shift
        self._heads: AcceptedHeads | None = None
        self._repairer: GroupRepairer | None = None
        self._scratch: Scratch | None = None
        self._released_sums: ParitySum | None = None

    def close(self) -> None:
        if self._scratch:
            self._scratch.close()

    # Where things lie.

    @property
    def original_shift(self) -> int:
        """The original's shift at the group's end."""
        return self.payload.last_shift if self.context.original else 0

    def shifts_of(self, block: Block) -> list[int]:
        return self.placements[block.run_number].shifts_in(block.start, block.end)

    def index_shift(self, copy: int) -> int:
        """The shift of this index's head if that has been found, or else of what precedes it."""
        if self._heads and copy in self._heads.indexes:
            return self._heads.indexes[copy].shift
        if copy == 0 and self.geometry.sidecar:
            return self._start_shift
        return self.placements[copy].last_shift

    def has_index(self, copy: int) -> bool:
        """Whether this index's head lies at the shift that `index_shift` gives."""
        head = self.context.locator.head_at(self.group.index_place(copy), self.index_shift(copy))
        return head is not None

    def locate(self) -> AcceptedHeads:
        """Find the heads, and give each half of the parity the shift of the last head before it."""
        if self._heads is None:
            self._heads = self.context.locator.locate(self.group, self._start_shift)
            chunks, indexes = self._heads
            shift = chunks[max(chunks)].shift if chunks else self._start_shift
            for half in range(PARITY_HALVES):
                if half in indexes:
                    shift = indexes[half].shift
                self.placements[FIRST_HALF + half].set_shifts({0: shift})
        return self._heads

    # The table.

    @cached_property
    def table(self) -> Table:
        head = self.context.locator.head_at(self.group.index_place(0), self._start_shift)
        self.index_head = head
        if head:
            first_copy = self._read_table(0)
            if xxh3_64_intdigest(first_copy) == head.following_hash:
                return Table(self.group, [first_copy], head.following_hash)

        head = next((found.head for found in self.locate().indexes.values()), None)
        self.index_head = head
        copies = [self._read_table(copy) for copy in range(INDEX_COPIES)]
        return Table(self.group, copies, table_hash=head.following_hash if head else None)

    def _read_table(self, copy: int) -> bytes:
        shift = self.index_shift(copy)
        if copy == 0 and self._heads and 0 not in self._heads.indexes:
            # The payload has not been aligned yet, but `locate` has moved the parity.
            shift = self.placements[FIRST_HALF].first_shift
        table = bytearray(self.geometry.table_size)
        self.source.fill(self.group.index_place(copy) + shift + HEAD_SIZE, memoryview(table))
        return bytes(table)

    # Repair.

    @property
    def is_repairing(self) -> bool:
        return self._repairer is not None

    @property
    def repairer(self) -> GroupRepairer:
        if self._repairer is None:
            self._scratch = self.context.make_scratch()
            self._repairer = GroupRepairer(
                self.geometry,
                self.table,
                self.placements,
                clues=self._clues(),
                scratch=self._scratch,
                released_sums=self._released_sums,
            )
            self._released_sums = None
        return self._repairer

    def _clues(self) -> ShiftClues:
        chunks, indexes = self.locate()
        first_half = self.placements[FIRST_HALF]
        second_half = self.placements[SECOND_HALF]
        # A run should end at the shift of what follows it.
        end_shifts = [first_half.first_shift, second_half.first_shift, second_half.first_shift]
        if LAST_INDEX in indexes:
            end_shifts[SECOND_HALF] = indexes[LAST_INDEX].shift
        if original := self.context.original:
            # An original has no heads, but its size tells how much it has gained or lost.
            end_shifts[PAYLOAD] = original.measure() - (self.group.identity.size or 0)
        chunk_shifts = {
            self.geometry.block(number).start: found.shift for number, found in chunks.items()
        }
        has_parity = bool(indexes or self.source.peek(first_half.place + first_half.first_shift, 1))
        return ShiftClues(chunk_shifts, end_shifts, has_parity)

    def read_unrepaired(self, block: Block) -> memoryview | None:
        """The block as it lies, if it lies in one piece and all of it can be read."""
        stored = self.memory[: block.size]
        placement = self.placements[block.run_number]
        if len(self.shifts_of(block)) == 1 and placement.read(block.start, stored):
            return stored
        return None

    def read_repaired(self, run_number: int, start: int, end: int) -> SectorBytes:
        """The whole sectors around this range of a run, repaired as far as they can be."""
        placement = self.placements[run_number]
        sectors = placement.run.sectors_in(start, end)
        self.repairer.repair(run_number, sectors)
        low, high = placement.run.span(sectors) if sectors else (start, start)
        data = self.memory[: high - low]
        self.repairer.read(placement, low, data)
        return SectorBytes(low, data)

    def confirmed_spans(self, run_number: int, repaired: SectorBytes) -> list[Span]:
        """The ranges in the run of those of these sectors that the table confirms."""
        run = self.geometry.runs[run_number]
        sectors = run.sectors_in(repaired.start, repaired.start + len(repaired.data))
        contents = cut_sectors(run, repaired.start, repaired.data)
        failing = set(self.table.failing(sectors.start, contents))
        return [
            run.sector_span(sector)
            for sector, content in zip(sectors, contents, strict=True)
            if sector not in failing and self.table.confirms(sector, content)
        ]

    def release_before(self, block: Block) -> None:
        """On a pipe, add up the intact rows that lie well before this block, and release them."""
        if self.source.seekable or self._repairer:
            return
        geometry = self.geometry
        end = geometry.runs[block.run_number].offset + block.start - _PIPE_BYTES_KEPT
        end -= end % geometry.sector_size
        if end <= 0:
            return
        if self._released_sums is None:
            self._released_sums = ParitySum(geometry.code, geometry.slice_count, geometry.cell_size)
        add_up(self._released_sums, self.placements, end, Placement.read)
        # Index 0 has been read by the time that this reaches it.
        position = self.group.place + self._start_shift + min(end, geometry.stored_size)
        self.source.release(position - SEARCH_RADIUS)

    # Segments, with nothing in them yet.

    def chunk_segment(self, block: Block) -> Segment:
        start = self.group.start + block.number * self.geometry.chunk_size
        end = start + block.body_end - block.body_start
        shifts = self.shifts_of(block)
        if self.context.original:
            return self._segment(start, end, [self.index_shift(0)], original_shifts=shifts)
        return self._segment(start, end, shifts, original_shifts=[0])

    def section_segment(self, shifts: Sequence[int]) -> Segment:
        """A segment for an index or a block of parity, which was found at these shifts."""
        end = self.group.end
        return self._segment(end, end, shifts, original_shifts=[self.original_shift])

    def _segment(
        self, start: int, end: int, shifts: Sequence[int], original_shifts: Sequence[int]
    ) -> Segment:
        return Segment(
            start,
            end,
            last=False,
            margin=self._repairer.corrections.margin if self._repairer else 1.0,
            shifts=shifts,
            original_shifts=original_shifts,
            moved=set(shifts) != {self.context.origin} or any(original_shifts),
        )
