"""Reads a wrapped file, or a sidecar with its original, stripe by stripe."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from hamstream.errors import DamageError
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.interface import Piece, Sample, Segment
from hamstream.format.v1.buffer import unpack_table
from hamstream.format.v1.header import Identity
from hamstream.format.v1.layout import COPIES, stripe_lengths
from hamstream.format.v1.locate import Locator
from hamstream.format.v1.stripe import StripeDecoder
from hamstream.format.v1.window import SLACK
from hamstream.ranges import Span
from hamstream.source import Source


class Decoder:
    """Each segment is a stripe, or a whole run of stripes that are gone."""

    def __init__(
        self,
        identity: Identity,
        source: Source,
        origin: int,
        original: Source | None,
        lasting: bool,
    ) -> None:
        self.size = identity.size
        self._identity, self._source, self._original = identity, source, original
        self._origin, self._full = origin, identity.shape.stripe_data
        self._locator = Locator(source, identity, origin)
        self._stripes = StripeDecoder(source, origin, original, lasting)
        self._reached = 0  # the end of the segment last read
        self._end_found = False
        self._stored: Sequence[Piece] = ()

    def segment_after(self, previous: Segment | None) -> Segment:
        return self._stripe(previous.end // self._full if previous else 0)

    def segment_at(self, position: int) -> Segment:
        # Without a size any stripe could be the long last one, so go a stripe at a time.
        start = self._reached if position >= self._reached else 0
        while True:
            number = (start if self.size is None else position) // self._full
            if self.size is not None:
                number = min(number, stripe_lengths(self._identity.shape, self.size)[0])
            segment = self._stripe(number)
            if position < segment.end or segment.last:
                return segment
            if segment.end <= start:
                raise DamageError("its headers disagree about where it ends")
            start = segment.end

    def ends_in_place(self) -> bool:
        return self._end_found

    def is_own(self, position: int, found: bytes) -> bool:
        return any(found in bytes(chunk) for _, chunk in self._stored)

    def samples_within(self, spans: Iterable[Span]) -> Iterator[list[Sample]]:
        """Only sets ask this, and they are never in this format."""
        return ([] for _ in spans)

    def samples(self) -> list[Sample]:
        located = self._locator.locate(0, in_order=False)
        if located is None:
            return []
        geometry, (copy, shift) = located.descriptor.geometry, min(located.shifts.items())
        table = self._source.peek(
            geometry.index_offset(copy) + shift + HEAD_SIZE, geometry.table_size
        )
        _, crcs = unpack_table(table.ljust(geometry.table_size, b"\0"))
        whole = geometry.length // geometry.row_size
        rows = sorted({0, whole // 2, whole - 1}) if whole else []
        return [Sample(row * geometry.row_size, geometry.row_size, crcs[row]) for row in rows]

    def _stripe(self, number: int) -> Segment:
        locator = self._locator
        self._source.release(self._identity.stripe_place(number) + locator.shift - 3 * SLACK)
        located = locator.locate(number, in_order=number * self._full == self._reached)
        segment = self._stripes.decode(located) if located else self._missing(number)
        locator.shift, self._reached = segment.shifts[-1], segment.end
        self._end_found = located is not None and COPIES - 1 in located.shifts
        self._stored = segment.stored
        if located and segment.last:
            self.size = segment.end
        return segment

    def _missing(self, number: int) -> Segment:
        following, start = self._locator.following, number * self._full
        # With no size on record, all that is known is that one more stripe was to come.
        end = start + self._full if self.size is None else self.size
        lost = [(start, following * self._full if following else end)]
        return Segment(
            *lost[0],
            last=following is None,
            lost=lost,
            damaged=[] if self._original else lost,  # an original may well be sound
            margin=0.0,
            shifts=[self._locator.shift],
            original_shifts=[self._stripes.original_shift],
        )
