"""Keeps sets of byte ranges, such as the damaged parts of a file, in bounded memory."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import TypeAlias

Span: TypeAlias = tuple[int, int]
"""A start, and an end that is not included."""

# Scattered flips in a large file make millions of spans. This bounds memory and the size of a
# report, and is far more than anyone reads.
MAX_RANGES = 16384
# The first spans to be joined are those at most a disk sector apart.
_FIRST_JOINED_GAP = 4096

_end_of = itemgetter(1)


class Ranges:
    """A sorted list of spans, in which those that overlap or meet are merged.

    Past `MAX_RANGES`, spans that lie near each other are joined too. So the set may cover more than
    was added to it, but never less.
    """

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self.spans: list[Span] = []
        self._joined_gap = 0  # Spans at most this far apart become one.
        self.extend(spans)

    def add(self, start: int, end: int) -> None:
        spans = self.spans
        first = bisect_left(spans, start - self._joined_gap, key=_end_of)
        stop = first
        while stop < len(spans):
            other_start, other_end = spans[stop]
            if other_start > end + self._joined_gap:
                break
            start = min(start, other_start)
            end = max(end, other_end)
            stop += 1
        spans[first:stop] = [(start, end)]
        if len(spans) > MAX_RANGES:
            self._coarsen()

    def extend(self, spans: Iterable[Span]) -> None:
        for start, end in spans:
            self.add(start, end)

    def touches(self, start: int, end: int) -> bool:
        """Say whether any span overlaps this range."""
        index = self._first_ending_after(start)
        if index == len(self.spans):
            return False
        span_start, _ = self.spans[index]
        return span_start < end

    def within(self, start: int, end: int) -> Iterator[Span]:
        """Yield the spans that overlap this range, cut to fit it."""
        for index in range(self._first_ending_after(start), len(self.spans)):
            span_start, span_end = self.spans[index]
            overlap_start = max(span_start, start)
            if overlap_start >= end:
                return
            yield overlap_start, min(span_end, end)

    def _first_ending_after(self, position: int) -> int:
        return bisect_left(self.spans, position + 1, key=_end_of)

    def _coarsen(self) -> None:
        """Double the gap that is joined, and add all the spans again."""
        spans = self.spans
        self.spans = []
        self._joined_gap = max(_FIRST_JOINED_GAP, 2 * self._joined_gap)
        self.extend(spans)


def total(spans: Iterable[Span]) -> int:
    """Count the bytes in spans that do not overlap."""
    return sum(end - start for start, end in spans)


def outside(spans: Iterable[Span], start: int, end: int) -> Iterator[Span]:
    """Yield the parts of the range that `spans`, sorted by their starts, do not cover."""
    position = start
    for span_start, span_end in spans:
        gap_end = min(span_start, end)
        if position < gap_end:
            yield position, gap_end
        position = max(position, span_end)
    if position < end:
        yield position, end
