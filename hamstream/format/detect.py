"""Decides which file the input is, however its beginning fared.

One head proves nothing. Wrapped files turn up inside other files, and sectors of one land in
another. `RULES`, at the end of this module, lists the ways of telling, in the order in which they
are tried. A rule names the file, or raises an error, or returns None to leave it to the next.

The invariant is that where two readings remain, the answer is an error. A wrong file would decode
perfectly, and pass for the right data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

from hamstream.buffers import MIB, distance
from hamstream.errors import DamageError, FormatError
from hamstream.format.candidates import MAX_SHIFT, Candidate, Election, candidates_among, elect
from hamstream.format.heads import (
    DESCRIPTOR_SIZE,
    FILE_ID,
    HEAD_SIZE,
    MAGIC,
    RawHead,
    find_heads,
    is_newer,
    newer,
    read_head,
    repeats_of,
)
from hamstream.format.interface import Head, Identity
from hamstream.format.sightings import PROBE, Lookahead, Sighting, sightings, tail_sightings
from hamstream.format.versions import head_or_none, parse_head

# A few foreign sectors can hold enough of a file this small to decode it.
EASILY_REPLACED = 65536

# Enough for the first head, and for the mark of a tar archive.
_OPENING_SIZE = 1024
# A slip inserts a few sectors at most. More than that before a first head is another file's data.
_MAX_LEAD = 16384
# Even the smallest file has this many heads, so this many at one shift can be all of it.
_HEADS_FOR_PROOF = 3
# Of 64 random bits about 32 differ from a given value, and fewer than 13 only once in millions.
_MAX_WRONG_MAGIC_BITS = 10
_MAX_WRONG_ID_BITS = 12
# A salvage searches in steps. With the two that it keeps behind it, they fit a pipe's memory.
_SALVAGE_STEP = PROBE // 4

# The offset and the magic number of tar, zip, ar, cpio and 7z.
_ARCHIVE_MARKS = (
    (257, b"ustar"),
    (0, b"PK\3\4"),
    (0, b"!<arch>"),
    (0, b"0707"),
    (0, b"7z\xbc\xaf"),
)


class Detected(NamedTuple):
    """The file that the input is taken to be."""

    identity: Identity
    lead: int = 0  # Bytes that seem to come before the file.
    contested: bool = False  # Another file has a claim to the same bytes.


class Beginning:
    """What the rules look at. Each part is read only when a rule first asks for it."""

    def __init__(self, lookahead: Lookahead, origin: int, *, salvage: bool) -> None:
        self.lookahead = lookahead
        self.source = lookahead.source
        self.origin = origin
        self.salvage = salvage
        self.opening = self.source.peek(origin, _OPENING_SIZE)

    @cached_property
    def candidates(self) -> list[Candidate]:
        return candidates_among(self.lookahead.from_here(self.origin), self.origin)

    @cached_property
    def election(self) -> Election | None:
        if not self.candidates:
            return None
        return elect(self.candidates, searched=self.lookahead.seen - self.origin)

    @property
    def is_archive(self) -> bool:
        return any(self.opening.startswith(mark, offset) for offset, mark in _ARCHIVE_MARKS)

    @property
    def remains_of_first_head(self) -> list[bytes]:
        """Those repeats of a first descriptor that still look like one."""
        return [
            raw
            for raw in repeats_of(self.opening)
            if distance(raw[: len(MAGIC)], MAGIC) <= _MAX_WRONG_MAGIC_BITS
        ]


def detect(lookahead: Lookahead, origin: int = 0, *, salvage: bool = False) -> Detected:
    """The file that should start at `origin`. `salvage` searches further, and settles for less."""
    beginning = Beginning(lookahead, origin, salvage=salvage)
    for rule in RULES:
        if detected := rule(beginning):
            return detected
    raise FormatError("not a hamstream file")


def confirmed_first_head(beginning: Beginning) -> Detected | None:
    """The first head is believed if its neighbours agree, and no longer file lies around them.

    Every intact file stops here, at the cost of a few small reads.
    """
    descriptor = read_head(beginning.opening[:HEAD_SIZE])
    if not descriptor:
        return None
    first = parse_head(descriptor)
    if first.place != 0:
        return None

    source = beginning.source
    origin = beginning.origin
    places = list(first.neighbours)
    if source.seekable:  # A pipe cannot wait for a head that may be a GiB away.
        places.append(first.farthest)
    heads = {place: source.peek(origin + place, HEAD_SIZE) for place in places}
    missing = {place for place in places if not _is_head(heads[place], first.identity, place)}
    if first.neighbours[-1] in missing or places[-1] in missing:
        return None
    if any(_has_foreign_descriptor(head, first.identity) for head in heads.values()):
        return None

    size = first.identity.stored_size(first.least_size)
    if missing and size < EASILY_REPLACED and _holds_longer_file(beginning, first, size):
        return None
    end_was_seen = first.last and first.farthest in heads
    if end_was_seen and _other_file_goes_on_after(beginning, origin + size):
        return None
    return Detected(first.identity)


def _is_head(raw: bytes, identity: Identity, place: int) -> bool:
    head = head_or_none(read_head(raw))
    return head is not None and head.identity == identity and head.place == place


def _has_foreign_descriptor(head: bytes, identity: Identity) -> bool:
    """Whether another file's descriptor lies where only this one's should."""
    # The five repeats are nearly always the same, and need parsing only once.
    for after_magic in set(head.split(MAGIC)[1:]):
        descriptor = (MAGIC + after_magic)[:DESCRIPTOR_SIZE]
        other = head_or_none(read_head(descriptor))
        if other and other.identity != identity:
            return True
    return False


def _holds_longer_file(beginning: Beginning, first: Head, size: int) -> bool:
    """Whether a head lies in this file that belongs to another, too long to fit in its data."""
    within = sightings(beginning.source, beginning.origin, beginning.origin + size)
    return any(
        each.head.identity != first.identity and each.head.length >= first.length for each in within
    )


def _other_file_goes_on_after(beginning: Beginning, end: int) -> bool:
    if not beginning.source.peek(end, 1):
        return False
    lookahead = beginning.lookahead
    if lookahead.overlapped(end):
        return True
    return lookahead.newer is not None and lookahead.newer.position > end


def newer_version(beginning: Beginning) -> None:
    """A head from a later version is the input's own, unless a file that we can read is in place.

    Nothing says where such a head belongs. But had it been data, the file around it would show.
    """
    candidates = beginning.candidates
    if any(each.shift <= 0 for each in candidates) or beginning.is_archive:
        return
    found = beginning.lookahead.newer or _newer_head_at_the_end(beginning)
    if found is None:
        return
    offset = found.position - beginning.origin
    if offset < 0:
        return
    # Bytes inserted before a file of ours do not make what is in its data the input.
    if candidates:
        ours = candidates[0]
        if ours.shift <= _MAX_LEAD and ours.shift <= offset < ours.shift + ours.size:
            return
    raise newer(found.descriptor)


def _newer_head_at_the_end(beginning: Beginning) -> RawHead | None:
    source = beginning.source
    if not source.seekable or beginning.lookahead.seen >= source.measure():
        return None
    last = max(find_heads(source, source.measure() - MIB, source.measure()), default=None)
    return last if last and is_newer(last.descriptor) else None


def written_over_a_longer_file(beginning: Beginning) -> Detected | None:
    """One whole file, and then the rest of a longer one: a medium that does not truncate.

    That reading needs the first to be too large for stray sectors in the second's opening. And such
    a write moves no head, so if any has moved, damage may have copied the first out of the second.
    """
    in_place = [each for each in beginning.candidates if each.is_in_place]
    first = next((each for each in in_place if each.head.place == 0 and each.shift == 0), None)
    longer = next((each for each in in_place if each is not first), None)
    if first is None or longer is None:
        return None
    if first.heads_in_place < _HEADS_FOR_PROOF or not first.has_its_end:
        return None

    nothing_moved = all(each.heads_in_place == each.head_count for each in (first, longer))
    longest_hole = longer.identity.summary(longer.head.least_size).longest_hole
    if nothing_moved and first.size > longest_hole:
        return Detected(first.identity)
    if beginning.salvage:
        return Detected(longer.identity)
    raise DamageError(
        f"it holds two wrapped files, a small one in the first {first.size:,} bytes of a larger: "
        "cut it there for the small one, or use `unwrap --salvage` for the larger"
    )


def inside_another_kind_of_file(beginning: Beginning) -> None:
    """A file that lies in an archive, or starts long after the input does, is not the input."""
    if beginning.election is None:
        return
    winner = beginning.election.winner
    in_archive = beginning.is_archive and winner.shift != 0
    starts_late = winner.head.place == 0 and winner.shift > _MAX_LEAD
    if in_archive or starts_late:
        raise FormatError("not a hamstream file, though it holds one: extract that first")


def inside_a_file_without_heads(beginning: Beginning) -> None:
    """A file that starts late is only data, if what is left of a first head has another id."""
    if beginning.election is None or beginning.election.winner.shift <= 0:
        return
    file_id = beginning.election.winner.head.encoded()[FILE_ID]
    remains = beginning.remains_of_first_head
    foreign = [raw for raw in remains if distance(raw[FILE_ID], file_id) > _MAX_WRONG_ID_BITS]
    # One repeat may have lost its id to the damage, so it takes two.
    if len(remains) > 1 and foreign == remains:
        raise _no_header()


def likeliest_candidate(beginning: Beginning) -> Detected | None:
    """The winner of the election is the input. If it is contested, it must also decode whole."""
    if beginning.election is None:
        return None
    winner, others = beginning.election
    is_in_doubt = _is_unproven(winner) and any(_contests(other, winner) for other in others)
    contested = is_in_doubt or _has_mixed_heads(beginning, winner)
    return Detected(winner.identity, lead=max(0, winner.shift), contested=contested)


def _is_unproven(winner: Candidate) -> bool:
    if winner.size < EASILY_REPLACED and winner.lacks_a_head:
        return True
    return winner.heads_at_one_shift < _HEADS_FOR_PROOF


def _contests(other: Candidate, winner: Candidate) -> bool:
    """A file within the winner's data is shorter and further on. Any other has a claim."""
    for hit in other.hits:
        is_as_long = hit.head.length >= winner.head.length
        if hit.shift == 0 or (hit.shift >= -MAX_SHIFT and is_as_long):
            return True
    return False


