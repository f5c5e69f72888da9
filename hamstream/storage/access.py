"""Opening files, and noticing when something else changes them."""

from __future__ import annotations

import errno
import os
import signal
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from typing import BinaryIO

from hamstream.errors import FileError, adopt

# Within this time a system has put a change on the disk by itself. Linux starts after 30 seconds.
_WRITEBACK_SECONDS = 120.0
# File times come from a coarse clock, which ticks within 10 ms on Linux and 16 ms on Windows.
_CLOCK_TICK_SECONDS = 0.02
_NONBLOCKING_AND_BINARY = getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
_NETWORK_FILE_SYSTEMS = (b"nfs", b"cifs", b"smb")


@contextmanager
def file_errors(path: str | None = None) -> Iterator[None]:
    """Turn the system's errors into ours, naming `path` where they name nothing."""
    try:
        yield
    except OSError as error:
        ours = adopt(FileError, error)
        if path is not None and ours.filename is None and ours.errno:
            ours.filename = path
        raise ours from None


def open_regular(path: str) -> BinaryIO:
    """Open a regular file or a block device. A FIFO is refused, not waited on."""
    file = FileIO(path, opener=open_without_waiting)
    mode = os.fstat(file.fileno()).st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISBLK(mode)):
        file.close()
        raise FileError(errno.EINVAL, "not a regular file", path)
    return file


def open_without_waiting(path: str, flags: int = os.O_RDONLY) -> int:
    """A descriptor, even if the path has become a FIFO that nobody writes to."""
    return os.open(path, flags | _NONBLOCKING_AND_BINARY)


def open_to_write(path: str) -> BinaryIO:
    """Open a file for patching.

    Archives are often read-only. Their owner may lift that for as long as opening takes.
    """
    mode = stat.S_IMODE(os.stat(path).st_mode)
    try:
        return open(path, "r+b", buffering=0)
    except PermissionError as refusal:
        if mode & stat.S_IWUSR:
            raise
        try:
            os.chmod(path, mode | stat.S_IWUSR)
        except OSError:
            raise refusal from None
    try:
        return open(path, "r+b", buffering=0)
    finally:
        os.chmod(path, mode)


def status_of(file: BinaryIO) -> os.stat_result | None:
    """The status of a regular file; None for a pipe, a device or an object in memory."""
    try:
        status = os.fstat(file.fileno())
    except (AttributeError, OSError):
        return None
    return status if stat.S_ISREG(status.st_mode) else None


def changed() -> FileError:
    """The error for a file that something wrote to while it was being read."""
    return FileError("it changed while it was being read: try again when nothing writes to it")


def is_unchanged(before: os.stat_result | None, now: os.stat_result | None) -> bool:
    """Whether a file's status shows no write since `before`. A device has none to show it."""
    if before is None:
        return True
    fields = ("st_ino", "st_size", "st_mtime_ns", "st_ctime_ns")
    return all(getattr(before, name) == getattr(now, name) for name in fields)


def require_unchanged(file: BinaryIO, before: os.stat_result | None) -> None:
    if not is_unchanged(before, status_of(file)):
        raise changed()


def has_writers(file: BinaryIO) -> bool:
    """Whether any program has the file open for writing. Only Linux tells, and only its owner."""
    if sys.platform != "linux":
        return False
    try:
        import fcntl

        # A lease is refused while there are writers. One that is broken sends a signal.
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return _is_local(file)
    except (ImportError, OSError):
        pass
    return False


def _is_local(file: BinaryIO) -> bool:
    """NFS and SMB refuse a lease whenever their server has granted none, writers or not."""
    device = os.fstat(file.fileno()).st_dev
    number = f"{os.major(device)}:{os.minor(device)}".encode()
    with suppress(OSError), open("/proc/self/mountinfo", "rb") as mounts:
        for line in mounts:
            _, _, mounted_device, *_ = line.split()
            if mounted_device == number:
                _, _, file_system = line.partition(b" - ")
                return not file_system.startswith(_NETWORK_FILE_SYSTEMS)
    return True


def drop_cache(file: BinaryIO, start: int = 0, length: int = 0) -> None:
    """Make the next reads come from the medium, where the system allows it. By default, all."""
    if not hasattr(os, "posix_fadvise"):
        return
    descriptor = file.fileno()
    with suppress(OSError):
        # What is not yet on the disk stays in the cache. Flushing every file would be slow.
        if time.time() - os.fstat(descriptor).st_ctime < _WRITEBACK_SECONDS:
            os.fdatasync(descriptor)
    release_cache(descriptor, start, length)


def release_cache(descriptor: int, start: int, length: int) -> None:
    """Say that these bytes are not needed again, so they push no other program's out of memory."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, start, length, os.POSIX_FADV_DONTNEED)


def read_ahead(descriptor: int, start: int, length: int) -> None:
    """Have the disk begin on these bytes, and on none after them, where the system allows it."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
            os.posix_fadvise(descriptor, start, length, os.POSIX_FADV_WILLNEED)


def set_time(path: str, mtime_ns: int) -> bool:
    """Set the modification time, and say whether the file has it. Only its owner may set it."""
    try:
        status = os.stat(path)
        if status.st_mtime_ns != mtime_ns:
            os.utime(path, ns=(status.st_atime_ns, mtime_ns))
    except (OSError, OverflowError):
        return False
    return True


def foreign_owner(folder: str) -> os.stat_result | None:
    """The folder's status if it is another user's, to whom whatever root puts there should go."""
    status = os.stat(folder)
    is_foreign = hasattr(os, "geteuid") and status.st_uid != os.geteuid()
    return status if is_foreign else None


def give_folder_to(path: str, owner: os.stat_result) -> None:
    with suppress(OSError):  # Only root may, and others' files stay their own.
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def wait_for_next_tick(mtime_ns: int) -> None:
    """Wait until a write would give a file a later time than this.

    An edit within the same tick of the clock would keep the time, and be taken for rot.
    """
    age = time.time() - mtime_ns / 1e9
    if 0 <= age < _CLOCK_TICK_SECONDS:
        time.sleep(_CLOCK_TICK_SECONDS - age)


def sync_folder(folder: str) -> None:
    """Put a folder's list of names on the disk, so that a rename outlasts a power cut."""
    with suppress(OSError):  # Not every system can open or flush a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
