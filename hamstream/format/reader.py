"""Reads a container of any version, and wrapped files that were joined end to end as one.

Each of the joined files is a *member*, with a decoder of its own. The reader renumbers their
segments, so that offsets count through all the data, and places through all the members.

The invariant: data is called complete only when whatever follows the last member has been
looked at, and is not a wrapped file.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from hamstream.buffers import MIB
from hamstream.errors import DamageError, FormatError, NewerFormatError
from hamstream.format.census import PROBE, Census, Sighting, sightings, tail_sightings
from hamstream.format.detect import EASILY_REPLACED, Detected, detect
from hamstream.format.heads import DESCRIPTOR_SIZE, HEAD_SIZE, MAGIC, read_head
from hamstream.format.interface import Decoder, Identity, Sample, Segment
from hamstream.format.versions import decoder_for, head_or_none
from hamstream.ranges import Span
from hamstream.source import Scratch, Source

_MAX_REMEMBERED = 4096  # members whose starts are kept for seeking


class _Member(NamedTuple):
    detected: Detected
    origin: int  # where it starts in the source
    place: int = 0  # where it would start if the members before it were undamaged
    start: int = 0  # of its data


class Reader:
    """`original` goes with a sidecar. `salvage` searches further, and settles for less."""

    def __init__(
        self,
        source: Source,
        scratch: Callable[[], Scratch],
        original: Source | None = None,
        salvage: bool = False,
        lasting: bool = False,
    ) -> None:
        self.source, self._original = source, original
        self._scratch, self._lasting = scratch, lasting
        self._census = Census(source)
        first = _Member(detect(self._census, 0, salvage), 0)
        self.identity, self.lead, _ = first.detected
        self.size: int | None = None  # of all the data, once its end has been found
        self.members = 1  # how many have been met
        self.extra = 0  # bytes after the last, once that has been read
        self._known = [first]
        self._enter(first)

    def require_wrapped(self) -> None:
        if self.identity.sidecar:
            raise FormatError(
                "it is a sidecar, which holds parity and no data: use `verify` or `repair` on the "
                "file that it protects"
            )

    def samples(self) -> list[Sample]:
        return self._decoder.samples()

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
            self._enter(self._known[bisect_right(self._known, position, key=_START) - 1])
        while True:
            self._skip_members(position)
            own = self._decoder.segment_at(position - self._member.start)
            segment, following = self._renumbered(own)
            if position < segment.end or not following:
                return segment
            self._enter(following)

    def find_size(self) -> int | None:
        """The size of all the data, if the headers alone can tell."""
        if self.size is None and self.source.seekable:
            self._skip_members(1 << 62)
            size = self._decoder.size
            if size is not None and self._nominal_end(size) >= self.source.measure():
                return self._member.start + size
        return self.size

    def _enter(self, member: _Member) -> None:
        self._member, self._has_loss = member, False
        identity = member.detected.identity
        self._decoder: Decoder = decoder_for(
            identity, self.source, member.origin, self._original, self._scratch, self._lasting
        )
        if member.origin > self._known[-1].origin:
            self.members += 1
            self._known[_MAX_REMEMBERED:] = []
            self._known.append(member)

    def _nominal_end(self, size: int) -> int:
        return self._member.origin + self._member.detected.identity.stored_size(size)

    def _skip_members(self, position: int) -> None:
        """Pass over members that end before `position`, while another plainly starts there."""
        while self.source.seekable and not self.identity.sidecar:
            member, decoder = self._member, self._decoder
            if decoder.size is None:
                for _, head in tail_sightings(self.source, member.origin):
                    if head.identity == member.detected.identity and head.last:
                        decoder.size = head.least_size
            if decoder.size is None or position < member.start + decoder.size:
                return
            end = self._nominal_end(decoder.size)
            if not _starts_a_file(self.source, end):
                return
            detected = detect(self._census, end)
            if not self._starts_near(detected, end):
                return
            self._enter(self._member_at(end, detected, decoder.size))

    def _renumbered(self, own: Segment) -> tuple[Segment, _Member | None]:
        """A member's segment as part of the whole; and after its last, the member that follows."""
        member, size = self._member, self._decoder.size
        self._has_loss |= bool(own.lost)
        small = size is not None and size < EASILY_REPLACED
        if member.detected.contested and (own.lost or small):
            raise DamageError("it is a mixture of two wrapped files, and neither can be trusted")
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
        return (replace(own, last=False) if following else own), following

    def _conclude(self, last: Segment) -> _Member | None:
        """Deal with whatever comes after a member."""
        member, size = self._member, self._decoder.size
        if size is None:
            return None
        end = member.detected.identity.stored_size(size) + last.shifts[-1]
        following = None if self.identity.sidecar else self._following(last, end, size)
        self._refuse_possible_inner_file(end, following is not None)
        if following:
            return following
        self.size = member.start + size
        if last.data or not last.lost:
            self.extra = max(0, self.source.measure(end) - end)
        lead = member.detected.lead
        if lead and self.extra and lead + self.extra > size // 500:
            raise DamageError(
                f"a wrapped file lies {lead:,} bytes into it, with {self.extra:,} more after: "
                "if that is the file you want, cut it out"
            )
        return None

    def _refuse_possible_inner_file(self, end: int, is_followed: bool) -> None:
        """One that has room for a header before it, and does not end where the input does.

        The input may well be a piece of a larger file that has lost every header, and this member
        only part of its data.
        """
        member = self._member
        if member.detected.lead < HEAD_SIZE or self._has_loss or member.origin:
            return
        if is_followed or self.source.measure(end) < end:
            raise DamageError(
                f"a wrapped file lies {member.detected.lead:,} bytes into it, and may be only part "
                "of the data of one whose headers are gone: if it is the file you want, cut off "
                "those bytes"
            )

    def _following(self, last: Segment, end: int, size: int) -> _Member | None:
        source, origin = self.source, end
        ends_in_place = self._decoder.ends_in_place()
        if not ends_in_place and (start := self._start_within(last, end)):
            detected = detect(self._census, start.position)
            if detected.identity == start.head.identity:
                return self._member_at(start.position, detected, size)
        if end <= self._member.origin or not source.peek(end, 1):
            return None
        # Tapes and `dd conv=sync` pad with zeros. But a hole in a file's start is zeros too.
        if _starts_a_file(source, after_padding := _after_zeros(source, end)):
            origin = after_padding
        try:
            detected = detect(self._census, origin)
        except NewerFormatError:
            raise
        except FormatError:
            return None
        except DamageError as error:
            if MAGIC.startswith(source.peek(origin, 4)) and not source.peek(origin + 4, 1):
                return None
            raise DamageError(f"another file is joined to it at byte {origin:,}: {error}") from None
        repeated = detected.identity == self._member.detected.identity
        if repeated and not ends_in_place:
            return None
        if detected.identity.sidecar or not self._starts_near(detected, origin):
            return None
        if detected.lead and not ends_in_place:
            raise DamageError(
                f"a wrapped file lies after its damaged end, at byte {end + detected.lead:,}, "
                "and may or may not be part of it: cut it there"
            )
        end_is_sure = ends_in_place and end == self._nominal_end(size)
        if self._has_loss and not (end_is_sure or _starts_a_file(source, origin)):
            return None  # the end itself is a guess, so these heads may be part of the data
        if not ends_in_place:
            self._refuse_copy_of_inner_file(detected.identity, origin, origin)
        return self._member_at(origin, detected, size, gap=origin - end)

    def _starts_near(self, detected: Detected, origin: int) -> bool:
        """False for leftovers: stray heads of ours, or the rest of a file that ours overwrote."""
        own = [each for each in self._census.from_here(origin) if each.head.identity == detected[0]]
        if detected.identity == self._member.detected.identity:
            # Damage can repeat a head or two, but hardly a second copy just after the first.
            places = {each.head.place for each in own if each.origin == origin}
            return len(places) >= 2
        if _starts_a_file(self.source, origin):
            return True
        return not own or any(
            abs(each.origin - origin) < abs(each.origin - self._member.origin) for each in own
        )

    def _start_within(self, last: Segment, end: int) -> Sighting | None:
        """Where another file starts that was joined to this one after its end was cut off."""
        source, member = self.source, self._member
        earliest = member.origin + member.detected.lead + HEAD_SIZE
        if not self._has_loss:  # otherwise nothing shows where the data ends
            earliest = max(earliest, last.shifts[-1] + (self._decoder.size or 0))
        seen = sightings(source, max(earliest, end - PROBE), end)
        ours = (each.position for each in seen if each.head.identity == member.detected.identity)
        earliest = max(earliest, max(ours, default=0) + 1)
        for each in seen:
            head = each.head
            if head.place or head.identity.sidecar or each.position < earliest:
                continue
            if self._decoder.is_own(each.position, head.encoded()[:DESCRIPTOR_SIZE]):
                continue  # it is part of the data
            # Sectors that stray into a file leave its length as it was, and a file in its data
            # is followed by more of the data.
            own_end = each.position + head.identity.stored_size(head.least_size)
            reaches_the_end = not source.peek(own_end, 1) or _starts_a_file(source, own_end)
            whole_length = source.peek(end - 1, 1) and not source.peek(end, 1)
            if self._has_loss and not (reaches_the_end and source.peek(own_end - 1, 1)):
                continue  # the damage explains it: this lay in the data that is lost
            if not whole_length and (own_end > end or (reaches_the_end and not self._has_loss)):
                self._refuse_copy_of_inner_file(head.identity, each.position, earliest)
                return each
        return None

    def _refuse_copy_of_inner_file(self, identity: Identity, start: int, before: int) -> None:
        """A file that is in the data too may have been joined on, or be only more of the data."""
        member = self._member
        if identity == member.detected.identity:
            return
        earlier = sightings(self.source, max(member.origin, before - PROBE), before)
        if any(each.head.identity == identity for each in earlier):
            raise DamageError(
                f"a wrapped file starts at byte {start:,}, within its damaged end, and "
                "may or may not be part of it: cut it there"
            )

    def _member_at(self, origin: int, detected: Detected, size: int, gap: int = 0) -> _Member:
        """The member after this one, whose data has `size` bytes."""
        member = self._member
        place = member.place + member.detected.identity.stored_size(size) + gap
        return _Member(detected, origin, place, member.start + size)


_START = attrgetter("start")


def _starts_a_file(source: Source, position: int) -> bool:
    first = source.peek(position, HEAD_SIZE)
    head = head_or_none(read_head(first)) if first.startswith(MAGIC) else None
    return head is not None and head.place == 0 and not head.identity.sidecar


def _after_zeros(source: Source, position: int) -> int:
    step, limit = 4096, position + PROBE
    while position < limit and (block := source.peek(position, step)):
        if rest := block.lstrip(b"\0"):
            return position + len(block) - len(rest)
        position, step = position + len(block), MIB
    return position


def _moved(spans: Sequence[Span], by: int) -> list[Span]:
    return [(start + by, end + by) for start, end in spans]
