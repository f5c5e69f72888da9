"""Mends a group, as far as it is asked to, and remembers the corrections.

The work rises with the damage. A sector with one wrong bit needs only its CRC. A few bad sectors
need their slices, which is one cell of every row. Anything more takes two passes over the group:
one to find every sector, and one to add up the syndrome.
"""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

from bitarray import bitarray

from hamstream.buffers import MIB, Chunk
from hamstream.format.v2 import model
from hamstream.format.v2.align import Aligner
from hamstream.format.v2.layout import Geometry
from hamstream.format.v2.parity import ParitySum
from hamstream.format.v2.placement import Placement
from hamstream.format.v2.solver import SliceSolver, is_overloaded
from hamstream.format.v2.table import Table, cut_sectors
from hamstream.frame.counts import Counts
from hamstream.masks import pack_mask, unpack_mask
from hamstream.ranges import Span
from hamstream.source import Scratch

_FEW_SLICES = 6  # up to one in so many are read alone
_USABLE = 0.85  # the share of the checks that lost rows can take before they are dependent


class Clues(NamedTuple):
    """What the heads and the size say of where the runs lie."""

    anchors: Mapping[int, int]  # shifts of chunks, by their offsets in the payload
    ends: Sequence[int]  # for each run, the shift that its end should have
    has_parity: bool


def add_up(
    sums: ParitySum,
    runs: Iterable[Placement],
    end: int,
    read: Callable[[Placement, int, memoryview], bool],
) -> None:
    """Feed `sums` on from where it stands, to this offset in the rows."""
    memory = memoryview(bytearray(min(MIB, max(0, end - sums.position))))
    for placement in runs:
        run = placement.run
        if sums.position < run.offset <= end:
            sums.pad_to(run.offset)
        while run.offset <= sums.position < min(end, run.offset + run.length):
            part = memory[: min(end, run.offset + run.length) - sums.position]
            read(placement, sums.position - run.offset, part)
            sums.feed(part)


