"""Brings back missing files and folders. It replaces nothing, and follows no link."""

from __future__ import annotations

import os
import posixpath
import stat
from collections.abc import Iterator
from contextlib import suppress

from hamstream.errors import FileError
from hamstream.files.sets.manifest import Entry, Folder
from hamstream.files.sets.pairing import Matching
from hamstream.source import Source
from hamstream.storage import journal
from hamstream.storage.access import set_time, sync_folder
from hamstream.storage.apply import Applied, create
from hamstream.storage.change import Change, Patches


class Restorer:
    def __init__(self, matching: Matching, run: int | None) -> None:
        """`run` is the number for its records, if any are to be kept."""
        self._matching, self._tree, self._run = matching, matching.tree, run
        self._recorded = {matching.home_of(f"{f.name}/")[:-1]: f for f in matching.manifest.folders}
        self._made: list[str] = []

    def obstacle(self, name: str) -> str | None:
        """Why nothing can be put at this name."""
        for above in _folders_of(name):
            with suppress(FileNotFoundError):
                if not stat.S_ISDIR(os.lstat(self._tree.path(above)).st_mode):
                    return f"{self._tree.path(above)} is no longer a folder"
                continue
            return None
        return "something else has its name" if os.path.lexists(self._tree.path(name)) else None

    def file(self, name: str, entry: Entry, content: Source) -> Applied:
        self._make(_folders_of(name))
        path, made = self._tree.path(name), sum(each in self._made for each in _folders_of(name))
        change = Change(0, entry.size, [], Patches(), entry.digest, entry.size)
        applied = create(path, content, change, entry.mode & 0o777, entry.mtime_ns)
        if self._run is not None:
            terms = journal.Terms(
                os.path.realpath(path), self._run, False, 0, 0, min(255, 1 + made)
            )
            with suppress(OSError):  # nothing was discarded, so a record is no more than a courtesy
                journal.keep(terms, change, content).mark("done")
        return applied

    def folder(self, name: str) -> None:
        self._make([*_folders_of(name), name])

    def finish(self) -> None:
        """Give the new folders their modes and times, now that nothing more goes into them."""
        for name in reversed(self._made):
            recorded: Folder | None = self._recorded.get(name)
            if recorded:
                with suppress(OSError):
                    os.chmod(self._tree.path(name), recorded.mode & 0o777)
                set_time(self._tree.path(name), recorded.mtime_ns)
        self._made = []

    def _make(self, names: list[str]) -> None:
        for name in names:
            path = self._tree.path(name)
            try:
                os.mkdir(path, 0o700)
            except FileExistsError:
                if not stat.S_ISDIR(os.lstat(path).st_mode):
                    raise FileError(f"{path} is no longer a folder") from None
            else:
                self._made.append(name)
                sync_folder(os.path.dirname(path) or ".")

    def missing_empty_folders(self) -> Iterator[str]:
        """Those that no file would bring back with it."""
        manifest = self._matching.manifest
        parents = set(map(posixpath.dirname, manifest.names))
        for name, folder in self._recorded.items():
            gone = folder.name not in parents and not os.path.lexists(self._tree.path(name))
            if gone and not self._tree.excludes.match(name, is_folder=True):
                yield name


def _folders_of(name: str) -> list[str]:
    """From the top down."""
    parts = name.split("/")
    return ["/".join(parts[:count]) for count in range(1, len(parts))]
