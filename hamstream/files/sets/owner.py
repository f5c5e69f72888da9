"""Keeps a set that lies outside its tree from being used on another tree.

A tree may move, or be copied, so a new path proves nothing. A sample of the set's files decides.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress

from hamstream.buffers import MIB
from hamstream.errors import FileError
from hamstream.files.container.encoding import time_of
from hamstream.files.names import SET_FOLDER
from hamstream.files.policy.times import is_same_time
from hamstream.files.sets.digests import digest_of_range
from hamstream.files.sets.extents import digest_at
from hamstream.files.sets.location import Location, SetFinder, path_in
from hamstream.files.sets.manifest import Entry, Manifest

# This many files are enough to tell two trees apart, and take a second or so to read.
_SAMPLE_SIZE = 64
# In version 1 only a whole file can be checked. A larger one goes by its size and time.
_MAX_TO_READ = 32 * MIB
# A tree that has moved may have been edited too. This much of the sample lets it update the set.
_MIN_SHARE_TO_UPDATE = 1 / 2


def require_own_tree(manifest: Manifest, location: Location, *, is_updating: bool) -> str | None:
    """Raise FileError unless the set at `location` belongs to the tree there, or to a copy.

    Returns the tree that the set belongs to, if this is a copy of that and both exist. An update
    gives up what the set held, and so needs more proof than a check does.
    """
    if location.is_inside or not manifest.files:
        return None
    owner = _recorded_tree(manifest, location)
    if owner and os.path.isdir(owner) and os.path.samefile(owner, location.root):
        return None
    if not owner and _is_noted(location):
        return None

    sample = _sample_of(manifest)
    owner_is_there = bool(owner) and _has_any_of(owner, sample)
    # While the other tree stands, it needs all that the set holds.
    is_strict = is_updating and owner_is_there
    found = sum(_is_in(location.root, entry, manifest, by_content=is_strict) for entry in sample)
    if is_strict:
        is_own = found == len(sample)
    elif is_updating:
        is_own = found >= len(sample) * _MIN_SHARE_TO_UPDATE
    else:
        is_own = found > 0 or not owner_is_there
    if not is_own:
        raise FileError(
            f"the set in {location.folder} belongs to {owner or 'another tree'}, so nothing was "
            "changed: give each tree a --parity folder of its own"
        )
    return owner if owner_is_there else None


def _recorded_tree(manifest: Manifest, location: Location) -> str:
    """The path of the set's own tree. It is empty if that is not known, as in version 1."""
    above, name = os.path.split(os.path.realpath(location.folder))
    if manifest.root:
        return manifest.root
    return above if name == SET_FOLDER else ""


def _is_noted(location: Location) -> bool:
    """Whether the user's state folder says that this tree's set is the one at `location`."""
    known = SetFinder().at(location.root)
    return known is not None and known.folder == os.path.realpath(location.folder)


def _sample_of(manifest: Manifest) -> Sequence[Entry]:
    # Every empty file is like every other.
    files = [entry for entry in manifest.files if entry.size] or manifest.files
    step = len(files) // _SAMPLE_SIZE + 1
    return files[::step]


def _has_any_of(root: str, entries: Sequence[Entry]) -> bool:
    return any(os.path.lexists(path_in(root, entry.name)) for entry in entries)


def _is_in(root: str, entry: Entry, manifest: Manifest, *, by_content: bool) -> bool:
    """Whether the tree at `root` has this file, going by its size and its time or first extent.

    With `by_content`, the time is enough only for a file that is too large to read.
    """
    path = path_in(root, entry.name)
    length = min(entry.size, manifest.extents.size)
    can_read = length <= _MAX_TO_READ
    with suppress(OSError):
        status = os.lstat(path)
        if status.st_size != entry.size:
            return False
        must_read = by_content and can_read
        if is_same_time(time_of(status), entry.mtime_ns) and not must_read:
            return True
        return can_read and digest_of_range(path, 0, length) == digest_at(entry.digest, 0)
    return False
