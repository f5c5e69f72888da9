"""Pairs the files in a tree with those in its manifest, through renames.

The surest evidence is used first: the name; then the content; then the fate of the file's folder;
and last the size and time. A pair of that last kind is only *tentative*, and holds if the file
proves to be much like what the parity remembers.
"""

from __future__ import annotations

import posixpath
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from hamstream.files.policy.times import is_same_time
from hamstream.files.report import Progress, no_progress
from hamstream.files.sets.manifest import Entry, Manifest
from hamstream.files.sets.stream import digest_of
from hamstream.files.sets.tree import Found, Tree, normal

K = TypeVar("K")
V = TypeVar("V")


@dataclass(slots=True)
class Member:
    """An entry of the manifest, and the file that is taken to be it."""

    entry: Entry
    name: str | None = None
    tentative: bool = False
    exchanged: bool = False  # the file has the name of another entry

    @property
    def is_renamed(self) -> bool:
        return self.name is not None and normal(self.name) != normal(self.entry.name)


class Matching:
    def __init__(self, manifest: Manifest, tree: Tree, earlier: Matching | None = None) -> None:
        self.manifest, self.tree = manifest, tree
        self.members = [Member(entry) for entry in manifest.files]
        self.new = dict(tree.files)  # what no member has
        self._digests: dict[str, bytes] = earlier._digests if earlier else {}
        self._was: dict[str, str] = {}  # the old names of folders that were renamed
        self._now: dict[str, str] = {}
        self._old_folders = {normal(folder.name) for folder in manifest.folders}
        self._by_name()

    def by_group(self) -> list[list[Member]]:
        groups: list[list[Member]] = [[] for _ in self.manifest.groups]
        for member in self.members:
            groups[member.entry.group].append(member)
        return groups

    def found(self, member: Member) -> Found | None:
        return None if member.name is None else self.tree.files[member.name]

    def digest(self, name: str, progress: Progress = no_progress) -> bytes:
        if name not in self._digests:
            self._digests[name] = digest_of(self.tree.path(name), progress)
        return self._digests[name]

    def is_sound(self, member: Member, progress: Progress = no_progress) -> bool:
        if member.name is None or self.tree.files[member.name].size != member.entry.size:
            return False
        return self.digest(member.name, progress) == member.entry.digest

    def may_be_unsound(self, member: Member) -> bool:
        """By what is known already, without reading the file."""
        if member.name in self._digests or member.name is None:
            return not self.is_sound(member)
        return not self.looks_unchanged(member)

    def looks_unchanged(self, member: Member) -> bool:
        found, entry = self.found(member), member.entry
        if found is None or found.size != entry.size:
            return False
        return is_same_time(found.mtime_ns, entry.mtime_ns)

    def unpair(self, member: Member) -> None:
        if member.name is not None:
            self.new[member.name] = self.tree.files[member.name]
        member.name, member.tentative, member.exchanged = None, False, False

    def home_of(self, name: str) -> str:
        """Where something that is missing belongs, now that folders may have other names."""
        return _translated(name, self._now)

    def follow_renames(self) -> None:
        self._names_exchanged()
        if self.new and any(self._missing()):
            self._by_content(only_if_unique=True)
            self._by_folder()
            self._by_content(only_if_unique=False)
            self._by_size()

    def _missing(self) -> Iterator[Member]:
        return (member for member in self.members if member.name is None)

    def _pair(self, member: Member, name: str, tentative: bool = False) -> None:
        member.name, member.tentative = name, tentative
        del self.new[name]

    def _by_name(self) -> None:
        for member in self.members:
            if member.entry.name in self.new:
                self._pair(member, member.entry.name)
        accented = {normal(name): name for name in self.new if not name.isascii()}
        for member in self._missing() if accented else ():
            if name := accented.pop(normal(member.entry.name), None):
                self._pair(member, name)
        for name in self.tree.folders:
            if not name.isascii():
                self._now[normal(name)] = name

    def _names_exchanged(self) -> None:
        """A file that has the very size and time of another entry, and not of its own."""
        loose = [member for member in self.members if not self.looks_unchanged(member)]
        stamps = _index((each.entry[1:3], each) for each in loose)
        moves = []
        for member in loose:
            found = self.found(member)
            if found and member.name and len(owners := stamps.get(found[:2], [])) == 1:
                moves.append((member, owners.pop(), member.name))
        for member, owner, _ in moves:
            self.unpair(member)
            self.unpair(owner)
        for _, owner, name in moves:
            self._pair(owner, name, tentative=True)
            owner.exchanged = True

    def _by_content(self, only_if_unique: bool) -> None:
        wanted = _index((each.entry.digest, each) for each in self._missing())
        sizes = {each.entry.size for each in self._missing()}
        offered: dict[bytes, list[str]] = defaultdict(list)
        for name, found in self.new.items():
            with suppress(OSError):
                if found.size in sizes and self.digest(name) in wanted:
                    offered[self.digest(name)].append(name)
        for digest, names in offered.items():
            members = wanted[digest]
            if only_if_unique and (len(names) + len(members) > 2 or not members[0].entry.size):
                continue
            by_basename = _index((posixpath.basename(each.entry.name), each) for each in members)
            for name in names:
                if alike := by_basename.get(posixpath.basename(name)):
                    self._pair(member := alike.pop(), name)
                    self._learn(member.entry.name, name)
            # One empty file is much like another, so for those the time must agree too.
            left = (each for each in members if each.name is None)
            for member, name in zip(
                left, [each for each in names if each in self.new], strict=False
            ):
                if member.entry.size or self.new[name].mtime_ns == member.entry.mtime_ns:
                    self._pair(member, name)

    def _learn(self, old: str, new: str) -> None:
        """A file has kept its name. If its folder is gone and the new one is new, they are one."""
        while True:
            old, new = posixpath.dirname(old), posixpath.dirname(new)
            if not (old and new) or old in self.tree.folders or normal(new) in self._old_folders:
                return
            self._was.setdefault(normal(new), old)
            self._now.setdefault(normal(old), new)
            if posixpath.basename(old) != posixpath.basename(new):
                return

    def _by_folder(self) -> None:
        missing = {normal(each.entry.name): each for each in self._missing()}
        for name in list(self.new) if self._was else ():
            if member := missing.pop(normal(_translated(name, self._was)), None):
                self._pair(member, name)

    def _by_size(self) -> None:
        """For a file that was renamed, and has rotted too."""

        def clues(name: str, size: int, mtime_ns: int) -> list[object]:
            basename = posixpath.basename(name)
            return [
                (size, mtime_ns, basename),
                (mtime_ns, basename),
                (size, mtime_ns),
                (size, basename),
                size,
            ]

        for kind in range(5):
            members = _index((clues(*each.entry[:3])[kind], each) for each in self._missing())
            names = _index(
                (clues(name, *found[:2])[kind], name) for name, found in self.new.items()
            )
            for clue in members.keys() & names.keys():
                if len(members[clue]) == len(names[clue]) == 1 and members[clue][0].entry.size:
                    self._pair(members[clue][0], names[clue][0], tentative=True)


def _index(pairs: Iterable[tuple[K, V]]) -> dict[K, list[V]]:
    index: dict[K, list[V]] = {}
    for key, value in pairs:
        index.setdefault(key, []).append(value)
    return index


def _translated(name: str, folders: dict[str, str]) -> str:
    """`name` with the longest of its folders that is in `folders` replaced."""
    folder = name
    while folders and (folder := posixpath.dirname(folder)):
        if normal(folder) in folders:
            return folders[normal(folder)] + name[len(folder) :]
    return name
