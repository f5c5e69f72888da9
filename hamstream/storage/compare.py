"""Works out the change that turns a file into what it should be.

A comparison is given the right bytes in order. Each run comes with its *place*, the offset at which
it belongs, and with the *shifts* at which it may lie: how far from its place lost or inserted bytes
may have moved it.

The bytes are compared in *blocks* of a sector. Each block keeps the shift of the one before, unless
another fits it far better. A poor choice of shift only makes a larger patch: whatever is chosen,
the change gives exactly the bytes that the comparison was given.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from xxhash import xxh3_128

from hamstream.buffers import MIB, Chunk, distance
from hamstream.ranges import Span
from hamstream.source import Source
from hamstream.storage.change import Change, Move, Patches, windows
from hamstream.storage.reading import SECTOR

Observer: TypeAlias = Callable[[int, bytes, bytes], None]
"""Is shown each run of blocks that differ: its offset in the file, what is there, what is right."""

# Each shift that is tried costs a read for every block that differs. Any that is left out only
# makes the patch larger.
_MAX_SHIFTS = 64
# A destroyed block has about half its bits wrong at every shift, and one of them fits best by
# chance. To be believed, a new shift must leave this many times fewer bits wrong.
_BETTER_FIT_FACTOR = 2
# Bytes that were lost or inserted can spoil two blocks: the one at each edge of the slip.
_SPOILED_BY_A_SLIP = 2 * SECTOR


class _ShiftedPart(NamedTuple):
    """The bytes of a window from `start` to `end`, which all lie at one shift."""

    start: int
    end: int
    shift: int


class Comparison:
    """Builds up a change, from the start of the file to `position`."""

    def __init__(
        self,
        found: Source,
        *,
        keep: bool = True,
        observe: Observer | None = None,
        digest: bool = True,
    ) -> None:
        """`found` is the file as it is.

        With `keep` off, the differences are only shown to `observe`, and no patch is kept. With
        `digest` off, the change can be viewed, but a file cannot be checked against it.
        """
        self._found = found
        self._keeps_patches = keep
        self._observe = observe
        self._is_digesting = keep and digest
        self._found_size = found.measure()
        self._moves: list[Move] = []
        self._patches = Patches()
        self._digest = xxh3_128()
        self.position = 0  # The place of the next right byte.
        self.shift = 0  # At which the latest bytes were found.

    def same(self, place: int, right: Chunk, shift: int) -> None:
        """Take bytes that are known to lie intact at this shift, without reading them."""
        self.skip_to(place, shift)
        self.shift = shift
        if self._is_digesting:
            self._digest.update(right)
        self._carry_over(len(right))

    def should_be(self, place: int, right: Chunk, shifts: Sequence[int]) -> None:
        """Compare these bytes with the file's, at whichever of `shifts` they fit best."""
        rest = memoryview(right)
        choices = list(dict.fromkeys(shifts))[:_MAX_SHIFTS]
        can_continue = self.position > 0 and self.shift in choices
        shift = self.shift if can_continue else choices[0]
        if place > self.position:
            shift = self._best_shift(place, bytes(rest[:SECTOR]), shift, choices)
            self.skip_to(place, shift)
        self.shift = shift
        while rest:
            # A window makes one patch, which may be no longer than a MiB.
            window = bytes(rest[: MIB - self.position % MIB])
            self._compare_window(window, choices)
            rest = rest[len(window) :]

    def skip_to(self, place: int, next_shift: int) -> None:
        """Nothing is known of the bytes up to `place`, so whatever lies there stays.

        `next_shift` is that of the bytes after the gap. If it shows that some of the gap's own
        bytes were deleted, zeros make up for them.
        """
        gap = place - self.position
        if gap <= 0:
            return
        found_start = self.position + self.shift
        found_end = place + next_shift
        present = max(0, min(gap, found_end - found_start))
        if self._is_digesting:
            for _, window in windows(self._found, found_start, found_start + present):
                self._digest.update(window)
            for done in range(present, gap, MIB):
                self._digest.update(bytes(min(MIB, gap - done)))
        self._carry_over(present)
        self.position = place

    def change(self) -> Change:
        """The change so far, which ends the file where the right bytes ended."""
        return Change(
            old_size=self._found_size,
            new_size=self.position,
            moves=self._moves,
            patches=self._patches,
            digest=self._digest.digest(),
            digested=self.position,
        )

    def _compare_window(self, right: bytes, choices: Sequence[int]) -> None:
        """Add the moves for the next bytes, and one patch over all that then differs in them."""
        if self._is_digesting:
            self._digest.update(right)
        place = self.position
        found = bytearray(len(right))
        self._found.fill(place + self.shift, memoryview(found))
        if len(choices) > 1 and found != right:
            parts = self._realign(found, right, choices)
        else:
            parts = [_ShiftedPart(0, len(right), self.shift)]

        runs: list[Span] = []
        for part in parts:
            self.shift = part.shift
            self._carry_over(part.end - part.start)
            for start, end in self._differing_runs(place, found, right, part):
                runs.append((start, end))
                if self._observe and not _is_edge_of_a_slip(start, end, part, len(right)):
                    offset = place + start + part.shift
                    self._observe(offset, bytes(found[start:end]), right[start:end])

        if runs and self._keeps_patches:
            start, _ = runs[0]
            _, end = runs[-1]
            self._patches.add(place + start, found[start:end], right[start:end])

    def _realign(
        self, found: bytearray, right: bytes, choices: Sequence[int]
    ) -> list[_ShiftedPart]:
        """Refill `found` block by block from the best shift, and return the parts that makes."""
        place = self.position
        parts = []
        part_start = 0
        shift = self.shift
        for start, end in _blocks(place, 0, len(right)):
            if found[start:end] == right[start:end]:
                continue
            best = self._best_shift(place + start, right[start:end], shift, choices)
            if best != shift:
                parts.append(_ShiftedPart(part_start, start, shift))
                part_start = start
                shift = best
                self._found.fill(place + start + shift, memoryview(found)[start:])
        parts.append(_ShiftedPart(part_start, len(right), shift))
        return parts

    def _best_shift(self, place: int, right: bytes, current: int, choices: Sequence[int]) -> int:
        """The shift for one block: `current`, unless one of `choices` fits far better."""
        if len(choices) == 1:
            return choices[0]
        wrong_bits = {
            shift: distance(self._found.peek(place + shift, len(right)), right)
            for shift in (current, *choices)
        }
        best = min(wrong_bits, key=lambda shift: wrong_bits[shift])
        is_far_better = _BETTER_FIT_FACTOR * wrong_bits[best] < wrong_bits[current]
        return best if is_far_better else current

    def _differing_runs(
        self, place: int, found: bytearray, right: bytes, part: _ShiftedPart
    ) -> Iterator[Span]:
        """The runs of blocks in this part that are wrong, or unreadable and so to be rewritten."""
        unreadable = self._found.unreadable
        offset = place + part.shift
        if found == right and not unreadable.touches(offset, offset + len(right)):
            return
        run_start = None
        for start, end in _blocks(place, part.start, part.end):
            is_wrong = found[start:end] != right[start:end]
            if is_wrong or unreadable.touches(offset + start, offset + end):
                if run_start is None:
                    run_start = start
            elif run_start is not None:
                yield run_start, start
                run_start = None
        if run_start is not None:
            yield run_start, part.end

    def _carry_over(self, length: int) -> None:
        """Take the next bytes from the current shift, as far as the file has any there."""
        wanted_start = self.position + self.shift
        start = max(0, wanted_start)
        end = min(self._found_size, wanted_start + length)
        self.position += length
        if start < end:
            self._add_move(Move(new=start - self.shift, old=start, length=end - start))

    def _add_move(self, move: Move) -> None:
        """Append a move, or lengthen the last one if this continues it."""
        if self._moves:
            last = self._moves[-1]
            if last.new_end == move.new and last.old_end == move.old:
                self._moves[-1] = last._replace(length=last.length + move.length)
                return
        self._moves.append(move)


def change_between(found: Source, right: Source, shifts: Sequence[int] = (0,)) -> Change:
    """The change that turns all of `found` into all of `right`."""
    comparison = Comparison(found)
    for place, window in windows(right, 0, right.measure()):
        comparison.should_be(place, window, shifts)
    return comparison.change()


def _is_edge_of_a_slip(start: int, end: int, part: _ShiftedPart, window_size: int) -> bool:
    """Whether a run differs only because it lies partly at each of two shifts.

    Such a run says nothing about what kind of damage the file has.
    """
    follows_a_slip = start == part.start and part.start > 0
    precedes_a_slip = end == part.end and part.end < window_size
    return (follows_a_slip or precedes_a_slip) and end - start <= _SPOILED_BY_A_SLIP


def _blocks(place: int, start: int, end: int) -> Iterator[Span]:
    """The range from `start` to `end` of a window at `place`, cut at the file's sector borders."""
    sector_start = start - (place + start) % SECTOR
    for block_start in range(sector_start, end, SECTOR):
        yield max(start, block_start), min(end, block_start + SECTOR)
