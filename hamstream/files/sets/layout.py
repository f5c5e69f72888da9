"""Says which groups of a set stay after an update, and which are made anew. It does no I/O.

The invariant is that every file which stays protected is left at least as repairable as it was.
When a group is renewed, its files therefore part ways by the state of their content:

    intact        go into fresh groups, with a full margin.
    recoverable   go into a *stand-in*, as the parity remembers them: a group of the same size, with
                  each at its old offset and zeros between. Its damage is then a part of the damage
                  that has just been decoded, where a smaller group might not have coped.
    lost          stay in the old group, which keeps a roster of all that it was made from.

Either of the last two goes with the first update after its files have been put right.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from hamstream.buffers import MIB, ceiling
from hamstream.files.sets.manifest import Entry, Group

# A repair reads a whole group, and so does an update that changes any file in it.
MAX_GROUP = 1024 * MIB
# A smaller group brings back little, so it is merged with whatever is written next.
SMALL_GROUP = 32 * MIB


class Content(Enum):
    INTACT = auto()
    RECOVERABLE = auto()
    LOST = auto()
    UNREAD = auto()  # It may not be read, and the parity cannot stand in for it.


class Item(NamedTuple):
    """A file that is to be in the set."""

    entry: Entry  # It has no digest if whatever is there is wanted.
    source: str  # The name under which it can be read.
    content: Content = Content.INTACT


class OldGroup(NamedTuple):
    group: Group
    staying: list[Item]
    was_read: bool  # All of its files were. Otherwise nothing leaves it, and it stays.
    has_gaps: bool  # Once the files that leave it have left.
    is_spent: bool  # Files leave it, or it has a roster, or its parity is gone or of another size.

    def items(self, *contents: Content) -> list[Item]:
        return [item for item in self.staying if item.content in contents]


class Placed(NamedTuple):
    group: Group
    items: list[Item]


@dataclass
class Layout:
    kept: list[Placed] = field(default_factory=list)
    rosters: list[Group] = field(default_factory=list)  # Those of the kept that need one.
    stand_ins: list[Placed] = field(default_factory=list)  # Each with the group that it replaces.
    fresh: list[list[Item]] = field(default_factory=list)


def is_small(group: Group) -> bool:
    return group.size < SMALL_GROUP


def writes_fresh_parity(old_groups: Sequence[OldGroup], additions: Sequence[Item]) -> bool:
    """If so, the small groups should be read, so that they can be merged with it."""
    moving = (old.items(Content.INTACT) for old in old_groups if _needs_renewal(old))
    return bool(additions) or any(moving)


def lay_out(old_groups: Sequence[OldGroup], additions: Sequence[Item]) -> Layout:
    layout = Layout()
    merges = writes_fresh_parity(old_groups, additions)
    fresh = list(additions)
    for old in old_groups:
        is_merged = merges and old.was_read and is_small(old.group) and old.items(Content.INTACT)
        if not _needs_renewal(old) and not is_merged:
            layout.kept.append(Placed(old.group, old.staying))
            continue
        fresh += old.items(Content.INTACT)
        if recoverable := old.items(Content.RECOVERABLE):
            layout.stand_ins.append(Placed(old.group, recoverable))
        if left_behind := old.items(Content.LOST, Content.UNREAD):
            layout.kept.append(Placed(old.group, left_behind))
            layout.rosters.append(old.group)
    layout.fresh = list(_divide(fresh))
    return layout


def _needs_renewal(old: OldGroup) -> bool:
    if not old.was_read:
        return False
    # A stand-in has gaps too, and stays until one of its files is intact again.
    shares_with_gaps = old.has_gaps and bool(old.items(Content.INTACT))
    return old.is_spent or shares_with_gaps or not old.staying or bool(old.items(Content.LOST))


def _divide(items: Sequence[Item]) -> Iterator[list[Item]]:
    """In order of name, into groups of like size. A file is never split."""
    remaining = sum(item.entry.size for item in items)
    target_size = remaining / max(1, ceiling(remaining, MAX_GROUP))
    group: list[Item] = []
    size = 0
    for item in sorted(items, key=lambda item: item.entry.name):
        # What would make a small group of its own stays with the one before.
        if size >= target_size > 0 and remaining >= target_size / 2:
            yield group
            group = []
            size = 0
        group.append(item)
        size += item.entry.size
        remaining -= item.entry.size
    if group:
        yield group
