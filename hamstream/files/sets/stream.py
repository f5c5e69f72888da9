"""The files of a group, read as one."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from operator import attrgetter
from threading import Lock
from typing import NamedTuple

from xxhash import xxh3_128

from hamstream.files.report import Progress, no_progress
from hamstream.ranges import Ranges, outside
from hamstream.source import Source
from hamstream.storage.access import drop_cache, open_regular
from hamstream.storage.reading import FileSource

# Each read allocates this much, however small the file, and larger reads are no faster.
_READ_SIZE = 128 * 1024


class Part(NamedTuple):
    """A file, and where it lies in a stream."""

    offset: int
    size: int
    path: str
    is_intact: bool


def digest_of(path: str, progress: Progress = no_progress) -> bytes:
    """Of the file as the medium has it. It is empty if the file is gone or has a bad sector."""
    digest = xxh3_128()
    try:
        with open_regular(path) as file:
            drop_cache(file)
            while chunk := file.read(_READ_SIZE):
                digest.update(chunk)
                progress(len(chunk))
    except OSError as error:
        # Windows reports a bad sector as a refusal too, but then names no file.
        if isinstance(error, PermissionError) and error.filename:
            raise
        return b""
    return digest.digest()


class GroupStream(Source):
    """What no part covers, and whatever a file lacks, reads as zeros."""

    def __init__(self, size: int, parts: Sequence[Part]) -> None:
        super().__init__(size)
        self._parts = sorted(parts)
        intact = [(part.offset, part.offset + part.size) for part in self._parts if part.is_intact]
        # This is what lets many small files go without each costing whole sectors.
        self.doubtful = Ranges(outside(intact, 0, size))
        self._lock = Lock()  # A decoder reads ahead on another thread.
        self._open: tuple[Part, FileSource] | None = None
        self._bad_sectors: dict[Part, Ranges] = {}

    def read_at(self, position: int, into: memoryview) -> int:
        into = into[: max(0, (self.size or 0) - position)]
        into[:] = bytes(len(into))
        end = position + len(into)
        first = max(0, bisect_right(self._parts, position, key=attrgetter("offset")) - 1)
        with self._lock:
            for index in range(first, len(self._parts)):
                part = self._parts[index]
                if part.offset >= end:
                    break
                low = max(position, part.offset)
                high = min(end, part.offset + part.size)
                if low < high:
                    with suppress(OSError):
                        piece = into[low - position : high - position]
                        self._source_of(part).read_at(low - part.offset, piece)
        return len(into)

    def close(self) -> None:
        if self._open:
            part, source = self._open
            if source.unreadable.spans:  # A failing disk should not meet them again.
                self._bad_sectors[part] = source.unreadable
            source.file.close()
        self._open = None

    def _source_of(self, part: Part) -> FileSource:
        if self._open is None or self._open[0] is not part:
            self.close()
            source = FileSource(open_regular(part.path))
            source.unreadable = self._bad_sectors.get(part, source.unreadable)
            self._open = (part, source)
        return self._open[1]


class Window(Source):
    """One file's worth of a stream."""

    def __init__(self, stream: Source, offset: int, size: int) -> None:
        super().__init__(size)
        self._stream = stream
        self._offset = offset

    def read_at(self, position: int, into: memoryview) -> int:
        into = into[: max(0, (self.size or 0) - position)]
        self._stream.fill(self._offset + position, into)
        return len(into)
