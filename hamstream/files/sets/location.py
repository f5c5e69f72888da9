"""Finds the set that covers a path: in the tree itself, or in the folder where it was put."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from xxhash import xxh3_128_hexdigest

from hamstream.errors import FileError, HamstreamError
from hamstream.files.names import MANIFESTS, SET_FOLDER
from hamstream.files.sets.store import Store
from hamstream.storage.journal import state_folder
from hamstream.storage.output import NewFile

_SAMPLES = 64


class Location(NamedTuple):
    root: str  # the tree, spelled as the user's path spells it
    folder: str  # of the set


def has_manifest(folder: str) -> bool:
    return any(os.path.lexists(os.path.join(folder, name)) for name in MANIFESTS)


class Finder:
    """Remembers where sets were put outside their trees, in the user's state folder."""

    def __init__(self) -> None:
        self._notes = os.path.join(state_folder(), "sets")
        self._any_outside = os.path.isdir(self._notes)

    def at(self, root: str) -> Location | None:
        """The set whose tree is just this folder."""
        inside = os.path.normpath(os.path.join(root, SET_FOLDER))
        if has_manifest(inside) and not os.path.islink(inside):
            return Location(root, inside)
        if not self._any_outside:
            return None
        try:
            with open(self._note(root), "rb") as note:
                return Location(root, os.fsdecode(note.read(65536)))
        except OSError:
            return None

    def around(self, path: str) -> Location | None:
        return next(filter(None, map(self.at, _upwards(path))), None)

    def remember(self, location: Location) -> None:
        with suppress(OSError):  # then it needs --parity each time
            for folder in os.path.dirname(self._notes), self._notes:
                os.makedirs(folder, 0o700, exist_ok=True)
            with NewFile(self._note(location.root), replace=True) as note:
                note.write([os.fsencode(os.path.realpath(location.folder))])
                note.commit(0o600)

    def absent(self, location: Location) -> FileError:
        note = self._note(location.root)
        forget = f"; if it is gone for good, delete {note}" if os.path.exists(note) else ""
        return FileError(f"there is no set in {location.folder}: is its disk mounted?{forget}")

    def _note(self, root: str) -> str:
        return os.path.join(self._notes, xxh3_128_hexdigest(os.fsencode(os.path.realpath(root))))


def tree_of(folder: str, path: str) -> Location:
    """The tree of the set in `folder`: of `path` and those above it, the one that has its files."""
    names: list[str] = []
    with suppress(HamstreamError, OSError):
        files = Store(folder).load().files
        names = [each.name for each in files[:: len(files) // _SAMPLES + 1]]

    def likeness(root: str) -> int:
        return sum(os.path.lexists(os.path.join(root, name)) for name in names)

    return Location(max(_upwards(path), key=likeness), folder)


def _upwards(path: str) -> Iterator[str]:
    """The folder at this path, if it is one, and each above it."""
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
        yield (here := above)


def name_within(root: str, path: str) -> str:
    """As the manifest would have it; empty for the root itself."""
    name = os.path.relpath(os.path.realpath(path), os.path.realpath(root))
    return "" if name == "." else name.replace(os.sep, "/")
