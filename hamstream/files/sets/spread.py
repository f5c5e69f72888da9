"""Interleaves a tree's extents over its groups, so that their parity acts as one. No I/O.

A group rebuilds only a small share of itself. But if every group holds a little of each file and
folder, each rebuilds its little, and a large loss comes back.

The invariant is that no group is *overloaded*. A part of the tree that is no larger than the
promised share, together with the group's dead bytes, weighs a little less than the group's
capacity. A larger part may weigh more in proportion, so that it is ready for the day when the tree
has outgrown it.

One step serves for a first set, an import, a deletion and a move. The new extents, and those of any
group that must be renewed, go into a *pool*. Whole groups join the pool as *partners* until it is a
fair sample of the tree, which at worst means all of it. The pool is then interleaved, in order of
name, over as few groups as hold it. So full groups split, and small ones merge.

`load` defines the terms *part*, *load* and *spare*.
"""

from __future__ import annotations

import heapq
from array import array
from collections.abc import Container, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

from hamstream.buffers import ceiling
from hamstream.files.sets.capacity import max_group_size, promised_share
from hamstream.files.sets.extents import Extents
from hamstream.files.sets.load import Load, Outline, Weights
from hamstream.files.sets.manifest import Group

# Even the largest promised loss leaves this much of each group's capacity for rot: about 5 MiB.
_RESERVE = 0.07
# A pool is fair if no part has more than this many times its share of it. A group is overloaded at
# about 1.6 times, and the rest is for later deletions. At 1.25 an import could read twice as much.
_CROWDING = 1.4
# A group of less than this share of the largest holds too few extents to be a fair sample.
_MIN_FULLNESS = 1 / 4


class PlacementTask(NamedTuple):
    """What is to be placed, and where it may go."""

    groups: Sequence[Group]  # Any of these may be renewed.
    due: Sequence[int]  # The numbers of those that must be.
    unplaced: Sequence[int]  # Extents that are in no group.
    damaged: Container[int] = ()  # Extents that cannot leave their groups for fresh ones.


class Assignment(NamedTuple):
    """Which groups are renewed, and the groups that replace them."""

    renewed: set[int]  # Numbers of the task's groups.
    fresh: list[Group]  # These take their place, and are yet to be written.


def spread(task: PlacementTask, outline: Outline, redundancy: float) -> Assignment:
    """Place the task's extents, and renew as many groups as it takes to keep the invariant."""
    return _Assigner(task, outline, redundancy).assign()


def overloading_part(load: Load, outline: Outline, redundancy: float) -> range | None:
    """A file or folder for which this group breaks the invariant, or None."""
    promised = promised_share(redundancy)
    allowed = max(0, load.spare - _RESERVE * load.capacity)
    for part, weight in load.parts_over(allowed, outline):
        if weight > allowed * max(1, outline.share_of(part) / promised):
            return part
    return None


