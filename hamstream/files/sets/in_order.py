"""Places files in a set of version 1, whose manifest cannot divide one among groups. No I/O."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Sequence

from hamstream.buffers import MIB, ceiling
from hamstream.files.sets import capacity
from hamstream.files.sets.extents import Extents
from hamstream.files.sets.manifest import Group
from hamstream.files.sets.spread import Assignment, PlacementTask

# A smaller group brings back little, so it is merged with whatever is written next.
SMALL_GROUP = 32 * MIB
# A rest of less than this share of a group would bring back little, and stays with the one before.
_MIN_LAST_GROUP = 1 / 2


def place_in_order(task: PlacementTask, extents: Extents) -> Assignment:
    """Pool the extents that are to be placed, and cut the pool into groups in order of name."""

    def movable(number: int) -> list[int]:
        return [extent for extent in task.groups[number].extents if extent not in task.damaged]

    renewed = set(task.due)
    if task.unplaced or any(map(movable, renewed)):
        small = (number for number, group in enumerate(task.groups) if group.size < SMALL_GROUP)
        renewed.update(filter(movable, small))
    pool = list(task.unplaced)
    for number in renewed:
        pool += movable(number)
    pool.sort()
    fresh = [Group.unwritten(members, extents) for members in _divide(pool, extents)]
    return Assignment(renewed, fresh)


def _divide(pool: Sequence[int], extents: Extents) -> Iterator[Sequence[int]]:
    """Cut the pool into as few groups as hold it, all of about one size."""
    remaining = extents.total(pool)
    group_count = max(1, ceiling(remaining, capacity.MAX_GROUP))
    target_size = remaining / group_count
    members = array("I")
    size = 0
    for extent in pool:
        is_full = size >= target_size > 0
        if is_full and remaining >= target_size * _MIN_LAST_GROUP:
            yield members
            members = array("I")
            size = 0
        members.append(extent)
        size += extents.lengths[extent]
        remaining -= extents.lengths[extent]
    if members:
        yield members
