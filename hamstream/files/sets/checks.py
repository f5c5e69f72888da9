"""Remembers when each stretch of a set was last checked, so that a scrub can take the oldest.

The record is a *note* in the user's state folder, since the set may be on a disk that cannot be
written. It is kept by group and offset, which never change, so no rename can make a file miss its
turn. Writing a group counts as checking all of it. Whatever was found damaged is checked again by
every scrub until it is intact.
"""

from __future__ import annotations

import math
import os
import struct
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from xxhash import xxh3_128_hexdigest

from hamstream.errors import FileError, explain
from hamstream.files.sets.manifest import Manifest
from hamstream.files.sets.permissions import write_note
from hamstream.storage.journal import state_folder

# A group's id, the offset at which a stretch ends, and when that was checked.
_ROW = struct.Struct("<QQq")
_MAX_ROW_TIME_NS = 2**63 - 1
# This holds a few rows for each group of the largest set, and more damage than anyone would leave.
_MAX_NOTE_SIZE = 500_000 * _ROW.size
# A row with this in place of a time marks damage in the extent at its offset.
_DAMAGED = -1
# A row with this in place of an offset marks damage in the group's sidecar.
_IN_PARITY = 2**64 - 1


class Stretch(NamedTuple):
    """Neighbouring extents of one group, which were last checked at the same time.

    It is bounded by offsets in the group's stream, since extents may leave the group.
    """

    checked_ns: int
    group: int  # Its number.
    start: int
    end: int


class KnownDamage(NamedTuple):
    """What was found damaged, and has not been repaired since."""

    extents: set[int]
    parity: set[int]  # Sidecars, by the numbers of their groups.


class ScrubPortion(NamedTuple):
    """What one scrub is to check."""

    stretches: Sequence[Stretch]
    extents: set[int]
    parity: set[int]  # Sidecars, by the numbers of their groups.
    share: float  # Of the tree's bytes.


