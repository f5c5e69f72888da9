"""Reads a wrapped file, or a sidecar with its original, stripe by stripe."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from hamstream.errors import DamageError
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.interface import Piece, Sample, Segment
from hamstream.format.v1.buffer import unpack_table
from hamstream.format.v1.header import V1Identity
from hamstream.format.v1.layout import LAST_COPY, count_stripes
from hamstream.format.v1.locate import StripeLocator
from hamstream.format.v1.stripe import StripeDecoder
from hamstream.format.v1.window import SLACK
from hamstream.ranges import Span
from hamstream.source import Source

# A pipe keeps this much before a stripe. Its heads are looked for up to SLACK early and its rows as
# much before those, and the third is to spare.
_KEPT_BEHIND = 3 * SLACK


class V1Decoder:
    """Format 1's `interface.Decoder`. Each segment is a stripe, or a run of them that is gone."""

    def __init__(
        self,
        identity: V1Identity,
        source: Source,
        origin: int,
        original: Source | None,
        *,
        lasting: bool,
    ) -> None:
        self.size = identity.size
        self._identity = identity
        self._source = source
        self._original = original
        self._stripe_data = identity.shape.stripe_data
        self._locator = StripeLocator(source, identity, origin)
        self._stripes = StripeDecoder(source, origin, original, lasting=lasting)
        # These three are of the segment that was read last.
        self._reached = 0
        self._has_last_head = False
        self._stored: Sequence[Piece] = ()

    def segment_after(self, previous: Segment | None) -> Segment:
        number = previous.end // self._stripe_data if previous else 0
        return self._read_stripe(number)

    def segment_at(self, position: int) -> Segment:
        start = self._reached if position >= self._reached else 0
        while True:
            if self.size is None:
                # Any stripe could be the long last one, so go a stripe at a time.
                number = start // self._stripe_data
            else:
                last_number = count_stripes(self._identity.shape, self.size).full
                number = min(position // self._stripe_data, last_number)
            segment = self._read_stripe(number)
            if position < segment.end or segment.last:
                return segment
            if segment.end <= start:
                raise DamageError("its headers disagree about where it ends")
            start = segment.end

    def ends_in_place(self) -> bool:
        return self._has_last_head

    def is_own(self, position: int, found: bytes) -> bool:
        return any(found in bytes(chunk) for _, chunk in self._stored)

    def samples_within(self, spans: Iterable[Span]) -> Iterator[list[Sample]]:
        """Only sets ask this, and they are never in this format."""
        return ([] for _ in spans)

    def samples(self) -> list[Sample]:
        """The CRCs of the first, middle and last whole rows of the first stripe."""
        located = self._locator.locate(0, in_order=False)
        if located is None:
            return []
        geometry = located.descriptor.geometry
        index_start = geometry.index_offsets[located.first_copy] + located.first_shift
        table = self._source.peek(index_start + HEAD_SIZE, geometry.table_size)
        crcs = unpack_table(table.ljust(geometry.table_size, b"\0")).crcs
        whole_rows = geometry.length // geometry.row_size
        if whole_rows == 0:
            return []
        return [
            Sample(start=row * geometry.row_size, length=geometry.row_size, crc=crcs[row])
            for row in sorted({0, whole_rows // 2, whole_rows - 1})
        ]

    def _read_stripe(self, number: int) -> Segment:
        locator = self._locator
        self._source.release(self._identity.stripe_place(number) + locator.shift - _KEPT_BEHIND)
        in_order = number * self._stripe_data == self._reached
        located = locator.locate(number, in_order=in_order)
        segment = self._stripes.decode(located) if located else self._missing_from(number)
        locator.shift = segment.shifts[-1]
        self._reached = segment.end
        self._has_last_head = located is not None and LAST_COPY in located.shifts
        self._stored = segment.stored
        if located and segment.last:
            self.size = segment.end
        return segment

    def _missing_from(self, number: int) -> Segment:
        """The loss of this stripe, and of all up to the next that exists."""
        following = self._locator.following
        start = number * self._stripe_data
        if following:
            end = following * self._stripe_data
        elif self.size is not None:
            end = self.size
        else:
            # With no size on record, all that is known is that one more stripe was to come.
            end = start + self._stripe_data
        lost = [(start, end)]
        return Segment(
            start=start,
            end=end,
            last=following is None,
            lost=lost,
            # If only a sidecar's stripe is gone, the original may well be intact.
            damaged=[] if self._original else lost,
            margin=0.0,
            shifts=[self._locator.shift],
            original_shifts=[self._stripes.original_shift],
        )
