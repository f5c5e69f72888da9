"""Finds a group's heads, and so the shifts at which its parts now lie.

Every head says where it belongs. But a head may be a stray copy, so of several that compete for one
place, the one nearest to the shift so far is accepted. One that is far from that shift needs a
second that agrees. Accepting the wrong one costs data, but never passes wrong data.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from itertools import islice
from typing import NamedTuple

from hamstream.buffers import MIB
from hamstream.format.heads import HEAD_SIZE, find_heads, parsed_if_own, read_head
from hamstream.format.v2.header import GroupHead, parse_head
from hamstream.format.v2.identity import VERSION, FileGroup, V2Identity
from hamstream.format.v2.layout import LAST_INDEX
from hamstream.format.v2.shape import INDEX_COPIES
from hamstream.source import Source

# A head is first looked for this far to each side of where it should be. That is a chunk's length,
# and so a pipe need keep little of what it has passed.
SEARCH_RADIUS = MIB
# A head that is this near to the shift so far is accepted on its own word.
_MAX_UNCONFIRMED_SLIP = SEARCH_RADIUS // 2
# A longer search goes in steps of several chunks, so that each sees heads that can agree.
_SEARCH_STEP = 8 * MIB
# The search for a group's end gives up this far past its place. docs/limits.md gives it.
_MAX_INSERTED = 64 * MIB

# These bound the time and memory of one search. A group has little more than 2,048 heads of its
# own, but its data may hold any number of other files' heads.
_MAX_OWN_HEADS = 16384
_MAX_HEADS = 4 * _MAX_OWN_HEADS

# The file's first head, met again after this share of the file, is the start of a second copy that
# was joined to it. It is less than the whole, since the first copy may have lost bytes.
_MIN_SHARE_BEFORE_A_COPY = 3 / 4


class FoundHead(NamedTuple):
    """A head of this file, and the shift at which it was found."""

    head: GroupHead
    shift: int


class AcceptedHeads(NamedTuple):
    """The heads of one group that are taken to be where its parts lie, in ascending order."""

    chunks: dict[int, FoundHead]  # By the chunk's number.
    indexes: dict[int, FoundHead]  # By the copy's number.


class GroupLocator:
    """Searches the input for the heads of one file, which starts at `origin`."""

    def __init__(self, source: Source, identity: V2Identity, origin: int) -> None:
        self.source = source
        self._identity = identity
        self._origin = origin

    def head_at(self, place: int, shift: int) -> GroupHead | None:
        """The head that belongs at this place, if it lies at this shift."""
        head = self.own_head(read_head(self.source.peek(place + shift, HEAD_SIZE)))
        return head if head and head.place == place else None

    def own_head(self, descriptor: bytes | None) -> GroupHead | None:
        """The head with this descriptor, if it is one of this file's."""
        head = parsed_if_own(descriptor, VERSION, self._identity.file_id, parse_head)
        return head if head and head.identity == self._identity else None

    def heads_between(self, start: int, end: int, shift: int) -> list[FoundHead]:
        """This file's heads in this range of the input, up to any copy that is joined to it."""
        found: list[FoundHead] = []
        descriptors = find_heads(self.source, max(self._origin, start), end)
        for position, descriptor in islice(descriptors, _MAX_HEADS):
            head = self.own_head(descriptor)
            if head is None:
                continue
            if self._starts_a_copy(head, position - shift) or len(found) == _MAX_OWN_HEADS:
                break
            found.append(FoundHead(head, shift=position - head.place))
        return found

    def _starts_a_copy(self, head: GroupHead, distance_into_file: int) -> bool:
        if head.place != 0:
            return False
        stored_size = self._identity.stored_size(head.least_size)
        return distance_into_file > stored_size * _MIN_SHARE_BEFORE_A_COPY

    def locate(self, group: FileGroup, shift: int) -> AcceptedHeads:
        """Find a group's heads. `shift` is that of the last part of it that was read."""
        index_places = [group.index_place(copy) for copy in range(INDEX_COPIES)]
        index_heads = [self.head_at(place, shift) for place in index_places]
        if index_heads[0] and index_heads[LAST_INDEX]:  # Nothing has moved.
            found = [FoundHead(head, shift) for head in index_heads if head]
            return self._accept(group, found, shift)

        end = group.place + group.geometry.stored_size + shift + SEARCH_RADIUS
        found = self.heads_between(index_places[0] + shift - SEARCH_RADIUS, end, shift)
        if not any(index_heads):  # The slip may be anywhere in the payload.
            found = self.heads_between(group.place + shift - SEARCH_RADIUS, end, shift)
        # An insertion may have pushed the indexes further on.
        while not _reaches_end(found, group) and self.source.peek(end, 1):
            if end > index_places[LAST_INDEX] + shift + _MAX_INSERTED:
                break
            found += self.heads_between(end, end + _SEARCH_STEP, shift)
            end += _SEARCH_STEP
        return self._accept(group, found, shift)

    def _accept(self, group: FileGroup, found: list[FoundHead], shift: int) -> AcceptedHeads:
        """Choose at most one head for each place, following the shift through the group."""
        votes = Counter(each.shift for each in set(found))
        if self.source.size is not None:
            # The input's end has a vote too, for the shift at which the group would end there.
            votes[self.source.size - group.place - group.geometry.stored_size] += 1
        competing: dict[int, list[FoundHead]] = defaultdict(list)
        for each in found:
            if each.head.group == group:
                competing[each.head.place].append(each)

        accepted = AcceptedHeads(chunks={}, indexes={})
        for place in sorted(competing):
            nearest = min(competing[place], key=lambda each: abs(each.shift - shift))
            if abs(nearest.shift - shift) <= _MAX_UNCONFIRMED_SLIP or votes[nearest.shift] > 1:
                of_its_kind = accepted.indexes if nearest.head.is_index else accepted.chunks
                of_its_kind[nearest.head.part] = nearest
                shift = nearest.shift
        return accepted

    def first_from(self, number: int, shift: int) -> FoundHead | None:
        """A head of this group, or else of the next that has any. It reads on as far as need be."""
        identity = self._identity
        start = identity.group_place(number) + shift - SEARCH_RADIUS
        while self.source.peek(max(0, start), 1):
            end = start + _SEARCH_STEP
            in_step = self.heads_between(start, end, shift)
            found = [each for each in in_step if each.head.group.number >= number]
            # One head away from its place is a stray, unless no second can be expected: a
            # sidecar's heads are far apart, and the input may end here.
            one_is_enough = identity.sidecar or not self.source.peek(end, 1)
            if not one_is_enough:
                votes = Counter(each.shift for each in found)
                found = [each for each in found if each.shift == shift or votes[each.shift] > 1]
            if found:
                return min(
                    found, key=lambda each: (each.head.group.number, abs(each.shift - shift))
                )
            start = end
            # The next head may be a group's last, and the last group is less than two full ones.
            self.source.release(start - 2 * identity.full_stored_size)
        return None

    def shift_before(self, number: int, shift: int) -> int:
        """After a seek, a shift from which `first_from` will find this group.

        Whole groups may be missing before it, so this searches backwards from its place.
        """
        place = self._identity.group_place(number)
        end = min(self.source.measure(), place + shift + _SEARCH_STEP)
        while end > self._origin:
            start = end - _SEARCH_STEP
            found = self.heads_between(start, end, shift)
            for each in found:
                if each.head.group.number == number:
                    return each.shift
            if any(each.head.group.number < number for each in found):
                return start - place
            end = start
        return self._origin - place


def _reaches_end(found: list[FoundHead], group: FileGroup) -> bool:
    """Whether any of these heads comes after the first half of the group's parity."""
    for head, _ in found:
        if head.group.number > group.number:
            return True
        if head.group.number == group.number and head.is_index and head.part > 0:
            return True
    return False
