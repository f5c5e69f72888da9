"""The heads that lie in the input, whichever files they belong to."""

from __future__ import annotations

from bisect import bisect_left
from itertools import accumulate
from operator import attrgetter
from typing import NamedTuple

from hamstream.buffers import MIB
from hamstream.format.heads import find_heads, is_newer
from hamstream.format.interface import Head
from hamstream.format.versions import head_or_none
from hamstream.source import Source

PROBE = 64 * MIB  # how far ahead to look for heads
_TAIL = 5 * MIB
_MAX_SIGHTINGS = 1 << 16


class Sighting(NamedTuple):
    position: int
    head: Head

    @property
    def origin(self) -> int:
        """Where the head's file starts, if nothing has moved."""
        return self.position - self.head.place


def sightings(source: Source, start: int, end: int) -> list[Sighting]:
    found = ((position, head_or_none(raw)) for position, raw in find_heads(source, start, end))
    return [Sighting(position, head) for position, head in found if head]


def tail_sightings(source: Source, start: int = 0) -> list[Sighting]:
    """Those near the end of a file, and not before `start`; none for a pipe."""
    if not source.seekable:
        return []
    return sightings(source, max(start, source.measure() - _TAIL), source.measure())


class Lookahead:
    """Slides forwards over the input, so that thousands of joined files cost one search."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.newer: tuple[int, bytes] | None = None  # the first head from a later version
        self._found: list[Sighting] = []
        self._earliest: list[int] = []  # the least origin of each sighting and those after it
        self._start = self._end = 0

    def from_here(self, start: int) -> list[Sighting]:
        """The heads within PROBE of `start`, or at least half as far."""
        first = self._cover(start)
        return self._found[first:]

    def overlapped(self, end: int) -> bool:
        """Whether a head after `end` belongs to a file that starts before it."""
        first = self._cover(end)
        return first < len(self._found) and self._earliest[first] < end

    @property
    def seen(self) -> int:
        """Up to where the input has been searched."""
        return self._end if self.source.size is None else min(self._end, self.source.size)

    def _cover(self, start: int) -> int:
        """Search on if need be. Returns the index of the first sighting from `start` on."""
        if start < self._start or start > self._end:
            self._found, self._end, self.newer = [], start, None
            self._start = start
        if self._end - start < PROBE // 2:
            # A head's first repeats may be gone, which puts it a little before its magic.
            self._found = [each for each in self._found if each.position > start - 512]
            for position, raw in find_heads(self.source, self._end, start + PROBE):
                if is_newer(raw) and (self.newer is None or self.newer[0] < start):
                    self.newer = position, raw
                if (head := head_or_none(raw)) and len(self._found) < _MAX_SIGHTINGS:
                    self._found.append(Sighting(position, head))
            self._start, self._end = start, start + PROBE
            origins = (each.origin for each in reversed(self._found))
            self._earliest = list(accumulate(origins, min))[::-1]
        return bisect_left(self._found, start - 400, key=attrgetter("position"))
