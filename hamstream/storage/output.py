"""Outputs: streams that are written as they go, and files that appear only when whole."""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import BinaryIO, Self

from hamstream.buffers import MIB, Chunk
from hamstream.errors import FileError
from hamstream.storage.access import drop_cache, file_errors, set_time, sync_folder
from hamstream.storage.reading import FileSource

TEMPORARY_SUFFIX = ".hamtmp"
TIME_NOT_KEPT = "its modification time could not be kept"
MODE_NOT_KEPT = "its permissions could not be kept"
_BINARY = getattr(os, "O_BINARY", 0)


def write_all(file: BinaryIO, chunks: Iterable[Chunk]) -> None:
    for chunk in chunks:
        rest = memoryview(chunk)
        while rest:
            count = file.write(rest)
            if count is None and hasattr(file, "fileno"):
                raise FileError(errno.EAGAIN, "the output is in non-blocking mode and is full")
            rest = rest[count:] if count is not None else rest[:0]


class Output:
    """A stream that is written as it goes: a pipe, a device, or a caller's file object."""

    def __init__(self, file: BinaryIO, name: str | None = None) -> None:
        self.file = file
        self._name = name
        self.notes: list[str] = []  # what `commit` could not do

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def write(self, chunks: Iterable[Chunk]) -> None:
        with file_errors(self._name):
            write_all(self.file, chunks)

    def write_zeros(self, count: int) -> None:
        self.write(bytes(min(MIB, count - done)) for done in range(0, count, MIB))

    def commit(
        self,
        mode: int | None = None,
        mtime_ns: int | None = None,
        like: os.stat_result | None = None,
    ) -> None:
        """Declare the output complete."""
        with file_errors(self._name):
            self.file.flush()

    def close(self) -> None:
        """Discard whatever was not committed, where that is possible."""
        if self._name is not None:
            self.file.close()


class NewFile(Output):
    """A file that is private and has no name, or a hidden one, until it is committed."""

    def __init__(self, path: str, replace: bool) -> None:
        self._path = path
        self._replace = replace
        self._folder = os.path.dirname(path) or "."
        self._spare = os.path.join(self._folder, f".{os.urandom(8).hex()}{TEMPORARY_SUFFIX}")
        self._flushed = 0
        super().__init__(open(self._create(), "r+b", 0), path)  # noqa: SIM115

    def _create(self) -> int:
        # A file without a name leaves nothing behind, even after kill -9.
        self._nameless = hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd")
        if self._nameless:
            with suppress(OSError):
                return os.open(self._folder, os.O_TMPFILE | os.O_RDWR, 0o600)
        self._nameless = False
        flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | _BINARY
        try:
            return os.open(self._spare, flags, 0o600)
        except OSError as error:
            error.filename = self._path
            raise

    def write(self, chunks: Iterable[Chunk]) -> None:
        super().write(chunks)
        position = self.file.tell()
        if position - self._flushed > 8 * MIB and hasattr(os, "posix_fadvise"):
            # This starts the disk on what is written so far, so the last flush has little to do.
            count = position - self._flushed
            os.posix_fadvise(self.file.fileno(), self._flushed, count, os.POSIX_FADV_DONTNEED)
            self._flushed = position

    def write_zeros(self, count: int) -> None:
        with file_errors(self._path):
            self.file.truncate(self.file.seek(count, os.SEEK_CUR))

    def write_at(self, position: int, chunk: Chunk) -> None:
        rest = memoryview(chunk)
        with file_errors(self._path):
            if not hasattr(os, "pwrite"):
                self.file.seek(position)
                return write_all(self.file, [rest])
            while rest:  # forked processes share the file's position, and so must not use it
                count = os.pwrite(self.file.fileno(), rest, position)
                position, rest = position + count, rest[count:]
        return None

    def read_at(self, position: int, into: memoryview) -> int:
        with file_errors(self._path):
            self.file.seek(0)
            return FileSource(self.file, strict=True).read_at(position, into)

    def read_back(self) -> FileSource:
        """What has been written, from the medium."""
        with file_errors(self._path):
            os.fsync(self.file.fileno())
        drop_cache(self.file)
        self.file.seek(0)
        return FileSource(self.file)

    def take_owner(self, like: os.stat_result) -> bool:
        """Copy the owner and group if that is allowed. Says whether the owner is now the same."""
        if hasattr(os, "fchown"):
            for owner in (like.st_uid, -1):
                with suppress(OSError):
                    os.fchown(self.file.fileno(), owner, like.st_gid)
                    break
        return os.fstat(self.file.fileno()).st_uid == like.st_uid

    def copy_attributes(self, path: str) -> None:
        """Take the extended attributes of `path`, which on Linux include its access lists."""
        if hasattr(os, "listxattr"):
            with suppress(OSError):
                for name in os.listxattr(path):
                    with suppress(OSError):
                        os.setxattr(self.file.fileno(), name, os.getxattr(path, name))

    def commit(
        self,
        mode: int | None = None,
        mtime_ns: int | None = None,
        like: os.stat_result | None = None,
        last_look: Callable[[], None] = lambda: None,
    ) -> None:
        """Flush to disk and take the name, unless `last_look` raises. The owner is `like`'s."""
        descriptor = self.file.fileno()
        target = f"/proc/self/fd/{descriptor}" if self._nameless else self._spare
        wanted = usual_mode() if mode is None else mode
        with file_errors(self._path):
            if like:
                self.take_owner(like)
                if os.fstat(descriptor).st_gid != like.st_gid:
                    wanted &= ~0o070 | wanted << 3  # another group gets no more than everyone does
            # Writable until it has its name, since Windows cannot delete a read-only file.
            if not _set_mode(target, wanted | stat.S_IWUSR) and mode is not None:
                self.notes.append(MODE_NOT_KEPT)
            if mtime_ns is not None and not set_time(target, mtime_ns):
                self.notes.append(TIME_NOT_KEPT)
            os.fsync(descriptor)
            last_look()
            self._take_name()
            if not wanted & stat.S_IWUSR:
                _set_mode(self._path, wanted)
            sync_folder(self._folder)

    def _take_name(self) -> None:
        if self._nameless:
            folder = os.open("/proc/self/fd", os.O_RDONLY)
            try:
                os.link(str(self.file.fileno()), self._spare, src_dir_fd=folder)
            finally:
                os.close(folder)
        self.file.close()
        if not self._replace:
            try:
                os.link(self._spare, self._path)
            except OSError:  # it exists, or this file system has no hard links
                refuse_existing(self._path)
            else:
                return os.unlink(self._spare)
        return rename_over(self._spare, self._path)

    def close(self) -> None:
        self.file.close()
        with suppress(OSError):
            os.unlink(self._spare)


