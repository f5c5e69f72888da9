"""The list of what a set holds, whatever its version, and the rules that it must keep."""

from __future__ import annotations

import sys
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from operator import add, le
from typing import NamedTuple

from hamstream.errors import FormatError
from hamstream.files.names import SET_FOLDER, VERSION_CONTROL
from hamstream.files.sets.extents import DIGEST_SIZE, UNCUT, Extents
from hamstream.ranges import Span, outside

NEWEST_VERSION = 2

# These bound the memory that a manifest can ask for.
MAX_FILES = 2_000_000
MAX_EXTENTS = 6_000_000
MAX_BODY = 256 << 20
MAX_NAME = 4096

# Below this, the work for each extent outweighs the work on its bytes.
LONG_EXTENT = 64 * 1024

# A redundancy is stored in hundredths of a percent, and a sidecar can have only these.
REDUNDANCY_UNITS = 10_000
_MIN_REDUNDANCY = 0.02
_MAX_REDUNDANCY = 0.5
# Each save adds one, and that must not overflow the 64 bits that it is stored in.
_MAX_GENERATION = 1 << 63

_FORBIDDEN_PARTS = {"", ".", "..", SET_FOLDER, *VERSION_CONTROL}
# There these begin another part, a drive or a stream, or end a part with what Windows drops.
_FORBIDDEN_ON_WINDOWS = ("\\", ":", "./", " /")


class RefusedManifestError(FormatError):
    """The manifest is undamaged, but breaks a rule that every set keeps."""


class Group(NamedTuple):
    """Some extents, laid out in one *stream*, and the sidecar of that stream."""

    id: int  # The file id of its sidecar.
    size: int  # Of its stream.
    digest: bytes  # Of its sidecar.
    extents: Sequence[int] = ()  # In the order of the stream.
    offsets: Sequence[int] = ()  # Of those, in the stream.
    written_ns: int = 0  # It is 0 in version 1, which does not say.
    is_aside: bool = False  # It is kept only for damaged extents: see `layout`.

    @classmethod
    def unwritten(cls, members: Sequence[int], extents: Extents) -> Group:
        """A group that has no sidecar yet, with these extents end to end."""
        offsets = array("Q", accumulate(map(extents.lengths.__getitem__, members), initial=0))
        size = offsets.pop()
        return cls(id=0, size=size, digest=b"", extents=members, offsets=offsets)

    def places(self) -> Iterator[tuple[int, int]]:
        """Each extent, with its offset."""
        return zip(self.extents, self.offsets, strict=True)

    def holding(self, places: Iterable[tuple[int, int]]) -> Group:
        """The same stream, with only these extents listed in it."""
        extents = array("I")
        offsets = array("Q")
        for extent, offset in places:
            extents.append(extent)
            offsets.append(offset)
        return self._replace(extents=extents, offsets=offsets)

    def gaps(self, extents: Extents) -> list[Span]:
        """The parts of its stream that belong to no extent."""
        if extents.total(self.extents) == self.size:
            return []
        spans = ((offset, offset + extents.lengths[extent]) for extent, offset in self.places())
        return list(outside(spans, 0, self.size))


class FolderEntry(NamedTuple):
    """What the manifest records of a folder."""

    name: str
    mtime_ns: int
    mode: int
    is_mount: bool = False


class Entry(NamedTuple):
    """What the manifest records of a file."""

    name: str  # Within the tree, with / between its parts.
    size: int
    mtime_ns: int
    mode: int
    digest: bytes  # Of each of its extents, end to end.


class Manifest(NamedTuple):
    """All that a set knows of its tree and its groups. The default is a set not yet written."""

    version: int = NEWEST_VERSION
    generation: int = 0  # It rises with each save, and so tells which copy is the newer.
    redundancy: float = 0.07
    excludes: Sequence[str] = ()
    groups: Sequence[Group] = ()
    folders: Sequence[FolderEntry] = ()
    files: Sequence[Entry] = ()  # In order of name.
    extents: Extents = Extents.cut((), UNCUT)
    # Version 1 has none of the rest.
    set_id: int = 0
    updated_ns: int = 0
    root: str = ""  # The real path of the tree, if the set lies outside it.

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.folders] + [each.name for each in self.files]