class Mender:
    def __init__(
        self,
        geometry: Geometry,
        table: Table,
        runs: Sequence[Placement],
        clues: Clues,
        scratch: Scratch,
        begun: ParitySum | None,
    ) -> None:
        """`begun` has the sums of sound rows that a pipe has already let go of."""
        self._geometry, self._table, self._runs, self._clues = geometry, table, runs, clues
        self._scratch, self._begun = scratch, begun
        self._sound = bytearray(geometry.entries)
        self._errors = array("Q", bytes(8 * geometry.entries))  # where in `scratch`, and how long
        self._uncounted = array("H", bytes(2 * geometry.entries))
        self._double_errors = 0
        self._load = [0.0] * geometry.slices
        self._solved: set[int] = set()
        self._surveyed = self.flipped = False
        rows = geometry.data_rows + geometry.checks
        self._flip_capacity = model.critical_rate(geometry) * 8 * geometry.cell * rows

    @property
    def margin(self) -> float:
        return max(0.0, 1 - max(self._load))

    def mend(self, run: int, sectors: range) -> None:
        """Do all that can be done for these sectors."""
        if self._surveyed:
            return
        if not self._clues.has_parity:  # nor any table, so the heads are all that there is
            self._surveyed = True
            Aligner(self._runs[0], self._table, self._sound).settle(self._clues.anchors)
            return
        geometry = self._geometry
        bad = self._check(self._runs[run], sectors)
        slices = {geometry.cells(sector)[0] for sector in bad}
        alone = (len(slices | self._solved)) * _FEW_SLICES <= geometry.slices
        if alone and self._runs[0].source.seekable and not self._has_slipped():
            for index in slices - self._solved:
                self._mend_alone(index)
        if not all(self._sound[sector] for sector in bad):
            self._mend_all()

    def read(self, placement: Placement, start: int, into: memoryview) -> bool:
        """As `Placement.read`, with the corrections made."""
        whole, run = placement.read(start, into), placement.run
        for sector in self.corrected(run.sectors_in(start, start + len(into))):
            position, size = divmod(self._errors[sector], 1 << 16)
            error = unpack_mask(self._scratch.peek(position, size))
            offset = run.span(range(sector, sector + 1))[0] - start
            part = bitarray(buffer=into[max(0, offset) : offset + error.nbytes], endian="big")
            part ^= error[8 * max(0, -offset) :][: len(part)]
        return whole

    def corrected(self, sectors: range) -> list[int]:
        errors = self._errors[sectors.start : sectors.stop]
        return list(compress(sectors, errors)) if any(errors) else []

    def take_counts(self, run: int, sectors: range) -> Counts:
        """Of the corrections to these sectors. Each is counted once."""
        counts = Counts()
        counts.double_errors, self._double_errors = self._double_errors, 0
        for sector in self.corrected(sectors):
            start, end = self._runs[run].run.span(range(sector, sector + 1))
            counts.add_row(self._uncounted[sector], 8 * (end - start))
            self._uncounted[sector] = 0
        return counts

    def _has_slipped(self) -> bool:
        starts = (placement.shifts[0] for placement in self._runs)
        return list(starts) != list(self._clues.ends) or len(set(self._clues.anchors.values())) > 1

    def _check(self, placement: Placement, sectors: range) -> list[int]:
        """Those that are wrong by more than a bit."""
        start, end = placement.run.span(sectors)
        data = memoryview(bytearray(end - start))
        self.read(placement, start, data)
        views = cut_sectors(placement.run, start, data)
        failing = (
            each for each in self._table.failing(sectors.start, views) if not self._sound[each]
        )
        return [
            each for each in failing if not self._correct_one_bit(each, views[each - sectors.start])
        ]

    def _correct_one_bit(self, sector: int, content: memoryview) -> bool:
        found = bytes(content)
        if self._table.correct_one_bit(sector, content) is None:
            return False
        self._record(sector, found, content)
        return True

    def _record(self, sector: int, found: bytes, right: Chunk) -> None:
        error = bitarray(buffer=found, endian="big") ^ bitarray(buffer=right, endian="big")
        self._sound[sector], wrong = 1, error.count()
        if not wrong:
            return
        encoded, (index, rows) = pack_mask(error), self._geometry.cells(sector)
        self._errors[sector] = self._scratch.measure() << 16 | len(encoded)
        self._scratch.append(encoded)
        self._uncounted[sector] = wrong
        if Counts().add_row(wrong, len(error)):
            self._load[index] += len(rows) / (_USABLE * self._geometry.checks)
        else:
            self._load[index] += wrong / self._flip_capacity

    def _read_sector(self, sector: int) -> bytes:
        placement = self._runs[self._geometry.run_of(sector)]
        start, end = placement.run.span(range(sector, sector + 1))
        content = bytearray(end - start)
        self.read(placement, start, memoryview(content))
        return bytes(content)

    def _mend_alone(self, index: int) -> SliceSolver:
        geometry, bad = self._geometry, {}
        sums = ParitySum(geometry.code, 1, geometry.cell)
        for row, sector in enumerate(geometry.sectors_of(index)):
            if sector is not None:
                content = memoryview(bytearray(self._read_sector(sector)))
                sound = self._sound[sector] or self._table.fits(sector, content)
                if not (sound or self._correct_one_bit(sector, content)):
                    bad[sector] = range(row, row + 1)
                sums.feed(content)
            if sums.position < (row + 1) * geometry.cell:
                sums.pad_to((row + 1) * geometry.cell)
        return self._solve(index, sums.syndrome(0), bad)

    def _solve(self, index: int, syndrome: list[bitarray], bad: dict[int, range]) -> SliceSolver:
        doubts = {sector: spans for sector in bad if (spans := self._doubts(sector))}
        solver = SliceSolver(
            self._geometry, self._table, syndrome, dict(bad), self._read_sector, doubts
        )
        for sector, found, right in solver.run():
            self._record(sector, found, right)
        for sector in bad.keys() - solver.bad.keys():
            self._sound[sector] = 1
        self._solved.add(index)
        self._double_errors += solver.double_errors
        self.flipped |= solver.flipped and bool(solver.bad)
        return solver

    def _doubts(self, sector: int) -> list[Span]:
        placement = self._runs[self._geometry.run_of(sector)]
        if not placement.source.doubtful.spans:
            return []
        start, end = (placement.base + at for at in placement.run.span(range(sector, sector + 1)))
        return [(a - start, b - start) for a, b in placement.source.doubtful.within(start, end)]

    def _mend_all(self) -> None:
        self._surveyed, geometry = True, self._geometry
        self._survey()
        bad: dict[int, dict[int, range]] = defaultdict(dict)
        for placement in self._runs:
            for sector in self._left(placement):
                index, rows = geometry.cells(sector)
                bad[index][sector] = rows
        sums, self._begun = self._begun, None
        if not bad or (sums is None and self._is_hopeless(bad)):
            return
        sums = sums or ParitySum(geometry.code, geometry.slices, geometry.cell)
        add_up(sums, self._runs, self._runs[2].run.offset + self._runs[2].run.length, self.read)
        for index, sectors in bad.items():
            self._solve(index, sums.syndrome(index), sectors)

    def _survey(self) -> None:
        """Find every sector that is sound, wherever it lies."""
        passed = self._begun.position if self._begun else 0
        aligners = []
        for placement in self._runs:
            run = placement.run
            gone = run.sectors_in(0, min(run.length, passed - run.offset))
            self._sound[gone.start : gone.stop] = b"\1" * len(gone)
            aligners.append(Aligner(placement, self._table, self._sound))
            aligners[-1].check_in_place()
        # Data that repeats itself would be found anywhere, so light damage is taken as it lies.
        failing = self._sound.count(0) * self._geometry.sector
        if self._has_slipped() or failing > self._geometry.longest_hole:
            for number, (aligner, end) in enumerate(zip(aligners, self._clues.ends, strict=True)):
                aligner.search({} if number else self._clues.anchors, [end])

    def _left(self, placement: Placement) -> Iterable[int]:
        """The sectors that the survey did not find, but for those that one flip puts right."""
        sectors = placement.run.sectors
        start = self._sound.find(0, sectors.start, sectors.stop)
        while start >= 0:
            end = self._sound.find(1, start, stop := min(sectors.stop, start + 256))
            gap = range(start, stop if end < 0 else end)
            bad = self._check(placement, gap)
            self._sound[gap.start : gap.stop] = b"\1" * len(gap)
            for sector in bad:
                self._sound[sector] = 0
            yield from bad
            start = self._sound.find(0, gap.stop, sectors.stop)

    def _is_hopeless(self, bad: dict[int, dict[int, range]]) -> bool:
        """With every slice overloaded, one of them shows whether flips are the cause."""
        geometry = self._geometry
        overloaded = all(is_overloaded(geometry, len(sectors)) for sectors in bad.values())
        if not overloaded or geometry.slices == 1 or self._runs[0].source.doubtful.spans:
            return False
        solver = self._mend_alone(index := next(iter(bad)))
        del bad[index]
        return bool(solver.bad) and not solver.thin
