"""Numbers a set's files and extents anew, once an update has said which stay. It does no I/O."""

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
    files: Sequence[Entry]
    extents: Extents
    new: Sequence[int]  # The extents of the files that were added.
    numbers: Sequence[int]  # For each old extent, its new number.

    def number_of(self, old_extent: int) -> int | None:
        number = self.numbers[old_extent]
        return None if number == _GONE else number

    def what_stays_of(self, group: Group) -> Group:
        places = zip(map(self.numbers.__getitem__, group.extents), group.offsets, strict=True)
        return group.holding(place for place in places if place[0] != _GONE)


def revise(
    old: Manifest, staying: Sequence[Entry | None], added: Sequence[Entry], extent_size: int
) -> Revision:
    """`staying` has what each old file becomes, or None. If any stays, so must the extent size."""
    entries = [*staying, *added]
    names = [entry.name if entry else "" for entry in entries]
    by_name = array(
        "I", sorted(filter(names.__getitem__, range(len(names))), key=names.__getitem__)
    )
    files = list(filter(None, map(entries.__getitem__, by_name)))
    extent_count = sum(count_extents(file.size, extent_size) for file in files)
    if len(files) > MAX_FILES or extent_count > MAX_EXTENTS:
        raise too_large_error()

    extents = Extents.cut((file.size for file in files), extent_size)
    new = array("I")
    numbers = array("i", [_GONE]) * len(old.extents)
    for file, origin in enumerate(by_name):
        if origin >= len(staying):
            new.extend(extents.of_file(file))
            continue
        for old_extent, extent in enumerate(extents.of_file(file), old.extents.firsts[origin]):
            numbers[old_extent] = extent
    return Revision(files, extents, new, numbers)
