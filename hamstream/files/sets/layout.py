"""Says which groups of a set stay after an update, and which are renewed. It does no I/O.

An extent that leaves the set usually stays in its group as *dead bytes*, which use up margin as any
hole would. `spread` says when they weigh too much.

The invariant is that every extent which stays protected is still repairable if it was. When a group
is renewed, its extents are therefore sorted by the state of their content:

    intact        go into fresh groups, with a full margin.
    recoverable   go into a *stand-in*, as the parity remembers them: a group of the same size, with
                  each at its old offset and zeros between. Its damage is then a part of the damage
                  that has just been decoded, where a smaller group might not have coped.
    lost          stay in the old group, which keeps a roster of all that it was made from.

The last two are groups that are set *aside*. They take nothing new, and go with the first update
after their files have been repaired, restored or dropped.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import compress
from typing import NamedTuple

from hamstream.files.sets.in_order import place_in_order
from hamstream.files.sets.load import Outline
from hamstream.files.sets.manifest import Group, Manifest
from hamstream.files.sets.spread import Assignment, PlacementTask, spread


class ContentState(Enum):
    """Whether the bytes that an extent was protected with can still be had."""

    INTACT = auto()
    RECOVERABLE = auto()
    LOST = auto()
    UNREAD = auto()  # Reading it is not permitted, and the parity cannot rebuild it.


class OldGroup(NamedTuple):
    """A group of the set before the update, and what the update has learnt about it."""

    group: Group  # It lists the extents that stay in the set, by their new numbers.
    has_shrunk: bool = False  # Others leave it in this update.
    must_be_renewed: bool = False  # It has a roster, or its parity is gone or of another strength.
    was_read: bool = False  # All of it was read. A group that is aside is renewed only then.


class LayoutChange(NamedTuple):
    """What an update asks of the layout."""

    manifest: Manifest  # As it is to be, but for its groups.
    old_groups: Sequence[OldGroup]
    new: Sequence[int]  # Extents that are in none of those.
    contents: Mapping[int, ContentState]  # Of the extents that are known not to be intact.
    has_renames: bool = False


@dataclass
class Layout:
    """The groups that a set is to have after an update."""

    kept: list[Group] = field(default_factory=list)
    rosters: set[int] = field(default_factory=set)  # The ids of those of the kept that need one.
    stand_ins: list[Group] = field(default_factory=list)  # Each with the id that it replaces.
    fresh: list[Group] = field(default_factory=list)


def lay_out(change: LayoutChange, drafts: Iterable[Group] = ()) -> Layout:
    """Decide which groups stay, and what goes into each new one.

    `drafts` were written by an update that did not finish. They are used as far as they fit.
    """
    return _Planner(change).plan(drafts)


class _Planner:
    """Works out one `Layout`."""

    def __init__(self, change: LayoutChange) -> None:
        self._change = change
        self._extents = change.manifest.extents
        self._layout = Layout()

    def plan(self, drafts: Iterable[Group]) -> Layout:
        change = self._change
        unplaced = array("I", change.new)
        ordinary = []
        for old in change.old_groups:
            if not old.group.is_aside:
                ordinary.append(old)
            elif old.was_read and self._is_aside_group_due(old):
                unplaced.extend(self._only(old.group, ContentState.INTACT).extents)
                self._set_aside_damage(old.group)
            else:
                self._layout.kept.append(old.group)

        groups = [old.group for old in ordinary]
        due = self._due_groups(ordinary)
        if unplaced or due or change.has_renames:
            task = PlacementTask(groups, due=due, unplaced=unplaced, damaged=change.contents)
            groups, fresh = self._place(task)
            adopted, rest = self._adopt(drafts, fresh)
            if adopted:
                task = task._replace(groups=groups + adopted, due=(), unplaced=rest)
                groups, fresh = self._place(task)
            self._layout.fresh = fresh
        self._layout.kept += groups
        return self._layout

    def _is_aside_group_due(self, aside: OldGroup) -> bool:
        """A group that is aside is also renewed once any of its extents has left or can leave."""
        movable = self._only(aside.group, ContentState.INTACT).extents
        return aside.has_shrunk or bool(movable) or self._is_due(aside)

    def _is_due(self, old: OldGroup) -> bool:
        """Whether a group must be renewed, wherever its extents lie."""
        if old.must_be_renewed or not old.group.extents:
            return True
        return bool(self._change.contents and self._only(old.group, ContentState.LOST).extents)

    def _due_groups(self, ordinary: Sequence[OldGroup]) -> list[int]:
        """The indexes in `ordinary` of the groups that this update renews in any case."""
        due = [
            number
            for number, old in enumerate(ordinary)
            if self._is_due(old) or self._is_all_dead(old.group)
        ]
        shrunk = [number for number, old in enumerate(ordinary) if old.has_shrunk]
        if self._change.manifest.version == 1:  # Its readers know nothing of dead bytes.
            return due + shrunk
        # Tidying one group at each deletion spreads the work, and keeps a small set free of them.
        if shrunk:
            due.append(max(shrunk, key=lambda number: self._dead_share(ordinary[number].group)))
        return due

    def _is_all_dead(self, group: Group) -> bool:
        """Whether only empty files are left in it. They weigh nothing, so never overload it."""
        lengths = self._extents.lengths
        return group.size > 0 and not any(lengths[extent] for extent in group.extents)

    def _dead_share(self, group: Group) -> float:
        return 1 - self._extents.total(group.extents) / max(1, group.size)

    def _place(self, task: PlacementTask) -> tuple[list[Group], list[Group]]:
        """Returns the task's groups that stay, and the fresh ones."""
        assignment = self._assign(task)
        renewed = assignment.renewed
        for number in sorted(renewed):
            self._set_aside_damage(task.groups[number])
        staying = [group for number, group in enumerate(task.groups) if number not in renewed]
        return staying, assignment.fresh

    def _assign(self, task: PlacementTask) -> Assignment:
        manifest = self._change.manifest
        if manifest.version == 1:
            return place_in_order(task, self._extents)
        # Shares are of what the ordinary groups hold, or no assignment could be fair.
        aside = [*self._layout.kept, *self._layout.stand_ins]
        without = [extent for group in aside for extent in group.extents]
        for number in task.due:
            without += filter(task.damaged.__contains__, task.groups[number].extents)
        outline = Outline(manifest.files, self._extents, without=without)
        return spread(task, outline, manifest.redundancy)

    def _adopt(
        self, drafts: Iterable[Group], fresh: Sequence[Group]
    ) -> tuple[list[Group], Sequence[int]]:
        """Returns the drafts that hold any of these groups' extents, and the other extents."""
        if not fresh:
            return [], ()
        is_left = bytearray(len(self._extents))
        for group in fresh:
            for extent in group.extents:
                is_left[extent] = True
        may_have_gaps = self._change.manifest.version > 1
        adopted = []
        for draft in drafts:
            group = draft.holding(
                (extent, offset) for extent, offset in draft.places() if is_left[extent]
            )
            if group.extents and (may_have_gaps or not group.gaps(self._extents)):
                adopted.append(group)
                for extent in group.extents:
                    is_left[extent] = False
        if not adopted:
            return [], ()
        return adopted, array("I", compress(range(len(is_left)), is_left))

    def _set_aside_damage(self, group: Group) -> None:
        """Keep parity for the damaged extents of a group that is being renewed."""
        if not self._change.contents:
            return
        recoverable = self._only(group, ContentState.RECOVERABLE)
        if recoverable.extents:
            self._layout.stand_ins.append(recoverable._replace(is_aside=True))
        left_behind = self._only(group, ContentState.LOST, ContentState.UNREAD)
        if left_behind.extents:
            self._layout.kept.append(left_behind._replace(is_aside=True))
            self._layout.rosters.add(group.id)

    def _only(self, group: Group, *wanted: ContentState) -> Group:
        """The same group, listing only the extents that are in one of these states."""
        contents = self._change.contents
        return group.holding(
            (extent, offset)
            for extent, offset in group.places()
            if contents.get(extent, ContentState.INTACT) in wanted
        )
