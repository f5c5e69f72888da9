"""Files and pipes as sources. A file is read round its bad sectors."""

from __future__ import annotations

import errno
import io
import os
import stat
from threading import Lock
from typing import BinaryIO, Self

from hamstream.buffers import MIB
from hamstream.errors import FileError
from hamstream.ranges import outside
from hamstream.source import Source
from hamstream.storage.access import drop_cache, open_regular, status_of
from hamstream.storage.spool import Spool

# Disks and the page cache read, fail and replace this much at a time.
SECTOR = 4096
# A pipe keeps this much in memory, and the rest in a temporary file. It holds the 64 MiB that are
# searched for a first header, with some to spare.
_PIPE_MEMORY = 72 * MIB
# Without a temporary file, it may keep this much. That holds the longest stripe of format 1: a last
# one, of twice 544 MiB.
_PIPE_CEILING = 1200 * MIB
# Checksumming file systems report rot as EBADMSG or EILSEQ, some drivers as ENODATA, and
# Windows as EACCES.
_BAD_MEDIA = {
    errno.EIO,
    errno.EBADMSG,
    errno.EILSEQ,
    errno.EACCES,
    getattr(errno, "ENODATA", errno.EIO),
}


def source_for(file: BinaryIO) -> Source:
    """The rest of this file, from where it stands."""
    return FileSource(file) if _can_seek(file) else PipeSource(file)


def read_some(file: BinaryIO, into: memoryview) -> int:
    """Read once, and say how many bytes came: 0 only at the end."""
    count: int | None
    if hasattr(file, "readinto"):
        count = file.readinto(into)
    else:
        data = file.read(len(into))
        count = len(data)
        into[:count] = data
    if count is None:
        raise FileError(errno.EAGAIN, "the input is in non-blocking mode and has nothing to read")
    return count


def _can_seek(file: BinaryIO) -> bool:
    try:
        if stat.S_ISCHR(os.fstat(file.fileno()).st_mode):
            return False  # A tape drive accepts a seek and ignores it.
    except (AttributeError, OSError):
        pass
    return hasattr(file, "seekable") and file.seekable()


class FileSource(Source):
    """A file that can seek, from where it stood when this was made.

    A bad sector reads as zeros, is noted in `unreadable`, and is not tried again. If `strict`, it
    is an error.
    """

    def __init__(self, file: BinaryIO, *, strict: bool = False) -> None:
        self.file = file
        self._strict = strict
        self._lock = Lock()
        self._base = file.tell()
        super().__init__(file.seek(0, io.SEEK_END) - self._base)
        # Forked processes share a file's position, so they must not use it.
        self._uses_pread = type(file) is io.FileIO and hasattr(os, "preadv")

    def read_at(self, position: int, into: memoryview) -> int:
        available = max(0, (self.size or 0) - position)
        with self._lock:  # A decoder reads ahead on another thread.
            return self._read_around_known_bad_sectors(position, into[:available])

    def _read_around_known_bad_sectors(self, position: int, into: memoryview) -> int:
        end = position + len(into)
        if not self.unreadable.touches(position, end):
            return self._read(position, into)
        into[:] = bytes(len(into))
        # A list, since reading may add to `unreadable`.
        untried = list(outside(self.unreadable.spans, position, end))
        for low, high in untried:
            self._read(low, into[low - position : high - position])
        return len(into)

    def _read(self, position: int, into: memoryview) -> int:
        """Read a range, and if that meets a bad sector, narrow it down to that sector."""
        try:
            return self._read_or_raise(position, into)
        except OSError as error:
            if self._strict or error.errno not in _BAD_MEDIA:
                raise
        sector_start = position - position % SECTOR
        sector_end = sector_start + SECTOR
        if position + len(into) > sector_end:
            return self._read_in_steps(position, into)
        into[:] = bytes(len(into))
        self.unreadable.add(sector_start, min(sector_end, self.size or 0))
        return len(into)

    def _read_in_steps(self, position: int, into: memoryview) -> int:
        # A failing disk should meet each bad sector as seldom as possible. Going by MiB and then
        # by sector takes two retries, where halving the range would take a dozen.
        step = MIB if len(into) > MIB else SECTOR
        done = 0
        while done < len(into):
            to_next_step = step - (position + done) % step
            part = into[done : done + to_next_step]
            count = self._read(position + done, part)
            done += count
            if count < len(part):
                break
        return done

    def _read_or_raise(self, position: int, into: memoryview) -> int:
        done = 0
        if into and not self._uses_pread:
            self.file.seek(self._base + position)
        while done < len(into):
            if self._uses_pread:
                count = os.preadv(self.file.fileno(), [into[done:]], self._base + position + done)
            else:
                count = read_some(self.file, into[done:])
            if not count:
                break
            done += count
        return done


class Target:
    """A file that is open for reading from the medium, and how it stood when it was opened."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.file = open_regular(path)
        self.status = status_of(self.file)  # None for a device.
        drop_cache(self.file)
        self.source = FileSource(self.file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.close()


class PipeSource(Spool):
    """A pipe, read only as far as is asked. It keeps whatever has not been released."""

    seekable = False

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(budget=_PIPE_MEMORY, ceiling=_PIPE_CEILING)
        self.size = None
        self._pipe = file
        self._released = 0  # This may lie beyond what has been read.

    def read_at(self, position: int, into: memoryview) -> int:
        while self.size is None and self.length < position + len(into):
            # Always into a whole block's space: a tape drive drops what a short read leaves.
            if count := read_some(self._pipe, self.space()):
                self.advance(count)
                super().release(self._released)
            else:
                self.size = self.length
        return super().read_at(position, into)

    def release(self, position: int) -> None:
        self._released = max(self._released, position)
        super().release(position)
