"""Says which groups of a set stay after an update, and which are made anew. It does no I/O.

An extent that leaves the set usually stays in its group as *dead bytes*, which use up margin as any
hole would. `spread` says when they weigh too much.

The invariant is that every extent which stays protected is still repairable if it was. When a group
is renewed, its extents therefore part ways by the state of their content:

    intact        go into fresh groups, with a full margin.
    recoverable   go into a *stand-in*, as the parity remembers them: a group of the same size, with
                  each at its old offset and zeros between. Its damage is then a part of the damage
                  that has just been decoded, where a smaller group might not have coped.
    lost          stay in the old group, which keeps a roster of all that it was made from.

The last two are groups that are set *aside*. They take nothing new, and go with the first update
after their files have been put right.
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
    INTACT = auto()
    RECOVERABLE = auto()
    LOST = auto()
    UNREAD = auto()  # It may not be read, and the parity cannot stand in for it.


class OldGroup(NamedTuple):
    group: Group  # It lists the extents that stay in the set, by their new numbers.
    has_shrunk: bool = False  # Others leave it in this update.
    must_be_renewed: bool = False  # It has a roster, or its parity is gone or of another strength.
    was_read: bool = False  # All of it was. Otherwise it is not renewed if it is aside.


class LayoutChange(NamedTuple):
    """What an update asks of the layout."""

    manifest: Manifest  # As it is to be, but for its groups.
    old_groups: Sequence[OldGroup]
    new: Sequence[int]  # Extents that are in none of those.
    contents: Mapping[int, ContentState]  # Of the extents that are known not to be intact.
    has_renames: bool = False


@dataclass
class Layout:
    kept: list[Group] = field(default_factory=list)
    rosters: set[int] = field(default_factory=set)  # The ids of those of the kept that need one.
    stand_ins: list[Group] = field(default_factory=list)  # Each with the id that it replaces.
    fresh: list[Group] = field(default_factory=list)


def lay_out(change: LayoutChange, drafts: Iterable[Group] = ()) -> Layout:
    """`drafts` were written by an update that did not finish. They are used as far as they fit."""
    return _Planner(change).plan(drafts)


class _Planner:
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
        due = self._due(ordinary)
        if unplaced or due or change.has_renames:
            groups, fresh = self._place(PlacementTask(groups, due, unplaced, change.contents))
            adopted, rest = self._adopt(drafts, fresh)
            if adopted:
                groups, fresh = self._place(
                    PlacementTask(groups + adopted, (), rest, change.contents)
                )
            self._layout.fresh = fresh
        self._layout.kept += groups
        return self._layout

    def _is_aside_group_due(self, aside: OldGroup) -> bool:
        movable = self._only(aside.group, ContentState.INTACT).extents
        return aside.has_shrunk or bool(movable) or self._is_due(aside)

    def _is_due(self, old: OldGroup) -> bool:
        if old.must_be_renewed or not old.group.extents:
            return True
        return bool(self._change.contents and self._only(old.group, ContentState.LOST).extents)

    def _due(self, ordinary: Sequence[OldGroup]) -> list[int]:
        due = [number for number, old in enumerate(ordinary) if self._is_due(old)]
        shrunk = [number for number, old in enumerate(ordinary) if old.has_shrunk]
        if self._change.manifest.version == 1:  # Its readers know nothing of dead bytes.
            return due + shrunk
        # Tidying one group at each deletion spreads the work, and keeps a small set free of them.
        if shrunk:
            due.append(max(shrunk, key=lambda number: self._dead_share(ordinary[number].group)))
        return due

    def _dead_share(self, group: Group) -> float:
        return 1 - self._extents.total(group.extents) / max(1, group.size)

    def _place(self, task: PlacementTask) -> tuple[list[Group], list[Group]]:
        """Returns the task's groups that stay, and the fresh ones."""
        assignment = self._assign(task)
        for number in sorted(assignment.renewed):
            self._set_aside_damage(task.groups[number])
        staying = [
            each for number, each in enumerate(task.groups) if number not in assignment.renewed
        ]
        return staying, assignment.fresh

    def _assign(self, task: PlacementTask) -> Assignment:
        manifest = self._change.manifest
        if manifest.version == 1:
            return place_in_order(task, self._extents)
        # Shares are of what the ordinary groups hold, or no deal could be fair.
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
        is_left = bytearray(len(self._extents))
        for group in fresh:
            for extent in group.extents:
                is_left[extent] = True
        adopted = []
        for draft in drafts if fresh else ():
            group = draft.holding(place for place in draft.places() if is_left[place[0]])
            may_have_gaps = self._change.manifest.version > 1
            if group.extents and (may_have_gaps or not group.gaps(self._extents)):
                adopted.append(group)
                for extent in group.extents:
                    is_left[extent] = False
        return adopted, array("I", compress(range(len(is_left)), is_left)) if adopted else ()

    def _set_aside_damage(self, group: Group) -> None:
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
        contents = self._change.contents
        return group.holding(
            (extent, offset)
            for extent, offset in group.places()
            if contents.get(extent, ContentState.INTACT) in wanted
        )
