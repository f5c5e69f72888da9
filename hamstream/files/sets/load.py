"""Works out how much of a group each file and folder takes, and so what a set survives. No I/O.

A *part* of the tree is a file or a folder, and is a range of extents. Its *load* on a group is the
weight of the holes that it would leave there. It comes back if, in every group, that is no more
than the group has to *spare*: its capacity, less the weight of its dead bytes.

There are far more parts than matter. With a group's extents in order of name, any part that weighs
more than some threshold covers a multiple of that threshold in their running total. So looking at
those few points, and at the folders above each, finds every such part.
"""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from operator import attrgetter

from hamstream.files.sets.capacity import Capacity
from hamstream.files.sets.extents import Extents
from hamstream.files.sets.manifest import Entry, Group, Manifest

# Names that begin with "a/" sort before "a0", and no others between the two.
_AFTER_SLASH = chr(ord("/") + 1)


class Outline:
    """The parts of a tree, and their sizes."""

    def __init__(
        self, files: Sequence[Entry], extents: Extents, *, without: Collection[int] = ()
    ) -> None:
        """The extents in `without` count for nothing."""
        self.extents = extents
        self._files = files
        lengths = extents.lengths[:]
        for extent in without:
            lengths[extent] = 0
        self._totals = array("Q", accumulate(lengths, initial=0))
        self.size = self._totals[-1]
        self._folders: dict[str, list[range]] = {"": [range(len(extents))]}

    def size_of(self, part: range) -> int:
        return self._totals[part.stop] - self._totals[part.start]

    def share_of(self, part: range) -> float:
        return self.size_of(part) / max(1, self.size)

    def parts_around(self, extent: int) -> list[range]:
        """The parts that hold this extent: its file, and then each folder up to the whole tree."""
        file = self.extents.files[extent]
        folder = self._files[file].name.rpartition("/")[0]
        return [self.extents.of_file(file), *self._folder_and_ancestors(folder)]

    def _folder_and_ancestors(self, folder: str) -> list[range]:
        # This is a loop, since a name may have more parts than Python allows calls.
        unknown = []
        while folder not in self._folders:
            unknown.append(folder)
            folder = folder.rpartition("/")[0]
        parts = self._folders[folder]
        for name in reversed(unknown):
            first = bisect_left(self._files, f"{name}/", key=attrgetter("name"))
            past_last = bisect_left(self._files, name + _AFTER_SLASH, key=attrgetter("name"))
            part = range(self.extents.firsts[first], self.extents.firsts[past_last])
            if part != parts[0]:  # A folder that is all of its parent is the same part.
                parts = [part, *parts]
            self._folders[name] = parts
        return parts


class Weights:
    """Some extents, each with a weight, summed for any part of the tree."""

    def __init__(self, extents: Sequence[int], weights: Iterable[int]) -> None:
        """`extents` are in ascending order."""
        self._extents = extents
        self._totals = array("Q", accumulate(weights, initial=0))
        self.total = self._totals[-1]

    def of(self, part: range) -> int:
        first = bisect_left(self._extents, part.start)
        past_last = bisect_left(self._extents, part.stop, first)
        return self._totals[past_last] - self._totals[first]

    def parts_over(self, threshold: float, outline: Outline) -> Iterator[tuple[range, int]]:
        """Yield each part that weighs more than `threshold`, with its weight."""
        seen = set()
        point = threshold
        while point < self.total:
            index = bisect_right(self._totals, point) - 1
            for part in outline.parts_around(self._extents[index]):
                if part in seen:
                    continue
                seen.add(part)
                weight = self.of(part)
                if weight > threshold:
                    yield part, weight
            point = self._totals[index + 1] + threshold


class Load(Weights):
    """What each part of the tree takes of one group."""

    def __init__(self, group: Group, extents: Extents, redundancy: float) -> None:
        capacity = Capacity(group.size, redundancy)
        members = array("I")
        weights = []
        end = None
        for extent, offset in sorted(group.places()):
            length = extents.lengths[extent]
            members.append(extent)
            # One that follows on from the last only makes the same hole longer.
            weights.append(length if offset == end else capacity.weight_of_hole(length))
            end = offset + length
        super().__init__(members, weights)
        self.capacity = capacity.total
        dead = sum(capacity.weight_of_hole(high - low) for low, high in group.gaps(extents))
        self.spare = max(0, capacity.total - dead)


class Survival:
    """What a set is sure to bring back, going by where its extents lie."""

    def __init__(self, manifest: Manifest) -> None:
        self._outline = Outline(manifest.files, manifest.extents)
        self._loads = [
            Load(each, manifest.extents, manifest.redundancy) for each in manifest.groups
        ]
        self._aside = {number for number, group in enumerate(manifest.groups) if group.is_aside}
        self.tree_size = self._outline.size

    def margins(self) -> dict[int, float]:
        """For each group, the share of its capacity that its dead bytes leave."""
        return {group: load.spare / load.capacity for group, load in enumerate(self._loads)}

    def largest_loss(self, margins: Mapping[int, float]) -> int:
        """The size up to which any one file or folder comes back.

        `margins` has the share of its capacity that is left, for each group that is to count.
        """
        outline = self._outline
        spares = {group: int(self._loads[group].capacity * margins[group]) for group in margins}
        # No part that the tree has may fail, and yet none could be larger than all the parity.
        in_ordinary_groups = sum(spares[group] for group in spares.keys() - self._aside)
        size = min(outline.size, in_ordinary_groups or sum(spares.values()))
        for group, spare in spares.items():
            for part, _ in self._loads[group].parts_over(spare, outline):
                size = min(size, outline.size_of(part) - 1)
        return size
