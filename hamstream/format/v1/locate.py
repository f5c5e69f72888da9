"""Finds where each stripe now lies, by its heads.

Every head says where it belongs, so where it is found gives a shift. A stripe is first looked
for at the shift of the one before. If its three heads are not all there, the input is searched
from a little before that point, on to the first head of this stripe or a later one.

A head may be a stray copy, so of several the one nearest to the expected shift is believed. A
wrong belief costs data, but never passes wrong data: the stripe's digest has the last word.
"""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

from hamstream.format.heads import HEAD_SIZE, find_heads, parsed_if_own, read_head
from hamstream.format.v1.header import VERSION, Descriptor, Head, Identity, parse_head
from hamstream.format.v1.layout import COPIES
from hamstream.format.v1.window import SLACK
from hamstream.source import Source

_MAX_HITS = 4096


class _Hit(NamedTuple):
    descriptor: Descriptor
    copy: int
    shift: int


class Located(NamedTuple):
    """A stripe, with the shift of each of its indexes that was found."""

    descriptor: Descriptor
    shifts: dict[int, int]


class Locator:
    """Follows one file's stripes through lost and inserted bytes."""

    def __init__(self, source: Source, identity: Identity, origin: int) -> None:
        self._source, self._identity, self._origin = source, identity, origin
        self._full = identity.stripe_place(1)
        self.shift = origin
        self.following: int | None = None

    def locate(self, number: int, in_order: bool) -> Located | None:
        """Find stripe `number`. If it is gone, `following` names the next that exists, if any.

        `in_order` says that the one before was just read, so that this one cannot lie earlier.
        """
        if located := self._in_place(number):
            return located
        if not in_order and self._source.seekable:
            self._step_back(number)
        return self._search(number)

    def _in_place(self, number: int) -> Located | None:
        start = self._identity.stripe_place(number) + self.shift
        first = self._hit_at(start)
        if first is None or (first.descriptor.number, *first[1:]) != (number, 0, self.shift):
            return None
        for copy in range(1, COPIES):
            position = start + first.descriptor.geometry.index_offset(copy)
            if self._hit_at(position) != _Hit(first.descriptor, copy, self.shift):
                return None
        return Located(first.descriptor, dict.fromkeys(range(COPIES), self.shift))

    def _step_back(self, number: int) -> None:
        """Take the shift of the nearest head that is not past this stripe.

        After a seek nothing is known of what was passed over, and whole stripes may be missing.
        """
        end = self._identity.stripe_place(number + 1) + self.shift
        end, step = min(end, self._source.measure()), max(self._full, SLACK)
        while end > self._origin:
            hits = self._hits(max(self._origin, end - step), end)
            if earlier := [hit for hit in hits if hit.descriptor.number <= number]:
                nearest = max(
                    earlier, key=lambda hit: (hit.descriptor.number, -abs(hit.shift - self.shift))
                )
                self.shift = nearest.shift
                if nearest.descriptor.number < number:  # those in between may be missing too
                    between = number - nearest.descriptor.number - 1
                    self.shift -= between * self._full
                return
            end -= step
        self.shift = self._origin - self._identity.stripe_place(number)

    def _search(self, number: int) -> Located | None:
        source, full = self._source, self._full
        start = self._identity.stripe_place(number) + self.shift
        while True:
            end = start + 2 * full + SLACK
            hits = self._hits(max(self._origin, start - SLACK), end, least=number)
            if hits or not source.peek(end, 1):
                break
            start = max(start + full, end - 2 * full)
            source.release(start - 2 * SLACK)
        hits.sort(key=lambda hit: (hit.descriptor.number, abs(hit.shift - self.shift)))
        self.following = hits[0].descriptor.number if hits else None
        if not hits:
            return None
        descriptor, _, self.shift = hits[0]
        if descriptor.number != number:
            return None
        shifts = {hit.copy: hit.shift for hit in reversed(hits) if hit.descriptor == descriptor}
        shifts = {copy: s for copy, s in shifts.items() if abs(s - self.shift) < full // 2 + SLACK}
        return Located(descriptor, shifts)

    def _hits(self, start: int, end: int, least: int = 0) -> list[_Hit]:
        """Our heads in this range, of stripe `least` and later, up to where the file starts again.

        That is how it looks when a file is joined to a copy of itself.
        """
        hits: list[_Hit] = []
        found = (self._hit(raw, at) for at, raw in find_heads(self._source, start, end))
        first_shift = None
        for hit in islice(filter(None, found), _MAX_HITS):
            first_shift = hit.shift if first_shift is None else first_shift
            head = Head(hit.descriptor, hit.copy)
            whole = self._identity.stored_size(head.least_size)
            if head.place == 0 and hit.shift - first_shift > whole * 3 // 4:
                break
            if hit.descriptor.number >= least:
                hits.append(hit)
        return hits

    def _hit_at(self, position: int) -> _Hit | None:
        return self._hit(read_head(self._source.peek(position, HEAD_SIZE)), position)

    def _hit(self, raw: bytes | None, position: int) -> _Hit | None:
        head = parsed_if_own(raw, VERSION, self._identity.file_id, parse_head)
        if head is None or head.identity != self._identity:
            return None
        return _Hit(*head, position - head.place)
