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
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from xxhash import xxh3_64_intdigest

from hamstream.buffers import ceiling
from hamstream.errors import FileError
from hamstream.ranges import Ranges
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

# With these a folder refuses a new file, though the old one may still be patched in place.
_NEW_FILE_REFUSED = {
    errno.EACCES,
    errno.EPERM,
    errno.EROFS,
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EBUSY,
}


class Applied(NamedTuple):
    """How many bytes a change wrote, and what the user should be told about it."""

    written: int
    notes: list[str]


class CannotReplaceError(FileError):
    """No new file can take this one's place. It is untouched."""


def apply(
    target: Target, change: Change, mtime_ns: int, before_write: Callable[[], None]
) -> Applied:
    """Make the change, and give the file this modification time.

    `before_write` is called once all is ready, before the file is first touched.
    """
    _require_untouched(target)
    if change.in_place:
        return _patch_in_place(target, change, mtime_ns, before_write)
    return _replace(target, change, mtime_ns, before_write)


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
    path = target.path
    os.unlink(path)
    with suppress(OSError):
        for _ in range(folders):
            path = os.path.dirname(os.path.abspath(path))
            os.rmdir(path)
    return Applied(written=0, notes=["it is missing again"])


def _interference(outcome: str) -> FileError:
    return FileError(f"something else is writing to it, so {outcome}: try again when that is over")


def _require_untouched(target: Target) -> None:
    if target.status and not is_unchanged(target.status, os.stat(target.path)):
        raise _interference("it was left alone")


def _not_kept() -> FileError:
    return FileError("it does not read back as it was written: copy it off this medium")


def _patch_in_place(
    target: Target, change: Change, mtime_ns: int, before_write: Callable[[], None]
) -> Applied:
    with open_to_write(target.path) as file:
        # `as_left` is the status after our own latest step. Any other is another program's doing.
        as_left = status_of(file)
        if target.status and as_left and _content_marks(target.status) != _content_marks(as_left):
            raise _interference("it was left alone")
        before_write()

        written = 0
        for patch in change.patches.entries:
            _require_as_left(file, as_left)
            for position, data in _sectors_to_write(target, change, patch):
                _require_as_left(file, as_left)
                file.seek(position)
                write_all(file, [data])
                written += len(data)
                as_left = status_of(file)
        _require_as_left(file, as_left)
        if as_left and as_left.st_size != change.new_size:
            file.truncate(change.new_size)
            as_left = status_of(file)

        is_right = _reads_back_right(file, change, as_left)
    has_its_time = target.status is None or set_time(target.path, mtime_ns)
    if not is_right:
        raise _not_kept()
    return Applied(written, notes=[] if has_its_time else [TIME_NOT_KEPT])


def _reads_back_right(file: BinaryIO, change: Change, as_left: os.stat_result | None) -> bool:
    """Whether the medium kept the patches. Raises if another program has written to the file."""
    os.fsync(file.fileno())
    drop_cache(file)
    file.seek(0)
    result = FileSource(file)
    is_right = change.is_result(result)
    _require_as_left(file, as_left)
    # A change outside the patches is another program's, and must not get the old time.
    if not is_right and all(_holds(result, patch) for patch in change.patches.entries):
        raise _interference("the repair was stopped")
    return is_right


def _content_marks(status: os.stat_result) -> tuple[int, ...]:
    """The parts of a status that a write changes, and `open_to_write` does not."""
    # Opening a read-only file changes its permissions for a moment, and so its ctime.
    is_read_only = not status.st_mode & stat.S_IWUSR
    ctime_ns = 0 if is_read_only else status.st_ctime_ns
    return status.st_ino, status.st_size, status.st_mtime_ns, ctime_ns


def _require_as_left(file: BinaryIO, as_left: os.stat_result | None) -> None:
    now = status_of(file)
    if not (as_left and now):
        return
    # Not the ctime, which network file systems move as they flush our own writes.
    if as_left.st_size != now.st_size or as_left.st_mtime_ns != now.st_mtime_ns:
        raise _interference("the repair was stopped")


def _holds(source: FileSource, patch: Patch) -> bool:
    """Whether the bytes under this patch are as they should become."""
    return xxh3_64_intdigest(source.peek(patch.offset, patch.length)) == patch.right_hash


def _sectors_to_write(target: Target, change: Change, patch: Patch) -> list[tuple[int, memoryview]]:
    """The position and the right bytes of each run of sectors that a patch must rewrite.

    They are whole sectors, since a disk replaces a bad sector only if it is given all of it.
    """
    start = patch.offset - patch.offset % SECTOR
    end = min(change.new_size, ceiling(patch.end, SECTOR) * SECTOR)
    found = bytearray(end - start)
    target.source.fill(start, memoryview(found))
    right = memoryview(bytearray(found))
    change.patches.apply(start, right)
    if xxh3_64_intdigest(right[patch.offset - start : patch.end - start]) != patch.right_hash:
        raise FileError(
            "it changed, or read differently the second time, so the repair was stopped: if "
            "nothing else writes to it, copy it off this medium"
        )

    unreadable = target.source.unreadable
    runs = Ranges()
    for low in range(0, len(found), SECTOR):
        high = min(len(found), low + SECTOR)
        if found[low:high] != right[low:high] or unreadable.touches(start + low, start + high):
            runs.add(low, high)
    return [(start + low, right[low:high]) for low, high in runs.spans]


def _replace(
    target: Target, change: Change, mtime_ns: int, before_write: Callable[[], None]
) -> Applied:
    """Build the new content in a new file, and rename that over the old."""

    def last_look() -> None:
        before_write()
        if has_writers(target.file):  # They would go on writing to a file without a name.
            raise _interference("it was left alone")
        target.file.close()  # Windows renames nothing over an open file.
        _require_untouched(target)

    status = target.status
    path = os.path.realpath(target.path)
    if status is None:
        raise CannotReplaceError("it is a device")
    try:
        with NewFile(path, replace=True) as output:
            if not output.take_owner(status) or os.path.ismount(path):
                raise CannotReplaceError("a new file would have another owner")
            content = change.applied_to(target.source)
            output.write(data for _, data in windows(content, 0, change.new_size))
            is_right = change.is_result(output.read_back())
            _require_untouched(target)
            if not is_right:
                raise _not_kept()
            output.copy_attributes(path)
            output.commit(stat.S_IMODE(status.st_mode), mtime_ns, like=status, last_look=last_look)
    except OSError as error:
        if error.errno in _NEW_FILE_REFUSED and not target.file.closed:
            raise CannotReplaceError(error.strerror) from None
        raise
    if status.st_nlink > 1:
        output.notes.append("it is now a new file, and its other hard links are as they were")
    return Applied(change.new_size, output.notes)
