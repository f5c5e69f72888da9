"""Lists what is in a tree now: its names, sizes and times, and on request a file's digest."""

from __future__ import annotations

import os
import stat
import unicodedata
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple

from hamstream.files.container.encoding import time_of
from hamstream.files.policy.excludes import Excludes
from hamstream.files.policy.outcomes import Skipped, SkipReason
from hamstream.files.report import Progress, Report, failure
from hamstream.files.sets.digests import digest_of, digest_of_range, digests_of
from hamstream.files.sets.extents import digest_at
from hamstream.files.sets.location import Location, SetFinder, path_in
from hamstream.files.sets.manifest import Entry, Manifest
from hamstream.files.walk import Folder, Unreadable, walk
from hamstream.modes import PERMISSION_BITS
from hamstream.ranges import Span

# A tree has only a few different modes and owners, so this is ample.
_MAX_INTERNED = 1024


class FoundFile(NamedTuple):
    """What the system says of a file or folder that is in the tree."""

    size: int
    mtime_ns: int
    mode: int
    owner: int
    ctime_ns: int
    inode: tuple[int, int] | None  # Its device and number, if it has other hard links.

    @classmethod
    def of(cls, status: os.stat_result, like: Entry | None = None) -> FoundFile:
        """Make one from `lstat`, sharing the numbers that equal those of `like`.

        Sharing them, and not copying them, saves 200 MB in a million files.
        """
        size = status.st_size
        mtime_ns = time_of(status)
        if like and like.size == size and like.mtime_ns == mtime_ns:
            size = like.size
            mtime_ns = like.mtime_ns
        mode = _interned(status.st_mode & PERMISSION_BITS)
        inode = (status.st_dev, status.st_ino) if status.st_nlink > 1 else None
        return cls(size, mtime_ns, mode, _interned(status.st_uid), status.st_ctime_ns, inode)


@lru_cache(maxsize=_MAX_INTERNED)
def _interned(number: int) -> int:
    """One object for all the numbers that are equal to this."""
    return number


