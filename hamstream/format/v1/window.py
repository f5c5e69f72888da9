"""A sliding view of a source, so that an intact stripe is read once and never copied."""

from __future__ import annotations

from hamstream.buffers import MIB, allocate
from hamstream.source import Source

# How far from its place a row is looked for. docs/limits.md gives it.
SLACK = MIB
# Huge pages are filled 2 MiB at a time, which is a waste where less than this is written.
WORTH_HUGE_PAGES = 4 * MIB
# This is address space only, and enough that the default settings never outgrow it.
_USUAL_ROOM = 72 * MIB


class StripeWindow:
    """Holds one range of the source at a time: the bytes from `start` to `end`."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._memory = allocate(0)
        self._view = memoryview(self._memory)
        self.start = 0
        self.end = 0
        self._aimed_end = 0  # There is room to read on as far as this.

    def load(self, start: int, end: int) -> None:
        """Hold as much of this range as exists. Earlier slices are no longer valid."""
        self.aim(start, end)
        self.read_to(end)

    def aim(self, start: int, end: int) -> None:
        """Make room for this range, reading nothing new. Earlier slices are no longer valid."""
        start = max(0, start)
        if self.source.size is not None:
            end = min(end, self.source.size)
        is_held = self.start <= start and end <= self.end
        if start >= end or is_held:
            self._aimed_end = self.end
            return

        # What is held already of the new range moves to the front, and is not read again.
        kept_offset = start - self.start
        kept = self.end - start if self.start <= start < self.end else 0
        if end - start > len(self._memory):
            old_view = self._view
            self._allocate(end - start)
            self._view[:kept] = old_view[kept_offset : kept_offset + kept]
        elif kept and kept_offset:
            self._memory.move(0, kept_offset, kept)
        self.start = start
        self.end = start + kept
        self._aimed_end = end

    def read_to(self, end: int) -> None:
        """Read on within the range aimed at. Nothing moves, so slices stay valid."""
        end = min(end, self._aimed_end)
        if end > self.end:
            into = self._view[self.end - self.start : end - self.start]
            self.end += self.source.read_at(self.end, into)

    def slice(self, start: int, size: int) -> memoryview:
        """Up to `size` bytes: fewer at the end of what is held, and none before its start."""
        if start < self.start:
            return self._view[:0]
        return self._view[start - self.start : min(start + size, self.end) - self.start]

    def copy(self, start: int, into: memoryview) -> None:
        """Fill `into` from `start`, with zeros for what is not held."""
        missing_before = min(len(into), max(0, self.start - start))
        held = self.slice(start + missing_before, len(into) - missing_before)
        held_end = missing_before + len(held)
        into[:missing_before] = bytes(missing_before)
        into[missing_before:held_end] = held
        # A MiB at a time, so that a long stripe that is missing needs no second copy in zeros.
        for offset in range(held_end, len(into), MIB):
            into[offset : offset + MIB] = bytes(min(MIB, len(into) - offset))

    def _allocate(self, needed: int) -> None:
        source_size = self.source.size
        usual = _USUAL_ROOM if source_size is None else min(_USUAL_ROOM, source_size)
        self._memory = allocate(max(needed, usual), large=needed > WORTH_HUGE_PAGES)
        self._view = memoryview(self._memory)
