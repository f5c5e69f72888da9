"""Reads a wrapped file, or a sidecar with its original, group by group."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from hamstream.buffers import ceiling
from hamstream.format.heads import MAX_SIZE
from hamstream.format.interface import Sample, Segment
from hamstream.format.v2.chunks import ChunkReader
from hamstream.format.v2.group import Context, GroupInput
from hamstream.format.v2.header import Group, Head, Identity
from hamstream.format.v2.layout import COPIES
from hamstream.format.v2.locate import SLACK, Hit, Locator
from hamstream.format.v2.section import SectionReader
from hamstream.ranges import Span
from hamstream.source import Scratch, Source


class Decoder:
    """Each segment is a chunk, a part of what follows the chunks, or groups that are gone."""

    def __init__(
        self,
        identity: Identity,
        source: Source,
        origin: int,
        original: Source | None,
        scratch: Callable[[], Scratch],
    ) -> None:
        self.size = identity.size
        self._identity, self._source = identity, source
        self._locator = Locator(source, identity, origin)
        self._context = Context(self._locator, origin, original, scratch)
        self._shift, self._original_shift = origin, 0
        self._input: GroupInput | None = None
        self._chunks: ChunkReader | None = None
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
        found = self._input
        return found is not None and found.group.last and found.has_index(COPIES - 1)

    def is_own(self, position: int, found: bytes) -> bool:
        if self._input is None or self._chunks is None:
            return False
        for number, placement in enumerate(self._input.runs):
            start = position - placement.base - placement.shifts[-1]
            if 0 <= start <= placement.run.length - len(found):
                first, data = self._input.read_mended(number, start, start + len(found))
                vouched = self._input.sound_spans(number, first, data)
                right = bool(vouched) or (number == 0 and self._chunks.all_right)
                return right and data[start - first :][: len(found)] == found
        return False

    def samples(self) -> list[Sample]:
        return next(self.samples_within([(0, self.size or 0)]))

    def samples_within(self, spans: Iterable[Span]) -> Iterator[list[Sample]]:
        """The first, middle and last whole sector of each, in the group in which it starts."""
        found = None
        for start, end in spans:
            group = self._identity.group(start // self._identity.full, self.size or 0)
            if found is None or found.group != group:
                found = GroupInput(group, self._context, self._shift, 0)
            size = found.geometry.sector
            _, crcs = found.table.entries[0]
            first = ceiling(start - group.start, size)
            past_last = min(end - group.start, group.length) // size
            sectors = {first, (first + past_last) // 2, past_last - 1} if first < past_last else ()
            yield [Sample(group.start + each * size, size, crcs[each]) for each in sorted(sectors)]

    def _segments(self) -> Iterator[Segment]:
        number = 0
        while True:
            hit = self._find(number)
            if hit is None or hit.head.group.number > number:
                yield self._missing(number, hit)
                if hit is None:
                    return
                number, self._shift = hit.head.group.number, hit.shift
            found, chunks = self._enter(hit.head.group, self._start_shift(hit))
            yield from chunks.segments()
            yield from SectionReader(found, chunks).segments()
            self._shift, self._original_shift = found.index_shift(COPIES - 1), found.original_shift
            number += 1
            self._source.release(self._identity.group_place(number) + self._shift - 2 * SLACK)

    def _start_shift(self, hit: Hit) -> int:
        """A head further on may lie past a slip. A large shift, though, means groups are gone."""
        first = hit.head.place == hit.head.group.place
        return hit.shift if first or abs(hit.shift - self._shift) > hit.head.length else self._shift

    def _find(self, number: int) -> Hit | None:
        """A head of this group, or of the next that has any."""
        head = self._locator.head_at(self._identity.group_place(number), self._shift)
        return Hit(head, self._shift) if head else self._locator.first_from(number, self._shift)

    def _enter(self, group: Group, shift: int) -> tuple[GroupInput, ChunkReader]:
        if self._input:
            self._input.close()
        self._input = self._chunks = None  # their memory, before the next take as much
        self._input = GroupInput(group, self._context, shift, self._original_shift)
        self._chunks = ChunkReader(self._input)
        if group.last:
            self.size = group.start + group.length
        return self._input, self._chunks

    def _missing(self, number: int, following: Hit | None) -> Segment:
        start = number * self._identity.full
        # With no size on record, all that is known is that some more was to come.
        end = start + self._identity.shortest_last if self.size is None else self.size
        lost = [(start, following.head.group.start if following else end)]
        return Segment(
            *lost[0],
            last=following is None,
            lost=lost,
            damaged=[] if self._context.original else lost,  # an original may well be sound
            margin=0.0,
            shifts=[self._shift],
            original_shifts=[self._original_shift],
        )

    def _seek(self, position: int) -> Segment:
        inside = self._input is not None and _holds(self._input.group, position)
        if not inside and (missing := self._seek_group(position)):
            return missing
        found, chunks = self._input, self._chunks
        assert found and chunks
        if position >= found.group.start + found.group.length:
            return SectionReader(found, chunks).end()
        number = (position - found.group.start) // found.geometry.chunk
        return chunks.as_written(number) or self._moved(found, number) or chunks.read(number)

    def _moved(self, found: GroupInput, number: int) -> Segment | None:
        """A sound chunk that lies near its place needs none of the rest of its group."""
        place, shift = Head(found.group, False, number).place, found.runs[0].shifts[0]
        if found.is_mending or self._locator.head_at(place, shift):
            return None
        for hit in self._locator.hits(place + shift - SLACK, place + shift + SLACK, shift):
            if hit.head.place == place:
                elsewhere = GroupInput(found.group, self._context, hit.shift, 0)
                return ChunkReader(elsewhere).as_written(number)
        return None

    def _seek_group(self, position: int) -> Segment | None:
        """Enter the group that holds this byte, or the last. If it is gone, say what is."""
        identity, origin = self._identity, self._context.origin
        number = min(position, MAX_SIZE) // identity.full
        if self.size is not None:
            number = min(number, identity.last_group(self.size).number)
        else:  # any group could be the last, which is longer than the others
            stored = identity.geometry(identity.full).size
            number = max(0, min(number, (self._source.measure() - origin) // stored) - 1)
        self._shift = origin
        while True:
            if number and not self._locator.head_at(identity.group_place(number), self._shift):
                self._shift = self._locator.shift_before(number, origin)
            hit = self._find(number)
            if hit is None or position < hit.head.group.start:
                return self._missing(number, hit)
            group, self._shift = hit.head.group, self._start_shift(hit)
            if _holds(group, position):
                self._enter(group, self._shift)
                return None
            number = group.number + 1


def _holds(group: Group, position: int) -> bool:
    return group.start <= position and (group.last or position < group.start + group.length)
