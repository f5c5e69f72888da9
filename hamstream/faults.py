"""Seeded damage, as pure functions of bytes.

Each stream fault decides by offset alone where it strikes, so one seed gives the same damage
however the bytes are split into calls. Rare events are not found by tossing a coin for each bit:
the distance to the next event is drawn instead, so the cost goes with the damage.

A seed names a damage. So the order in which random numbers are drawn must not change, nor any
constant that affects it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from random import Random
from typing import Literal, Protocol

from hamstream.errors import UsageError

# An offset that no stream reaches.
_NEVER = 1 << 100
# At a lower rate the next event is about as far off as `_NEVER`, and its distance may overflow.
_NEGLIGIBLE_RATE = 1e-30
# Above this rate, drawing whole masks costs less than drawing single flips.
_DENSE_BER = 0.02
# Masks are drawn in blocks of a fixed size, so that they do not depend on the sizes of the calls.
_MASK_BLOCK_BYTES = 4096
# A mask's rate is rounded to this many binary digits, which is within one part in a million.
_MASK_RATE_DIGITS = 20
# Bursts with a lower rate flip nothing. Finding each flip would mean drawing a million bits' worth
# of bursts, and at a rate of 0 the search would not end.
_MIN_BURST_BER = 1e-6


class Fault(Protocol):
    """Damage to one stream. `count` is the bits flipped, or the bytes slipped, so far."""

    count: int

    def __call__(self, data: bytes) -> bytes:
        """Return the next bytes of the stream, damaged."""


def _check_rate(rate: float) -> None:
    if not 0 <= rate <= 1:
        raise UsageError(f"a rate must be between 0 and 1, not {rate}")


def _draw_gap(random: Random, rate: float) -> int:
    """Draw how many trials fail before one succeeds: a geometric distribution."""
    if rate >= 1:
        return 0
    if rate < _NEGLIGIBLE_RATE:
        return _NEVER
    return int(math.log(1 - random.random()) / math.log1p(-rate))


class _FlipsAtPositions:
    """Flips the bits that an endless, ascending sequence of positions names."""

    def __init__(self, positions: Iterator[int]) -> None:
        self.count = 0
        self._bits_seen = 0
        self._positions = positions
        self._next_position = next(positions)

    def __call__(self, data: bytes) -> bytes:
        start = self._bits_seen
        end = start + 8 * len(data)
        self._bits_seen = end
        position = self._next_position
        if position >= end:
            return data
        damaged = bytearray(data)
        while position < end:
            # The low three bits of a position choose the bit within its byte, from the highest.
            damaged[(position - start) >> 3] ^= 0x80 >> (position & 0b111)
            self.count += 1
            position = next(self._positions)
        self._next_position = position
        return bytes(damaged)


class Flips(_FlipsAtPositions):
    """Flips each bit with the chance `ber`.

    >>> Flips(1.0)(b"\\x0f"), Flips(0.0)(b"\\x0f")
    (b'\\xf0', b'\\x0f')
    """

    def __init__(self, ber: float, seed: int | str = 0) -> None:
        _check_rate(ber)
        self._ber = ber
        self._random = Random(f"flips {seed}")
        self._unused_mask = bytearray()
        super().__init__(self._draw_positions())

    def __call__(self, data: bytes) -> bytes:
        if self._ber <= _DENSE_BER:
            return super().__call__(data)
        mask = self._take_mask(len(data))
        self.count += mask.bit_count()
        return (int.from_bytes(data) ^ mask).to_bytes(len(data))

    def _draw_positions(self) -> Iterator[int]:
        position = -1
        while True:
            position += 1 + _draw_gap(self._random, self._ber)
            yield position

    def _take_mask(self, size: int) -> int:
        while len(self._unused_mask) < size:
            self._unused_mask += self._draw_mask_block()
        mask = int.from_bytes(self._unused_mask[:size])
        del self._unused_mask[:size]
        return mask

    def _draw_mask_block(self) -> bytes:
        """Draw bits that are each set with the chance `ber`, using only fair ones.

        OR with a fair bit turns a chance p into (1 + p) / 2, and AND turns it into p / 2. That is,
        they put a 1 or a 0 in front of p's binary digits. So the rate is built last digit first.
        """
        scale = 2**_MASK_RATE_DIGITS
        digits = round(self._ber * scale)
        if digits == scale:
            return b"\xff" * _MASK_BLOCK_BYTES
        mask = 0
        for place in range(_MASK_RATE_DIGITS):
            fair_bits = self._random.getrandbits(8 * _MASK_BLOCK_BYTES)
            if (digits >> place) & 1:
                mask |= fair_bits
            else:
                mask &= fair_bits
        return mask.to_bytes(_MASK_BLOCK_BYTES)


class Bursts(_FlipsAtPositions):
    """Gilbert-Elliott noise: a good state without errors, and a bad one that flips at `ber`.

    A burst starts at each good bit with the chance `rate`, and lasts `length` bits on average.
    """

    def __init__(self, rate: float, length: float, ber: float = 0.5, seed: int | str = 0) -> None:
        if length < 1:
            raise UsageError(f"a burst must be at least 1 bit long, not {length}")
        _check_rate(rate)
        _check_rate(ber)
        random = Random(f"bursts {seed}")
        super().__init__(self._draw_positions(random, rate, length, ber))

    @staticmethod
    def _draw_positions(random: Random, rate: float, length: float, ber: float) -> Iterator[int]:
        if ber < _MIN_BURST_BER:
            yield _NEVER
            return
        position = 0
        # This counts only bits within bursts, and carries over from one burst to the next.
        until_flip = _draw_gap(random, ber)
        while True:
            position += _draw_gap(random, rate)
            burst_end = position + 1 + _draw_gap(random, 1 / length)
            position += until_flip
            while position < burst_end:
                yield position
                position += 1 + _draw_gap(random, ber)
            until_flip = position - burst_end
            position = burst_end


class WindowFlips(_FlipsAtPositions):
    """Flips exactly `flips` bits in each `window` bytes.

    With `same_lane` they are the same bit of neighbouring runs of `same_lane` bytes: one
    codeword of a bit-sliced frame whose rows are that long.
    """

    def __init__(self, flips: int, window: int, same_lane: int = 0, seed: int | str = 0) -> None:
        window_bits = 8 * window
        stride_bits = 8 * same_lane
        if not 0 < flips <= window_bits or not 0 <= flips * stride_bits <= window_bits:
            raise UsageError(f"{flips} flips do not fit in a window of {window} bytes")
        random = Random(f"window {seed}")
        super().__init__(self._draw_positions(random, flips, window_bits, stride_bits))

    @staticmethod
    def _draw_positions(
        random: Random, flips: int, window_bits: int, stride_bits: int
    ) -> Iterator[int]:
        start = 0
        while True:
            if stride_bits:
                first_to_last = (flips - 1) * stride_bits
                first = start + random.randrange(window_bits - first_to_last)
                yield from range(first, first + flips * stride_bits, stride_bits)
            else:
                yield from sorted(random.sample(range(start, start + window_bits), flips))
            start += window_bits


class Slips:
    """Loses, inserts or repeats runs of 1 to `longest` bytes.

    A slip starts at each byte with the chance `rate`. A lost run begins with that byte, and an
    added run follows it.
    """

    def __init__(
        self,
        kind: Literal["lose", "insert", "repeat"],
        rate: float,
        longest: int = 1,
        seed: int | str = 0,
    ) -> None:
        if kind not in ("lose", "insert", "repeat") or longest < 1:
            raise UsageError("a slip is to lose, insert or repeat a run of at least 1 byte")
        _check_rate(rate)
        self.count = 0
        self._kind = kind
        self._rate = rate
        self._longest = longest
        self._random = Random(f"{kind} {seed}")
        self._bytes_to_lose = 0  # What is left of a lost run.
        self._bytes_to_keep = _draw_gap(self._random, rate)  # After those, until the next slip.
        self._history = b""  # The last bytes of earlier calls, which a repeat may reach back to.

    def __call__(self, data: bytes) -> bytes:
        pieces = []
        position = 0
        while True:
            lost = min(self._bytes_to_lose, len(data) - position)
            self._bytes_to_lose -= lost
            self.count += lost
            position += lost

            kept = min(self._bytes_to_keep, len(data) - position)
            self._bytes_to_keep -= kept
            pieces.append(data[position : position + kept])
            position += kept
            if position == len(data):
                break

            run_length = self._random.randint(1, self._longest)
            if self._kind == "lose":
                self._bytes_to_lose = run_length
            else:
                pieces.append(data[position : position + 1])
                position += 1
                added = self._added_run(run_length, data, position)
                pieces.append(added)
                self.count += len(added)
            self._bytes_to_keep = _draw_gap(self._random, self._rate)

        recent = self._history + data[-self._longest :]
        self._history = recent[-self._longest :]
        return b"".join(pieces)

    def _added_run(self, length: int, data: bytes, position: int) -> bytes:
        """Return random bytes, or for a repeat those of the stream just before `position`."""
        if self._kind == "insert":
            return self._random.randbytes(length)
        recent = self._history + data[max(0, position - length) : position]
        return recent[-length:]


class Chance:
    """Says yes to the share `rate` of the times it is asked, in runs of `run` on average.

    It is a Markov chain with two states: the chance of a yes depends on the last answer.
    """

    def __init__(self, rate: float, run: float = 1, seed: int | str = 0) -> None:
        _check_rate(rate)
        self._random = Random(f"chance {seed}")
        self._said_yes = False
        self._chance_after_yes = rate
        self._chance_after_no = rate
        if run > 1 and rate < 1:
            # Runs are at least one no apart, so a high rate needs longer runs than were asked for.
            least_for_the_rate = 2 - 1 / rate if rate else 0
            self._chance_after_yes = max(1 - 1 / run, least_for_the_rate)
            # As many runs must begin as end.
            self._chance_after_no = rate * (1 - self._chance_after_yes) / (1 - rate)

    def __call__(self) -> bool:
        """Say whether it happens this time."""
        chance = self._chance_after_yes if self._said_yes else self._chance_after_no
        self._said_yes = self._random.random() < chance
        return self._said_yes
