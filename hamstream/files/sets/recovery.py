"""Puts a damaged file's content together from the groups that it lies in, and compares the two.

A group is decoded when a file first needs it, and is then let go, since a large loss touches more
groups than would fit in memory. All that is kept is a patch for each damaged extent, which turns
what its own file has there into the right bytes. A patch does no harm if applied twice, so it stays
right while files are being repaired.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

from xxhash import xxh3_128

from hamstream.buffers import MIB
from hamstream.files.container.watch import Watch
from hamstream.files.policy.findings import Evidence, Findings
from hamstream.files.sets.codec.roster import Listed
from hamstream.files.sets.decoding import DecodedGroup, GroupDecoder
from hamstream.files.sets.donors import Place
from hamstream.files.sets.manifest import places_of
from hamstream.files.sets.pairing import Member
from hamstream.files.sets.stream import JoinedParts, Part
from hamstream.format import Stamp
from hamstream.ranges import Ranges, Span, outside, total
from hamstream.source import Source
from hamstream.storage.change import Patches, windows
from hamstream.storage.journal import unfinished_repair
from hamstream.storage.reading import Target
from hamstream.storage.spool import Spool

# Patches past this go to a temporary file.
_PATCH_MEMORY = 16 * MIB


class GroupState(NamedTuple):
    """What decoding a group has shown."""

    margin: float
    has_loss: bool


class _Rebuilt(NamedTuple):
    """An extent that was intact nowhere."""

    start: int  # In its file, as the ranges in `lost` are.
    end: int
    lost: Sequence[Span]
    margin: float  # Of its group.
    was_lost_to_flips: bool
    address: int  # Of its first byte, among all the patches.


class Recovery(ExitStack):
    def __init__(
        self, decoder: GroupDecoder, wanted: Callable[[Member], bool], *, restoring_in: str | None
    ) -> None:
        """A member that is not `wanted` may be asked for, but its groups are then decoded again.

        Of missing files only the losses are kept, unless they are to be restored. Their bytes may
        be many, and so wait in the folder `restoring_in`.
        """
        super().__init__()
        self.decoder = decoder
        self.groups: dict[int, GroupState] = {}  # Of those that have been decoded, by number.
        self._manifest = decoder.manifest
        self._donors = decoder.donors
        self._wanted = wanted
        self._keeps_missing_files = restoring_in is not None
        self._patches = Patches(Spool(_PATCH_MEMORY, folder=restoring_in))
        self.callback(self._patches.close)
        self._next_address = 0
        self._rebuilt: dict[int, _Rebuilt] = {}

    def state_of(self, group: int) -> GroupState:
        if group not in self.groups:
            self._decode(group)
        return self.groups[group]

    @contextmanager
    def decoded(self, number: int) -> Iterator[DecodedGroup]:
        with self.decoder.decode(self._manifest.groups[number]) as decoded:
            self.groups[number] = GroupState(decoded.margin, has_loss=bool(decoded.lost))
            yield decoded

    def rebuilt_from(self, member: Member) -> dict[int, bool]:
        """The groups that were decoded for this file, and whether any of it is lost in each."""
        groups: dict[int, bool] = {}
        for extent in self._manifest.extents.of_file(member.number):
            if rebuilt := self._rebuilt.get(extent):
                number = self._group_numbers[extent]
                groups[number] = groups.get(number, False) or bool(rebuilt.lost)
        return groups

    def lost_of_extent(self, extent: int) -> Sequence[Span]:
        return [] if self._intact_place(extent) else self._rebuild(extent).lost

    def lost_of(self, member: Member) -> list[Span]:
        extents = self._manifest.extents.of_file(member.number)
        return [span for extent in extents for span in self.lost_of_extent(extent)]

    def content_of(self, member: Member) -> FileContent:
        """If the caller reads it, the caller closes it."""
        extents = self._manifest.extents
        parts = []
        rebuilt = []
        for extent in extents.of_file(member.number):
            place = self._intact_place(extent)
            if place is None:
                rebuilt.append(self._rebuild(extent))
                place = self._donors.own_place(extent)
            if place:
                start = extents.start_of(extent)
                length = extents.lengths[extent]
                parts.append(Part(start, length, place.path, place.start, is_intact=True))
        listed = list(map(self._donors.listing_of, extents.of_file(member.number)))
        return FileContent(listed, parts, rebuilt, self._patches)

    @contextmanager
    def compared(
        self, member: Member, path: str, *, with_change: bool = False
    ) -> Iterator[tuple[Evidence, Target]]:
        """The evidence on the file at `path`, which stays open until the context ends."""
        entry = member.entry
        with ExitStack() as stack:
            with closing(self.content_of(member)) as content:
                target = stack.enter_context(Target(path))
                content.confirm()
                watch = _watch(content, target, with_change=with_change)
            lost = content.lost
            difference = watch.difference(has_loss=bool(lost))
            if difference.change:
                stack.callback(difference.change.patches.close)
            findings = Findings(
                stamp=Stamp(entry.mode, entry.mtime_ns),
                size=entry.size,
                counts=watch.counts,
                lost=lost,
                damaged=Ranges([*watch.wrong.spans, *lost]).spans,
                margin=0.0 if lost else content.margin,
                unreadable=total(target.source.unreadable.spans),
            )
            interrupted = unfinished_repair(path, target.source) is not None
            yield Evidence(findings, difference, interrupted), target

    def evidence_on(self, member: Member, path: str) -> Evidence:
        with self.compared(member, path) as (evidence, _):
            return evidence

    def _intact_place(self, extent: int) -> Place | None:
        return None if extent in self._rebuilt else self._donors.intact_place(extent)

    def _rebuild(self, extent: int) -> _Rebuilt:
        if extent not in self._rebuilt:
            self._decode(self._group_numbers[extent], also_for=self._member_with(extent))
        return self._rebuilt[extent]

    def _decode(self, number: int, also_for: Member | None = None) -> None:
        group = self._manifest.groups[number]
        with self.decoded(number) as decoded:
            for extent, offset in group.places():
                if extent in self._rebuilt or self._donors.intact_place(extent):
                    continue
                member = self._member_with(extent)
                if member is also_for or self._wanted(member):
                    self._keep(extent, self._donors.listing_of(extent, offset), decoded)

    def _keep(self, extent: int, listed: Listed, decoded: DecodedGroup) -> None:
        address = self._next_address
        self._next_address += listed.length
        lost = decoded.lost_of(listed)
        place = self._donors.own_place(extent)
        if place or (self._keeps_missing_files and not lost):
            own = (
                [Part(0, listed.length, place.path, place.start, is_intact=False)] if place else []
            )
            with closing(JoinedParts(listed.length, own)) as found:
                for at, window in windows(found, 0, listed.length):
                    right = decoded.right.peek(listed.offset + at, len(window))
                    if right != bytes(window):
                        self._patches.add(address + at, window, right)
        self._rebuilt[extent] = _Rebuilt(
            start=listed.start,
            end=listed.start + listed.length,
            lost=lost,
            margin=decoded.margin,
            was_lost_to_flips=bool(lost) and decoded.was_lost_to_flips,
            address=address,
        )

    def _member_with(self, extent: int) -> Member:
        return self._donors.members[self._manifest.extents.files[extent]]

    @cached_property
    def _group_numbers(self) -> Sequence[int]:
        return places_of(self._manifest)[0]


class FileContent(Source):
    """A file as it was protected, but for the ranges in `lost`."""

    def __init__(
        self,
        listed: Sequence[Listed],
        parts: Sequence[Part],
        rebuilt: Sequence[_Rebuilt],
        patches: Patches,
    ) -> None:
        super().__init__(listed[0].file_size)
        self._listed = listed
        self._found = JoinedParts(listed[0].file_size, parts)
        self._rebuilt = rebuilt
        self._patches = patches
        self._lost = Ranges(span for each in rebuilt for span in each.lost)
        self.margin = min((each.margin for each in rebuilt), default=1.0)
        self.was_lost_to_flips = any(each.was_lost_to_flips for each in rebuilt)

    @property
    def lost(self) -> list[Span]:
        return self._lost.spans

    def confirm(self) -> bytes:
        """Check each extent as it reads now, and call it lost if it fails.

        Returns the digest of the uncut content, which means something only if none is lost.
        """
        whole = xxh3_128()
        for extent in self._listed:
            end = extent.start + extent.length
            if self._lost.touches(extent.start, end):
                continue
            digest = xxh3_128()
            for _, window in windows(self, extent.start, end):
                digest.update(window)
                whole.update(window)
            if digest.digest() != extent.digest:
                self._lost.add(extent.start, end)
        return whole.digest()

    def read_at(self, position: int, into: memoryview) -> int:
        end = position + self._found.read_at(position, into)
        first = bisect_right(self._rebuilt, position, key=attrgetter("end"))
        for index in range(first, len(self._rebuilt)):
            extent = self._rebuilt[index]
            if extent.start >= end:
                break
            low = max(position, extent.start)
            high = min(end, extent.end)
            piece = into[low - position : high - position]
            self._patches.apply(extent.address + low - extent.start, piece)
        return end - position

    def close(self) -> None:
        self._found.close()


def _watch(content: FileContent, target: Target, *, with_change: bool) -> Watch:
    size = content.measure()
    lost = content.lost
    watch = Watch(target, with_change=with_change, counting=True)
    # After an insertion or a deletion, the rest of the file lies against its end.
    shifts = [0] if lost else [0, target.source.measure() - size]
    for start, end in outside(lost, 0, size):
        for place, window in windows(content, start, end):
            watch.expect([(place, window)], shifts, matched=False)
    if content.was_lost_to_flips:
        watch.note_loss_to_flips()
    watch.look_at_loss(lost)
    return watch
