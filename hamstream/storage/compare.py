"""Works out the change that turns a file into what it should be.

It is told the right bytes in order, with the shifts at which they may now lie. Each block keeps the
shift of the one before, unless another fits it far better. A poor choice of shift only makes a
larger patch: whatever is chosen, the change gives exactly the bytes that it was told.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from xxhash import xxh3_128

from hamstream.buffers import MIB, Chunk, distance
from hamstream.ranges import Span
from hamstream.source import Source
from hamstream.storage.change import Change, Move, Patches, windows
from hamstream.storage.reading import SECTOR

Observer: TypeAlias = Callable[[int, bytes, bytes], None]
"""Is shown each run of blocks that differ: its offset in the file, what is there, what is right."""

_MAX_SHIFTS = 64  # tried for one block


class Comparison:
    """With `keep` off it only tells `observe`. With `digest` off its change can only be viewed."""

    def __init__(
        self, found: Source, keep: bool = True, observe: Observer | None = None, digest: bool = True
    ) -> None:
        self._found, self._keep, self._observe = found, keep, observe
        self._digesting = keep and digest
        self._size = found.measure()
        self._moves: list[Move] = []
        self._patches, self._digest = Patches(), xxh3_128()
        self.position = self.shift = 0

    def same(self, place: int, right: Chunk, shift: int) -> None:
        """These bytes are known to lie at this shift."""
        self.skip_to(place, shift)
        self.shift = shift
        if self._digesting:
            self._digest.update(right)
        self._carry(len(right))

    def should_be(self, place: int, right: Chunk, shifts: Sequence[int]) -> None:
        right, choices = memoryview(right), list(dict.fromkeys(shifts))[:_MAX_SHIFTS]
        shift = self.shift if self.shift in choices and self.position else choices[0]
        if place > self.position:
            shift = self._best_shift(place, bytes(right[:SECTOR]), shift, choices)
            self.skip_to(place, shift)
        self.shift = shift
        while right:
            window = bytes(right[: MIB - self.position % MIB])
            self._compare(window, choices)
            right = right[len(window) :]

    def skip_to(self, place: int, next_shift: int) -> None:
        """Nothing is known of the bytes up to `place`, so whatever lies there stays."""
        gap = place - self.position
        if gap <= 0:
            return
        start = self.position + self.shift
        lying = max(0, min(gap, place + next_shift - start))
        if self._digesting:
            for _, window in windows(self._found, start, start + lying):
                self._digest.update(window)
            for at in range(lying, gap, MIB):
                self._digest.update(bytes(min(MIB, gap - at)))
        self._carry(lying)
        self.position = place

    def change(self) -> Change:
        """The change so far, which ends the file where the right bytes ended."""
        size = self.position
        return Change(self._size, size, self._moves, self._patches, self._digest.digest(), size)

    def _compare(self, right: bytes, choices: Sequence[int]) -> None:
        if self._digesting:
            self._digest.update(right)
        start, found = self.position, bytearray(len(right))
        self._found.fill(start + self.shift, memoryview(found))
        parts = [(0, self.shift)]
        if len(choices) > 1 and found != right:
            parts = self._realign(found, right, choices)
        runs: list[Span] = []
        for (low, shift), (high, _) in zip(parts, [*parts[1:], (len(right), 0)], strict=True):
            self.shift = shift
            self._carry(high - low)
            for first, end in self._differing(start, found, right, (low, high)):
                runs.append((first, end))
                # Where the shift changes, a block lies partly at each, and shows nothing.
                at_a_slip = (first == low and low > 0) or (end == high and high < len(right))
                if self._observe and not (at_a_slip and end - first <= 2 * SECTOR):
                    self._observe(start + first + shift, bytes(found[first:end]), right[first:end])
        if runs and self._keep:
            first, end = runs[0][0], runs[-1][1]
            self._patches.add(start + first, found[first:end], right[first:end])

    def _realign(
        self, found: bytearray, right: bytes, choices: Sequence[int]
    ) -> list[tuple[int, int]]:
        """Refill `found` block by block from the best shift. Returns where each shift starts."""
        start, parts = self.position, [(0, self.shift)]
        for low, high in _blocks(start, 0, len(right)):
            if found[low:high] != right[low:high]:
                shift = self._best_shift(start + low, right[low:high], parts[-1][1], choices)
                if shift != parts[-1][1]:
                    parts.append((low, shift))
                    self._found.fill(start + low + shift, memoryview(found)[low:])
        return parts

    def _best_shift(self, place: int, right: bytes, current: int, choices: Sequence[int]) -> int:
        if len(choices) == 1:
            return choices[0]
        wrong = {
            shift: distance(self._found.peek(place + shift, len(right)), right)
            for shift in (current, *choices)
        }
        best = min(wrong, key=wrong.__getitem__)
        return best if 2 * wrong[best] < wrong[current] else current

    def _differing(self, start: int, found: bytearray, right: bytes, span: Span) -> Iterator[Span]:
        unreadable, at = self._found.unreadable, start + self.shift
        if found == right and not unreadable.touches(at, at + len(right)):
            return
        first = None
        for low, high in _blocks(start, *span):
            if found[low:high] != right[low:high] or unreadable.touches(at + low, at + high):
                first = low if first is None else first
            elif first is not None:
                yield first, low
                first = None
        if first is not None:
            yield first, span[1]

    def _carry(self, length: int) -> None:
        """Take the next bytes from the current shift, as far as the file has any there."""
        old = self.position + self.shift
        low, high = max(0, old), min(self._size, old + length)
        self.position += length
        if low >= high:
            return
        move, last = Move(low - self.shift, low, high - low), self._moves[-1:]
        if last and (last[0].new + last[0].length, last[0].old + last[0].length) == move[:2]:
            self._moves[-1] = last[0]._replace(length=last[0].length + move.length)
        else:
            self._moves.append(move)


def change_between(found: Source, right: Source, shifts: Sequence[int] = (0,)) -> Change:
    comparison = Comparison(found)
    for at, window in windows(right, 0, right.measure()):
        comparison.should_be(at, window, shifts)
    return comparison.change()


def _blocks(start: int, low: int, high: int) -> Iterator[Span]:
    """The range from `low` to `high`, cut where `start` plus the offset is a whole sector."""
    for at in range(low - (start + low) % SECTOR, high, SECTOR):
        yield max(low, at), min(high, at + SECTOR)
