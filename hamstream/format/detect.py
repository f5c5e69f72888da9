"""Decides which file the input is, however its beginning fared.

One head proves nothing. Wrapped files turn up inside other files, and sectors of one land in
another. So a first head is believed at once only if its neighbours agree with it. Otherwise
every file with a head in sight is a candidate, and they are judged by these facts:

- A file inside another lies later than the one around it, so the least shift wins.
- Damage can copy an inner file forwards, so a longer file wins over one that would leave part
  of the input unexplained. To choose the longer wrongly ends in a loss, which is reported. The
  shorter would decode, and pass for the right data.
- A file that starts where the winner ends is joined to it, and is no rival.

Where two readings remain, the answer is an error.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from hamstream.buffers import MIB, distance
from hamstream.errors import DamageError, FormatError
from hamstream.format.census import PROBE, Census, Sighting, sightings, tail_sightings
from hamstream.format.heads import (
    DESCRIPTOR_SIZE,
    FILE_ID,
    HEAD_SIZE,
    MAGIC,
    find_heads,
    is_newer,
    newer,
    read_head,
    repeats_of,
)
from hamstream.format.interface import Head, Identity
from hamstream.format.versions import head_or_none, parse_head
from hamstream.source import Source

EASILY_REPLACED = 65536  # a few foreign sectors can hold enough of such a file to decode it
_NEAR = MIB  # a file further from its place than this is not the input, but lies in it
_MAX_LEAD = 16384
_MAX_CANDIDATES = 4096
_PROOF = 3  # heads at one shift
_ARCHIVES = ((257, b"ustar"), (0, b"PK\3\4"), (0, b"!<arch>"), (0, b"0707"), (0, b"7z\xbc\xaf"))


class Detected(NamedTuple):
    identity: Identity
    lead: int = 0  # bytes that seem to come before the file
    contested: bool = False  # another file has a claim to the same bytes


class _Hit(NamedTuple):
    head: Head
    shift: int


class _Candidate:
    """A file, with the heads of it that were seen."""

    def __init__(self, hits: list[_Hit]) -> None:
        self.hits = hits[:8] + hits[8:][-1:]
        self.count = len(hits)
        self.head, self.shift = hits[0]
        self.identity = self.head.identity
        self.in_place = sum(hit.shift == 0 for hit in hits)
        places = {hit.head.place for hit in hits}
        self.lacks_a_head = not (hits[-1].head.final and places.issuperset(self.head.neighbours))
        # What the file must take up, at the least.
        self.size = self.identity.stored_size(max(hit.head.least_size for hit in hits))

    @property
    def rank(self) -> tuple[bool, int, int]:
        shifts = sorted(hit.shift for hit in self.hits)
        return self.count < 2, shifts[(len(shifts) - 1) // 2], -self.count


def detect(census: Census, origin: int = 0, salvage: bool = False) -> Detected:
    """The file that should start at `origin`."""
    source = census.source
    start = source.peek(origin, 1024)
    if descriptor := read_head(start[:HEAD_SIZE]):
        first = parse_head(descriptor)
        if first.place == 0 and _is_confirmed(census, first, origin):
            return Detected(first.identity)
    candidates = _candidates(census.from_here(origin), origin)
    _refuse_newer(census, candidates, origin, start)
    if candidates:
        return _elect(candidates, census, origin, start, salvage)
    if further := _search_on(census, origin, salvage):
        return Detected(further.head.identity)
    if not start:
        raise DamageError("it is empty: a wrapped file never is, so this one was cut short")
    if MAGIC.startswith(start) or _remains(start):
        raise _headless()
    raise FormatError("not a hamstream file")


def _is_confirmed(census: Census, first: Head, origin: int) -> bool:
    """Whether the first head's neighbours agree with it, and no longer file lies around them."""
    source = census.source
    # A pipe cannot wait for a head that may be a GiB away.
    places = [*first.neighbours, first.farthest] if source.seekable else first.neighbours
    heads = {place: source.peek(origin + place, HEAD_SIZE) for place in places}
    missing = {place for place, raw in heads.items() if not _is_head(raw, first.identity, place)}
    if missing & {first.neighbours[-1], places[-1]}:
        return False
    if any(_has_stranger(head, first.identity) for head in heads.values()):
        return False
    end = origin + first.identity.stored_size(first.least_size)
    if missing and end - origin < EASILY_REPLACED and _holds_rival(source, first, origin, end):
        return False
    if not (first.last and first.farthest in heads and source.peek(end, 1)):
        return True
    return not (census.overlapped(end) or (census.newer and census.newer[0] > end))


