"""Puts a format's reader on a file, and adds up what it finds."""

from __future__ import annotations

from collections.abc import Collection
from typing import BinaryIO

from hamstream.files.policy.findings import Findings
from hamstream.format import Reader, Sample, Segment
from hamstream.frame.checks import crc32
from hamstream.frame.counts import Counts
from hamstream.ranges import Ranges, total
from hamstream.source import Source
from hamstream.storage.access import open_regular
from hamstream.storage.reading import FileSource, source_for
from hamstream.storage.spool import scratch


def reader_for(container: BinaryIO, *, salvage: bool = False, lasting: bool = False) -> Reader:
    return Reader(source_for(container), scratch, salvage=salvage, lasting=lasting)


def take_samples(path: str, places: Collection[tuple[int, int]]) -> list[Sample]:
    """Sample a file, to compare it with a sidecar's samples. Each place is a start and a length."""
    if not places:
        return []
    with open_regular(path) as file:
        source = FileSource(file)
        return [Sample(start, size, crc32(source.peek(start, size))) for start, size in places]


class Totals:
    """Adds segments up into findings."""

    def __init__(self) -> None:
        self.lost = Ranges()
        self._damaged = Ranges()
        self._counts = Counts()
        self._margin = 1.0
        self._clean = True
        self._moved = False

    def add(self, segment: Segment) -> None:
        self.lost.extend(segment.lost)
        self._damaged.extend(segment.damaged)
        self._counts.add(segment.counts)
        self._margin = min(self._margin, segment.margin)
        self._clean &= segment.clean and not segment.moved
        self._moved |= segment.moved

    def findings(self, reader: Reader, original: Source | None = None) -> Findings:
        unreadable = total(reader.source.unreadable.spans)
        if original:
            unreadable += total(original.unreadable.spans)
        return Findings(
            stamp=reader.identity.stamp,
            size=reader.size,
            counts=self._counts,
            lost=self.lost.spans,
            damaged=self._damaged.spans,
            margin=self._margin,
            clean=self._clean,
            moved=self._moved,
            unreadable=unreadable,
            lead=reader.lead,
            extra=reader.extra,
        )
