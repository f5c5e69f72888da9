"""Decides whether another wrapped file is joined to the one that has just been read.

A file's data may hold wrapped files too, and damage near its end can make one of those look as if
it followed. Taking it for joined would add bytes that were never wrapped, and missing a file that
is joined would drop bytes in silence. So where the two cannot be told apart, the answer is an
error.

`RULES`, at the end of this module, lists the ways of telling, in the order in which they are
tried. A rule gives a `Sequel`, or raises an error, or returns None to leave it to the next.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from hamstream.buffers import MIB
from hamstream.errors import DamageError, FormatError, NewerFormatError
from hamstream.format.candidates import MIN_HEADS
from hamstream.format.detect import Detected, detect
from hamstream.format.heads import DESCRIPTOR_SIZE, HEAD_SIZE, MAGIC, read_head
from hamstream.format.interface import Decoder, Identity
from hamstream.format.sightings import PROBE, Lookahead, Sighting, sightings
from hamstream.format.versions import head_or_none
from hamstream.source import Source

# Up to this many bytes that begin like the magic number may do so by chance.
_MAX_CHANCE_MAGIC = 4
# Most files have no padding, so the first look for its end is a short one.
_FIRST_PADDING_READ = 4096


class Sequel(NamedTuple):
    """The file that follows, if there is one."""

    detected: Detected | None
    origin: int = 0
    padding: int = 0  # Zeros between the two.


NOTHING = Sequel(None)


@dataclass
class Ending:
    """What the rules look at: a file whose last segment has been read."""

    lookahead: Lookahead
    decoder: Decoder
    detected: Detected
    origin: int
    size: int  # Of its data.
    shift: int  # At which its last bytes were found.
    has_loss: bool

    @property
    def source(self) -> Source:
        return self.lookahead.source

    @property
    def identity(self) -> Identity:
        return self.detected.identity

    @property
    def end(self) -> int:
        return self.identity.stored_size(self.size) + self.shift

    @cached_property
    def has_last_head(self) -> bool:
        return self.decoder.ends_in_place()

    @cached_property
    def next_origin(self) -> int:
        """Tapes and `dd conv=sync` pad with zeros. But a hole in a file's start is zeros too."""
        after_padding = _after_zeros(self.source, self.end)
        return after_padding if starts_a_file(self.source, after_padding) else self.end

    @cached_property
    def next_file(self) -> Detected:
        return detect(self.lookahead, self.next_origin)


def sequel_of(ending: Ending) -> Sequel:
    for rule in RULES:
        if sequel := rule(ending):
            return sequel
    padding = ending.next_origin - ending.end
    return Sequel(ending.next_file, ending.next_origin, padding)


def joined_after_a_cut(ending: Ending) -> Sequel | None:
    """A file that lost its end before the two were joined has the next start within it."""
    if ending.has_last_head:
        return None
    start = _start_within(ending)
    if start is None:
        return None
    detected = detect(ending.lookahead, start.position)
    if detected.identity != start.head.identity:
        return None
    return Sequel(detected, start.position)


def _start_within(ending: Ending) -> Sighting | None:
    earliest = ending.origin + ending.detected.lead + HEAD_SIZE
    if not ending.has_loss:  # Otherwise nothing shows where the data ends.
        earliest = max(earliest, ending.shift + ending.size)
    seen = sightings(ending.source, max(earliest, ending.end - PROBE), ending.end)
    own_heads = [each.position for each in seen if each.head.identity == ending.identity]
    earliest = max(earliest, max(own_heads, default=0) + 1)
    for sighting in seen:
        head = sighting.head
        if head.place != 0 or head.identity.sidecar or sighting.position < earliest:
            continue
        is_data = ending.decoder.is_own(sighting.position, head.encoded()[:DESCRIPTOR_SIZE])
        if not is_data and _lies_as_a_joined_file_would(ending, sighting):
            _refuse_if_also_in_data(ending, head.identity, sighting.position, before=earliest)
            return sighting
    return None


def _lies_as_a_joined_file_would(ending: Ending, sighting: Sighting) -> bool:
    source = ending.source
    head = sighting.head
    its_end = sighting.position + head.identity.stored_size(head.least_size)
    # A file in the data is followed by more of the data.
    no_data_follows = not source.peek(its_end, 1) or starts_a_file(source, its_end)
    # Sectors that stray into a file leave its length as it was.
    length_is_unchanged = source.peek(ending.end - 1, 1) and not source.peek(ending.end, 1)
    if length_is_unchanged:
        return False
    if not ending.has_loss:
        return its_end > ending.end or no_data_follows
    # It may have lain in the data that is lost, unless it is whole and reaches further.
    is_whole = no_data_follows and bool(source.peek(its_end - 1, 1))
    return is_whole and its_end > ending.end


