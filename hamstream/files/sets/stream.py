"""Reads pieces of files as one: the stream of a group, or a file from wherever it can be had."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from operator import attrgetter
from threading import Lock
from typing import NamedTuple

from hamstream.ranges import Ranges, outside
from hamstream.source import Source
from hamstream.storage.access import open_regular
from hamstream.storage.reading import FileSource


class Part(NamedTuple):
    """A piece of a file, and where it lies in a stream."""

    offset: int
    size: int
    path: str
    start: int  # In the file.
    is_intact: bool


class _OpenPartFile(NamedTuple):
    """The one file that a stream has open."""

    path: str
    source: FileSource


class JoinedParts(Source):
    """A stream made of parts. What no part covers, or a file lacks, reads as zeros."""

    def __init__(self, size: int, parts: Sequence[Part]) -> None:
        super().__init__(size)
        self._parts = sorted(parts)
        intact = [(part.offset, part.offset + part.size) for part in self._parts if part.is_intact]
        # Told exactly which bytes may be wrong, the decoder spends no whole sector on a small file.
        self.doubtful = Ranges(outside(intact, 0, size))
        self._lock = Lock()  # A decoder reads ahead on another thread.
        self._open: _OpenPartFile | None = None
        self._bad_sectors: dict[str, Ranges] = {}

    def read_at(self, position: int, into: memoryview) -> int:
        into = into[: max(0, (self.size or 0) - position)]
        end = position + len(into)
        first = max(0, bisect_right(self._parts, position, key=attrgetter("offset")) - 1)
        filled = 0
        with self._lock:
            for index in range(first, len(self._parts)):
                part = self._parts[index]
                if part.offset >= end:
                    break
                # These bound the part's bytes within `into`.
                low = max(0, part.offset - position)
                high = min(end, part.offset + part.size) - position
                if low < high:
                    with suppress(OSError):
                        start = part.start + position + low - part.offset
                        self._source_of(part.path).fill(start, into[low:high])
                        into[filled:low] = bytes(low - filled)
                        filled = high
        into[filled:] = bytes(len(into) - filled)
        return len(into)

    def close(self) -> None:
        if self._open:
            path, source = self._open
            if source.unreadable.spans:  # Spare a failing disk from reading them again.
                self._bad_sectors[path] = source.unreadable
            source.file.close()
        self._open = None

    def _source_of(self, path: str) -> FileSource:
        if self._open is None or self._open.path != path:
            self.close()
            source = FileSource(open_regular(path))
            source.unreadable = self._bad_sectors.get(path, source.unreadable)
            self._open = _OpenPartFile(path, source)
        return self._open.source
