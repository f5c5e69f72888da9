"""The files that an input may be, going by the heads that lie in it.

Every head says where it belongs in its own file. Where it is found, less that place, is its
*shift*: zero for the input's own heads if no byte has moved, and more for a file in its data.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from hamstream.buffers import MIB
from hamstream.format.interface import Head, Identity
from hamstream.format.sightings import Sighting

# The decoders follow slips this far. A file further from its place lies in the input's data.
MAX_SHIFT = MIB
# One head may be a stray sector. It takes two to show that a file is there.
MIN_HEADS = 2
# Slips can add a little to a file, and the lightest parity repairs about one byte in this many.
_BYTES_PER_SLIPPED_BYTE = 50

# These two bound the work on an input that is full of heads.
_MAX_CANDIDATES = 4096
_HITS_KEPT = 8


class ShiftedHead(NamedTuple):
    """A head, and how far from its place it was found."""

    head: Head
    shift: int


class Candidate:
    """A file, with its *hits*: the heads of it that were seen."""

    def __init__(self, hits: list[ShiftedHead]) -> None:
        self.hits = hits[:_HITS_KEPT]
        if len(hits) > _HITS_KEPT:
            self.hits.append(hits[-1])  # The last shows whether the file's end is there.
        self.head = hits[0].head
        self.shift = hits[0].shift
        self.identity = self.head.identity
        self.head_count = len(hits)
        self.heads_in_place = sum(hit.shift == 0 for hit in hits)
        self.has_its_end = hits[-1].head.final
        places = {hit.head.place for hit in hits}
        self.lacks_a_head = not (self.has_its_end and places.issuperset(self.head.neighbours))
        least_data = max(hit.head.least_size for hit in hits)
        self.size = self.identity.stored_size(least_data)  # What it takes up, at the least.

    @property
    def is_in_place(self) -> bool:
        return self.heads_in_place >= MIN_HEADS

    @property
    def heads_at_one_shift(self) -> int:
        return max(Counter(hit.shift for hit in self.hits).values())

    @property
    def rank(self) -> tuple[bool, int, int]:
        """Lower is likelier. A file inside another lies later, so the least shift wins."""
        shifts = sorted(hit.shift for hit in self.hits)
        median_shift = shifts[(len(shifts) - 1) // 2]
        may_be_stray = self.head_count < MIN_HEADS
        return may_be_stray, median_shift, -self.head_count

    def is_joined_to(self, earlier: Candidate) -> bool:
        """Whether this starts at the end of a file that has at least one head in place."""
        earliest_end = min(earlier.size + hit.shift for hit in earlier.hits)
        return earlier.heads_in_place > 0 and self.head.place == 0 and self.shift >= earliest_end


def candidates_among(sightings: Iterable[Sighting], origin: int) -> list[Candidate]:
    """The files that may start at `origin`, the likeliest first."""
    hits: dict[Identity, list[ShiftedHead]] = defaultdict(list)
    for sighting in sightings:
        identity = sighting.head.identity
        shift = sighting.origin - origin
        has_room = len(hits) < _MAX_CANDIDATES or identity in hits
        if has_room and shift <= MAX_SHIFT:
            hits[identity].append(ShiftedHead(sighting.head, shift))
    return sorted(map(Candidate, hits.values()), key=lambda candidate: candidate.rank)


class Election(NamedTuple):
    """The candidate that is taken for the input, and its competitors."""

    winner: Candidate
    others: list[Candidate]  # Those that may claim the same bytes.


def elect(candidates: list[Candidate], searched: int) -> Election:
    """Choose among the candidates that were seen in the first `searched` bytes."""
    favourite = _nearest_to_the_start(candidates)
    # Files that are joined to the favourite explain the rest of the input, and contest nothing.
    joined = [each for each in candidates if each.is_joined_to(favourite)]
    unjoined = [each for each in candidates if each not in joined]
    to_explain = min((each.shift for each in joined), default=searched)
    winner = _longer_file_around(favourite, unjoined, to_explain) or favourite
    return Election(winner, [each for each in unjoined if each is not winner])


def _nearest_to_the_start(candidates: list[Candidate]) -> Candidate:
    """The likeliest, unless it starts late: then even one head of an outer file outweighs it."""
    likeliest = candidates[0]
    if likeliest.shift <= 0:
        return likeliest
    nearer = [each for each in candidates if -MAX_SHIFT <= each.shift < likeliest.shift]
    return min(nearer, key=lambda each: abs(each.shift), default=likeliest)


def _longer_file_around(
    favourite: Candidate, candidates: list[Candidate], to_explain: int
) -> Candidate | None:
    """A longer file that the favourite may be only a part of, copied forwards by the damage.

    To choose the longer wrongly ends in a loss, which is reported. The shorter would decode, and
    pass for the right data.
    """
    added_by_slips = favourite.size // _BYTES_PER_SLIPPED_BYTE
    leaves_input_over = to_explain > favourite.size + added_by_slips
    for other in candidates:
        if other.size <= favourite.size:
            continue
        may_lie_around = other.shift < 0 or not favourite.is_in_place
        reaches_further = other.shift + other.size > to_explain
        if may_lie_around and (leaves_input_over or reaches_further):
            return other
        if other.is_in_place and not favourite.is_in_place:
            return other
    return None
