"""Finds sectors again after bytes were lost or inserted before them.

A slip moves every later sector by the same shift, and so leaves a *gap*: consecutive sectors that
fail their hashes. One sector of the gap, found anywhere, gives that shift, and the match is then
spread both ways from it. What is left of the gap is searched in the same way.

A *guess* is a sector and a shift at which it may lie. There are two sources of them:

1. The shifts that heads suggest, and those that have worked for other gaps. Each costs one hash.
2. A *scan*. Some sector must start within one sector's length of any point, so hashing at every
   offset there, and looking each hash up in the table, shows which and where. That costs thousands
   of hashes, so the points are chosen at doubling distances into the gap.

Nothing here is trusted: a wrong shift only gives sectors that fail their checks.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from hamstream.format.v2.placement import Placement
from hamstream.format.v2.table import Table, cut_sectors, sector_hashes

# Sectors are read and hashed up to this many at a time, which is a MiB.
BATCH_SECTORS = 256
# A match spreads until a whole batch fails. The first batch is short, in case the next slip is
# near, but long enough to get past a few bad sectors.
_FIRST_SPREAD_SECTORS = 32

# This bounds the time that hostile or shredded input can take. docs/limits.md gives it.
_MAX_SHIFTS = 4096
# Of the known shifts, this many of the first and of the latest are tried on each gap. Trying them
# all would take time in the square of the number of slips.
_SHIFTS_TRIED = 8
# Each is tried on this many sectors at both ends of the gap, since the outermost may be the ones
# that a slip cut through, and on one in the middle.
_PROBES_AT_EACH_END = 3
# A slip spoils the sector that it falls in, or two. So short a gap has nothing to scan for.
_MAX_SECTORS_CUT_BY_A_SLIP = 2

# Overwritten sectors leave gaps too, in which a scan finds nothing. A run gets this many scans
# that come to nothing, which is under a million hashes.
_MAX_FRUITLESS_SCANS = 200
# A gap longer than this is scanned even then. There can be few such, and much is at stake.
_LONG_GAP_SECTORS = 512
# Data that repeats itself fits at many shifts. This bounds how many of one scan's are followed up.
_MAX_GUESSES_PER_SCAN = 8


class IntactSectors(bytearray):
    """A flag for each sector of a group, set once it is known to be right.

    They are bytes so that half a million can be searched and set without a loop in Python.
    """

    def mark(self, sectors: range, *, but_for: Iterable[int] = ()) -> None:
        self[sectors.start : sectors.stop] = b"\1" * len(sectors)
        for sector in but_for:
            self[sector] = False

    def has_any(self, sectors: range) -> bool:
        return any(self[sectors.start : sectors.stop])

    def missing_count(self) -> int:
        return self.count(0)

    def first_gap(self, sectors: range, *, longest: int | None = None) -> range | None:
        """The first of these sectors that is not marked, and those that directly follow it."""
        start = self.find(0, sectors.start, sectors.stop)
        if start < 0:
            return None
        limit = sectors.stop if longest is None else min(sectors.stop, start + longest)
        stop = self.find(1, start, limit)
        return range(start, limit if stop < 0 else stop)


class _ShiftGuess(NamedTuple):
    """A sector, and a shift at which it may lie."""

    sector: int
    shift: int


class SectorAligner:
    """Marks each sector of one run that it finds, and tells the run's placement where they are."""

    def __init__(self, placement: Placement, table: Table, intact: IntactSectors) -> None:
        self._placement = placement
        self._source = placement.source
        self._run = placement.run
        self._sectors = placement.run.sectors
        self._table = table
        self._intact = intact
        self._usual_shift = placement.first_shift
        # Where each sector was found, counting from the run's first.
        self._found_shifts = [self._usual_shift] * len(self._sectors)
        self._scans_left = _MAX_FRUITLESS_SCANS
        batch_size = min(self._run.length, BATCH_SECTORS * self._run.sector_size)
        self._memory = memoryview(bytearray(batch_size))

    def check_in_place(self) -> None:
        """Mark the sectors that lie at the shift of the run's start."""
        gap = self._intact.first_gap(self._sectors)
        if gap is None:
            return
        for start in range(gap.start, self._sectors.stop, BATCH_SECTORS):
            self._mark_fitting(self._batch(start, start + BATCH_SECTORS), self._usual_shift)

    def search(self, head_shifts: Mapping[int, int], end_shift: int) -> None:
        """Look for the sectors of every gap, and update the placement.

        `head_shifts` is keyed by the heads' offsets in the run. `end_shift` is likely at its end.
        """
        known_shifts = list(dict.fromkeys([self._usual_shift, *head_shifts.values(), end_shift]))
        unsearched = self._sectors
        while len(known_shifts) < _MAX_SHIFTS:
            gap = self._intact.first_gap(unsearched)
            if gap is None:
                break
            shift = self._find_some_of(gap, known_shifts)
            if shift is None:
                unsearched = range(gap.stop, unsearched.stop)
            else:
                known_shifts.append(shift)
        self.update_placement(head_shifts)

    def update_placement(self, head_shifts: Mapping[int, int]) -> None:
        """Give the placement the shifts at which the sectors were found.

        One that was not found is read at the shift of a head in it, or else of the sector before.
        If it is only a little damaged, that is likely to be where it is.
        """
        run = self._run
        shifts_of_heads = {run.sector_at(offset): shift for offset, shift in head_shifts.items()}
        shifts = {0: self._usual_shift}
        previous = self._usual_shift
        for sector, found in zip(self._sectors, self._found_shifts, strict=True):
            shift = found if self._intact[sector] else shifts_of_heads.get(sector, previous)
            if shift != previous:
                start, _ = run.sector_span(sector)
                shifts[start] = shift
                previous = shift
        self._placement.set_shifts(shifts)

    def _batch(self, start: int, stop: int) -> range:
        """Those of these sectors that the run has."""
        return range(max(self._sectors.start, start), min(self._sectors.stop, stop))

    def _mark_fitting(self, sectors: range, shift: int) -> bool:
        """Mark those of these sectors that fit at this shift. Says whether any of them is new."""
        start, end = self._run.span(sectors)
        data = self._memory[: end - start]
        if not self._source.fill(self._placement.place + start + shift, data):
            return False
        failing = self._table.failing(sectors.start, cut_sectors(self._run, start, data))
        if shift == self._usual_shift and not self._intact.has_any(sectors):
            # This is nearly all of the survey, and needs no loop over the sectors.
            self._intact.mark(sectors, but_for=failing)
            return len(failing) < len(sectors)
        fitting = set(sectors).difference(failing)
        new = [sector for sector in fitting if not self._intact[sector]]
        for sector in new:
            self._intact[sector] = True
            self._found_shifts[sector - self._run.first_sector] = shift
        return bool(new)

    def _find_some_of(self, gap: range, known_shifts: list[int]) -> int | None:
        """Mark some sectors of the gap and return their shift, or None if none can be found."""
        for sector, shift in self._guesses(gap, known_shifts):
            if self._mark_fitting(range(sector, sector + 1), shift):
                self._spread(sector, shift)
                return shift
        return None

    def _spread(self, sector: int, shift: int) -> None:
        """Mark the sectors after and before this one, for as long as more fit at its shift."""
        step = _FIRST_SPREAD_SECTORS
        batch = self._batch(sector + 1, sector + 1 + step)
        while self._mark_fitting(batch, shift):
            step = min(BATCH_SECTORS, 2 * step)
            batch = self._batch(batch.stop, batch.stop + step)
        batch = self._batch(sector - step, sector)
        while self._mark_fitting(batch, shift):
            batch = self._batch(batch.start - step, batch.start)

    def _guesses(self, gap: range, known_shifts: list[int]) -> Iterator[_ShiftGuess]:
        """Guesses at where sectors of the gap lie, the cheapest first."""
        shift_before = self._usual_shift
        if gap.start > self._run.first_sector:
            shift_before = self._found_shifts[gap.start - 1 - self._run.first_sector]
        yield from _guesses_from_known_shifts(gap, shift_before, known_shifts)
        if len(gap) > _MAX_SECTORS_CUT_BY_A_SLIP:
            yield from self._guesses_from_scans(gap, shift_before)

    def _guesses_from_scans(self, gap: range, shift_before: int) -> Iterator[_ShiftGuess]:
        gap_start, _ = self._run.span(gap)
        reach = len(gap)
        if gap.stop == self._sectors.stop:
            # An insertion pushes a gap's sectors on, even past the end of the run.
            reach += BATCH_SECTORS
        distance = 1
        while distance < reach and (self._scans_left > 0 or len(gap) > _LONG_GAP_SECTORS):
            self._scans_left -= 1
            guesses = self._scan(gap_start + distance * self._run.sector_size, shift_before, gap)
            for guess in guesses[:_MAX_GUESSES_PER_SCAN]:
                if guess.shift == shift_before or self._has_neighbour(guess):
                    self._scans_left += 1  # It was not fruitless.
                    yield guess
            distance *= 2

    def _scan(self, offset: int, shift_before: int, gap: range) -> list[_ShiftGuess]:
        """The gap's sectors that start within a sector's length of this offset, likeliest first."""
        run = self._run
        size = run.sector_size
        scan_start = offset + shift_before
        window = memoryview(self._source.peek(self._placement.place + scan_start, 2 * size))
        if len(window) < size or _is_one_value(window):
            return []
        hashes = sector_hashes(window[at : at + size] for at in range(len(window) - size + 1))
        expected_sector = run.first_sector + offset // size
        missing_by_hash = self._missing_by_hash
        guesses = []
        for at, value in enumerate(hashes):
            if value not in missing_by_hash:
                continue
            for sector in _nearest(missing_by_hash[value], expected_sector):
                if sector in gap:
                    sector_start, _ = run.sector_span(sector)
                    guesses.append(_ShiftGuess(sector, shift=scan_start + at - sector_start))
        # Data that repeats itself fits at many shifts, of which the nearest is the likeliest.
        return sorted(guesses, key=lambda guess: abs(guess.shift - shift_before))

    def _has_neighbour(self, guess: _ShiftGuess) -> bool:
        """Whether a sector beside it fits too. One alone may be a stray copy, and show no slip."""
        for neighbour in (guess.sector + 1, guess.sector - 1):
            if neighbour not in self._sectors:
                continue
            start, end = self._run.sector_span(neighbour)
            found = self._source.peek(self._placement.place + start + guess.shift, end - start)
            if self._table.hash_holds(neighbour, found):
                return True
        return False

    @cached_property
    def _missing_by_hash(self) -> dict[int, list[int]]:
        """The sectors that were missing at the first scan, in order, by the hash each must have."""
        sectors = defaultdict(list)
        for sector in self._sectors:
            if not self._intact[sector]:
                for value in {entries.hashes[sector] for entries in self._table.entries}:
                    sectors[value].append(sector)
        return dict(sectors)


def _guesses_from_known_shifts(
    gap: range, shift_before: int, known_shifts: list[int]
) -> Iterator[_ShiftGuess]:
    middle = gap[len(gap) // 2]
    probes = dict.fromkeys([*gap[:_PROBES_AT_EACH_END], middle, *gap[-_PROBES_AT_EACH_END:]])
    shifts = dict.fromkeys([*known_shifts[:_SHIFTS_TRIED], *known_shifts[-_SHIFTS_TRIED:]])
    for shift in shifts:
        # The match before the gap has spread over all of a short one. But it may have stopped at
        # a hole in a long one, and the same shift may go on after that.
        if shift == shift_before and len(gap) <= _FIRST_SPREAD_SECTORS:
            continue
        for sector in probes:
            yield _ShiftGuess(sector, shift)


def _is_one_value(window: memoryview) -> bool:
    """Whether all its bytes are the same. Such bytes fit at every offset, and so show nothing."""
    return bytes(window[1:]) == bytes(window[:-1])


def _nearest(sectors: list[int], expected: int) -> list[int]:
    """Of these ascending sectors, the last before `expected` and the first from there on."""
    index = bisect_left(sectors, expected)
    return sectors[max(0, index - 1) : index + 1]