def normalised(name: str) -> str:
    """The name in Unicode's NFC, since copies between systems compose and decompose accents."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)


def folders_above(name: str) -> Iterator[str]:
    """The folders that hold this name, from the top down, without the root."""
    parts = name.split("/")
    return ("/".join(parts[:count]) for count in range(1, len(parts)))


class Scope:
    """The part of the tree that a run is about."""

    def __init__(self, names: Sequence[str], excludes: Sequence[str] = ()) -> None:
        self.names = names
        self._tops = {normalised(name) for name in names}
        self._excludes = Excludes(excludes)
        self._hidden: set[str] = set()
        self.has_root = "" in self._tops
        self._has_everything = self.has_root and not excludes

    def widen(self, names: Iterable[str]) -> None:
        self._tops.update(map(normalised, names))

    def hide(self, name: str) -> None:
        """Leave out a folder that cannot be read: its files are not known to be gone."""
        self._hidden.add(normalised(name))
        self._has_everything = False

    def is_named(self, name: str) -> bool:
        """Whether this very name was given, and not only a folder above it."""
        return normalised(name) in self._tops

    def reaches_below(self, folder: str) -> bool:
        """Whether anything that was named lies below this folder."""
        return any(top.startswith(f"{folder}/") for top in self.names)

    def has(self, name: str) -> bool:
        if self._has_everything:
            return True
        with_folders = {"", *folders_above(normalised(name)), normalised(name)}
        if with_folders.isdisjoint(self._tops) or not with_folders.isdisjoint(self._hidden):
            return False
        return not self._excludes.match(name)


class Tree:
    """The files and folders under a set's root, by name. It remembers what it has read."""

    def __init__(
        self,
        location: Location,
        excludes: Sequence[str],
        scope: Scope,
        progress: Progress,
        manifest: Manifest,
    ) -> None:
        self.location = location
        self.extent_size = manifest.extents.size
        self.excludes = Excludes(excludes)
        self.files: dict[str, FoundFile] = {}
        self.folders: dict[str, FoundFile] = {}
        self.inner_sets: set[str] = set()  # Folders that have a set of their own.
        # These two hold only what is within the scope.
        self.skipped: dict[str, Skipped] = {}
        self.errors: dict[str, Report] = {}
        self._prefix = "" if location.root == os.curdir else os.path.join(location.root, "")
        self._user = os.geteuid() if hasattr(os, "geteuid") else None
        self._scope = scope
        self._progress = progress
        self._recorded = manifest.files
        self._next_recorded = 0
        self._skipped_names: set[str] = set()
        self._digests: dict[str, bytes] = {}
        self._digests_of_ranges: dict[str, dict[Span, bytes]] = defaultdict(dict)
        self._refusals: dict[str, Report] = {}
        self._copy_of_scope: str | None = None

    def path_of(self, name: str) -> str:
        """The path of a name. `location.path_in` would take a tenth of the time for small files."""
        if self._copy_of_scope and (self._scope.has(name) or self._scope.reaches_below(name)):
            return path_in(self._copy_of_scope, name)
        return self._prefix + name.replace("/", os.sep) if name else self.location.root

    def redirect_to_copy(self, root: str) -> None:
        """From now on, use the copy of the scope that lies at the same names under this root."""
        self._copy_of_scope = root
        for name in list(filter(self._scope.has, self.files)):
            self.refresh(name)

    @property
    def is_redirected(self) -> bool:
        return self._copy_of_scope is not None

    def add_listing(self, top: str = "") -> None:
        """List the file or folder `top`, by default the whole tree."""
        start = self.path_of(top)
        if not os.path.isdir(start):
            self._add_file(top, start)
            return
        prefix = os.path.join(start, "")

        def name_of(path: str) -> str:
            if path == start:
                return top
            below = path.removeprefix(prefix).replace(os.sep, "/")
            return f"{top}/{below}" if top else below

        finder = SetFinder()
        for item in walk(start, self.excludes, within=top, parity=self.location.folder):
            name = name_of(item.path)
            if isinstance(item, Unreadable):
                self._add_error(name, item.error)
            elif isinstance(item, Skipped):
                self._add_skipped(name, item.reason)
            elif isinstance(item, Folder):
                self._add_folder(item, name, name_of, finder)

    def _add_folder(
        self, folder: Folder, name: str, name_of: Callable[[str], str], finder: SetFinder
    ) -> None:
        if name:
            self.folders[name] = FoundFile.of(os.lstat(folder.path))
            if finder.at(folder.path):
                self.inner_sets.add(name)
        for path, _ in folder.files:
            self._add_file(name_of(path), path)
        sidecars = [sidecar for _, sidecar in folder.files if sidecar]
        for path in sidecars + folder.orphans:
            self._add_skipped(name_of(path), SkipReason.SIDECAR)

    def other_links_of_scope(self) -> list[str]:
        """Names outside the scope, of files that have a name within it."""
        linked = {name: found.inode for name, found in self.files.items() if found.inode}
        inside = {inode for name, inode in linked.items() if self._scope.has(name)}
        return [name for name in linked if linked[name] in inside and not self._scope.has(name)]

    def is_left_out(self, name: str) -> bool:
        """Whether a file of this name would not have been listed."""
        if self._skipped_names and not self._skipped_names.isdisjoint(folders_above(name)):
            return True
        return self.excludes.match(name)

    def look_up(self, name: str) -> bool:
        """List one file, even if it is left out. Says whether it is there, and not by a link."""
        if not any(os.path.islink(self.path_of(folder)) for folder in folders_above(name)):
            self._add_file(name, self.path_of(name))
        if name not in self.files:
            return False
        for each in [*folders_above(name), name]:
            if each in self.skipped:
                self.skipped[each] = Skipped(self.path_of(each), SkipReason.STILL_HELD)
        return True

    def digest(self, name: str) -> bytes:
        """A file's digest, which is empty if it cannot be read. The file is read only once."""
        if name not in self._digests:
            try:
                digest = digest_of(self.path_of(name), self.extent_size, self._progress)
            except PermissionError as error:
                digest = self._note_refusal(name, error)
            entry = self._entry_named(name)
            if entry and entry.digest == digest:
                digest = entry.digest  # Sharing the manifest's object saves memory.
            self._digests[name] = digest
        return self._digests[name]

    def digest_when_cut(self, name: str, extent_size: int) -> bytes:
        """A file's digest with extents of another size.

        The same reading gives what `digest` returns afterwards, so both are of the same bytes.
        """
        sizes = [self.extent_size, extent_size]
        try:
            usual, recut = digests_of(self.path_of(name), sizes, self._progress)
        except PermissionError as error:
            return self._note_refusal(name, error)
        self._digests[name] = usual
        return recut

    def digest_of_range(self, name: str, start: int, length: int) -> bytes:
        """The digest of some of a file's bytes.

        They are read only once, and not at all if they are an extent of a file that has been read.
        """
        file_size = self.files[name].size
        if start < 0 or start + length > file_size:
            return b""
        index, misalignment = divmod(start, self.extent_size)
        is_extent = not misalignment and length == min(self.extent_size, file_size - start)
        if length == file_size or (is_extent and self._digests.get(name)):
            return digest_at(self.digest(name), index)
        known = self._digests_of_ranges[name]
        span = (start, start + length)
        if span not in known:
            try:
                known[span] = digest_of_range(self.path_of(name), start, length, self._progress)
            except PermissionError as error:
                known[span] = self._note_refusal(name, error)
        return known[span]

    def refresh(self, name: str) -> None:
        """Forget what is known of a file that may have changed."""
        self._digests.pop(name, None)
        self._digests_of_ranges.pop(name, None)
        self._refusals.pop(name, None)
        self._add_file(name, self.path_of(name))

    def seems_readable(self, name: str) -> bool:
        """Whether a file may be read, without opening it. For the user's own, its mode tells."""
        found = self.files[name]
        is_own = found.owner == self._user and bool(found.mode & stat.S_IRUSR)
        return is_own or os.access(self.path_of(name), os.R_OK)

    def has_been_read(self, name: str) -> bool:
        return name in self._digests

    def refusal(self, name: str) -> Report | None:
        """Why this file may not be read, if that has been tried."""
        return self._refusals.get(name)

    def _note_refusal(self, name: str, error: PermissionError) -> bytes:
        """Returns the digest of a file that may not be read."""
        self._refusals[name] = failure(self.path_of(name), error)
        return b""

    def _add_file(self, name: str, path: str) -> None:
        try:
            status = os.lstat(path)
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            self._add_error(name, error)
            return
        if stat.S_ISREG(status.st_mode):
            entry = self._entry_named(name)
            self.files[entry.name if entry else name] = FoundFile.of(status, like=entry)

    def _entry_named(self, name: str) -> Entry | None:
        """The manifest's entry, if any. Files mostly come in its order, so the next is tried."""
        entries = self._recorded
        index = self._next_recorded
        if index >= len(entries) or entries[index].name != name:
            index = bisect_left(entries, name, key=attrgetter("name"))
        self._next_recorded = index + 1
        return entries[index] if index < len(entries) and entries[index].name == name else None

    def _add_skipped(self, name: str, reason: SkipReason) -> None:
        path = self.path_of(name)
        if reason is not SkipReason.LINK:
            self._skipped_names.add(name)
        is_this_set = reason is SkipReason.OWN_FOLDER and (
            os.path.realpath(path) == os.path.realpath(self.location.folder)
        )
        if (self._scope.has(name) or self._scope.reaches_below(name)) and not is_this_set:
            self.skipped[name] = Skipped(path, reason)

    def _add_error(self, name: str, error: OSError) -> None:
        if self._scope.has(name):
            self.errors[name] = failure(self.path_of(name), error)
        self._scope.hide(name)
