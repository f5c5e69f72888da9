"""Remembers when each stretch of a set was last checked, so that a scrub can take the oldest.

The note lies in the user's state folder, since the set may be on a disk that cannot be written. It
goes by groups, which never change: so no rename can make a file miss its turn. To write a group is
to check all of it. Whatever was found damaged is checked again by every scrub until it is not.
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
from hamstream.storage.journal import state_folder
from hamstream.storage.output import NewFile

_ROW = struct.Struct("<QQq")
# This holds a few rows for each group of the largest set, and more damage than anyone would leave.
_MAX_NOTE = 500_000 * _ROW.size
# In place of a time, and then of an offset.
_DAMAGED = -1
_IN_PARITY = 2**64 - 1
_LATEST_NS = 2**63 - 1


class Stretch(NamedTuple):
    """Some neighbours among a group's extents. It goes by offset, as extents may leave."""

    checked_ns: int
    group: int  # Its number.
    start: int
    end: int


class KnownDamage(NamedTuple):
    extents: set[int]
    parity: set[int]  # The numbers of groups.


class ScrubPortion(NamedTuple):
    """What one scrub is to check."""

    stretches: Sequence[Stretch]
    extents: set[int]
    parity: set[int]  # The numbers of groups.
    share: float  # Of the tree's bytes.


class CheckLog:
    def __init__(self, set_folder: str, manifest: Manifest) -> None:
        # Disks that take turns at one mount point have one path, and copies of a set have one id.
        key = xxh3_128_hexdigest(os.fsencode(os.path.realpath(set_folder)), seed=manifest.set_id)
        self._path = os.path.join(state_folder(), "checks", key)
        self._manifest = manifest
        self._damage = KnownDamage(set(), set())
        self._stretches = list(self._read())

    @property
    def has_note(self) -> bool:
        return os.path.exists(self._path)

    @property
    def oldest_ns(self) -> int | None:
        """None if that is not known, as in a set of version 1 until all of it has been scrubbed."""
        return min((stretch.checked_ns for stretch in self._stretches), default=0) or None

    def most_overdue(self, share: float) -> ScrubPortion:
        """Whole extents, until they make up at least this share of the tree; and known damage."""
        manifest = self._manifest
        size = sum(manifest.extents.lengths)
        stretches = list(self._oldest_stretches(max(1, math.ceil(share * size))))
        extents = {extent for stretch in stretches for extent, _ in self._places_in(stretch)}
        extents |= self._damage.extents
        extents.update(
            extent for each in manifest.groups if each.is_aside for extent in each.extents
        )
        # A group's parity has its turn with the start of its stream.
        parity = {stretch.group for stretch in stretches if stretch.start == 0}
        checked_share = manifest.extents.total(extents) / size if size else 1.0
        return ScrubPortion(stretches, extents, parity | self._damage.parity, checked_share)

    def _oldest_stretches(self, size: int) -> Iterator[Stretch]:
        lengths = self._manifest.extents.lengths
        for stretch in sorted(self._stretches):
            for extent, offset in self._places_in(stretch):
                if size <= 0 < lengths[extent]:
                    if offset > stretch.start:
                        yield stretch._replace(end=offset)
                    return
                size -= lengths[extent]
            yield stretch

    def note(self, portion: ScrubPortion | None, damage: KnownDamage) -> None:
        """None stands for the whole set."""
        self._damage = damage
        # A clock that has gone back must not make these the oldest again.
        latest = max((stretch.checked_ns for stretch in self._stretches), default=0)
        now = min(max(time.time_ns(), latest + 1), _LATEST_NS)
        done = self._stretches if portion is None else portion.stretches
        ends = {(stretch.group, stretch.start): stretch.end for stretch in done}
        stretches = []
        for stretch in self._stretches:
            reached = ends.get((stretch.group, stretch.start), stretch.start)
            stretches.append(stretch._replace(checked_ns=now, end=reached))
            stretches.append(stretch._replace(start=reached))
        self._stretches = _merge_neighbours([each for each in stretches if each.start < each.end])
        self._write()

    def _places_in(self, stretch: Stretch) -> Iterator[tuple[int, int]]:
        group = self._manifest.groups[stretch.group]
        first = bisect_left(group.offsets, stretch.start)
        past_last = bisect_left(group.offsets, stretch.end)
        return zip(group.extents[first:past_last], group.offsets[first:past_last], strict=True)

    def _read(self) -> Iterator[Stretch]:
        """Whatever the note lacks, or makes no sense of, was last checked when it was written."""
        rows: dict[int, list[tuple[int, int]]] = defaultdict(list)
        damaged: dict[int, set[int]] = defaultdict(set)
        with suppress(OSError, struct.error), open(self._path, "rb") as note:
            for group_id, offset, checked_ns in _ROW.iter_unpack(note.read(_MAX_NOTE)):
                if checked_ns == _DAMAGED:
                    damaged[group_id].add(offset)
                else:
                    rows[group_id].append((offset, checked_ns))
        for number, group in enumerate(self._manifest.groups):
            if offsets := damaged[group.id]:
                self._damage.extents.update(x for x, offset in group.places() if offset in offsets)
            if _IN_PARITY in offsets:
                self._damage.parity.add(number)
            # An empty extent may lie at the very end.
            past_all = group.size + 1
            start = 0
            for end, checked_ns in [*rows[group.id], (past_all, group.written_ns)]:
                if start < end <= past_all:
                    yield Stretch(checked_ns, number, start, end)
                    start = end

    def _write(self) -> None:
        groups = self._manifest.groups
        rows = [_ROW.pack(groups[x.group].id, x.end, x.checked_ns) for x in self._stretches]
        rows += [
            _ROW.pack(groups[number].id, _IN_PARITY, _DAMAGED) for number in self._damage.parity
        ]
        for group in groups if self._damage.extents else ():
            damaged = (
                offset for extent, offset in group.places() if extent in self._damage.extents
            )
            rows += [_ROW.pack(group.id, offset, _DAMAGED) for offset in damaged]
        folder = os.path.dirname(self._path)
        try:
            os.makedirs(os.path.dirname(folder), 0o700, exist_ok=True)
            os.makedirs(folder, 0o700, exist_ok=True)
            with NewFile(self._path, replace=True) as note:
                note.write([b"".join(rows)[:_MAX_NOTE]])
                note.commit(0o600)
        except OSError as error:
            raise FileError(
                f"the scrub cannot note its progress in {folder} ({explain(error, folder)}), so "
                "the next would check the same part: set XDG_STATE_HOME to a writable folder"
            ) from None


def _merge_neighbours(stretches: Sequence[Stretch]) -> list[Stretch]:
    """Neighbours that were checked at one time become one."""
    result: list[Stretch] = []
    for stretch in stretches:
        last = result[-1] if result else None
        if last and (last.group, last.checked_ns) == (stretch.group, stretch.checked_ns):
            result[-1] = last._replace(end=stretch.end)
        else:
            result.append(stretch)
    return result
