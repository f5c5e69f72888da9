"""Puts a damaged file's content together from the groups that it lies in, and compares the two.

A group is decoded when a file first needs it, and is then let go, since a large loss touches more
groups than would fit in memory. All that is kept is a patch for each damaged extent, which turns
what its own file has there into the right bytes. A patch does no harm if applied twice, so it stays
right while files are being repaired.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from typing import BinaryIO, NamedTuple

from hamstream.buffers import MIB
from hamstream.files.container.watch import Watch
from hamstream.files.policy.findings import Evidence, Findings
from hamstream.files.sets.codec.roster import ListedExtent
from hamstream.files.sets.content import FileContent, RebuiltExtent
from hamstream.files.sets.decoding import DecodedGroup, GroupDecoder
from hamstream.files.sets.donors import FilePlace
from hamstream.files.sets.manifest import places_of, suits_processes
from hamstream.files.sets.pairing import SetMember
from hamstream.files.sets.stream import JoinedParts, Part
from hamstream.format import Stamp
from hamstream.ranges import Ranges, Span, outside, total
from hamstream.source import Source
from hamstream.storage.change import Patches, windows
from hamstream.storage.journal import unfinished_repair
from hamstream.storage.output import write_all
from hamstream.storage.reading import FileSource, Target
from hamstream.storage.spool import Spool, temporary_file
from hamstream.storage.workers import WorkerPool, worker_count

# This holds the patches for thousands of bad sectors. Those of a large loss go to a temporary file.
_PATCH_MEMORY = 16 * MIB


class GroupState(NamedTuple):
    """What decoding a group has shown."""

    margin: float
    has_loss: bool
    was_lost_to_flips: bool


class _GroupResult(NamedTuple):
    """All that is kept of a group, but for its patches."""

    state: GroupState
    losses: dict[int, list[Span]]  # For each extent that has been rebuilt as far as it can be.


class Recovery(ExitStack):
    """Gives the protected content of damaged files, and decodes groups as those need them."""

    def __init__(
        self,
        decoder: GroupDecoder,
        wanted: Callable[[SetMember], bool],
        *,
        restoring_in: str | None,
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
        self._restoring_in = restoring_in
        self._spool = Spool(_PATCH_MEMORY, folder=restoring_in)
        self.callback(self._spool.close)
        # On a full disk, each of thousands of files would otherwise try its groups again.
        self._errors: dict[int, OSError] = {}
        self._rebuilt: dict[int, RebuiltExtent] = {}

    def decode_ahead(self, members: Iterable[SetMember]) -> None:
        """Decode these members' groups in several processes, if there are enough of both."""
        extents = self._manifest.extents
        needed = {
            self._group_numbers[extent]
            for member in members
            for extent in extents.of_file(member.number)
            if not self._intact_place(extent)
        }
        numbers = sorted(needed)
        workers = worker_count(len(numbers)) if suits_processes(self._manifest.groups) else 0
        if not workers:
            return
        files = [self.enter_context(temporary_file(self._restoring_in)) for _ in range(workers)]

        def decode(turn: int) -> int:
            with closing(Patches()) as patches:
                result = self._decode_to_patches(numbers[turn], patches)
                return _write_result(result, patches, files[turn % workers])

        with WorkerPool() as pool:
            positions = list(pool.run(decode, len(numbers), workers))
        for turn, position in enumerate(positions):
            result, patches = _read_result(files[turn % workers], position)
            self._keep(numbers[turn], result, patches)

    def state_of(self, group: int) -> GroupState:
        if group not in self.groups:
            self._decode(group)
        return self.groups[group]

    @contextmanager
    def decoded(self, number: int) -> Iterator[DecodedGroup]:
        with self.decoder.decode(self._manifest.groups[number]) as decoded:
            self.groups[number] = GroupState(
                margin=decoded.margin,
                has_loss=bool(decoded.lost),
                was_lost_to_flips=decoded.was_lost_to_flips,
            )
            yield decoded

    def rebuilt_from(self, member: SetMember) -> dict[int, bool]:
        """The groups that were decoded for this file, and whether any of it is lost in each."""
        groups: dict[int, bool] = {}
        for extent in self._manifest.extents.of_file(member.number):
            if rebuilt := self._rebuilt.get(extent):
                number = self._group_numbers[extent]
                groups[number] = groups.get(number, False) or bool(rebuilt.lost)
        return groups

    def lost_of_extent(self, extent: int) -> Sequence[Span]:
        return [] if self._intact_place(extent) else self._rebuild(extent).lost

    def lost_of(self, member: SetMember) -> list[Span]:
        extents = self._manifest.extents.of_file(member.number)
        return [span for extent in extents for span in self.lost_of_extent(extent)]

    def content_of(self, member: SetMember) -> FileContent:
        """The member's content as it was protected. A caller that reads it must close it."""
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
        return FileContent(listed, parts, rebuilt)

    @contextmanager
    def compared(
        self, member: SetMember, path: str, *, with_change: bool = False
    ) -> Iterator[tuple[Evidence, Target]]:
        """The evidence on the file at `path`, which stays open until the context ends."""
        entry = member.entry
        with ExitStack() as stack:
            with closing(self.content_of(member)) as content:
                target = stack.enter_context(Target(path))
                content.confirm()
                watch = _compare(content, target, with_change=with_change)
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
            yield Evidence(findings, difference, interrupted=interrupted), target

    def evidence_on(self, member: SetMember, path: str) -> Evidence:
        with self.compared(member, path) as (evidence, _):
            return evidence

    def _intact_place(self, extent: int) -> FilePlace | None:
        return None if extent in self._rebuilt else self._donors.intact_place(extent)

    def _rebuild(self, extent: int) -> RebuiltExtent:
        if extent not in self._rebuilt:
            self._decode(self._group_numbers[extent], also_for=self._donors.member_with(extent))
        return self._rebuilt[extent]

    def _decode(self, number: int, also_for: SetMember | None = None) -> None:
        patches = Patches(self._spool, span=(self._spool.length, self._spool.length))
        if number in self._errors:
            raise self._errors[number].with_traceback(None)
        try:
            result = self._decode_to_patches(number, patches, also_for)
        except OSError as error:
            self._errors[number] = error
            raise
        self._keep(number, result, patches)

    def _decode_to_patches(
        self, number: int, patches: Patches, also_for: SetMember | None = None
    ) -> _GroupResult:
        """Decode a group, and add to `patches` what repairs its damaged extents that are wanted."""
        losses = {}
        with self.decoded(number) as decoded:
            for extent, offset in self._manifest.groups[number].places():
                if extent in self._rebuilt or self._donors.intact_place(extent):
                    continue
                member = self._donors.member_with(extent)
                if member is also_for or self._wanted(member):
                    listed = self._donors.listing_of(extent, offset)
                    losses[extent] = decoded.lost_of(listed)
                    place = self._donors.own_place(extent)
                    if place or (self._restoring_in and not losses[extent]):
                        _add_patches(patches, listed, place, decoded.repaired)
        return _GroupResult(self.groups[number], losses)

    def _keep(self, number: int, result: _GroupResult, patches: Patches) -> None:
        state = result.state
        extents = self._manifest.extents
        self.groups[number] = state
        for extent, offset in self._manifest.groups[number].places():
            lost = result.losses.get(extent)
            if lost is not None:
                start = extents.start_of(extent)
                self._rebuilt[extent] = RebuiltExtent(
                    start=start,
                    end=start + extents.lengths[extent],
                    lost=lost,
                    margin=state.margin,
                    was_lost_to_flips=bool(lost) and state.was_lost_to_flips,
                    patches=patches,
                    offset=offset,
                )

    @cached_property
    def _group_numbers(self) -> Sequence[int]:
        """For each extent, the number of its group."""
        numbers, _ = places_of(self._manifest)
        return numbers


