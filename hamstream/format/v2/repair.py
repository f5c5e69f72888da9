"""Repairs a group, reading no more of it than the damage calls for.

A group is a grid. Its payload and the two halves of its parity, the three *runs*, fill the rows one
after another. A *slice* is one *cell* of every row, and can be repaired by itself. In a large
group a cell is one *sector*, for which the *table* has a hash and a CRC. A run's *placement* says
at which *shift* its parts lie, where bytes were lost or inserted. `__init__` has all the terms.

The repairer is asked for about a MiB of sectors at a time, and has three ways, of rising cost:

1. A sector with one wrong bit needs only its CRC.
2. A few bad sectors need only their slices.
3. Anything more takes two passes over the whole group. The *survey* finds the intact sectors, even
   if they have moved. The second pass adds up the syndrome, and then each slice that has bad
   sectors is solved. That is done once: whatever is bad after it stays so.

To *solve* a slice is `solver`'s job. It rebuilds bad sectors whole, as erasures. If there are too
many for that, it can still correct *flips*: a few wrong bits in each of very many sectors.

Nothing is kept of what is read, so each way reads from the source again.

The invariant: a sector is marked intact only if it is right when read through `read`, which is to
say at the shift that its run's placement has for it, and with its correction made.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from bitarray import bitarray

from hamstream.buffers import MIB, Chunk
from hamstream.format.v2.align import BATCH_SECTORS, IntactSectors, SectorAligner
from hamstream.format.v2.corrections import SectorCorrections
from hamstream.format.v2.layout import PAYLOAD, SECOND_HALF, Geometry
from hamstream.format.v2.parity import ParitySum
from hamstream.format.v2.placement import Placement
from hamstream.format.v2.solver import BadSector, SliceSolver, is_overloaded
from hamstream.format.v2.table import Table, cut_sectors
from hamstream.frame.counts import Counts
from hamstream.ranges import Span
from hamstream.source import Scratch

# A slice alone is read a sector at a time, which costs more for each byte than a pass does, and
# is wasted if the passes are needed after all. So it is done for at most one slice in this many,
# and never in a group with fewer. The whole group is the fallback, so this trades only time.
_SLICES_PER_LONE_SLICE = 6

_RowsBySector: TypeAlias = dict[int, range]
"""The bad sectors of one slice, each with its rows."""


class ShiftClues(NamedTuple):
    """What the heads and the size of the input say of where the runs lie."""

    chunk_shifts: Mapping[int, int]  # Of the chunks' heads, by their offsets in the payload.
    end_shifts: Sequence[int]  # For each run, the shift that its end should have.
    has_parity: bool  # False if the input ends before that.


def add_up(
    sums: ParitySum,
    placements: Iterable[Placement],
    end: int,
    read: Callable[[Placement, int, memoryview], bool],
) -> None:
    """Feed `sums` the runs, from where it stands up to the offset `end` in the rows."""
    memory = memoryview(bytearray(min(MIB, max(0, end - sums.position))))
    for placement in placements:
        run = placement.run
        if sums.position < run.offset <= end:  # The rest of the last data row is zeros.
            sums.pad_to(run.offset)
        stop = min(end, run.end_offset)
        while run.offset <= sums.position < stop:
            part = memory[: stop - sums.position]
            read(placement, sums.position - run.offset, part)
            sums.feed(part)


class GroupRepairer:
    """Repairs the sectors of one group on request, and reads them with the corrections made."""

    def __init__(
        self,
        geometry: Geometry,
        table: Table,
        placements: Sequence[Placement],
        *,
        clues: ShiftClues,
        scratch: Scratch,
        released_sums: ParitySum | None,
    ) -> None:
        """A pipe cannot be read twice, so it lets go of leading rows once they are found intact.

        `released_sums` is what those rows add up to, or None if the whole group can still be read.
        """
        self.corrections = SectorCorrections(geometry, scratch)
        self.lost_to_flips = False  # Some slice is beyond repair, and scattered flips are why.
        self._geometry = geometry
        self._table = table
        self._placements = placements
        self._payload = placements[PAYLOAD]
        self._clues = clues
        self._released_sums = released_sums
        self._intact = IntactSectors(geometry.entry_count)
        self._tried_slices: set[int] = set()
        self._uncounted_double_errors = 0
        self._has_tried_everything = False

    def repair(self, run_number: int, sectors: range) -> None:
        """Do all that can be done for these sectors."""
        if self._has_tried_everything:
            return
        if not self._clues.has_parity:
            # The input ends before the tables too, so `_table` is an empty stand-in. All that can
            # be done is to read each chunk where its head was found.
            self._has_tried_everything = True
            aligner = SectorAligner(self._payload, self._table, self._intact)
            aligner.update_placement(self._clues.chunk_shifts)
            return
        bad = self._correct_single_bits(self._placements[run_number], sectors)
        slices = {self._slice_of(sector) for sector in bad}
        if self._can_repair_alone(slices):
            for slice_number in slices - self._tried_slices:
                self._repair_slice_alone(slice_number)
        if not all(self._intact[sector] for sector in bad):
            self._repair_whole_group()

    def read(self, placement: Placement, start: int, into: memoryview) -> bool:
        """As `Placement.read`, with the corrections made."""
        is_whole = placement.read(start, into)
        self.corrections.apply(placement.run, start, into)
        return is_whole

    def take_counts(self, run_number: int, sectors: range) -> Counts:
        """Count the corrections to these sectors, and any double errors since the last call."""
        counts = self.corrections.take_counts(self._geometry.runs[run_number], sectors)
        counts.double_errors = self._uncounted_double_errors
        self._uncounted_double_errors = 0
        return counts

    def _slice_of(self, sector: int) -> int:
        slice_number, _ = self._geometry.cells(sector)
        return slice_number

    def _placement_of(self, sector: int) -> Placement:
        return self._placements[self._geometry.run_number_of(sector)]

    def _read_sector(self, sector: int) -> bytes:
        placement = self._placement_of(sector)
        start, end = placement.run.sector_span(sector)
        content = bytearray(end - start)
        self.read(placement, start, memoryview(content))
        return bytes(content)

    def _record(self, sector: int, found: bytes, right: Chunk) -> None:
        self._intact[sector] = True
        self.corrections.record(sector, found, right)

    def _has_slipped(self) -> bool:
        """Whether the heads show that bytes were lost or inserted within some run."""
        start_shifts = [placement.first_shift for placement in self._placements]
        chunks_disagree = len(set(self._clues.chunk_shifts.values())) > 1
        return start_shifts != list(self._clues.end_shifts) or chunks_disagree

    # The first way: single bits.

    def _correct_single_bits(self, placement: Placement, sectors: range) -> list[int]:
        """Correct those of these sectors that have one wrong bit. Returns those that have more."""
        start, end = placement.run.span(sectors)
        data = memoryview(bytearray(end - start))
        self.read(placement, start, data)
        contents = cut_sectors(placement.run, start, data)
        bad = []
        for sector in self._table.failing(sectors.start, contents):
            if self._intact[sector]:  # The parity has confirmed it, so its hash is what is damaged.
                continue
            if not self._correct_one_bit(sector, contents[sector - sectors.start]):
                bad.append(sector)
        return bad

    def _correct_one_bit(self, sector: int, content: memoryview) -> bool:
        """If the sector has one wrong bit, correct it, in `content` too. Says whether it had."""
        found = bytes(content)
        if self._table.correct_one_bit(sector, content) is None:
            return False
        self._record(sector, found, content)
        return True

    # The second way: a slice by itself.

    def _can_repair_alone(self, slices: set[int]) -> bool:
        slice_count = len(slices | self._tried_slices)
        are_few = slice_count * _SLICES_PER_LONE_SLICE <= self._geometry.slice_count
        # After a slip, only the survey can say where the rest of a slice lies.
        return are_few and self._payload.source.seekable and not self._has_slipped()

    def _repair_slice_alone(self, slice_number: int) -> SliceSolver:
        """Read just this slice, and solve it. In a group of several slices, a cell is a sector."""
        geometry = self._geometry
        sums = ParitySum(geometry.code, slice_count=1, cell_size=geometry.cell_size)
        bad: _RowsBySector = {}
        for row, sector in enumerate(geometry.sectors_of_slice(slice_number)):
            if sector is not None:
                content = memoryview(bytearray(self._read_sector(sector)))
                is_intact = self._intact[sector] or self._table.hash_holds(sector, content)
                if not is_intact and not self._correct_one_bit(sector, content):
                    bad[sector] = range(row, row + 1)
                sums.feed(content)
            cell_end = (row + 1) * geometry.cell_size
            if sums.position < cell_end:
                sums.pad_to(cell_end)
        return self._solve_slice(slice_number, sums.syndrome(slice_number=0), bad)

    def _solve_slice(
        self, slice_number: int, syndrome: list[bitarray], bad: _RowsBySector
    ) -> SliceSolver:
        """Solve a slice and record what was repaired. Returns the solver, which knows the rest."""
        sectors = {
            sector: BadSector(rows, self._missing_bytes(sector)) for sector, rows in bad.items()
        }
        solver = SliceSolver(self._geometry, self._table, syndrome, sectors, self._read_sector)
        for sector, repaired in solver.run().items():
            self._record(sector, repaired.found, repaired.content)
        # Some may have been right all along, and have failed only because the table is damaged.
        for sector in bad.keys() - solver.bad.keys():
            self._intact[sector] = True
        self._tried_slices.add(slice_number)
        self._uncounted_double_errors += solver.double_errors
        if solver.bad and solver.has_pattern_of_flips:
            self.lost_to_flips = True
        return solver

    def _missing_bytes(self, sector: int) -> list[Span]:
        """The ranges of this sector that its source knows to be missing, as a recovery set does."""
        placement = self._placement_of(sector)
        doubtful = placement.source.doubtful
        if not doubtful.spans:
            return []
        # A set puts each byte at its own place, so there is no shift to allow for.
        start, end = placement.run.sector_span(sector)
        place = placement.place + start
        spans = doubtful.within(place, placement.place + end)
        return [(low - place, high - place) for low, high in spans]

    # The third way: the whole group.

    def _repair_whole_group(self) -> None:
        self._has_tried_everything = True
        geometry = self._geometry
        self._survey()
        bad_by_slice = self._bad_sectors_by_slice()
        sums = self._released_sums
        self._released_sums = None  # So that its memory is freed on return.
        if not bad_by_slice:
            return

        if sums is None and self._is_beyond_erasures(bad_by_slice):
            # Only flips could still be corrected. One slice shows whether that is what this is,
            # and if it is not, the second pass is saved. With no sums, even a pipe has every row.
            sample = next(iter(bad_by_slice))
            solver = self._repair_slice_alone(sample)
            del bad_by_slice[sample]
            if solver.bad and not solver.may_be_flips:
                return

        sums = sums or ParitySum(geometry.code, geometry.slice_count, geometry.cell_size)
        parity_end = geometry.runs[SECOND_HALF].end_offset
        add_up(sums, self._placements, parity_end, self.read)
        for slice_number, bad in bad_by_slice.items():
            self._solve_slice(slice_number, sums.syndrome(slice_number), bad)

    def _survey(self) -> None:
        """Mark the sectors that are intact in place. Search for the rest if they may have moved."""
        released_end = self._released_sums.position if self._released_sums else 0
        aligners = []
        for placement in self._placements:
            run = placement.run
            self._intact.mark(run.sectors_in(0, min(run.length, released_end - run.offset)))
            aligner = SectorAligner(placement, self._table, self._intact)
            aligner.check_in_place()
            aligners.append(aligner)

        # A search could match data that repeats itself, such as zeros, at a false shift. So there
        # is none while no head shows a slip, and the parity is enough for all that is missing.
        missing_size = self._intact.missing_count() * self._geometry.sector_size
        if not self._has_slipped() and missing_size <= self._geometry.longest_hole:
            return
        for run_number, aligner in enumerate(aligners):
            head_shifts = self._clues.chunk_shifts if run_number == PAYLOAD else {}
            aligner.search(head_shifts, self._clues.end_shifts[run_number])

    def _bad_sectors_by_slice(self) -> dict[int, _RowsBySector]:
        bad_by_slice: dict[int, _RowsBySector] = defaultdict(dict)
        for placement in self._placements:
            for sector in self._bad_sectors(placement):
                slice_number, rows = self._geometry.cells(sector)
                bad_by_slice[slice_number][sector] = rows
        return bad_by_slice

    def _bad_sectors(self, placement: Placement) -> Iterator[int]:
        """The sectors that the survey did not find, but for those that one flip puts right."""
        unchecked = placement.run.sectors
        while gap := self._intact.first_gap(unchecked, longest=BATCH_SECTORS):
            bad = self._correct_single_bits(placement, gap)
            self._intact.mark(gap, but_for=bad)
            yield from bad
            unchecked = range(gap.stop, unchecked.stop)

    def _is_beyond_erasures(self, bad_by_slice: dict[int, _RowsBySector]) -> bool:
        """Whether there are several slices, and none with damage can be solved as erasures."""
        geometry = self._geometry
        if geometry.slice_count == 1:
            return False
        # If it knows which bytes are missing, the solver erases only parts of cells, and does more.
        if self._payload.source.doubtful.spans:
            return False
        return all(is_overloaded(geometry, len(bad)) for bad in bad_by_slice.values())
