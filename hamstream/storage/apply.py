"""Makes a change to a user's file. No other code writes to one.

Where no byte moves, the file is patched in place: each write makes wrong bytes right, so a crash
leaves it no worse. Where bytes move, one write would destroy what another needs, so a new file is
built and renamed over the old. Either way the result is read back from the medium, and the work
stops at the first sign that something else is writing to the file.
"""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from xxhash import xxh3_64_intdigest

from hamstream.errors import FileError
from hamstream.ranges import Ranges, Span
from hamstream.source import Source
from hamstream.storage.access import (
    drop_cache,
    foreign_owner,
    has_writers,
    is_unchanged,
    open_to_write,
    set_time,
    status_of,
)
from hamstream.storage.change import Change, Patch, windows
from hamstream.storage.output import TIME_NOT_KEPT, NewFile, write_all
from hamstream.storage.reading import SECTOR, FileSource, Target

_NO_ROOM = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EBUSY}


class Applied(NamedTuple):
    written: int
    notes: list[str]


class CannotReplaceError(FileError):
    """No new file can take this one's place. It is untouched."""


def apply(
    target: Target, change: Change, mtime_ns: int, before_write: Callable[[], None]
) -> Applied:
    """`before_write` is called once all is ready, before the file is first touched."""
    _require_untouched(target)
    write = _patch if change.in_place else _replace
    return write(target, change, mtime_ns, before_write)


def create(path: str, content: Source, change: Change, mode: int, mtime_ns: int) -> Applied:
    """Bring back a file that is missing. `change` says what it must come to."""
    with NewFile(path, replace=False) as output:
        if owner := foreign_owner(os.path.dirname(path) or "."):
            output.take_owner(owner)
        output.write(data for _, data in windows(content, 0, change.new_size))
        if not change.is_result(output.read_back()):
            raise _not_kept()
        output.commit(mode, mtime_ns)
    return Applied(change.new_size, output.notes)


def remove(target: Target, folders: int) -> Applied:
    """Take away a file that `create` made, and up to so many folders that are then empty."""
    target.file.close()
    _require_untouched(target)
    if os.name == "nt":
        os.chmod(target.path, stat.S_IWUSR)
    os.unlink(path := target.path)
    with suppress(OSError):
        for _ in range(folders):
            os.rmdir(path := os.path.dirname(os.path.abspath(path)))
    return Applied(0, ["it is missing again"])


def _interference(outcome: str) -> FileError:
    return FileError(f"something else is writing to it, so {outcome}: try again when that is over")


def _require_untouched(target: Target) -> None:
    if target.status and not is_unchanged(target.status, os.stat(target.path)):
        raise _interference("it was left alone")


def _not_kept() -> FileError:
    return FileError("it does not read back as it was written: copy it off this medium")


def _patch(
    target: Target, change: Change, mtime_ns: int, before_write: Callable[[], None]
) -> Applied:
    with open_to_write(target.path) as file:
        last = status_of(file)  # opening a read-only file has changed its ctime
        if target.status and last and _content_marks(target.status) != _content_marks(last):
            raise _interference("it was left alone")
        before_write()
        written = 0
        for patch in change.patches.entries:
            _require_as_left(file, last)
            for position, data in _writes(target, change, patch):
                _require_as_left(file, last)
                file.seek(position)
                write_all(file, [data])
                written, last = written + len(data), status_of(file)
        _require_as_left(file, last)
        if last and last.st_size != change.new_size:
            file.truncate(change.new_size)
            last = status_of(file)
        os.fsync(file.fileno())
        drop_cache(file)
        file.seek(0)
        result = FileSource(file)
        right = change.is_result(result)
        _require_as_left(file, last)
        # A change outside the patches is another program's, and must not get the old time.
        if not right and all(_holds(result, patch) for patch in change.patches.entries):
            raise _interference("the repair was stopped")
    timed = target.status is None or set_time(target.path, mtime_ns)
    if not right:
        raise _not_kept()
    return Applied(written, [] if timed else [TIME_NOT_KEPT])


def _content_marks(status: os.stat_result) -> tuple[int, ...]:
    lifted = not status.st_mode & stat.S_IWUSR
    return status.st_ino, status.st_size, status.st_mtime_ns, 0 if lifted else status.st_ctime_ns


def _require_as_left(file: BinaryIO, last: os.stat_result | None) -> None:
    # Not the ctime, which network file systems move as they flush our own writes.
    now = status_of(file)
    if last and now and (last.st_size, last.st_mtime_ns) != (now.st_size, now.st_mtime_ns):
        raise _interference("the repair was stopped")


def _holds(source: FileSource, patch: Patch) -> bool:
    return xxh3_64_intdigest(source.peek(patch.offset, patch.length)) == patch.check


def _writes(target: Target, change: Change, patch: Patch) -> Iterator[tuple[int, memoryview]]:
    """Runs of whole sectors: a disk replaces a bad sector only if it is given all of it."""
    start = patch.offset - patch.offset % SECTOR
    end = patch.offset + patch.length
    found = bytearray(min(change.new_size, end + -end % SECTOR) - start)
    target.source.fill(start, memoryview(found))
    right = memoryview(bytearray(found))
    change.patches.apply(start, right)
    if xxh3_64_intdigest(right[patch.offset - start : end - start]) != patch.check:
        raise FileError(
            "it changed, or read differently the second time, so the repair was stopped: if "
            "nothing else writes to it, copy it off this medium"
        )
    runs: list[Span] = []
    unreadable: Ranges = target.source.unreadable
    for low in range(0, len(found), SECTOR):
        high = min(len(found), low + SECTOR)
        if found[low:high] != right[low:high] or unreadable.touches(start + low, start + high):
            runs.append((runs.pop()[0] if runs and runs[-1][1] == low else low, high))
    return ((start + low, right[low:high]) for low, high in runs)


def _replace(
    target: Target, change: Change, mtime_ns: int, before_write: Callable[[], None]
) -> Applied:
    def last_look() -> None:
        before_write()
        if has_writers(target.file):  # they would go on writing to a file without a name
            raise _interference("it was left alone")
        target.file.close()  # Windows renames nothing over an open file
        _require_untouched(target)

    status = target.status
    path = os.path.realpath(target.path)
    if status is None:
        raise CannotReplaceError("it is a device")
    try:
        with NewFile(path, replace=True) as output:
            if not output.take_owner(status) or os.path.ismount(path):
                raise CannotReplaceError("a new file would have another owner")
            output.write(
                data for _, data in windows(change.applied_to(target.source), 0, change.new_size)
            )
            right = change.is_result(output.read_back())
            _require_untouched(target)
            if not right:
                raise _not_kept()
            output.copy_attributes(path)
            output.commit(stat.S_IMODE(status.st_mode), mtime_ns, status, last_look)
    except OSError as error:
        if error.errno in _NO_ROOM and not target.file.closed:
            raise CannotReplaceError(error.strerror) from None
        raise
    if status.st_nlink > 1:
        output.notes.append("it is now a new file, and its other hard links are as they were")
    return Applied(change.new_size, output.notes)
