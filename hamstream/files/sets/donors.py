"""Finds the best place from which to read each extent.

That is usually its own. But it may have slipped along its file, or have a *donor*: a twin with the
same content anywhere in the tree, or its counterpart in a second copy of the tree. And an extent
that has left a group can still fill its old place there, if it turns up.
"""

from __future__ import annotations

import copy
import os
from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from hamstream.files.sets.codec.roster import ListedExtent
from hamstream.files.sets.digests import digest_of_range
from hamstream.files.sets.extents import count_extents, digest_at
from hamstream.files.sets.location import path_in
from hamstream.files.sets.manifest import Manifest
from hamstream.files.sets.pairing import Pairing, SetMember
from hamstream.files.sets.tree import Tree

# Of the twins of one file, this many are tried. Rot does not take them all, and there may be many.
_MAX_TWINS = 8
# A word of `_DigestIndex` has 64 bits. Half of them hold any position that a set can have.
_HALF_WORD_BITS = 32
_HALF_WORD_MASK = (1 << _HALF_WORD_BITS) - 1


class FilePlace(NamedTuple):
    """Where on the disk an extent can be read."""

    path: str
    start: int


class Donors:
    """Knows where each extent of a set can be had, intact or damaged."""

    def __init__(
        self, manifest: Manifest, tree: Tree, pairing: Pairing, copy_root: str | None
    ) -> None:
        """`copy_root` is the root of a second copy of the tree."""
        self._members = pairing.members
        self._extents = manifest.extents
        self._tree = tree
        self._pairing = pairing
        self._copy_root = copy_root
        self._unusable: Container[SetMember] = ()
        self._in_new_files: dict[bytes, FilePlace] = {}  # By digest.

    def without(self, members: Container[SetMember]) -> Donors:
        """A view of the same tree, in which none of these members serves as a twin."""
        others = copy.copy(self)
        others._unusable = members
        return others

    def member_with(self, extent: int) -> SetMember:
        return self._members[self._extents.files[extent]]

    def listing_of(self, extent: int, offset: int = 0) -> ListedExtent:
        entry = self.member_with(extent).entry
        return ListedExtent(
            name=entry.name,
            file_size=entry.size,
            ctime_ns=0,
            start=self._extents.start_of(extent),
            length=self._extents.lengths[extent],
            offset=offset,
            digest=digest_at(entry.digest, self._extents.index_of(extent)),
        )

    def is_in_place(self, extent: int) -> bool:
        """Whether the extent's own file has it where it belongs. It is read only once."""
        return self._has(self.member_with(extent).name, self.listing_of(extent))

    def own_place(self, extent: int) -> FilePlace | None:
        """Where the extent belongs in its own file, or None if that file is missing."""
        name = self.member_with(extent).name
        if not name:
            return None
        return FilePlace(self._tree.path_of(name), self._extents.start_of(extent))

    def intact_place(self, extent: int) -> FilePlace | None:
        """Where the extent is intact: in its own file, a twin, a new file or the second copy."""
        member = self.member_with(extent)
        wanted = self.listing_of(extent)
        if place := self._found_in(member.name, wanted):
            return place
        for twin in self._available_twins(member):
            if place := self._found_in(twin.name, wanted):
                return place
        in_copy = self._paths_in_copy(member.entry.name, member.name)
        return self._found_outside_the_set(wanted, in_copy)

    def damaged_places(self, extent: int) -> list[FilePlace]:
        """Where to read an extent that is intact nowhere, the best place first.

        Each may be right where the others are damaged.
        """
        member = self.member_with(extent)
        wanted = self.listing_of(extent)
        own = [self._tree.path_of(member.name)] if member.name else []
        twin_names = [twin.name for twin in self._available_twins(member) if twin.name]
        in_copy = self._paths_in_copy(member.entry.name, member.name)
        paths = [*own, *in_copy, *map(self._tree.path_of, twin_names)]
        places = [FilePlace(path, wanted.start) for path in paths]
        if member.name:
            places.append(FilePlace(own[0], self._start_from_the_end(member.name, wanted)))
        return list(dict.fromkeys(places))

    def intact_place_of_former(self, wanted: ListedExtent) -> FilePlace | None:
        """Where an extent that has left its group is intact.

        It may be in another group by now, under any name.
        """
        name = wanted.name if wanted.name in self._tree.files else None
        if place := self._found_in(name, wanted):
            return place
        for extent in islice(self._extents_by_digest.find(wanted.digest), _MAX_TWINS):
            is_same = self.listing_of(extent).digest == wanted.digest
            is_unusable = self.member_with(extent) in self._unusable
            if is_same and not is_unusable and self.is_in_place(extent):
                return self.own_place(extent)
        return self._found_outside_the_set(wanted, self._paths_in_copy(wanted.name))

    def damaged_places_of_former(self, wanted: ListedExtent) -> list[FilePlace]:
        """Where a former extent may be in part: what has its name may be an edited version."""
        own = [self._tree.path_of(wanted.name)] if wanted.name in self._tree.files else []
        paths = [*own, *self._paths_in_copy(wanted.name)]
        return [FilePlace(path, wanted.start) for path in paths]

    def twins_of(self, member: SetMember) -> Iterator[SetMember]:
        """All the members with this one's content, itself and missing ones included."""
        alike = map(self._members.__getitem__, self._files_by_digest.find(member.entry.digest))
        return (each for each in alike if each.entry.digest == member.entry.digest)

    def _has(self, name: str | None, wanted: ListedExtent) -> bool:
        if name is None:
            return False
        return self._tree.digest_of_range(name, wanted.start, wanted.length) == wanted.digest

    def _found_in(self, name: str | None, wanted: ListedExtent) -> FilePlace | None:
        """Look for the extent where it was, and at the same distance from the file's end.

        That is where it lies after bytes were inserted or deleted before it.
        """
        if name is None:
            return None
        if self._has(name, wanted):
            return FilePlace(self._tree.path_of(name), wanted.start)
        slipped = wanted._replace(start=self._start_from_the_end(name, wanted))
        if self._has(name, slipped):
            return FilePlace(self._tree.path_of(name), slipped.start)
        return None

    def _start_from_the_end(self, name: str, wanted: ListedExtent) -> int:
        return wanted.start + self._tree.files[name].size - wanted.file_size

    def _found_outside_the_set(
        self, wanted: ListedExtent, in_copy: Iterable[str]
    ) -> FilePlace | None:
        self._read_new_files(wanted.file_size)
        if place := self._in_new_files.get(wanted.digest):
            return place
        for path in in_copy:
            with suppress(PermissionError):
                if digest_of_range(path, wanted.start, wanted.length) == wanted.digest:
                    return FilePlace(path, wanted.start)
        return None

    def _available_twins(self, member: SetMember) -> Iterator[SetMember]:
        present = (each for each in self.twins_of(member) if each.name and each is not member)
        return islice((each for each in present if each not in self._unusable), _MAX_TWINS)

    def _paths_in_copy(self, *names: str | None) -> list[str]:
        """Those of these names that the second copy has. It may have a file's old or new name."""
        if self._copy_root is None:
            return []
        paths = [path_in(self._copy_root, name) for name in dict.fromkeys(names) if name]
        return [path for path in paths if os.path.isfile(path)]

    def _read_new_files(self, size: int) -> None:
        """Index the extents of the files of this size that are not in the set yet."""
        extent_size = self._extents.size
        for name in self._unread_new_files.pop(size, []):
            digest = self._tree.digest(name)
            for index in range(count_extents(size, extent_size)):
                place = FilePlace(self._tree.path_of(name), index * extent_size)
                self._in_new_files[digest_at(digest, index)] = place

    @cached_property
    def _unread_new_files(self) -> dict[int, list[str]]:
        by_size: dict[int, list[str]] = defaultdict(list)
        for name in self._pairing.new:
            by_size[self._tree.files[name].size].append(name)
        return by_size

    @cached_property
    def _files_by_digest(self) -> _DigestIndex:
        return _DigestIndex(member.entry.digest for member in self._members)

    @cached_property
    def _extents_by_digest(self) -> _DigestIndex:
        return _DigestIndex(self.listing_of(extent).digest for extent in range(len(self._extents)))


class _DigestIndex:
    """Finds the positions of a digest in a list, and rarely a few others.

    Each takes one word: half for a hash, and half for the position. A dict would take twenty.
    """

    def __init__(self, digests: Iterable[bytes]) -> None:
        words = (self._lowest_word(digest) | number for number, digest in enumerate(digests))
        self._words = array("Q", sorted(words))

    def find(self, digest: bytes) -> Iterator[int]:
        first = self._lowest_word(digest)
        start = bisect_left(self._words, first)
        end = bisect_left(self._words, first + _HALF_WORD_MASK, start)
        return (self._words[index] & _HALF_WORD_MASK for index in range(start, end))

    @staticmethod
    def _lowest_word(digest: bytes) -> int:
        """The word for this digest at position 0: its hash, in the upper half."""
        return (hash(digest) & _HALF_WORD_MASK) << _HALF_WORD_BITS
