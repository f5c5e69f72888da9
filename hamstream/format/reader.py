"""Reads a container of any version, and wrapped files that were joined end to end as one.

Each of the joined files is a *member*, with a decoder of its own. `detect` says which file the
first is, and `joins` whether another follows. The reader renumbers their segments, so that offsets
count through all the data, and places through all the members.

The invariant: data is called complete only when whatever follows the last member has been
looked at, and is not a wrapped file.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from hamstream.errors import DamageError, FormatError
from hamstream.format import joins
from hamstream.format.detect import EASILY_REPLACED, Detected, detect
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.interface import Decoder, Identity, Sample, Segment
from hamstream.format.sightings import Lookahead, tail_sightings
from hamstream.format.versions import decoder_for
from hamstream.ranges import Span
from hamstream.source import Scratch, Source

# The starts of this many members are kept for seeking, which bounds the memory.
_MAX_REMEMBERED = 4096
# Slips leave a few bytes around a file. More than this share of its data is a file of its own.
_MAX_SURROUNDING_SHARE = 1 / 500
_PAST_ANY_END = 1 << 62


class _JoinedMember(NamedTuple):
    """One of the wrapped files that are joined in the source."""

    detected: Detected
    origin: int  # Where it starts in the source.
    place: int = 0  # Where it would start if the members before it were undamaged.
    start: int = 0  # Of its data.

    def stored_size(self, size: int) -> int:
        return self.detected.identity.stored_size(size)


class Reader:
    """Yields the segments of a container, in order or from any position."""

    def __init__(
        self,
        source: Source,
        scratch: Callable[[], Scratch],
        original: Source | None = None,
        *,
        known: Identity | None = None,
        salvage: bool = False,
        lasting: bool = False,
    ) -> None:
        """`original` goes with a sidecar. A caller to whom the file is `known` skips detection.

        `salvage` searches further, and settles for less. `lasting` may spend memory so that a
        segment's data outlasts the reading of the next.
        """
        self.source = source
        self._original = original
        self._scratch = scratch
        self._lasting = lasting
        self._lookahead = Lookahead(source)
        detected = Detected(known) if known else detect(self._lookahead, salvage=salvage)
        self.identity = detected.identity
        self.lead = detected.lead
        self.size: int | None = None  # Of all the data, once its end has been found.
        self.members = 1  # How many have been met.
        self.extra = 0  # Bytes after the last, once that has been read.
        first = _JoinedMember(detected, origin=0)
        self._remembered = [first]
        self._enter(first)

    def require_wrapped(self) -> None:
        if self.identity.sidecar:
            raise FormatError(
                "it is a sidecar, which holds parity and no data: use `verify` or `repair` on the "
                "file that it protects"
            )

    def samples(self) -> list[Sample]:
        return self._decoder.samples()

    def samples_within(self, spans: Iterable[Span]) -> Iterator[list[Sample]]:
        return self._decoder.samples_within(spans)

    def segments(self) -> Iterator[Segment]:
        """Every segment, in order."""
        own = None
        while True:
            own = self._decoder.segment_after(own)
            segment, following = self._renumbered(own)
            yield segment
            if following:
                self._enter(following)
                own = None
            elif own.last:
                return

    def segment_at(self, position: int) -> Segment:
        """The segment that holds this byte of the data; past the end, the last."""
        if position < self._member.start:
            index = bisect_right(self._remembered, position, key=attrgetter("start")) - 1
            self._enter(self._remembered[index])
        while True:
            self._skip_members(position)
            own = self._decoder.segment_at(position - self._member.start)
            segment, following = self._renumbered(own)
            if position < segment.end or not following:
                return segment
            self._enter(following)

    def find_size(self) -> int | None:
        """The size of all the data, if the headers alone can tell."""
        if self.size is not None or not self.source.seekable:
            return self.size
        self._skip_members(_PAST_ANY_END)
        member = self._member
        size = self._decoder.size
        if size is None or member.origin + member.stored_size(size) < self.source.measure():
            return None
        return member.start + size

    def _enter(self, member: _JoinedMember) -> None:
        self._member = member
        self._has_loss = False
        self._decoder: Decoder = decoder_for(
            member.detected.identity,
            self.source,
            origin=member.origin,
            original=self._original,
            scratch=self._scratch,
            lasting=self._lasting,
        )
        if member.origin > self._remembered[-1].origin:
            self.members += 1
            del self._remembered[_MAX_REMEMBERED:]
            self._remembered.append(member)

    def _skip_members(self, position: int) -> None:
        """Pass over members that end before `position`, while another plainly starts there."""
        while self.source.seekable and not self.identity.sidecar:
            member = self._member
            size = self._size_by_headers()
            if size is None or position < member.start + size:
                return
            end = member.origin + member.stored_size(size)
            if not joins.starts_a_file(self.source, end):
                return
            following = detect(self._lookahead, end)
            is_there = joins.starts_at(
                self._lookahead,
                following.identity,
                end,
                after=member.detected.identity,
                since=member.origin,
            )
            if not is_there:
                return
            self._enter(self._next_member(following, end, size))

    def _size_by_headers(self) -> int | None:
        """A member that was written to a pipe gives its size only in its last heads."""
        if self._decoder.size is None:
            for _, head in tail_sightings(self.source, self._member.origin):
                if head.identity == self._member.detected.identity and head.last:
                    self._decoder.size = head.least_size
        return self._decoder.size

    def _renumbered(self, own: Segment) -> tuple[Segment, _JoinedMember | None]:
        """A member's segment as part of the whole; and after its last, the member that follows."""
        member = self._member
        if own.lost:
            self._has_loss = True
        self._refuse_mixture(own)
        following = self._conclude(own) if own.last else None
        if member.origin:
            own = replace(
                own,
                start=member.start + own.start,
                end=member.start + own.end,
                stored=[(member.place + place, chunk) for place, chunk in own.stored],
                lost=_moved(own.lost, member.start),
                damaged=_moved(own.damaged, member.start),
                shifts=[shift - member.place for shift in own.shifts],
            )
        if following:
            own = replace(own, last=False)
        return own, following

    def _conclude(self, last: Segment) -> _JoinedMember | None:
        """Look at what comes after a member, and return it if it is another."""
        size = self._decoder.size
        if size is None:
            return None
        ending = joins.Ending(
            lookahead=self._lookahead,
            decoder=self._decoder,
            detected=self._member.detected,
            origin=self._member.origin,
            size=size,
            shift=last.shifts[-1],
            has_loss=self._has_loss,
        )
        sequel = joins.NOTHING if self.identity.sidecar else joins.sequel_of(ending)
        self._refuse_possible_inner_file(ending.end, is_followed=sequel.detected is not None)
        if sequel.detected:
            return self._next_member(sequel.detected, sequel.origin, size, sequel.padding)
        self.size = self._member.start + size
        if last.data or not last.lost:
            self.extra = max(0, self.source.measure(ending.end) - ending.end)
        self._refuse_surrounded_file(size)
        return None

    def _next_member(
        self, detected: Detected, origin: int, size: int, padding: int = 0
    ) -> _JoinedMember:
        """The member after this one, whose data has `size` bytes."""
        member = self._member
        place = member.place + member.stored_size(size) + padding
        return _JoinedMember(detected, origin, place, member.start + size)

    # Three doubts about a member's identity can be settled only by decoding it.

    def _refuse_mixture(self, segment: Segment) -> None:
        """A contested file is believed only if it decodes whole, and is too large to be strays."""
        size = self._decoder.size
        is_small = size is not None and size < EASILY_REPLACED
        if self._member.detected.contested and (segment.lost or is_small):
            raise DamageError("it is a mixture of two wrapped files, and neither can be trusted")

    def _refuse_possible_inner_file(self, end: int, *, is_followed: bool) -> None:
        """A file with room for a head before it must end where the input does.

        Otherwise the input may be a piece of a larger file that has lost every head, and this
        member only part of its data.
        """
        lead = self._member.detected.lead
        if lead < HEAD_SIZE or self._has_loss or self._member.origin:
            return
        if is_followed or self.source.measure(end) < end:
            raise DamageError(
                f"a wrapped file lies {lead:,} bytes into it, and may be only part of the data of "
                "one whose headers are gone: if it is the file you want, cut off those bytes"
            )

    def _refuse_surrounded_file(self, size: int) -> None:
        """A file with many other bytes on both sides of it lies in something else."""
        lead = self._member.detected.lead
        if lead and self.extra and lead + self.extra > size * _MAX_SURROUNDING_SHARE:
            raise DamageError(
                f"a wrapped file lies {lead:,} bytes into it, with {self.extra:,} more after: "
                "if that is the file you want, cut it out"
            )


def _moved(spans: Sequence[Span], by: int) -> list[Span]:
    return [(start + by, end + by) for start, end in spans]