def _is_head(raw: bytes, identity: Identity, place: int) -> bool:
    head = head_or_none(read_head(raw))
    return head is not None and (head.identity, head.place) == (identity, place)


def _holds_rival(source: Source, first: Head, origin: int, end: int) -> bool:
    """Whether a head lies in this file that belongs to another, too long to fit in its data."""
    heads = (each.head for each in sightings(source, origin, end))
    return any(head.identity != first.identity and head.length >= first.length for head in heads)


def _has_stranger(head: bytes, identity: Identity) -> bool:
    """Whether another file's descriptor lies where only this one's should."""
    descriptors = (MAGIC + rest[: DESCRIPTOR_SIZE - len(MAGIC)] for rest in head.split(MAGIC)[1:])
    others = (head_or_none(read_head(descriptor)) for descriptor in descriptors)
    return any(other and other.identity != identity for other in others)


def _candidates(seen: Iterable[Sighting], origin: int) -> list[_Candidate]:
    """The likeliest first."""
    hits: dict[Identity, list[_Hit]] = defaultdict(list)
    for each in seen:
        known = len(hits) < _MAX_CANDIDATES or each.head.identity in hits
        if known and each.origin - origin <= _NEAR:
            hits[each.head.identity].append(_Hit(each.head, each.origin - origin))
    return sorted(map(_Candidate, hits.values()), key=lambda candidate: candidate.rank)


def _refuse_newer(census: Census, candidates: list[_Candidate], origin: int, start: bytes) -> None:
    """A head from a later version is the input's own, unless a file that we can read is in place.

    Nothing says where such a head belongs. But had it been data, the file around it would show.
    """
    source, found = census.source, census.newer
    if any(candidate.shift <= 0 for candidate in candidates) or _is_archive(start):
        return
    if found is None and source.seekable and census.seen < source.measure():
        tail = find_heads(source, source.measure() - MIB, source.measure())
        last = max(tail, default=None)
        found = last if last and is_newer(last[1]) else None
    if found and found[0] >= origin:
        # Bytes inserted before a file of ours do not make what is in it, or after it, the input.
        first = candidates[0] if candidates else None
        if not (first and first.shift <= _MAX_LEAD and _ends_with(source, first, origin, found[0])):
            raise newer(found[1])


def _ends_with(source: Source, candidate: _Candidate, origin: int, position: int) -> bool:
    """Whether the candidate reaches past `position`, as a file does that holds what is there."""
    return origin + candidate.shift <= position < origin + candidate.shift + candidate.size


def _is_archive(start: bytes) -> bool:
    return any(start.startswith(mark, at) for at, mark in _ARCHIVES)


def _remains(start: bytes) -> list[bytes]:
    """Those repeats of a first descriptor that still look like one."""
    return [raw for raw in repeats_of(start) if distance(raw[: len(MAGIC)], MAGIC) <= 10]


def _headless() -> DamageError:
    return DamageError("it was a hamstream file, but no header can be read: all of it is lost")


