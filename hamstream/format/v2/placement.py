"""Where the bytes of a run now lie."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator

from hamstream.format.v2.layout import Run
from hamstream.source import Source


class Placement:
    """At first the whole run has one shift. `align` may find that parts of it have others."""

    def __init__(self, run: Run, source: Source, base: int, shift: int) -> None:
        """`base` is the place of the run's first byte."""
        self.run, self.source, self.base = run, source, base
        self.starts, self.shifts = [0], [shift]

    def parts(self, start: int, end: int) -> Iterator[tuple[int, int, int]]:
        """This range, cut where the shift changes, with the shift of each part."""
        index = bisect_right(self.starts, start) - 1
        while index + 1 < len(self.starts) and self.starts[index + 1] < end:
            yield start, self.starts[index + 1], self.shifts[index]
            index += 1
            start = self.starts[index]
        yield start, end, self.shifts[index]

    def read(self, start: int, into: memoryview) -> bool:
        """Fill `into`, with zeros for what is missing. Says whether every byte could be read."""
        whole = True
        for low, high, shift in self.parts(start, start + len(into)):
            at = self.base + low + shift
            count = self.source.fill(at, into[low - start : high - start])
            whole &= count == high - low and not self.source.unreadable.touches(at, at + count)
        return whole
