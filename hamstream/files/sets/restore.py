"""Brings back missing files and folders. It replaces nothing, and follows no link."""

from __future__ import annotations

import os
import posixpath
import stat
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from functools import cached_property

from hamstream.errors import FileError
from hamstream.files.sets.manifest import Entry, FolderEntry
from hamstream.files.sets.permissions import PRIVATE_FOLDER
from hamstream.files.sets.survey import Survey
from hamstream.files.sets.tree import folders_above
from hamstream.modes import PERMISSION_BITS
from hamstream.source import Source
from hamstream.storage import journal
from hamstream.storage.access import foreign_owner, give_folder_to, set_time, sync_folder
from hamstream.storage.apply import Applied, create
from hamstream.storage.change import Change, Patches

# A record counts the file and the folders that were made for it in one byte.
_MAX_CREATED = 255


class Restorer:
    """Creates the missing files and folders of one tree. Call `finish` after the last."""

    def __init__(self, survey: Survey, run: int | None, *, unmounted: Container[str]) -> None:
        """`run` numbers the records that let it be undone. With None, none are kept.

        Nothing is put into the folders in `unmounted`, where their disks would hide it again.
        """
        self._unmounted = unmounted
        self._survey = survey
        self._path_of = survey.tree.path_of
        self._run = run
        self._made: dict[str, None] = {}  # The folders, from the top down.

    def obstacle(self, name: str) -> str | None:
        """Why nothing can be put at this name and what to do about it, or None if it is free."""
        for folder in filter(self._unmounted.__contains__, folders_above(name)):
            return f"{self._path_of(folder)} is not mounted: mount it, or use --force"
        for folder in map(self._path_of, folders_above(name)):
            if not os.path.lexists(folder):
                return None
            if not _is_folder(folder):
                return f"{folder} is no longer a folder: move that aside"
        if os.path.lexists(self._path_of(name)):
            return "something else has its name: move that aside"
        return None

    def restore_file(self, name: str, entry: Entry, content: Source, digest: bytes) -> Applied:
        """Create a missing file. `digest` is that of all of its content, as one extent."""
        self._make_folders(folders_above(name))
        path = self._path_of(name)
        change = Change(
            old_size=0,
            new_size=entry.size,
            moves=[],
            patches=Patches(),
            digest=digest,
            digested=entry.size,
        )
        applied = create(path, content, change, entry.mode & PERMISSION_BITS, entry.mtime_ns)
        if self._run is not None:
            folders_made = sum(folder in self._made for folder in folders_above(name))
            terms = journal.Terms(
                os.path.realpath(path),
                self._run,
                discards=False,
                old_mtime_ns=0,
                new_mtime_ns=0,
                created=min(_MAX_CREATED, 1 + folders_made),
            )
            with suppress(OSError):  # Nothing was discarded, so the record is not essential.
                journal.keep(terms, change, content).mark("done")
        return applied

    def restore_folder(self, name: str) -> None:
        self._make_folders([*folders_above(name), name])

    def finish(self) -> None:
        """Give the new folders their modes and times, now that nothing more goes into them."""
        for name in reversed(self._made):
            if recorded := self._recorded_folders.get(name):
                with suppress(OSError):
                    os.chmod(self._path_of(name), recorded.mode & PERMISSION_BITS)
                set_time(self._path_of(name), recorded.mtime_ns)
        self._made.clear()

    def missing_empty_folders(self) -> Iterator[str]:
        """The missing folders that no file would bring back with it."""
        tree = self._survey.tree
        parents = set(map(posixpath.dirname, self._survey.manifest.names))
        for name, folder in self._recorded_folders.items():
            if folder.name in parents or os.path.lexists(self._path_of(name)):
                continue
            if not tree.excludes.match(name, is_folder=True):
                yield name

    @cached_property
    def _recorded_folders(self) -> dict[str, FolderEntry]:
        """The manifest's folders, by the names that they should have now."""
        current_name_of = self._survey.pairing.current_name_of_folder
        return {current_name_of(folder.name): folder for folder in self._survey.manifest.folders}

    def _make_folders(self, names: Iterable[str]) -> None:
        for name in names:
            path = self._path_of(name)
            try:
                os.mkdir(path, PRIVATE_FOLDER)  # `finish` gives it its own mode.
            except FileExistsError:
                if not _is_folder(path):
                    raise FileError(f"{path} is no longer a folder") from None
                continue
            self._made[name] = None
            parent = os.path.dirname(path) or "."
            if owner := foreign_owner(parent):
                give_folder_to(path, owner)
            sync_folder(parent)


def _is_folder(path: str) -> bool:
    return stat.S_ISDIR(os.lstat(path).st_mode)
