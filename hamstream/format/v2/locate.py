"""Finds a group's heads, and so the shifts at which its parts now lie.

Every head says where it belongs. But a head may be a stray copy, so of several the one nearest to
the running shift is believed, and one that is far from it needs a second that agrees. A wrong
belief costs data, but never passes wrong data.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from hamstream.buffers import MIB
from hamstream.format.heads import HEAD_SIZE, find_heads, parsed_if_own, read_head
from hamstream.format.v2.header import VERSION, Group, Head, Identity, parse_head
from hamstream.format.v2.layout import COPIES
from hamstream.source import Source

SLACK = MIB
_MAX_INSERTED = 64 * MIB
_MAX_HITS = 16384


class Hit(NamedTuple):
    head: Head
    shift: int


class Located(NamedTuple):
    """The heads of one group that are believed."""

    chunks: dict[int, Hit]
    indexes: dict[int, Hit]


class Locator:
    def __init__(self, source: Source, identity: Identity, origin: int) -> None:
        self.source, self._identity, self._origin = source, identity, origin

    def head_at(self, place: int, shift: int) -> Head | None:
        """Our head that belongs at this place, if it lies at this shift."""
        head = self.ours(read_head(self.source.peek(place + shift, HEAD_SIZE)))
        return head if head and head.place == place else None

    def ours(self, raw: bytes | None) -> Head | None:
        head = parsed_if_own(raw, VERSION, self._identity.file_id, parse_head)
        return head if head and head.identity == self._identity else None

    def hits(self, start: int, end: int, shift: int) -> list[Hit]:
        """Our heads in this range, up to where the file is joined to a copy of itself."""
        found: list[Hit] = []
        heads = find_heads(self.source, max(self._origin, start), end)
        for position, raw in islice(heads, 4 * _MAX_HITS):
            if (head := self.ours(raw)) is None:
                continue
            whole = self._identity.stored_size(head.least_size)
            if (head.place == 0 and position - shift > whole * 3 // 4) or len(found) == _MAX_HITS:
                break
            found.append(Hit(head, position - head.place))
        return found

    def locate(self, group: Group, shift: int) -> Located:
        """`shift` is that of the last part of the group that was read."""
        places = [group.place + place for place in group.geometry.index_places]
        heads = [self.head_at(place, shift) for place in places]
        if heads[0] and heads[-1]:
            return self._believe(group, [Hit(head, shift) for head in heads if head], shift)
        end = group.place + group.geometry.size + shift + SLACK
        hits = self.hits(places[0] + shift - SLACK, end, shift)
        if not any(heads):  # the trouble may begin anywhere
            hits = self.hits(group.place + shift - SLACK, end, shift)
        while not self._reaches_end(hits, group) and self.source.peek(end, 1):
            if end > places[-1] + shift + _MAX_INSERTED:
                break
            hits += self.hits(end, end := end + 8 * MIB, shift)
        return self._believe(group, hits, shift)

    def _reaches_end(self, hits: Iterable[Hit], group: Group) -> bool:
        last_two = (group.number, True, COPIES - 2)
        return any((h.group.number, h.is_index, h.part) >= last_two for h, _ in hits)

    def _believe(self, group: Group, hits: list[Hit], shift: int) -> Located:
        votes = Counter(hit.shift for hit in set(hits))
        if self.source.size is not None:  # the end of the input is a witness too
            votes[self.source.size - group.place - group.geometry.size] += 1
        rivals: dict[tuple[bool, int], list[Hit]] = defaultdict(list)
        for hit in hits:
            if hit.head.group == group:
                rivals[hit.head.is_index, hit.head.part].append(hit)
        located = Located({}, {})
        for (is_index, part), each in sorted(rivals.items()):
            hit = min(each, key=lambda hit: abs(hit.shift - shift))
            if abs(hit.shift - shift) <= SLACK // 2 or votes[hit.shift] > 1:
                located[is_index][part], shift = hit, hit.shift
        return located

    def first_from(self, number: int, shift: int) -> Hit | None:
        """A head of this group, or else of the next that has any. It reads on as far as need be."""
        source, identity = self.source, self._identity
        start = identity.group_place(number) + shift - SLACK
        while source.peek(max(0, start), 1):
            end = start + 8 * MIB
            hits = [hit for hit in self.hits(start, end, shift) if hit.head.group.number >= number]
            votes = Counter(hit.shift for hit in hits)
            # One head far from its place is a stray, unless it is all that there can be.
            lone = identity.sidecar or not source.peek(end, 1)
            if hits := [h for h in hits if votes[h.shift] > 1 or h.shift == shift or lone]:
                return min(hits, key=lambda h: (h.head.group.number, abs(h.shift - shift)))
            start = end
            source.release(start - 2 * identity.geometry(identity.full).size)
        return None

    def shift_before(self, number: int, shift: int) -> int:
        """After a seek, a shift from which to search on. Whole groups may be missing before it."""
        place, step = self._identity.group_place(number), 8 * MIB
        end = min(self.source.measure(), place + shift + step)
        while end > self._origin:
            hits = self.hits(end - step, end, shift)
            if own := [hit for hit in hits if hit.head.group.number == number]:
                return own[0].shift
            if any(hit.head.group.number < number for hit in hits):
                return end - step - place
            end -= step
        return self._origin - place