def rename_over(source: str, destination: str) -> None:
    """As `os.replace`, even on Windows where the destination is read-only."""
    try:
        os.replace(source, destination)
    except PermissionError:
        mode = os.stat(destination).st_mode if os.path.isfile(destination) else stat.S_IWUSR
        if mode & stat.S_IWUSR or not _set_mode(destination, mode | stat.S_IWUSR):
            raise
        try:
            os.replace(source, destination)
        except OSError:
            _set_mode(destination, mode)
            raise


def _set_mode(path: str, mode: int) -> bool:
    try:
        os.chmod(path, stat.S_IMODE(mode))
    except OSError:  # FAT and some network shares have no permissions
        return False
    return True


def usual_mode() -> int:
    """The permissions that a new file gets.

    `os.umask` reads the mask only by changing it, which other threads' files would feel.
    """
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        for line in status:
            if line.startswith(b"Umask:"):
                return 0o666 & ~int(line.split()[1], 8)
    return _mode_of_a_trial_file()


def _mode_of_a_trial_file() -> int:
    import tempfile

    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            open(os.path.join(folder, "trial"), "wb") as trial,
        ):
            return stat.S_IMODE(os.fstat(trial.fileno()).st_mode)
    except OSError:
        return 0o600  # Too private is the harmless way to be wrong.


def refuse_existing(path: str) -> None:
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, "it exists: choose another name, or use --force", path)


def create(path: str, replace: bool, source: BinaryIO | None = None) -> Output:
    """The output for `path`, refused now if it could not be committed later."""
    with file_errors(path):
        try:
            status = os.stat(path)
        except FileNotFoundError:
            status = None
        if status and source and os.path.samestat(status, os.fstat(source.fileno())):
            raise FileError(errno.EINVAL, "it is the input too: choose another name", path)
        if status and stat.S_ISDIR(status.st_mode):
            raise IsADirectoryError(errno.EISDIR, "it is a folder: name a file in it", path)
        if not (
            replace or (status and (stat.S_ISCHR(status.st_mode) or stat.S_ISFIFO(status.st_mode)))
        ):
            refuse_existing(path)
        if status and not stat.S_ISREG(status.st_mode):
            return Output(open(path, "wb", 0), path)
        return NewFile(os.path.realpath(path) if os.path.islink(path) else path, replace)
