"""Reads a wrapped file, or a sidecar with its original, group by group.

Only one group is open at a time. The shift at which one ends is where the next is looked for. A
group none of whose heads can be found is lost whole, and costs no other group anything.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from hamstream.buffers import ceiling
from hamstream.format.heads import MAX_SIZE
from hamstream.format.interface import Sample, Segment
from hamstream.format.v2.chunks import ChunkReader
from hamstream.format.v2.group import GroupContext, GroupInput
from hamstream.format.v2.identity import FileGroup, V2Identity
from hamstream.format.v2.layout import LAST_INDEX, PAYLOAD
from hamstream.format.v2.locate import SEARCH_RADIUS, FoundHead, GroupLocator
from hamstream.format.v2.section import SectionReader
from hamstream.ranges import Span
from hamstream.source import Scratch, Source

# A pipe keeps this much before the next group. The search for that group may move its start back
# by the radius, and the search for its other heads then looks as far back again.
_KEPT_BEFORE_A_GROUP = 2 * SEARCH_RADIUS


class V2Decoder:
    """Each segment is a chunk, a part of what follows the chunks, or groups that are gone."""

    def __init__(
        self,
        identity: V2Identity,
        source: Source,
        origin: int,
        original: Source | None,
        scratch: Callable[[], Scratch],
    ) -> None:
        self.size = identity.size
        self._identity = identity
        self._source = source
        self._locator = GroupLocator(source, identity, origin)
        self._context = GroupContext(self._locator, origin, original, scratch)
        # Where reading has got to, in the input and in any original.
        self._shift = origin
        self._original_shift = 0
        # The group that is open.
        self._input: GroupInput | None = None
        self._chunks: ChunkReader | None = None
        # The walk through all the segments, and the latest that it gave.
        self._walk: Iterator[Segment] = iter(())
        self._latest: Segment | None = None

    def segment_after(self, previous: Segment | None) -> Segment:
        if previous is None:
            self._walk = self._segments()
        self._latest = next(self._walk)
        return self._latest

    def segment_at(self, position: int) -> Segment:
        if self._source.seekable:
            return self._seek(position)
        segment = self._latest
        while segment is None or (position >= segment.end and not segment.last):
            segment = self.segment_after(segment)
        return segment

    def ends_in_place(self) -> bool:
        if self._input is None:
            return False
        return self._input.group.last and self._input.has_index(LAST_INDEX)

    def is_own(self, position: int, found: bytes) -> bool:
        if self._input is None or self._chunks is None:
            return False
        for run_number, placement in enumerate(self._input.placements):
            start = position - placement.place - placement.last_shift
            end = start + len(found)
            if start < 0 or end > placement.run.length:
                continue
            repaired = self._input.read_repaired(run_number, start, end)
            table_confirms = bool(self._input.confirmed_spans(run_number, repaired))
            digests_confirm = run_number == PAYLOAD and not self._chunks.has_loss
            return (table_confirms or digests_confirm) and repaired.between(start, end) == found
        return False

    def samples(self) -> list[Sample]:
        return next(self.samples_within([(0, self.size or 0)]))

    def samples_within(self, spans: Iterable[Span]) -> Iterator[list[Sample]]:
        """The first, middle and last whole sector of each, in the group in which it starts."""
        group_input = None
        for start, end in spans:
            group = self._identity.group(start // self._identity.full_length, self.size or 0)
            if group_input is None or group_input.group != group:
                group_input = GroupInput(group, self._context, self._shift, original_shift=0)
            yield _samples_of(group_input, start, end)

    # Reading in order.

    def _segments(self) -> Iterator[Segment]:
        number = 0
        while True:
            found = self._find_group(number)
            if found is None:
                yield self._missing_groups(number, following=None)
                return
            group = found.head.group
            if group.number > number:
                yield self._missing_groups(number, following=found)
                number = group.number
                self._shift = found.shift
            group_input, chunks = self._open(group, self._start_shift(found))
            yield from chunks.segments()
            yield from SectionReader(group_input, chunks).segments()
            self._shift = group_input.index_shift(LAST_INDEX)
            self._original_shift = group_input.original_shift
            number += 1
            next_start = self._identity.group_place(number) + self._shift
            self._source.release(next_start - _KEPT_BEFORE_A_GROUP)

    def _find_group(self, number: int) -> FoundHead | None:
        """A head of this group, or of the next that has any."""
        if head := self._locator.head_at(self._identity.group_place(number), self._shift):
            return FoundHead(head, self._shift)
        return self._locator.first_from(number, self._shift)

    def _start_shift(self, found: FoundHead) -> int:
        """The likeliest shift for the start of this head's group.

        A head further on may lie past a slip, and so says nothing of the start. A shift that is
        longer than the group, though, means that whole groups before it are gone.
        """
        is_first_head = found.head.place == found.head.group.place
        groups_are_gone = abs(found.shift - self._shift) > found.head.length
        return found.shift if is_first_head or groups_are_gone else self._shift

    def _open(self, group: FileGroup, shift: int) -> tuple[GroupInput, ChunkReader]:
        if self._input:
            self._input.close()
        # Free the last group's memory, before the next takes as much.
        self._input = None
        self._chunks = None
        self._input = GroupInput(group, self._context, shift, self._original_shift)
        self._chunks = ChunkReader(self._input)
        if group.last:
            self.size = group.end
        return self._input, self._chunks

    def _missing_groups(self, number: int, following: FoundHead | None) -> Segment:
        """The segment for the groups from this one up to the following head, or to the end."""
        start = number * self._identity.full_length
        if following:
            end = following.head.group.start
        elif self.size is not None:
            end = self.size
        else:  # With no size on record, all that is known is that some more was to come.
            end = start + self._identity.min_last_length
        lost = [(start, end)]
        return Segment(
            start,
            end,
            last=following is None,
            lost=lost,
            damaged=[] if self._context.original else lost,  # An original may well be intact.
            margin=0.0,
            shifts=[self._shift],
            original_shifts=[self._original_shift],
        )

    # Seeking.

    def _seek(self, position: int) -> Segment:
        if self._input is None or not _holds(self._input.group, position):
            missing = self._seek_group(position)
            if missing:
                return missing
        assert self._input is not None
        assert self._chunks is not None
        group = self._input.group
        if position >= group.end:
            return SectionReader(self._input, self._chunks).end()
        number = (position - group.start) // self._identity.chunk_size
        return (
            self._chunks.read_if_intact(number)
            or self._read_if_only_moved(self._input, number)
            or self._chunks.read(number)
        )

    def _read_if_only_moved(self, group_input: GroupInput, number: int) -> Segment | None:
        """The chunk, if it lies intact near its place. That needs none of the rest of its group."""
        place = group_input.group.chunk_place(number)
        shift = group_input.payload.first_shift
        if group_input.is_repairing or self._locator.head_at(place, shift):
            return None
        start = place + shift - SEARCH_RADIUS
        end = place + shift + SEARCH_RADIUS
        for found in self._locator.heads_between(start, end, shift):
            if found.head.place == place:
                moved = GroupInput(group_input.group, self._context, found.shift, original_shift=0)
                return ChunkReader(moved).read_if_intact(number)
        return None

    def _seek_group(self, position: int) -> Segment | None:
        """Open the group that holds this byte, or the last. If it is gone, return what is lost."""
        origin = self._context.origin
        number = self._first_group_to_try(position)
        self._shift = origin
        while True:
            place = self._identity.group_place(number)
            if number > 0 and not self._locator.head_at(place, self._shift):
                self._shift = self._locator.shift_before(number, origin)
            found = self._find_group(number)
            if found is None or position < found.head.group.start:
                return self._missing_groups(number, following=found)
            group = found.head.group
            self._shift = self._start_shift(found)
            if _holds(group, position):
                self._open(group, self._shift)
                return None
            number = group.number + 1

    def _first_group_to_try(self, position: int) -> int:
        """The number of the group that holds this byte, or of one a little before it."""
        identity = self._identity
        number = min(position, MAX_SIZE) // identity.full_length
        if self.size is not None:
            return min(number, identity.last_group(self.size).number)
        input_size = self._source.measure() - self._context.origin
        groups_in_input = input_size // identity.full_stored_size
        # The group before may be the last, which can be longer than the others.
        return max(0, min(number, groups_in_input) - 1)


def _holds(group: FileGroup, position: int) -> bool:
    """Whether a seek to this position belongs to this group. The last takes all that lie beyond."""
    return group.start <= position and (group.last or position < group.end)


def _samples_of(group_input: GroupInput, start: int, end: int) -> list[Sample]:
    """The CRCs of three sectors in this range of the data, from a sidecar's table."""
    group = group_input.group
    size = group_input.geometry.sector_size
    likeliest, *_ = group_input.table.entries
    first = ceiling(start - group.start, size)
    stop = (min(end, group.end) - group.start) // size
    if first >= stop:
        return []
    sectors = sorted({first, (first + stop) // 2, stop - 1})
    return [Sample(group.start + sector * size, size, likeliest.crcs[sector]) for sector in sectors]