def end_of_input(ending: Ending) -> Sequel | None:
    """Every intact file that stands alone stops here."""
    if ending.end <= ending.origin or not ending.source.peek(ending.end, 1):
        return NOTHING
    return None


def no_readable_file(ending: Ending) -> Sequel | None:
    """Foreign bytes are only extra bytes. A wrapped file that cannot be read is a loss."""
    origin = ending.next_origin
    try:
        _ = ending.next_file
    except NewerFormatError:
        raise
    except FormatError:
        return NOTHING
    except DamageError as error:
        rest = ending.source.peek(origin, _MAX_CHANCE_MAGIC + 1)
        if len(rest) <= _MAX_CHANCE_MAGIC and MAGIC.startswith(rest):
            return NOTHING
        raise DamageError(f"another file is joined to it at byte {origin:,}: {error}") from None
    return None


def own_displaced_end(ending: Ending) -> Sequel | None:
    """Heads of this same file are its own last ones, if those were not where they belong."""
    if ending.next_file.identity == ending.identity and not ending.has_last_head:
        return NOTHING
    return None


def leftovers(ending: Ending) -> Sequel | None:
    """A sidecar, stray heads, and the rest of a file that this one overwrote add no data."""
    following = ending.next_file.identity
    if following.sidecar:
        return NOTHING
    is_there = starts_at(
        ending.lookahead, following, ending.next_origin, after=ending.identity, since=ending.origin
    )
    return None if is_there else NOTHING


def late_after_a_damaged_end(ending: Ending) -> None:
    """Other bytes, and then a file: those bytes may be this file's, and that file its data."""
    lead = ending.next_file.lead
    if lead and not ending.has_last_head:
        raise DamageError(
            f"a wrapped file lies after its damaged end, at byte {ending.end + lead:,}, "
            "and may or may not be part of it: cut it there"
        )


def after_a_guessed_end(ending: Ending) -> Sequel | None:
    """With data lost the end may be a guess, and the heads after it part of the data."""
    end_is_sure = ending.has_last_head and ending.shift == ending.origin
    if not ending.has_loss or end_is_sure:
        return None
    return None if starts_a_file(ending.source, ending.next_origin) else NOTHING


def also_in_the_data(ending: Ending) -> None:
    """After a damaged end, a file that is in the data too may be only more of the data."""
    if not ending.has_last_head:
        start = ending.next_origin
        _refuse_if_also_in_data(ending, ending.next_file.identity, start, before=start)


def _refuse_if_also_in_data(ending: Ending, identity: Identity, start: int, *, before: int) -> None:
    if identity == ending.identity:
        return
    earlier = sightings(ending.source, max(ending.origin, before - PROBE), before)
    if any(each.head.identity == identity for each in earlier):
        raise DamageError(
            f"a wrapped file starts at byte {start:,}, within its damaged end, and "
            "may or may not be part of it: cut it there"
        )


def starts_at(
    lookahead: Lookahead, identity: Identity, origin: int, *, after: Identity, since: int
) -> bool:
    """Whether this file starts at `origin`, and not with the file `after`, at `since`."""
    heads = [each for each in lookahead.from_here(origin) if each.head.identity == identity]
    if identity == after:
        # Damage can repeat a head or two, but hardly a second copy just after the first.
        places = {each.head.place for each in heads if each.origin == origin}
        return len(places) >= MIN_HEADS
    if starts_a_file(lookahead.source, origin) or not heads:
        return True
    return any(abs(each.origin - origin) < abs(each.origin - since) for each in heads)


def starts_a_file(source: Source, position: int) -> bool:
    """Whether the first head of a wrapped file lies just here."""
    raw = source.peek(position, HEAD_SIZE)
    head = head_or_none(read_head(raw)) if raw.startswith(MAGIC) else None
    return head is not None and head.place == 0 and not head.identity.sidecar


def _after_zeros(source: Source, position: int) -> int:
    limit = position + PROBE
    step = _FIRST_PADDING_READ
    while position < limit and (block := source.peek(position, step)):
        if rest := block.lstrip(b"\0"):
            return position + len(block) - len(rest)
        position += len(block)
        step = MIB
    return position


RULES: tuple[Callable[[Ending], Sequel | None], ...] = (
    joined_after_a_cut,
    end_of_input,
    no_readable_file,
    own_displaced_end,
    leftovers,
    late_after_a_damaged_end,
    after_a_guessed_end,
    also_in_the_data,
)