class _Assigner:
    """Grows the pool of one task until it is fair, and then divides it into fresh groups."""

    def __init__(self, task: PlacementTask, outline: Outline, redundancy: float) -> None:
        self._task = task
        self._outline = outline
        self._extents = outline.extents
        self._redundancy = redundancy
        self._promised = promised_share(redundancy)
        self._max_size = max_group_size(redundancy)
        self._untouched = {number: self._load_of(each) for number, each in enumerate(task.groups)}
        self._is_pooled = bytearray(len(self._extents))
        self._pool_size = 0
        self._pool_extents(task.unplaced)

    def assign(self) -> Assignment:
        overloaded = [number for number, load in self._untouched.items() if self._overload(load)]
        for number in {*self._task.due, *overloaded}:
            self._pool_group(number)
        # A group that is only being tidied may stay as it was, and so needs no partners.
        must_be_fair = bool(self._task.unplaced or overloaded)
        while True:
            pool = array("I", compress(range(len(self._extents)), self._is_pooled))
            if pool and self._untouched and self._add_partners(pool, must_be_fair=must_be_fair):
                continue
            fresh = assign_evenly(pool, self._extents, self._max_size)
            # Extents are whole, so a fair pool can still give one group an extent too many.
            part = self._first_overload(fresh) if self._untouched else None
            if part is None:
                renewed = set(range(len(self._task.groups))) - self._untouched.keys()
                return Assignment(renewed, fresh)
            self._pool_group(next(self._roomiest_first(part)))

    def _first_overload(self, groups: Sequence[Group]) -> range | None:
        for group in groups:
            if part := self._overload(self._load_of(group)):
                return part
        return None

    def _add_partners(self, pool: Sequence[int], *, must_be_fair: bool) -> bool:
        """Add groups to a pool that is unfair or too small. Returns whether it needed any."""
        crowding = self._most_crowding(pool) if must_be_fair else None
        if crowding:
            part, size_in_pool = crowding
            self._dilute(part, size_in_pool)
            return True
        if self._pool_size < self._max_size * _MIN_FULLNESS:
            lightest = min(self._untouched, key=lambda number: self._untouched[number].total)
            self._pool_group(lightest)
            return True
        return False

    def _most_crowding(self, pool: Sequence[int]) -> tuple[range, int] | None:
        """The part that is furthest past its fair share of the pool, and its bytes there."""
        weights = Weights(pool, map(self._extents.lengths.__getitem__, pool))
        # No part is allowed less than an empty one, so only those above that can be unfair.
        least_allowed = self._fair_share(range(0)) * self._pool_size
        heavy = dict(weights.parts_over(least_allowed, self._outline))
        worst = max(heavy, key=lambda part: heavy[part] / self._fair_share(part), default=None)
        if worst is None or heavy[worst] <= self._fair_share(worst) * self._pool_size:
            return None
        return worst, heavy[worst]

    def _dilute(self, part: range, size_in_pool: int) -> None:
        """Add groups to the pool until this part has no more than its fair share of it."""
        fair_share = self._fair_share(part)
        for number in self._roomiest_first(part):
            size_in_pool += self._untouched[number].of(part)
            self._pool_group(number)
            if size_in_pool <= fair_share * self._pool_size:
                return

    def _fair_share(self, part: range) -> float:
        """The most of a pool that this part may make up.

        A part below the promised share counts as halfway to that, or it would have to touch every
        group.
        """
        share = self._outline.share_of(part)
        return _CROWDING * max(share, (share + self._promised) / 2)

    def _roomiest_first(self, part: range) -> Iterator[int]:
        """The untouched groups, by their room for this part and its folders, then by age.

        An old group is the likeliest to have dead bytes, and too much of an old folder.
        """
        around = self._outline.parts_around(part.start)
        fair_shares = {each: self._fair_share(each) for each in around if len(each) >= len(part)}

        def rank(number: int) -> tuple[float, int]:
            group = self._task.groups[number]
            load = self._untouched[number]
            room = min(
                fair - load.of(each) / max(1, group.size) for each, fair in fair_shares.items()
            )
            return -room, group.written_ns

        return iter(sorted(self._untouched, key=rank))

    def _pool_group(self, number: int) -> None:
        del self._untouched[number]
        damaged = self._task.damaged
        movable = [extent for extent in self._task.groups[number].extents if extent not in damaged]
        self._pool_extents(movable)

    def _pool_extents(self, extents: Sequence[int]) -> None:
        for extent in extents:
            self._is_pooled[extent] = True
        self._pool_size += self._extents.total(extents)

    def _load_of(self, group: Group) -> Load:
        return Load(group, self._extents, self._redundancy)

    def _overload(self, load: Load) -> range | None:
        return overloading_part(load, self._outline, self._redundancy)


def assign_evenly(pool: Sequence[int], extents: Extents, max_size: int) -> list[Group]:
    """Divide the pool into as few groups as hold it.

    Each pack goes to the emptiest group, so that any range of the pool is evenly divided.
    """
    size = extents.total(pool)
    # A group can end up to one pack above the mean.
    count = 1 if size <= max_size else ceiling(size, max_size - extents.size)
    members = [array("I") for _ in range(count)]
    by_size = [(0, number) for number in range(count)]  # A heap of each group's size and number.
    for pack, pack_size in _packs(pool, extents):
        held, number = by_size[0]
        members[number].extend(pack)
        heapq.heapreplace(by_size, (held + pack_size, number))
    return [Group.unwritten(each, extents) for each in members if each]


def _packs(pool: Sequence[int], extents: Extents) -> Iterator[tuple[list[int], int]]:
    """Yield the pool as *packs* of neighbours, each with its size of up to one whole extent.

    Small neighbours stay together, since they are read, and lost, together.
    """
    pack: list[int] = []
    size = 0
    for extent in pool:
        length = extents.lengths[extent]
        if size + length > extents.size:
            yield pack, size
            pack = []
            size = 0
        pack.append(extent)
        size += length
    if pack:
        yield pack, size
