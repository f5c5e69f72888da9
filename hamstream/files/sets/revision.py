"""Renumbers a set's files and extents, once an update has said which stay. It does no I/O."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import NamedTuple

from hamstream.files.sets.extents import Extents, count_extents
from hamstream.files.sets.manifest import (
    MAX_EXTENTS,
    MAX_FILES,
    Entry,
    Group,
    Manifest,
    too_large_error,
)

_GONE = -1


class Revision(NamedTuple):
    """The files and extents of a set after an update, and how the old numbers map to them."""

    files: Sequence[Entry]
    extents: Extents
    new: Sequence[int]  # The extents of the files that were added.
    numbers: Sequence[int]  # For each old extent, its new number or _GONE.

    def number_of(self, old_extent: int) -> int | None:
        number = self.numbers[old_extent]
        return None if number == _GONE else number

    def what_stays_of(self, group: Group) -> Group:
        """The same group, listing only the extents that stay, by their new numbers."""
        extents = map(self.numbers.__getitem__, group.extents)
        places = zip(extents, group.offsets, strict=True)
        return group.holding((extent, offset) for extent, offset in places if extent != _GONE)


def revise(
    old: Manifest, staying: Sequence[Entry | None], added: Sequence[Entry], extent_size: int
) -> Revision:
    """Merge the files that stay with those that are added, in order of name.

    `staying` has what each old file becomes, or None if it leaves. If any stays, `extent_size` must
    be the old one.
    """
    entries = [*staying, *added]
    names = [entry.name if entry else "" for entry in entries]
    # An origin is an index into `entries`. An array holds a million of them in little memory.
    present = (origin for origin, name in enumerate(names) if name)
    origins = array("I", sorted(present, key=names.__getitem__))
    files = list(filter(None, map(entries.__getitem__, origins)))
    extent_count = sum(count_extents(file.size, extent_size) for file in files)
    if len(files) > MAX_FILES or extent_count > MAX_EXTENTS:
        raise too_large_error()

    extents = Extents.cut((file.size for file in files), extent_size)
    new = array("I")
    numbers = array("i", [_GONE]) * len(old.extents)
    for file, origin in enumerate(origins):
        if origin >= len(staying):
            new.extend(extents.of_file(file))
            continue
        old_first = old.extents.firsts[origin]
        for old_extent, extent in enumerate(extents.of_file(file), start=old_first):
            numbers[old_extent] = extent
    return Revision(files, extents, new, numbers)
