"""What is in a tree now, by its names and times alone."""

from __future__ import annotations

import os
import stat
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from hamstream.files.policy.excludes import Excludes
from hamstream.files.report import Report, failure
from hamstream.files.sets.location import Location
from hamstream.files.sets.stream import path_in
from hamstream.files.walk import Folder, Skipped, walk


class Found(NamedTuple):
    size: int
    mtime_ns: int
    mode: int

    @classmethod
    def of(cls, status: os.stat_result) -> Found:
        mtime_ns = max(-(2**63), min(2**63 - 1, status.st_mtime_ns))
        return cls(status.st_size, mtime_ns, status.st_mode & 0o777)


def normal(name: str) -> str:
    """Copies between systems compose and decompose accented letters."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)


class Scope:
    """The part of the tree that a run is about."""

    def __init__(self, names: Sequence[str], excludes: Sequence[str]) -> None:
        self.names, self._excludes = names, Excludes(excludes)
        self._tops = {normal(name) for name in names}
        self.is_whole = "" in self._tops and not excludes
        self._hidden: set[str] = set()

    def hide(self, name: str) -> None:
        """Leave out a folder that cannot be read: its files are not known to be gone."""
        self._hidden.add(normal(name))
        self.is_whole = False

    def has(self, name: str) -> bool:
        if self.is_whole:
            return True
        parts = normal(name).split("/")
        above = {"/".join(parts[:count]) for count in range(len(parts) + 1)}
        inside = above & self._tops and not above & self._hidden
        return bool(inside) and not self._excludes.match(name)


class Tree:
    def __init__(self, location: Location, excludes: Sequence[str], scope: Scope) -> None:
        self.root, self.excludes = location.root, Excludes(excludes)
        self.files: dict[str, Found] = {}
        self.folders: dict[str, Found] = {}
        self.others: list[Report | Skipped] = []  # within the scope
        self._scope, self._own = scope, os.path.realpath(location.folder)

    def path(self, name: str) -> str:
        return path_in(self.root, name)

    def list(self, top: str = "") -> None:
        start = self.path(top)
        if not os.path.isdir(start):
            self._add_file(top, start)
            return
        prefix = os.path.join(start, "")

        def name_of(path: str) -> str:
            rest = "" if path == start else path.removeprefix(prefix).replace(os.sep, "/")
            return f"{top}/{rest}" if top and rest else top or rest

        for item in walk(start, self.excludes, top and top + os.sep, self._own):
            if isinstance(item, Folder):
                if name := name_of(item.path):
                    self.folders[name] = Found.of(os.lstat(item.path))
                for path, _ in item.files:
                    self._add_file(name_of(path), path)
            elif isinstance(item, Report | Skipped):
                if self._scope.has(name_of(item.path)):
                    self.others.append(item)
                if isinstance(item, Report):
                    self._scope.hide(name_of(item.path))

    def _add_file(self, name: str, path: str) -> None:
        try:
            status = os.lstat(path)
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            self.others.append(failure(path, error))
            self._scope.hide(name)
            return
        if stat.S_ISREG(status.st_mode):
            self.files[name] = Found.of(status)
