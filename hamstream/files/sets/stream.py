"""The files of a group, read as one."""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from operator import attrgetter
from threading import Lock
from typing import NamedTuple

from xxhash import xxh3_128

from hamstream.buffers import MIB
from hamstream.files.report import Progress, no_progress
from hamstream.ranges import Ranges
from hamstream.source import Source
from hamstream.storage.access import drop_cache, open_regular
from hamstream.storage.reading import FileSource


class Part(NamedTuple):
    offset: int
    size: int
    path: str


def digest_of(path: str, progress: Progress = no_progress) -> bytes:
    """Of the file as the medium has it; empty if it is gone or has a bad sector."""
    digest = xxh3_128()
    try:
        with open_regular(path) as file:
            drop_cache(file)
            while chunk := file.read(MIB // 8):
                digest.update(chunk)
                progress(len(chunk))
    except OSError as error:
        if isinstance(error, PermissionError) and error.filename:
            raise
        return b""
    return digest.digest()


class Stream(Source):
    """What no part covers, and whatever a file lacks, reads as zeros."""

    def __init__(self, size: int, parts: Sequence[Part], doubtful: Ranges) -> None:
        super().__init__(size)
        self._parts, self.doubtful, self._lock = parts, doubtful, Lock()
        self._open: tuple[Part, FileSource] | None = None
        self._bad_sectors: dict[Part, Ranges] = {}

    def read_at(self, position: int, into: memoryview) -> int:
        into = into[: max(0, (self.size or 0) - position)]
        into[:], end = bytes(len(into)), position + len(into)
        first = max(0, bisect_right(self._parts, position, key=attrgetter("offset")) - 1)
        with self._lock:  # a decoder reads ahead on another thread
            for index in range(first, len(self._parts)):
                part = self._parts[index]
                if part.offset >= end:
                    break
                low, high = max(position, part.offset), min(end, part.offset + part.size)
                if low < high:
                    with suppress(OSError):
                        piece = into[low - position : high - position]
                        self._source(part).read_at(low - part.offset, piece)
        return len(into)

    def close(self) -> None:
        if self._open:
            part, source = self._open
            if source.unreadable.spans:
                self._bad_sectors[part] = source.unreadable
            source.file.close()
        self._open = None

    def _source(self, part: Part) -> FileSource:
        if self._open is None or self._open[0] is not part:
            self.close()
            source = FileSource(open_regular(part.path))
            source.unreadable = self._bad_sectors.get(part, source.unreadable)
            self._open = part, source
        return self._open[1]


class Window(Source):
    """One file's worth of a stream."""

    def __init__(self, stream: Source, offset: int, size: int) -> None:
        super().__init__(size)
        self._stream, self._offset = stream, offset

    def read_at(self, position: int, into: memoryview) -> int:
        into = into[: max(0, (self.size or 0) - position)]
        self._stream.fill(self._offset + position, into)
        return len(into)


def path_in(root: str, name: str) -> str:
    native = name if os.sep == "/" else name.replace("/", os.sep)
    return native if root == "." else os.path.join(root, native) if native else root