def _elect(
    candidates: list[_Candidate], census: Census, origin: int, start: bytes, salvage: bool
) -> Detected:
    if settled := _one_over_another(candidates, salvage):
        return Detected(settled.identity)
    winner = candidates[0]
    if winner.shift > 0:  # even one head of an outer file outweighs it
        nearer = [each for each in candidates if -_NEAR <= each.shift < winner.shift]
        winner = min(nearer, key=lambda each: abs(each.shift), default=winner)
    # Files that are joined to it explain the rest of the input, and contest nothing.
    joined = [each for each in candidates if _follows(each, winner)]
    others = [each for each in candidates if each not in joined]
    seen = min((each.shift for each in joined), default=census.seen - origin)
    winner = _around(winner, others, seen) or winner
    _refuse_inner_file(winner, start)
    # A file within the data is shorter and further on; anything else is a rival.
    rivals = any(
        hit.shift == 0 or (hit.shift >= -_NEAR and hit.head.length >= winner.head.length)
        for each in others
        if each is not winner
        for hit in each.hits
    )
    unproven = max(Counter(hit.shift for hit in winner.hits).values()) < _PROOF
    unproven |= winner.size < EASILY_REPLACED and winner.lacks_a_head
    mixed = any(
        _has_stranger(census.source.peek(origin + place + hit.shift, HEAD_SIZE), winner.identity)
        for hit in winner.hits
        for place in hit.head.neighbours
        if origin + place + hit.shift < census.seen
    )
    return Detected(winner.identity, max(0, winner.shift), (rivals and unproven) or mixed)


def _follows(other: _Candidate, winner: _Candidate) -> bool:
    """Whether `other` starts at the end of a winner that has at least one head in place."""
    ends = (winner.size + hit.shift for hit in winner.hits)
    return winner.in_place > 0 and other.head.place == 0 and other.shift >= min(ends)


def _refuse_inner_file(winner: _Candidate, start: bytes) -> None:
    if (_is_archive(start) and winner.shift) or (
        winner.head.place == 0 and winner.shift > _MAX_LEAD
    ):
        raise FormatError("not a hamstream file, though it holds one: extract that first")
    remains, file_id = _remains(start), winner.head.encoded()[FILE_ID]
    if (
        winner.shift > 0
        and len(remains) > 1
        and all(distance(raw[FILE_ID], file_id) > 12 for raw in remains)
    ):
        raise _headless()


def _around(winner: _Candidate, candidates: list[_Candidate], seen: int) -> _Candidate | None:
    """A longer file that the winner may be only a part of, moved forwards by the damage."""
    moved, unexplained = winner.in_place < 2, seen > winner.size + winner.size // 50
    for each in candidates:
        earlier = moved or each.shift < 0
        if each.size > winner.size and (
            (earlier and (unexplained or each.shift + each.size > seen))
            or (moved and each.in_place >= 2)
        ):
            return each
    return None


def _one_over_another(candidates: list[_Candidate], salvage: bool) -> _Candidate | None:
    """One whole file, then the rest of a longer one.

    The first was written over the second on a medium that does not truncate, unless it is small
    enough to be a stray in the second's opening sectors. Such a write moves no head, so if any has
    moved, the first may be a part of the second's data that damage has copied forwards.
    """
    in_place = [each for each in candidates if each.in_place >= 2]
    whole = next((each for each in in_place if (each.head.place, each.shift) == (0, 0)), None)
    if whole is None or whole.in_place < _PROOF or len(in_place) < 2:
        return None
    if not whole.hits[-1].head.final:
        return None
    rival = next(each for each in in_place if each is not whole)
    unmoved = all(each.in_place == each.count for each in (whole, rival))
    if unmoved and whole.size > rival.identity.summary(rival.head.least_size).longest_hole:
        return whole
    if salvage:
        return rival
    raise DamageError(
        f"it holds two wrapped files, a small one in the first {whole.size:,} bytes of a larger: "
        "cut it there for the small one, or use `unwrap --salvage` for the larger"
    )


def _search_on(census: Census, origin: int, salvage: bool) -> Sighting | None:
    """Look past the census: at a file's end, or through all of the input when salvaging."""
    source, position = census.source, census.seen

    def near(seen: list[Sighting]) -> Sighting | None:
        return next((each for each in seen if abs(each.origin - origin) <= _NEAR), None)

    found = near(tail_sightings(source, position))
    while not found and salvage and source.peek(position, 1):
        source.release(position - PROBE // 2)
        found = near(sightings(source, position, position + PROBE // 4))
        position += PROBE // 4
    return found
