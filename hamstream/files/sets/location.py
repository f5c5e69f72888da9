"""Finds the set that covers a path: in the tree itself, or in the folder where it was put."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from xxhash import xxh3_128_hexdigest

from hamstream.errors import FileError, HamstreamError
from hamstream.files.names import SET_FOLDER, has_manifest
from hamstream.files.sets.permissions import write_note
from hamstream.storage.journal import state_folder

# This many of a set's names are enough to tell its tree from the folders above and below it.
_NAMES_TRIED = 64
_MAX_NOTE_SIZE = 65536  # A note holds one path, and Linux allows 4,096 bytes for that.


class Location(NamedTuple):
    """Where a tree is, and where its set is kept."""

    root: str  # The tree, spelled as the user's path spells it.
    folder: str  # Of the set.

    @classmethod
    def inside(cls, root: str) -> Location:
        """The usual location: the set lies within its tree."""
        return cls(root, os.path.normpath(os.path.join(root, SET_FOLDER)))

    @property
    def is_inside(self) -> bool:
        usual = Location.inside(self.root).folder
        return os.path.realpath(self.folder) == os.path.realpath(usual)

    def name_of(self, path: str) -> str:
        """The name that the manifest would have for this path.

        It is empty for the root, and for the set's own folder.
        """
        name = os.path.relpath(os.path.realpath(path), os.path.realpath(self.root))
        parts = name.split(os.sep)
        return "" if parts[0] in (os.curdir, SET_FOLDER) else "/".join(parts)


class SetRun(NamedTuple):
    """The paths of a request that one set covers."""

    location: Location
    paths: list[str]
    copy: str | None = None  # The second copy that --from names for them.
    copy_of_paths: str | None = None  # A root that they were copied to, and are repaired under.


def path_in(root: str, name: str) -> str:
    """The path of the manifest's `name` in the tree at `root`."""
    if not name:
        return root
    native = name.replace("/", os.sep)
    return native if root == os.curdir else os.path.join(root, native)


class SetFinder:
    """Finds the set of a tree.

    A set that lies outside its tree is found through a note in the user's state folder.
    """

    def __init__(self) -> None:
        self._notes = os.path.join(state_folder(), "sets")
        self._has_notes = os.path.isdir(self._notes)

    def at(self, root: str) -> Location | None:
        """The set whose tree is exactly this folder."""
        inside = Location.inside(root)
        if has_manifest(inside.folder) and not os.path.islink(inside.folder):
            return inside
        if not self._has_notes:
            return None
        try:
            with open(self._note_for(root), "rb") as note:
                return Location(root, os.fsdecode(note.read(_MAX_NOTE_SIZE)))
        except OSError:
            return None

    def around(self, path: str) -> Location | None:
        """The nearest set at or above this path."""
        return next(filter(None, map(self.at, _upwards(path))), None)

    def above(self, root: str) -> Location | None:
        """The nearest set around this folder, other than its own."""
        folders = islice(_upwards(root), 1, None)
        return next(filter(None, map(self.at, folders)), None)

    def remember(self, location: Location) -> None:
        with suppress(OSError):  # The set then needs --parity each time.
            folder = os.path.realpath(location.folder)
            write_note(self._note_for(location.root), os.fsencode(folder))

    def missing_set_error(self, location: Location) -> FileError:
        known = self.at(location.root)
        if known and has_manifest(known.folder):
            return FileError(f"there is no set in {location.folder}: its set is in {known.folder}")
        message = f"there is no set in {location.folder}: is its disk mounted?"
        if known and known.folder == os.path.realpath(location.folder):
            message += f" If it is gone for good, delete {self._note_for(location.root)}"
        return FileError(message)

    def _note_for(self, root: str) -> str:
        return os.path.join(self._notes, xxh3_128_hexdigest(os.fsencode(os.path.realpath(root))))


def locate_tree(folder: str, path: str) -> Location:
    """Find the tree of the set in `folder`: `path` or a folder above, whichever has its files."""
    # Every command looks for a set, and most have no need to load the code that reads one.
    from hamstream.files.sets.store import SetStore

    candidates = [Location(root, folder) for root in _upwards(path)]
    for candidate in candidates:
        if candidate.is_inside:
            return candidate
    names: list[str] = []
    with suppress(HamstreamError, OSError):
        files = SetStore(folder).load().files
        step = len(files) // _NAMES_TRIED + 1
        names = [entry.name for entry in files[::step]]

    def files_found(candidate: Location) -> int:
        return sum(os.path.lexists(path_in(candidate.root, name)) for name in names)

    return max(candidates, key=files_found)


def _upwards(path: str) -> Iterator[str]:
    """Yield this path, if it is a folder, and then each folder above it."""
    here = os.path.normpath(path)
    if os.path.isdir(here):
        yield here
    while True:
        above = os.path.normpath(os.path.join(here, os.pardir))
        if os.path.abspath(above) == os.path.abspath(here):
            return
        # A folder that is reached through a link is no part of the tree that has the link.
        if os.path.islink(here):
            above = os.path.dirname(os.path.realpath(here))
        yield above
        here = above
