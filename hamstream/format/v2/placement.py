"""Where the bytes of a run now lie in the input, after any slips."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator

from hamstream.format.v2.layout import SectorRun
from hamstream.source import Source


class Placement:
    """The shifts at which a run is read.

    At first the whole run has one shift. `align` may find that parts of it have others.
    """

    def __init__(self, run: SectorRun, source: Source, place: int, shift: int) -> None:
        self.run = run
        self.source = source
        self.place = place  # Of the run's first byte, in the whole file.
        self.set_shifts({0: shift})

    def set_shifts(self, shifts: dict[int, int]) -> None:
        """Each shift holds from its offset in the run until the next. The offsets ascend from 0."""
        self._starts = list(shifts)
        self._shifts = list(shifts.values())

    @property
    def first_shift(self) -> int:
        return self._shifts[0]

    @property
    def last_shift(self) -> int:
        return self._shifts[-1]

    def shifts_in(self, start: int, end: int) -> list[int]:
        """The shifts at which this range of the run lies, in order."""
        return [shift for _, _, shift in self._parts(start, end)]

    def read(self, start: int, into: memoryview) -> bool:
        """Fill `into`, with zeros for what is missing. Says whether every byte could be read."""
        is_whole = True
        for low, high, shift in self._parts(start, start + len(into)):
            position = self.place + low + shift
            count = self.source.fill(position, into[low - start : high - start])
            if count != high - low or self.source.unreadable.touches(position, position + count):
                is_whole = False
        return is_whole

    def _parts(self, start: int, end: int) -> Iterator[tuple[int, int, int]]:
        """Cut this range where the shift changes. Yields each part's start, end and shift."""
        index = bisect_right(self._starts, start) - 1
        while index + 1 < len(self._starts) and self._starts[index + 1] < end:
            yield start, self._starts[index + 1], self._shifts[index]
            index += 1
            start = self._starts[index]
        yield start, end, self._shifts[index]