def is_safe(name: str) -> bool:
    """Whether this names something within a tree, and none of a set's or version control's own."""
    if sys.platform == "win32" and any(mark in name for mark in _FORBIDDEN_ON_WINDOWS):
        return False
    return len(name) <= MAX_NAME and _FORBIDDEN_PARTS.isdisjoint(name.split("/"))


def as_recorded(redundancy: float) -> float:
    """This redundancy, rounded as a manifest would store it."""
    return round(redundancy * REDUNDANCY_UNITS) / REDUNDANCY_UNITS


def suits_processes(groups: Iterable[Group]) -> bool:
    """Whether these groups' extents are long enough to be worth sharing among processes.

    A forked process that goes through many small files ends up with its own copy of the list of
    them all.
    """
    return all(group.size >= LONG_EXTENT * len(group.extents) for group in groups)


def too_large_error() -> FormatError:
    return FormatError(
        f"a set holds at most {MAX_FILES:,} files, in {MAX_EXTENTS:,} extents: make one for each "
        "subfolder"
    )


def places_of(manifest: Manifest) -> tuple[array[int], array[int]]:
    """For each extent, the number of its group, and its offset there."""
    numbers = array("I", [0]) * len(manifest.extents)
    offsets = array("Q", [0]) * len(manifest.extents)
    for number, group in enumerate(manifest.groups):
        for extent, offset in group.places():
            numbers[extent] = number
            offsets[extent] = offset
    return numbers, offsets


def fill_groups(
    groups: Sequence[Group], numbers: Iterable[int], offsets: Sequence[int], extents: Extents
) -> list[Group]:
    """The groups with their extents listed, which is the opposite of `places_of`.

    Raises IndexError for the number of a group that does not exist.
    """
    members = [array("I") for _ in groups]
    for extent, number in enumerate(numbers):
        members[number].append(extent)
    result = []
    for group, inside in zip(groups, members, strict=True):
        # An empty extent comes before another at the same offset.
        ordered = sorted(inside, key=extents.lengths.__getitem__)
        ordered.sort(key=offsets.__getitem__)
        in_order = array("Q", map(offsets.__getitem__, ordered))
        result.append(group._replace(extents=array("I", ordered), offsets=in_order))
    return result


def is_consistent(manifest: Manifest) -> bool:
    """Whether the manifest keeps the rules of docs/file-format.md, but for those on names."""
    groups = manifest.groups
    extents = manifest.extents
    folder_names = {folder.name for folder in manifest.folders}
    return (
        _MIN_REDUNDANCY <= manifest.redundancy <= _MAX_REDUNDANCY
        and manifest.generation < _MAX_GENERATION
        and len({group.id for group in groups}) == len(groups)
        and all(_has_no_overlap(group, extents) for group in groups)
        and _places_each_extent_once(groups, len(extents))
        and sum(len(file.digest) for file in manifest.files) == DIGEST_SIZE * len(extents)
        and all(file.name < following.name for file, following in pairwise(manifest.files))
        and len(folder_names) == len(manifest.folders)
        and folder_names.isdisjoint(file.name for file in manifest.files)
    )


def _has_no_overlap(group: Group, extents: Extents) -> bool:
    lengths = map(extents.lengths.__getitem__, group.extents)
    ends = map(add, group.offsets, lengths)
    next_starts = [*group.offsets[1:], group.size]
    return all(map(le, ends, next_starts))


def _places_each_extent_once(groups: Sequence[Group], count: int) -> bool:
    is_placed = bytearray(count)
    for group in groups:
        for extent in group.extents:
            is_placed[extent] = True
    return all(is_placed) and sum(len(group.extents) for group in groups) == count
