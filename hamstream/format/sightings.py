"""The heads that lie in the input, whichever files they belong to.

A *sighting* is a head and the position at which it was found. Every head says where it belongs in
its own file, so each sighting implies an *origin*: the position at which that file starts.
"""

from __future__ import annotations

from bisect import bisect_left
from itertools import accumulate
from operator import attrgetter
from typing import NamedTuple

from hamstream.buffers import MIB
from hamstream.format.heads import RawHead, find_heads, is_newer
from hamstream.format.interface import Head
from hamstream.format.versions import head_or_none
from hamstream.source import Source

# How far ahead to look for heads. It is also how much of an input that is no hamstream file is read
# before that is said, and docs/limits.md gives it.
PROBE = 64 * MIB
# How much of a file's end is searched. It takes in the last index of format 1, whose table can have
# 4 MiB.
_TAIL = 5 * MIB
# This bounds the memory on an input that is full of heads. A PROBE of one file has far fewer.
_MAX_SIGHTINGS = 1 << 16
# A file whose first bytes are gone seems to start before the place where it is looked for. If the
# last repeat of its first head is left, that is by up to 336 bytes. The second bound is the wider,
# so that sliding forwards drops no head that is still wanted.
_MAX_EARLY_START = 400
_KEPT_BEHIND = 512


class Sighting(NamedTuple):
    """A head of any file, and where it starts in the source."""

    position: int
    head: Head

    @property
    def origin(self) -> int:
        """Where the head's file starts, if nothing has moved."""
        return self.position - self.head.place


def sightings(source: Source, start: int, end: int) -> list[Sighting]:
    """The heads in this range that can be parsed."""
    seen = []
    for position, descriptor in find_heads(source, start, end):
        if head := head_or_none(descriptor):
            seen.append(Sighting(position, head))
    return seen


def tail_sightings(source: Source, start: int = 0) -> list[Sighting]:
    """The heads near the end of a file, and not before `start`. A pipe gives none."""
    if not source.seekable:
        return []
    return sightings(source, max(start, source.measure() - _TAIL), source.measure())


class Lookahead:
    """Slides forwards over the input, so that thousands of joined files cost one search."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.newer: RawHead | None = None  # The first head from a later version.
        self._sightings: list[Sighting] = []
        # For each sighting, the least origin among it and those after it.
        self._earliest_origins: list[int] = []
        self._start = 0
        self._end = 0

    def from_here(self, start: int) -> list[Sighting]:
        """The heads within PROBE of `start`, or at least half as far."""
        self._cover(start)
        return self._sightings[self._index_at(start) :]

    def overlapped(self, end: int) -> bool:
        """Whether a head after `end` belongs to a file that starts before it."""
        self._cover(end)
        first = self._index_at(end)
        return first < len(self._sightings) and self._earliest_origins[first] < end

    @property
    def seen(self) -> int:
        """Up to where the input has been searched."""
        return self._end if self.source.size is None else min(self._end, self.source.size)

    def _index_at(self, start: int) -> int:
        """The index of the first sighting from `start` on."""
        return bisect_left(self._sightings, start - _MAX_EARLY_START, key=attrgetter("position"))

    def _cover(self, start: int) -> None:
        """See to it that at least half a PROBE has been searched, from `start` on."""
        if not self._start <= start <= self._end:
            self._sightings = []
            self.newer = None
            self._start = start
            self._end = start
        if self._end - start < PROBE // 2:
            self._slide_to(start)

    def _slide_to(self, start: int) -> None:
        """Forget what lies before `start`, and search on to a PROBE after it."""
        self._sightings = [each for each in self._sightings if each.position > start - _KEPT_BEHIND]
        for found in find_heads(self.source, self._end, start + PROBE):
            has_newer_ahead = self.newer is not None and self.newer.position >= start
            if is_newer(found.descriptor) and not has_newer_ahead:
                self.newer = found
            head = head_or_none(found.descriptor)
            if head and len(self._sightings) < _MAX_SIGHTINGS:
                self._sightings.append(Sighting(found.position, head))
        self._start = start
        self._end = start + PROBE
        origins_backwards = (each.origin for each in reversed(self._sightings))
        self._earliest_origins = list(accumulate(origins_backwards, min))
        self._earliest_origins.reverse()