def _has_mixed_heads(beginning: Beginning, winner: Candidate) -> bool:
    for hit in winner.hits:
        for place in hit.head.neighbours:
            position = beginning.origin + place + hit.shift
            if position >= beginning.lookahead.seen:
                continue
            head = beginning.source.peek(position, HEAD_SIZE)
            if _has_foreign_descriptor(head, winner.identity):
                return True
    return False


def head_further_on(beginning: Beginning) -> Detected | None:
    """A long hole can hide every early head. Try the end; and when salvaging, everything."""
    source = beginning.source
    position = beginning.lookahead.seen
    found = _first_near(tail_sightings(source, position), beginning.origin)
    while not found and beginning.salvage and source.peek(position, 1):
        source.release(position - 2 * _SALVAGE_STEP)
        seen = sightings(source, position, position + _SALVAGE_STEP)
        found = _first_near(seen, beginning.origin)
        position += _SALVAGE_STEP
    return Detected(found.head.identity) if found else None


def _first_near(seen: Iterable[Sighting], origin: int) -> Sighting | None:
    return next((each for each in seen if abs(each.origin - origin) <= MAX_SHIFT), None)


def empty_input(beginning: Beginning) -> None:
    """Even no data is wrapped in heads, so nothing at all is a file that was cut short."""
    if not beginning.opening:
        raise DamageError("it is empty: a wrapped file never is, so this one was cut short")


def traces_of_a_first_head(beginning: Beginning) -> None:
    """What begins like a head was one of ours, and is lost rather than foreign."""
    if MAGIC.startswith(beginning.opening) or beginning.remains_of_first_head:
        raise _no_header()


def _no_header() -> DamageError:
    return DamageError("it was a hamstream file, but no header can be read: all of it is lost")


RULES: tuple[Callable[[Beginning], Detected | None], ...] = (
    confirmed_first_head,
    newer_version,
    written_over_a_longer_file,
    inside_another_kind_of_file,
    inside_a_file_without_heads,
    likeliest_candidate,
    head_further_on,
    empty_input,
    traces_of_a_first_head,
)
