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


def place_in_order(task: PlacementTask, extents: Extents) -> Assignment:
    def movable(number: int) -> list[int]:
        return [extent for extent in task.groups[number].extents if extent not in task.damaged]

    renewed = set(task.due)
    if task.unplaced or any(map(movable, renewed)):
        small = (number for number, group in enumerate(task.groups) if group.size < SMALL_GROUP)
        renewed.update(filter(movable, small))
    pool = sorted([*task.unplaced, *(extent for number in renewed for extent in movable(number))])
    return Assignment(renewed, [Group.unwritten(each, extents) for each in _divide(pool, extents)])


def _divide(pool: Sequence[int], extents: Extents) -> Iterator[Sequence[int]]:
    """Into groups of like size."""
    remaining = extents.total(pool)
    target_size = remaining / max(1, ceiling(remaining, capacity.MAX_GROUP))
    members = array("I")
    size = 0
    for extent in pool:
        # What would make a small group of its own stays with the one before.
        if size >= target_size > 0 and remaining >= target_size / 2:
            yield members
            members = array("I")
            size = 0
        members.append(extent)
        size += extents.lengths[extent]
        remaining -= extents.lengths[extent]
    if members:
        yield members
