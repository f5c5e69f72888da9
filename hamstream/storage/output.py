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
_PRIVATE_MODE = 0o600
_MODE_BEFORE_UMASK = 0o666
# The disk is started on a new file in steps of this size: long enough to be written at full speed,
# and short enough that little is left for the last flush.
_WRITEBACK_STEP = 8 * MIB


def write_all(file: BinaryIO, chunks: Iterable[Chunk]) -> None:
    """Write every byte, however few each call to the file takes."""
    for chunk in chunks:
        rest = memoryview(chunk)
        while rest:
            count = file.write(rest)
            if count is not None:
                rest = rest[count:]
            elif hasattr(file, "fileno"):
                raise FileError(errno.EAGAIN, "the output is in non-blocking mode and is full")
            else:
                break  # A caller's own object may return nothing, having taken it all.


class Output:
    """A stream that is written as it goes: a pipe, a device, or a caller's file object."""

    def __init__(self, file: BinaryIO, name: str | None = None) -> None:
        self.file = file
        self._name = name
        self.notes: list[str] = []  # What `commit` could not do.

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

    def __init__(self, path: str, *, replace: bool) -> None:
        self._path = path
        self._replace = replace
        self._folder = os.path.dirname(path) or "."
        self._hidden_path = os.path.join(self._folder, f".{os.urandom(8).hex()}{TEMPORARY_SUFFIX}")
        self._flushed = 0
        super().__init__(open(self._create(), "r+b", buffering=0), path)  # noqa: SIM115

    def _create(self) -> int:
        # A file without a name leaves nothing behind, even after kill -9.
        self._nameless = hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd")
        if self._nameless:
            with suppress(OSError):
                return os.open(self._folder, os.O_TMPFILE | os.O_RDWR, _PRIVATE_MODE)
        self._nameless = False
        flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | _BINARY
        try:
            return os.open(self._hidden_path, flags, _PRIVATE_MODE)
        except OSError as error:
            error.filename = self._path
            raise

    def write(self, chunks: Iterable[Chunk]) -> None:
        super().write(chunks)
        position = self.file.tell()
        waiting = position - self._flushed
        if waiting > _WRITEBACK_STEP and hasattr(os, "posix_fadvise"):
            # This starts the disk on what is written so far, so the last flush has little to do.
            os.posix_fadvise(self.file.fileno(), self._flushed, waiting, os.POSIX_FADV_DONTNEED)
            self._flushed = position

    def write_zeros(self, count: int) -> None:
        with file_errors(self._path):
            end = self.file.seek(count, os.SEEK_CUR)
            self.file.truncate(end)

    def write_at(self, position: int, chunk: Chunk) -> None:
        rest = memoryview(chunk)
        with file_errors(self._path):
            if not hasattr(os, "pwrite"):
                self.file.seek(position)
                write_all(self.file, [rest])
                return
            # Forked processes share the file's position, and so must not use it.
            while rest:
                count = os.pwrite(self.file.fileno(), rest, position)
                position += count
                rest = rest[count:]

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
            # Only root may give a file away. With -1 for the owner, just the group is set.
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
        target = f"/proc/self/fd/{descriptor}" if self._nameless else self._hidden_path
        wanted = usual_mode() if mode is None else mode
        with file_errors(self._path):
            if like:
                self.take_owner(like)
                if os.fstat(descriptor).st_gid != like.st_gid:
                    wanted = _without_group_privileges(wanted)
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
        """Give the file its hidden name if it has none, and then move it to its own."""
        if self._nameless:
            folder = os.open("/proc/self/fd", os.O_RDONLY)
            try:
                os.link(str(self.file.fileno()), self._hidden_path, src_dir_fd=folder)
            finally:
                os.close(folder)
        self.file.close()
        if not self._replace:
            # Unlike a rename, a link fails if the name was taken meanwhile.
            try:
                os.link(self._hidden_path, self._path)
            except OSError:  # It exists, or this file system has no hard links.
                refuse_existing(self._path)
            else:
                os.unlink(self._hidden_path)
                return
        rename_over(self._hidden_path, self._path)

    def close(self) -> None:
        self.file.close()
        with suppress(OSError):
            os.unlink(self._hidden_path)


def _without_group_privileges(mode: int) -> int:
    """This mode for a file in another group, which should get no more than everyone does."""
    everyones_as_groups = (mode & stat.S_IRWXO) << 3
    privileges = stat.S_IRWXG & ~everyones_as_groups
    return mode & ~privileges


def rename_over(source: str, destination: str) -> None:
    """As `os.replace`, even on Windows where the destination is read-only."""
    try:
        os.replace(source, destination)
    except PermissionError:
        if not os.path.isfile(destination):
            raise
        mode = os.stat(destination).st_mode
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
    except OSError:  # FAT and some network shares have no permissions.
        return False
    return True


def usual_mode() -> int:
    """The permissions that a new file gets.

    `os.umask` reads the mask only by changing it, which other threads' files would feel.
    """
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        for line in status:
            if line.startswith(b"Umask:"):
                _, umask = line.split()
                return _MODE_BEFORE_UMASK & ~int(umask, 8)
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
        return _PRIVATE_MODE  # Too private is the harmless way to be wrong.


def refuse_existing(path: str) -> None:
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, "it exists: choose another name, or use --force", path)


def create(
    path: str,
    *,
    replace: bool,
    source: BinaryIO | None = None,
) -> Output:
    """The output for `path`, refused now if it could not be committed later.

    `source` is the input, which the output must never replace.
    """
    with file_errors(path):
        try:
            status = os.stat(path)
        except FileNotFoundError:
            status = None
        if status and source and os.path.samestat(status, os.fstat(source.fileno())):
            raise FileError(errno.EINVAL, "it is the input too: choose another name", path)
        if status and stat.S_ISDIR(status.st_mode):
            raise IsADirectoryError(errno.EISDIR, "it is a folder: name a file in it", path)
        # Writing to a terminal, a tape or a FIFO replaces nothing.
        is_stream = status and (stat.S_ISCHR(status.st_mode) or stat.S_ISFIFO(status.st_mode))
        if not replace and not is_stream:
            refuse_existing(path)
        if status and not stat.S_ISREG(status.st_mode):
            return Output(open(path, "wb", buffering=0), path)
        real_path = os.path.realpath(path) if os.path.islink(path) else path
        return NewFile(real_path, replace=replace)
