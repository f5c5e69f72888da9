"""Finds where each stripe lies, by its heads.

Every head says where it belongs, so where it is found gives a shift. A stripe is first looked
for at the shift of the one before. If its three heads are not all there, the input is searched
from a little before that point, on to the first head of this stripe or a later one.

A head may be a stray copy, so of several the one nearest to the expected shift is believed. A
wrong belief costs data, but never passes wrong data: the stripe's digest has the last word.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from hamstream.format.heads import HEAD_SIZE, find_heads, parsed_if_own, read_head
from hamstream.format.v1.header import VERSION, StripeDescriptor, V1Head, V1Identity, parse_head
from hamstream.format.v1.layout import COPIES
from hamstream.format.v1.window import SLACK
from hamstream.source import Source

# This bounds the work on an input that is full of our heads. A usual search meets about ten.
_MAX_HEADS = 4096
# A first head that lies later by more than this share of the file begins a second copy of it. The
# share is less than all, since the first copy may have lost some bytes.
_SECOND_COPY_SHARE = 3 / 4


class _OwnHead(NamedTuple):
    """A head of the file that is being read, and how far from its place it was found."""

    descriptor: StripeDescriptor
    copy: int
    shift: int

    @property
    def number(self) -> int:
        return self.descriptor.number


class LocatedStripe(NamedTuple):
    """A stripe, with the shift of each copy of its index that was found."""

    descriptor: StripeDescriptor
    shifts: dict[int, int]

    @property
    def first_copy(self) -> int:
        """The first copy of the index that was found."""
        return min(self.shifts)

    @property
    def first_shift(self) -> int:
        return self.shifts[self.first_copy]

    @property
    def has_one_shift(self) -> bool:
        """Whether the heads show no sign that bytes were lost or inserted between them."""
        return len(set(self.shifts.values())) == 1


class StripeLocator:
    """Follows one file's stripes through lost and inserted bytes."""

    def __init__(self, source: Source, identity: V1Identity, origin: int) -> None:
        self._source = source
        self._identity = identity
        self._origin = origin
        self._stripe_size = identity.stripe_place(1)  # Of a full stripe, as it is stored.
        self.shift = origin  # At which the next stripe is expected.
        self.following: int | None = None

    def locate(self, number: int, *, in_order: bool) -> LocatedStripe | None:
        """Find stripe `number`. If it is gone, `following` names the next that exists, if any.

        `in_order` says that the one before was just read, so that this one cannot lie earlier.
        """
        if located := self._at_expected_shift(number):
            return located
        if not in_order and self._source.seekable:
            self._step_back(number)
        return self._search(number)

    def _expected_start(self, number: int) -> int:
        return self._identity.stripe_place(number) + self.shift

    def _surprise(self, head: _OwnHead) -> int:
        """How far a head lies from where it was expected."""
        return abs(head.shift - self.shift)

    def _at_expected_shift(self, number: int) -> LocatedStripe | None:
        """The stripe, if all three of its heads lie just where they are expected."""
        start = self._expected_start(number)
        first = self._head_at(start)
        if first is None or first.number != number or first.copy != 0 or first.shift != self.shift:
            return None
        descriptor = first.descriptor
        for copy in range(1, COPIES):
            position = start + descriptor.geometry.index_offsets[copy]
            if self._head_at(position) != _OwnHead(descriptor, copy, self.shift):
                return None
        return LocatedStripe(descriptor, dict.fromkeys(range(COPIES), self.shift))

    def _step_back(self, number: int) -> None:
        """Take the shift of the nearest head that is not past this stripe.

        After a seek nothing is known of what was passed over, and whole stripes may be missing.
        """
        end = min(self._expected_start(number + 1), self._source.measure())
        step = max(self._stripe_size, SLACK)
        while end > self._origin:
            heads = self._heads_in(max(self._origin, end - step), end)
            if earlier := [head for head in heads if head.number <= number]:
                nearest = min(earlier, key=lambda head: (-head.number, self._surprise(head)))
                # The stripes between that one and this may be missing too.
                between = max(0, number - nearest.number - 1)
                self.shift = nearest.shift - between * self._stripe_size
                return
            end -= step
        self.shift = self._origin - self._identity.stripe_place(number)

    def _search(self, number: int) -> LocatedStripe | None:
        """Take the shift of the first stripe left from this one on. None if that is a later one."""
        heads = self._next_heads(number)
        if not heads:
            self.following = None
            return None
        heads.sort(key=lambda head: (head.number, self._surprise(head)))
        best = heads[0]
        self.following = best.number
        self.shift = best.shift
        if best.number != number:
            return None

        # Backwards, so that of two heads for one copy the less surprising prevails.
        by_copy = {
            head.copy: head for head in reversed(heads) if head.descriptor == best.descriptor
        }
        # Everything between the heads gets loaded, so one that is very far off is left out.
        reach = self._stripe_size // 2 + SLACK
        shifts = {
            copy: head.shift for copy, head in by_copy.items() if self._surprise(head) < reach
        }
        return LocatedStripe(best.descriptor, shifts)

    def _next_heads(self, number: int) -> list[_OwnHead]:
        """Search on, to the first stretch of input that has heads of this stripe or later ones."""
        longest_stripe = 2 * self._stripe_size
        start = self._expected_start(number)
        while True:
            end = start + longest_stripe + SLACK
            found = self._heads_in(max(self._origin, start - SLACK), end)
            heads = [head for head in found if head.number >= number]
            if heads or not self._source.peek(end, 1):
                return heads
            start += max(self._stripe_size, SLACK)
            # The search looks back by SLACK, and from a head found there, rows by as much again.
            self._source.release(start - 2 * SLACK)

    def _heads_in(self, start: int, end: int) -> list[_OwnHead]:
        """Our heads in this range, up to where the file starts again.

        That is how it looks when a file is joined to a copy of itself.
        """
        heads: list[_OwnHead] = []
        for head in islice(self._own_heads(start, end), _MAX_HEADS):
            if heads and self._begins_a_second_copy(head, earlier=heads[0]):
                break
            heads.append(head)
        return heads

    def _begins_a_second_copy(self, head: _OwnHead, earlier: _OwnHead) -> bool:
        parsed = V1Head(head.descriptor, head.copy)
        file_size = self._identity.stored_size(parsed.least_size)
        return parsed.place == 0 and head.shift - earlier.shift > _SECOND_COPY_SHARE * file_size

    def _own_heads(self, start: int, end: int) -> Iterator[_OwnHead]:
        for position, raw in find_heads(self._source, start, end):
            if head := self._parse(raw, position):
                yield head

    def _head_at(self, position: int) -> _OwnHead | None:
        return self._parse(read_head(self._source.peek(position, HEAD_SIZE)), position)

    def _parse(self, raw: bytes | None, position: int) -> _OwnHead | None:
        head = parsed_if_own(raw, VERSION, self._identity.file_id, parse_head)
        if head is None or head.identity != self._identity:
            return None
        return _OwnHead(head.descriptor, head.copy, shift=position - head.place)
