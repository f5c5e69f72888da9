"""Pairs the files in a tree with those in its manifest, through renames.

The surest evidence is used first: the name; then the content; then the fate of the file's folder;
and last the size and time. A pair that rests on size and time is only *tentative*. The survey
compares its file with what the parity remembers, and `policy.same_file` says whether it holds.

A file's *stamp* is its size and modification time, and its *label* is those and its base name.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from posixpath import basename, dirname
from typing import TypeVar

from hamstream.files.policy import same_file
from hamstream.files.policy.same_file import Label, Match
from hamstream.files.policy.times import is_same_time
from hamstream.files.sets.extents import digest_at
from hamstream.files.sets.manifest import Entry, Manifest
from hamstream.files.sets.tree import Tree, normalised

K = TypeVar("K")
V = TypeVar("V")

# What a file that was renamed and has rotted may still share with its entry, the surest first.
_CLUES: tuple[Callable[[Label], Hashable], ...] = (
    lambda label: (label.size, label.mtime_ns, label.name),
    lambda label: (label.mtime_ns, label.name),
    lambda label: (label.size, label.mtime_ns),
    lambda label: (label.size, label.name),
    lambda label: label.size,
)


@dataclass(slots=True, eq=False)
class SetMember:
    """An entry of the manifest, and the file that is taken to be it."""

    number: int
    entry: Entry
    name: str | None = None  # None if it is missing.
    is_tentative: bool = False
    namesake: Label | None = None  # Of the entry whose name its file now has.

    @property
    def is_renamed(self) -> bool:
        return self.name is not None and normalised(self.name) != normalised(self.entry.name)

    @property
    def label(self) -> Label:
        return Label(basename(self.entry.name), self.entry.size, self.entry.mtime_ns)


class Pairing:
    """Which file each entry of the manifest is. It goes only by name until `follow_renames`."""

    def __init__(self, manifest: Manifest, tree: Tree) -> None:
        self.members = [SetMember(number, entry) for number, entry in enumerate(manifest.files)]
        self.new = dict.fromkeys(tree.files)  # The files that no member has, in order.
        self._tree = tree
        self._old_folders = {normalised(folder.name) for folder in manifest.folders}
        self._old_name_of_folder: dict[str, str] = {}
        self._new_name_of_folder = {
            normalised(name): name for name in tree.folders if not name.isascii()
        }
        self._by_name()
        self.new = dict(self.new.items())  # A dict keeps the room of all that it has ever held.

    def follow_renames(self, since_ns: int) -> None:
        """Pair the entries whose files have other names now.

        The whole tree must have been listed. `since_ns` is when the manifest was written.
        """
        self._by_content_within_stamp(since_ns)
        self._by_stamp()
        if self.new and self._missing():
            self._with_moved_folders(since_ns)
            self._by_content(only_if_unique=True)
            self._by_folder()
            self._by_content(only_if_unique=False)
            self._by_clues()

    def propose(self, member: SetMember, name: str) -> None:
        self._pair(member, name, tentative=True)

    def reject(self, members: Iterable[SetMember]) -> None:
        """Undo tentative pairs. Their files go back to the entries that have their names."""
        for member in members:
            self._unpair(member)
        self._by_name()

    def is_intact(self, member: SetMember) -> bool:
        """Whether the member's file has the recorded content. It is read only once."""
        if member.name is None or self._tree.files[member.name].size != member.entry.size:
            return False
        return self._tree.digest(member.name) == member.entry.digest

    def looks_unchanged(self, member: SetMember) -> bool:
        """Whether the member's file has the recorded size and time."""
        if member.name is None:
            return False
        found = self._tree.files[member.name]
        entry = member.entry
        return found.size == entry.size and is_same_time(found.mtime_ns, entry.mtime_ns)

    def match(self, member: SetMember, name: str) -> Match:
        return Match(member.label, self._label_of(name), member.namesake)

    def current_name_of(self, member: SetMember) -> str:
        """The name of the member's file, or if that is missing, the name that it should have.

        That differs from the recorded one if a folder above it has been renamed.
        """
        return member.name or _with_folder_renamed(member.entry.name, self._new_name_of_folder)

    def current_name_of_folder(self, name: str) -> str:
        return _with_folder_renamed(f"{name}/", self._new_name_of_folder).removesuffix("/")

    def _missing(self) -> list[SetMember]:
        return [member for member in self.members if member.name is None]

    def _label_of(self, name: str) -> Label:
        found = self._tree.files[name]
        return Label(basename(name), found.size, found.mtime_ns)

    def _pair(self, member: SetMember, name: str, *, tentative: bool = False) -> None:
        member.name = name
        member.is_tentative = tentative
        del self.new[name]

    def _unpair(self, member: SetMember) -> None:
        if member.name is not None:
            self.new[member.name] = None
        member.name = None
        member.is_tentative = False
        member.namesake = None

    def _by_name(self) -> None:
        for member in self._missing():
            if member.entry.name in self.new:
                self._pair(member, member.entry.name)
        accented = {normalised(name): name for name in self.new if not name.isascii()}
        for member in self._missing():
            name = member.entry.name
            if respelled := accented.pop(normalised(name), None):
                self._pair(member, respelled)
            elif self._is_left_out_but_there(name):
                member.name = name

    def _is_left_out_but_there(self, name: str) -> bool:
        """Look for a file that was not listed: if excluded, it stays until an update drops it."""
        tree = self._tree
        return name not in tree.files and tree.is_left_out(name) and tree.look_up(name)

    def _by_content_within_stamp(self, since_ns: int) -> None:
        """Pair files of one stamp that have exchanged names, which shows only in their ctime."""
        files = self._tree.files
        touched = [
            member
            for member in self.members
            if member.name and files[member.name].ctime_ns > since_ns
        ]
        if not touched:
            return
        stamps = Counter((member.entry.size, member.entry.mtime_ns) for member in self.members)
        mismatched = [
            member
            for member in touched
            if stamps[member.entry.size, member.entry.mtime_ns] > 1
            and self.looks_unchanged(member)
            and not self.is_intact(member)
        ]
        without_file = [*mismatched, *self._missing()]
        wanted = _index((member.entry.digest, member) for member in without_file)
        moves = []
        for holder in mismatched:
            assert holder.name
            if owners := wanted.get(self._tree.digest(holder.name)):
                moves.append((owners.pop(), holder, holder.name))
        for owner, holder, _ in moves:
            self._unpair(owner)
            self._unpair(holder)
        for owner, _, name in moves:
            self._pair(owner, name)

    def _by_stamp(self) -> None:
        """Pair each file that has another entry's stamp, where a name has passed to another."""
        unsettled = [member for member in self.members if not self.looks_unchanged(member)]
        if not unsettled:
            return
        holders = {member.name: member for member in unsettled if member.name}
        owners = _index(((each.entry.size, each.entry.mtime_ns), each) for each in unsettled)
        moves = []
        for name in [*holders, *self.new]:
            found = self._tree.files[name]
            candidates = owners.get((found.size, found.mtime_ns), [])
            # A new file and a missing entry are left to their content, which is surer.
            if len(candidates) == 1 and (name in holders or candidates[0].name):
                moves.append((candidates.pop(), name))
        for owner, name in moves:
            self._unpair(owner)
            if name in holders:
                self._unpair(holders[name])
        for owner, name in moves:
            self._pair(owner, name, tentative=True)
            if name in holders:
                owner.namesake = holders[name].label

    def _with_moved_folders(self, since_ns: int) -> None:
        """Pair the files of renamed folders, reading next to nothing.

        Renaming a folder changes no file's ctime, so its files need no more reading than others.
        One extent of one file shows which folder it was, and the rest follow by their labels.
        """
        tree = self._tree
        untouched = [name for name in self.new if tree.files[name].ctime_ns <= since_ns]
        if not untouched:
            return
        missing = {normalised(member.entry.name): member for member in self._missing()}
        by_label = _index((member.label, member) for member in missing.values())
        labels = Counter(map(self._label_of, untouched))
        for name in untouched:
            label = self._label_of(name)
            owners = by_label.get(label, [])
            is_unique = len(owners) == labels[label] == 1 and label.size > 0
            if is_unique and _with_folder_renamed(name, self._old_name_of_folder) == name:
                entry = owners[0].entry
                first = tree.digest_of_range(name, 0, min(entry.size, tree.extent_size))
                if first == digest_at(entry.digest, 0):
                    self._learn_folders(entry.name, name)
        for name in untouched:
            member = missing.get(normalised(_with_folder_renamed(name, self._old_name_of_folder)))
            if member and member.name is None and member.label == self._label_of(name):
                self._pair(member, name)

    def _by_content(self, *, only_if_unique: bool) -> None:
        missing = self._missing()
        wanted = _index((member.entry.digest, member) for member in missing)
        sizes = {member.entry.size for member in missing}
        candidates = [name for name in self.new if self._tree.files[name].size in sizes]
        offered = _index((self._tree.digest(name), name) for name in candidates)
        for digest, names in offered.items():
            members = wanted.get(digest, [])
            is_unique = len(names) == len(members) == 1 and members[0].entry.size > 0
            if is_unique or not only_if_unique:
                self._pair_equals(members, names)

    def _pair_equals(self, members: list[SetMember], names: list[str]) -> None:
        """Pair members and files of one content, first those that have kept their base names."""
        by_basename = _index((basename(member.entry.name), member) for member in members)
        for name in names:
            if namesakes := by_basename.get(basename(name)):
                member = namesakes.pop()
                self._pair(member, name)
                self._learn_folders(member.entry.name, name)
        other_members = [member for member in members if member.name is None]
        other_names = [name for name in names if name in self.new]
        for member, name in zip(other_members, other_names, strict=False):
            if same_file.holds_by_content(self.match(member, name)):
                self._pair(member, name)

    def _learn_folders(self, old: str, new: str) -> None:
        """Note the folders that were renamed, given a file's old and new name.

        If it has kept its base name, its old folder is gone and its new one is new, then they are
        one folder. The same may then hold for the folders above.
        """
        while basename(old) == basename(new):
            old = dirname(old)
            new = dirname(new)
            if not old or not new:
                return
            if old in self._tree.folders or normalised(new) in self._old_folders:
                return
            self._old_name_of_folder.setdefault(normalised(new), old)
            self._new_name_of_folder.setdefault(normalised(old), new)

    def _by_folder(self) -> None:
        """Pair new files with the missing entries of the same name in a renamed folder."""
        missing = {normalised(member.entry.name): member for member in self._missing()}
        for name in list(self.new):
            old_name = _with_folder_renamed(name, self._old_name_of_folder)
            if old_name == name:
                continue
            if member := missing.pop(normalised(old_name), None):
                self._pair(member, name)

    def _by_clues(self) -> None:
        """Pair tentatively by each clue that fits exactly one missing entry and one new file."""
        for clue_of in _CLUES:
            members = _index((clue_of(member.label), member) for member in self._missing())
            names = _index((clue_of(self._label_of(name)), name) for name in self.new)
            for clue in members.keys() & names.keys():
                member = members[clue][0]
                if len(members[clue]) == len(names[clue]) == 1 and member.entry.size:
                    self._pair(member, names[clue][0], tentative=True)


def _index(pairs: Iterable[tuple[K, V]]) -> dict[K, list[V]]:
    """Group the values by their keys."""
    index: dict[K, list[V]] = defaultdict(list)
    for key, value in pairs:
        index[key].append(value)
    return index


def _with_folder_renamed(name: str, folders: dict[str, str]) -> str:
    """`name`, with the longest of its folders that is in `folders` replaced."""
    folder = dirname(name) if folders else ""
    while folder:
        if normalised(folder) in folders:
            return folders[normalised(folder)] + name[len(folder) :]
        folder = dirname(folder)
    return name
