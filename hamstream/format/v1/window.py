"""A sliding view of a source, so that a sound stripe is read once and never copied."""

from __future__ import annotations

from hamstream.buffers import MIB, allocate
from hamstream.source import Source

SLACK = MIB  # how far from its place a row is looked for
_ROOM = 72 * MIB  # address space only; enough that the default settings never outgrow it


class Window:
    """Holds one range of the source at a time."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._memory = allocate(0)
        self._view = memoryview(self._memory)
        self.start = self.end = self._limit = 0

    def load(self, start: int, end: int) -> None:
        """Hold as much of this range as exists. Earlier slices are no longer valid."""
        self.aim(start, end)
        self.read_to(end)

    def aim(self, start: int, end: int) -> None:
        """Make room for this range, reading nothing new. Earlier slices are no longer valid."""
        start, size = max(0, start), self.source.size
        end = end if size is None else min(end, size)
        if start >= end or (self.start <= start and end <= self.end):
            self._limit = self.end
            return
        self._limit = end
        kept = self.end - start if self.start <= start < self.end else 0
        if end - start > len(self._memory):
            room = max(end - start, _ROOM if size is None else min(_ROOM, size))
            old, self._memory = self._view, allocate(room, large=end - start > 4 * MIB)
            self._view = memoryview(self._memory)
            self._view[:kept] = old[start - self.start :][:kept]
        elif kept and start > self.start:
            self._memory.move(0, start - self.start, kept)
        self.start, self.end = start, start + kept

    def read_to(self, end: int) -> None:
        """Read on within the range aimed at. Nothing moves, so slices stay valid."""
        end = min(end, self._limit)
        if end > self.end:
            into = self._view[self.end - self.start : end - self.start]
            self.end += self.source.read_at(self.end, into)

    def slice(self, start: int, size: int) -> memoryview:
        """Loaded bytes: fewer at the end of what is held, and none before its start."""
        if start < self.start:
            return self._view[:0]
        return self._view[start - self.start : min(start + size, self.end) - self.start]

    def copy(self, start: int, into: memoryview) -> None:
        """Fill `into` from `start`, with zeros for what is not held."""
        lead = min(len(into), max(0, self.start - start))
        held = self.slice(start + lead, len(into) - lead)
        into[:lead] = bytes(lead)
        into[lead : lead + len(held)] = held
        for at in range(lead + len(held), len(into), MIB):
            into[at : at + MIB] = bytes(min(MIB, len(into) - at))
