"""Finds sectors again after bytes were lost or inserted before them.

A slip moves every later sector by the same shift, and so leaves a *gap* of sectors that fail their
hashes. One sector of the gap, found anywhere, gives that shift, and the match is then spread both
ways from it. To find one, the shifts that heads suggest are tried first. Failing those, some sector
must start within one sector's length of any point, and hashing at every offset there shows which.

Nothing here is trusted: a wrong shift only gives sectors that fail their checks.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

from hamstream.format.v2.placement import Placement
from hamstream.format.v2.table import Table, cut_sectors, sector_hashes

_BATCH = 256  # sectors
_MAX_SEARCHES = 200  # that come to nothing; a long gap is always worth some
_LONG_GAP = 512
_MAX_SHIFTS = 4096


class Aligner:
    """Sets `sound` for each sector of a run that it finds, and the placement to where they are."""

    def __init__(self, placement: Placement, table: Table, sound: bytearray) -> None:
        self._placement, self._run, self._table = placement, placement.run, table
        self._sound, self._sectors = sound, placement.run.sectors
        self._usual = placement.shifts[0]
        self._shift_of = [self._usual] * len(self._sectors)
        self._searches = _MAX_SEARCHES
        self._memory = memoryview(bytearray(min(self._run.length, _BATCH * self._run.sector)))

    def check_in_place(self) -> None:
        first = self._sound.find(0, self._sectors.start)
        for start in range(first, self._sectors.stop if first >= 0 else first, _BATCH):
            self._try(range(start, min(self._sectors.stop, start + _BATCH)), self._usual)

    def search(self, anchors: Mapping[int, int], hints: Iterable[int]) -> None:
        """`anchors` has the shifts of heads, by their offsets in the run."""
        known = list(dict.fromkeys([self._usual, *anchors.values(), *hints]))
        cursor, stop = self._sectors.start, self._sectors.stop
        while len(known) < _MAX_SHIFTS and (start := self._sound.find(0, cursor, stop)) >= 0:
            end = self._sound.find(1, start, stop)
            gap = range(start, stop if end < 0 else end)
            left = self._shift_of[start - 1 - self._run.first] if start > self._run.first else None
            for sector, shift in self._seeds(gap, self._usual if left is None else left, known):
                if self._spread(sector, shift):
                    known.append(shift)
                    break
            else:
                cursor = gap.stop
        self.settle(anchors)

    def _try(self, sectors: range, shift: int) -> int:
        """Take those that fit at this shift, and have not been found. Says how many."""
        start, end = self._run.span(sectors)
        data = self._memory[: end - start]
        if not self._placement.source.fill(self._placement.base + start + shift, data):
            return 0
        failing = self._table.failing(sectors.start, cut_sectors(self._run, start, data))
        before = self._sound[sectors.start : sectors.stop]
        if shift == self._usual and not any(before):  # the common case, without a loop
            self._sound[sectors.start : sectors.stop] = b"\1" * len(sectors)
            for sector in failing:
                self._sound[sector] = 0
            return len(sectors) - len(failing)
        found = [each for each in set(sectors).difference(failing) if not self._sound[each]]
        for sector in found:
            self._sound[sector], self._shift_of[sector - self._run.first] = 1, shift
        return len(found)

    def _spread(self, seed: int, shift: int) -> bool:
        if not self._try(range(seed, seed + 1), shift):
            return False
        low, high, step = seed, seed + 1, 32
        while self._try(range(high, end := min(self._sectors.stop, high + step)), shift):
            high, step = end, min(_BATCH, 2 * step)
        while self._try(range(start := max(self._sectors.start, low - step), low), shift):
            low = start
        return True

    def _seeds(self, gap: range, left: int, known: list[int]) -> Iterator[tuple[int, int]]:
        """Sectors that may lie at these shifts."""
        probes = dict.fromkeys([*gap[:3], gap[len(gap) // 2], *gap[-3:]])
        for shift in dict.fromkeys([*known[:8], *known[-8:]]):
            yield from ((sector, shift) for sector in probes if shift != left or len(gap) > 32)
        # An insertion pushes a gap's sectors on, even past the end of the run.
        reach = len(gap) + (_BATCH if gap.stop == self._sectors.stop else 0)
        step = 1
        while step < reach and len(gap) > 2 and (self._searches > 0 or len(gap) > _LONG_GAP):
            self._searches -= 1
            start = self._run.span(gap)[0] + step * self._run.sector
            yield from self._look_at(start + left, left, gap)
            step *= 2

    def _look_at(self, offset: int, left: int, gap: range) -> Iterator[tuple[int, int]]:
        """Any sectors of the gap that start within one sector's length of this offset."""
        size = self._run.sector
        stretch = memoryview(self._placement.source.peek(self._placement.base + offset, 2 * size))
        if len(stretch) < size or bytes(stretch[1:]) == bytes(stretch[:-1]):
            return  # a run of one value fits everywhere, and shows nothing
        seen = sector_hashes(stretch[at : at + size] for at in range(len(stretch) - size + 1))
        expected = self._run.first + (offset - left) // size
        seeds = [
            (sector, offset + at - self._run.span(range(sector, sector + 1))[0])
            for at, value in enumerate(seen)
            if value in self._sectors_with
            for sector in self._nearest(value, expected)
            if sector in gap
        ]
        # Data that repeats itself fits at many shifts, of which the nearest is the likeliest.
        for sector, shift in sorted(seeds, key=lambda seed: abs(seed[1] - left))[:8]:
            if shift == left or self._has_neighbour(sector, shift):
                self._searches += 1
                yield sector, shift

    def _has_neighbour(self, sector: int, shift: int) -> bool:
        """A stray sector fits too, so ask for a second witness."""
        for other in filter(self._sectors.__contains__, (sector + 1, sector - 1)):
            start, end = self._run.span(range(other, other + 1))
            found = self._placement.source.peek(self._placement.base + start + shift, end - start)
            if self._table.fits(other, found):
                return True
        return False

    def _nearest(self, value: int, sector: int) -> list[int]:
        alike = self._sectors_with[value]
        at = bisect_left(alike, sector)
        return alike[max(0, at - 1) : at + 1]

    @cached_property
    def _sectors_with(self) -> dict[int, list[int]]:
        """Those that were missing when the search began, by hash."""
        sectors = defaultdict(list)
        for sector in self._sectors:
            if not self._sound[sector]:
                for value in {hashes[sector] for hashes, _ in self._table.entries}:
                    sectors[value].append(sector)
        return dict(sectors)

    def settle(self, anchors: Mapping[int, int]) -> None:
        """A sector that was not found keeps the shift of the sector or the head before it."""
        heads = {self._run.sectors_in(at, at + 1).start: shift for at, shift in anchors.items()}
        starts, shifts = [0], [self._usual]
        for sector, found in zip(self._sectors, self._shift_of, strict=True):
            shift = found if self._sound[sector] else heads.get(sector, shifts[-1])
            if sector == self._run.first:
                shifts[0] = shift
            elif shift != shifts[-1]:
                starts.append(self._run.span(range(sector, sector + 1))[0])
                shifts.append(shift)
        self._placement.starts, self._placement.shifts = starts, shifts
