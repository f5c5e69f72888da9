"""Finds the best file to read for each place in a group's stream.

That is usually the member's own. But a damaged member may have a *donor*: a twin with the same
content anywhere in the tree, or its counterpart in a second copy of the tree. And a file that has
left the group can still fill its old place, if it turns up.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice

from hamstream.files.sets.location import path_in
from hamstream.files.sets.manifest import Entry
from hamstream.files.sets.pairing import Member, Pairing
from hamstream.files.sets.stream import Part, digest_of
from hamstream.files.sets.tree import Tree

# Of the twins of one file, this many are tried. Rot does not take them all, and there may be many.
_MAX_TWINS = 8


class Donors:
    def __init__(self, tree: Tree, pairing: Pairing, copy: str | None) -> None:
        """`copy` is the root of a second copy of the tree."""
        self._tree = tree
        self._pairing = pairing
        self._copy = copy
        self._new_by_digest: dict[bytes, str] = {}

    def parts_for(
        self, members: Sequence[Member], without: Container[Member]
    ) -> tuple[list[Part], list[Part]]:
        """The best files for these members, and the next best, which may be damaged elsewhere."""
        best = []
        next_best = []
        for member in members:
            entry = member.entry
            if not entry.size:
                continue
            if path := self._intact_file(member, self._twins_at_hand(member, without)):
                best.append(Part(entry.offset, entry.size, path, is_intact=True))
                next_best.append(best[-1])
            elif paths := self._damaged_files(member, self._twins_at_hand(member, without)):
                first, *others = paths
                second = others[0] if others else first
                best.append(Part(entry.offset, entry.size, first, is_intact=False))
                next_best.append(Part(entry.offset, entry.size, second, is_intact=False))
        return best, next_best

    def former_member(self, entry: Entry) -> Member:
        """A file that has left its group. What has its name now may be an edited version."""
        return Member(entry, entry.name if entry.name in self._tree.files else None)

    def twins_of(self, member: Member) -> list[Member]:
        """All the members with its content, whether they are there or not. It is among them."""
        return self._by_digest[member.entry.digest]

    def _intact_file(self, member: Member, twins: Iterable[Member]) -> str | None:
        tree = self._tree
        for each in chain([member], twins):
            if each.name and self._pairing.is_intact(each):
                return tree.path_of(each.name)
        if name := self._new_files(member.entry.size).get(member.entry.digest):
            return tree.path_of(name)
        for path in self._in_copy(member):
            if digest_of(path) == member.entry.digest:
                return path
        return None

    def _damaged_files(self, member: Member, twins: Iterable[Member]) -> list[str]:
        own = [self._tree.path_of(member.name)] if member.name else []
        others = [self._tree.path_of(twin.name) for twin in twins if twin.name]
        return list(dict.fromkeys([*own, *self._in_copy(member), *others]))

    def _twins_at_hand(self, member: Member, without: Container[Member]) -> Iterator[Member]:
        # Being a generator, this builds no index until a member proves to need a twin.
        same_content = self._by_digest.get(member.entry.digest, [])
        present = (each for each in same_content if each.name and each not in without)
        yield from islice((each for each in present if each is not member), _MAX_TWINS)

    def _in_copy(self, member: Member) -> list[str]:
        """There the file may have its old name or its new."""
        if self._copy is None:
            return []
        names = dict.fromkeys([member.entry.name, member.name or member.entry.name])
        paths = [path_in(self._copy, name) for name in names]
        return [path for path in paths if os.path.isfile(path)]

    @cached_property
    def _by_digest(self) -> dict[bytes, list[Member]]:
        index: dict[bytes, list[Member]] = defaultdict(list)
        for member in self._pairing.members:
            index[member.entry.digest].append(member)
        return index

    @cached_property
    def _unread_new_files(self) -> dict[int, list[str]]:
        by_size: dict[int, list[str]] = defaultdict(list)
        for name in self._pairing.new:
            by_size[self._tree.files[name].size].append(name)
        return by_size

    def _new_files(self, size: int) -> dict[bytes, str]:
        """Files that are in no set yet, by digest. All of this size are among them."""
        for name in self._unread_new_files.pop(size, []):
            self._new_by_digest[self._tree.digest(name)] = name
        return self._new_by_digest
