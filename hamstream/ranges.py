"""Sets of byte ranges."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import TypeAlias

Span: TypeAlias = tuple[int, int]
"""A start, and an end that is not included."""

MAX_RANGES = 16384


class Ranges:
    """Sorted, merged spans. Past MAX_RANGES the nearest are joined, so it only ever overstates."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self.spans: list[Span] = []
        self._gap = 0
        self.extend(spans)

    def add(self, start: int, end: int) -> None:
        spans = self.spans
        low = high = bisect_left(spans, start - self._gap, key=itemgetter(1))
        while high < len(spans) and spans[high][0] <= end + self._gap:
            start, end = min(start, spans[high][0]), max(end, spans[high][1])
            high += 1
        spans[low:high] = [(start, end)]
        if len(spans) > MAX_RANGES:
            self._gap, self.spans = max(4096, 2 * self._gap), []
            self.extend(spans)

    def extend(self, spans: Iterable[Span]) -> None:
        for span in spans:
            self.add(*span)

    def touches(self, start: int, end: int) -> bool:
        after = bisect_left(self.spans, start + 1, key=itemgetter(1))
        return after < len(self.spans) and self.spans[after][0] < end

    def within(self, start: int, end: int) -> Iterator[Span]:
        """The spans that touch this range, cut to fit it."""
        for index in range(bisect_left(self.spans, start + 1, key=itemgetter(1)), len(self.spans)):
            low, high = self.spans[index]
            if max(low, start) >= end:
                return
            yield max(low, start), min(high, end)


def total(spans: Iterable[Span]) -> int:
    return sum(end - start for start, end in spans)


def outside(spans: Iterable[Span], start: int, end: int) -> Iterator[Span]:
    """What `spans`, sorted by their starts, leave of the range from `start` to `end`."""
    for low, high in spans:
        if start < min(low, end):
            yield start, min(low, end)
        start = max(start, high)
    if start < end:
        yield start, end
