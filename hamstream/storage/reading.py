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

SECTOR = 4096
_PIPE_MEMORY, _PIPE_CEILING = 72 * MIB, 1200 * MIB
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
    """One read; 0 only at the end."""
    count: int | None
    if hasattr(file, "readinto"):
        count = file.readinto(into)
    else:
        data = file.read(len(into))
        into[: len(data)], count = data, len(data)
    if count is None:
        raise FileError(errno.EAGAIN, "the input is in non-blocking mode and has nothing to read")
    return count


def _can_seek(file: BinaryIO) -> bool:
    try:
        if stat.S_ISCHR(os.fstat(file.fileno()).st_mode):
            return False  # a tape drive accepts a seek and ignores it
    except (AttributeError, OSError):
        pass
    return hasattr(file, "seekable") and file.seekable()


class FileSource(Source):
    """A bad sector reads as zeros, and is not tried again. If `strict`, it is an error."""

    def __init__(self, file: BinaryIO, strict: bool = False) -> None:
        self.file, self._strict, self._lock = file, strict, Lock()
        self._base = file.tell()
        super().__init__(file.seek(0, io.SEEK_END) - self._base)
        # Forked processes share a file's position, so they must not use it.
        self._positioned = type(file) is io.FileIO and hasattr(os, "preadv")

    def read_at(self, position: int, into: memoryview) -> int:
        with self._lock:  # a decoder reads ahead on another thread
            return self._read_around(position, into[: max(0, (self.size or 0) - position)])

    def _read_around(self, position: int, into: memoryview) -> int:
        end = position + len(into)
        if not self.unreadable.touches(position, end):
            return self._read(position, into)
        into[:] = bytes(len(into))
        for low, high in list(outside(self.unreadable.spans, position, end)):
            self._read(low, into[low - position : high - position])
        return len(into)

    def _read(self, position: int, into: memoryview) -> int:
        try:
            return self._read_whole(position, into)
        except OSError as error:
            if self._strict or error.errno not in _BAD_MEDIA:
                raise
        if len(into) <= SECTOR - position % SECTOR:
            into[:] = bytes(len(into))
            start = position - position % SECTOR
            self.unreadable.add(start, min(start + SECTOR, self.size or 0))
            return len(into)
        # A failing disk should meet each bad sector as seldom as possible: two retries.
        step, done = MIB if len(into) > MIB else SECTOR, 0
        while done < len(into):
            part = into[done : done + step - (position + done) % step]
            count = self._read(position + done, part)
            done += count
            if count < len(part):
                break
        return done

    def _read_whole(self, position: int, into: memoryview) -> int:
        done = 0
        if into and not self._positioned:
            self.file.seek(self._base + position)
        while done < len(into):
            if self._positioned:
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
        self.path, self.file = path, open_regular(path)
        self.status = status_of(self.file)  # None for a device
        drop_cache(self.file)
        self.source = FileSource(self.file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.close()


class PipeSource(Spool):
    """Reads only as far as it is asked to, and keeps what has not been released."""

    seekable = False

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(_PIPE_MEMORY, _PIPE_CEILING)
        self.size, self._pipe, self._released = None, file, 0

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