def _add_patches(
    patches: Patches, extent: ListedExtent, place: FilePlace | None, repaired: Source
) -> None:
    """Add the patches that turn what is at `place`, or else zeros, into the right extent."""
    own = [Part(0, extent.length, place.path, place.start, is_intact=False)] if place else []
    with closing(JoinedParts(extent.length, own)) as found:
        for at, window in windows(found, 0, extent.length):
            wanted = repaired.peek(extent.offset + at, len(window))
            if wanted != bytes(window):
                patches.add(extent.offset + at, window, wanted)


def _write_result(result: _GroupResult, patches: Patches, file: BinaryIO) -> int:
    """Append a group's result to a file, for the parent process. Returns where it starts."""
    position = file.seek(0, os.SEEK_END)
    line = json.dumps([result.state, list(result.losses.items()), patches.size]) + "\n"
    write_all(file, [line.encode()])
    write_all(file, patches.encoded())
    return position


def _read_result(file: BinaryIO, position: int) -> tuple[_GroupResult, Patches]:
    """Read back what `_write_result` wrote. The patches stay in the file."""
    with open(file.fileno(), "rb", closefd=False) as buffered:
        buffered.seek(position)
        line = buffered.readline()
    state, loss_lists, size = json.loads(line)
    losses = {}
    for extent, spans in loss_lists:
        losses[extent] = [(start, end) for start, end in spans]
    result = _GroupResult(GroupState(*state), losses)
    start = position + len(line)
    file.seek(0)
    return result, Patches(FileSource(file, strict=True), span=(start, start + size))


def _compare(content: FileContent, target: Target, *, with_change: bool) -> Watch:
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