class CheckLog:
    """When each stretch of one set was last checked, and what damage was found."""

    def __init__(self, set_folder: str, manifest: Manifest) -> None:
        # Disks that take turns at one mount point have one path, and copies of a set have one id.
        key = xxh3_128_hexdigest(os.fsencode(os.path.realpath(set_folder)), seed=manifest.set_id)
        self._path = os.path.join(state_folder(), "checks", key)
        self._manifest = manifest
        self._damage = KnownDamage(extents=set(), parity=set())
        self._stretches = list(self._read())

    @property
    def has_note(self) -> bool:
        return os.path.exists(self._path)

    @property
    def oldest_ns(self) -> int | None:
        """The time of the oldest check, or None if that is not known.

        It is not known in a set of version 1 until all of that has been scrubbed.
        """
        oldest_ns = min((stretch.checked_ns for stretch in self._stretches), default=0)
        return oldest_ns or None

    def most_overdue(self, share: float) -> ScrubPortion:
        """The extents longest unchecked, until they make up this share of the tree.

        Known damage is added to them, and so are the groups that were set aside for it.
        """
        manifest = self._manifest
        size = sum(manifest.extents.lengths)
        stretches = list(self._oldest_stretches(max(1, math.ceil(share * size))))
        extents = {extent for stretch in stretches for extent, _ in self._places_in(stretch)}
        extents |= self._damage.extents
        for group in manifest.groups:
            if group.is_aside:
                extents.update(group.extents)
        # A group's parity has its turn with the start of its stream.
        parity = {stretch.group for stretch in stretches if stretch.start == 0}
        parity |= self._damage.parity
        checked_share = manifest.extents.total(extents) / size if size else 1.0
        return ScrubPortion(stretches, extents, parity, checked_share)

    def _oldest_stretches(self, wanted_size: int) -> Iterator[Stretch]:
        """The last is cut short after the extent that completes `wanted_size`."""
        lengths = self._manifest.extents.lengths
        remaining = wanted_size
        for stretch in sorted(self._stretches):
            for extent, offset in self._places_in(stretch):
                # An empty extent costs nothing, and so goes with the one before.
                if remaining <= 0 and lengths[extent] > 0:
                    if offset > stretch.start:
                        yield stretch._replace(end=offset)
                    return
                remaining -= lengths[extent]
            yield stretch

    def record(self, portion: ScrubPortion | None, damage: KnownDamage) -> None:
        """Write down that `portion` has just been checked, or the whole set if that is None."""
        self._damage = damage
        # A clock that has gone back must not make these the oldest again.
        latest_ns = max((stretch.checked_ns for stretch in self._stretches), default=0)
        now_ns = min(max(time.time_ns(), latest_ns + 1), _MAX_ROW_TIME_NS)
        done = self._stretches if portion is None else portion.stretches
        ends = {(stretch.group, stretch.start): stretch.end for stretch in done}
        stretches = []
        for stretch in self._stretches:
            reached = ends.get((stretch.group, stretch.start), stretch.start)
            checked = stretch._replace(checked_ns=now_ns, end=reached)
            unchecked = stretch._replace(start=reached)
            stretches += [checked, unchecked]
        self._stretches = _merge_neighbours([each for each in stretches if each.start < each.end])
        self._write()

    def _places_in(self, stretch: Stretch) -> Iterator[tuple[int, int]]:
        group = self._manifest.groups[stretch.group]
        first = bisect_left(group.offsets, stretch.start)
        past_last = bisect_left(group.offsets, stretch.end)
        return zip(group.extents[first:past_last], group.offsets[first:past_last], strict=True)

    def _read(self) -> Iterator[Stretch]:
        """Yield the stretches in the note, and fill in the known damage.

        A stretch for which the note has no valid row was last checked when its group was written.
        """
        rows: dict[int, list[tuple[int, int]]] = defaultdict(list)
        damaged: dict[int, set[int]] = defaultdict(set)
        with suppress(OSError, struct.error), open(self._path, "rb") as note:
            for group_id, offset, checked_ns in _ROW.iter_unpack(note.read(_MAX_NOTE_SIZE)):
                if checked_ns == _DAMAGED:
                    damaged[group_id].add(offset)
                else:
                    rows[group_id].append((offset, checked_ns))
        for number, group in enumerate(self._manifest.groups):
            damaged_offsets = damaged[group.id]
            if damaged_offsets:
                self._damage.extents.update(
                    extent for extent, offset in group.places() if offset in damaged_offsets
                )
            if _IN_PARITY in damaged_offsets:
                self._damage.parity.add(number)
            # An empty extent may lie at the very end.
            past_all = group.size + 1
            start = 0
            for end, checked_ns in [*rows[group.id], (past_all, group.written_ns)]:
                if start < end <= past_all:
                    yield Stretch(checked_ns, number, start, end)
                    start = end

    def _rows(self) -> Iterator[bytes]:
        groups = self._manifest.groups
        for stretch in self._stretches:
            yield _ROW.pack(groups[stretch.group].id, stretch.end, stretch.checked_ns)
        for number in self._damage.parity:
            yield _ROW.pack(groups[number].id, _IN_PARITY, _DAMAGED)
        if not self._damage.extents:
            return
        for group in groups:
            for extent, offset in group.places():
                if extent in self._damage.extents:
                    yield _ROW.pack(group.id, offset, _DAMAGED)

    def _write(self) -> None:
        note = b"".join(self._rows())[:_MAX_NOTE_SIZE]
        try:
            write_note(self._path, note)
        except OSError as error:
            folder = os.path.dirname(self._path)
            raise FileError(
                f"the scrub cannot note its progress in {folder} ({explain(error, folder)}), so "
                "the next would check the same part: set XDG_STATE_HOME to a writable folder"
            ) from None


def _merge_neighbours(stretches: Sequence[Stretch]) -> list[Stretch]:
    """Join neighbouring stretches that were checked at the same time."""
    result: list[Stretch] = []
    for stretch in stretches:
        last = result[-1] if result else None
        if last and last.group == stretch.group and last.checked_ns == stretch.checked_ns:
            result[-1] = last._replace(end=stretch.end)
        else:
            result.append(stretch)
    return result
