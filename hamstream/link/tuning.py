"""Chooses the code and the frame size for the line as it is now.

Two things spoil frames. *Flips* are wrong bits, whose rate the peer reports; a stronger code
repairs more of them. *Slips* stand for all that no code repairs, such as lost bytes and long
bursts; only a shorter frame loses less to them. Their rate is inferred from the losses that flips
do not explain. Given both rates, every code and a range of sizes are tried on a model of the line,
and the *plan* is the one with the most goodput.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from math import exp, log2
from typing import NamedTuple

from hamstream.frame.code import FrameCode, frame_code
from hamstream.frame.meter import Meter
from hamstream.frame.model import loss_without_checks
from hamstream.frame.packed import row_size
from hamstream.frame.product import ProductCode, product_code
from hamstream.link.options import MAX_FRAME
from hamstream.link.wire.framing import (
    FRAMING_SIZE,
    PRODUCTS,
    body_size,
    capacity,
    round_down,
    row_count,
    wire_size,
)

# Past 8, rows cost more time than their parity saves.
_AUTO_R = range(2, 9)
# A packet's flags, number and offset, and the head of a stream record.
_PACKET_OVERHEAD = 11

# On the wire a rate is one byte v, which stands for 2 ** (-v / 4).
_STEPS_PER_HALVING = 4
_MAX_RATE_BYTE = 255
# At this rate the bits are random, so no line is worse.
_MAX_RATE = 0.5

# What a frame may make a keystroke wait.
_FRAME_SECONDS = 0.02
# Short frames are mostly framing. So a frame may always have 256 bytes, and up to 512 it may make
# a keystroke wait three times as long.
_MIN_FRAME_LIMIT = 256
_SLOW_LINE_FRAME_LIMIT = 512
_SLOW_LINE_WAIT_FACTOR = 3
# The largest body with as much parity again.
_MAX_FRAME_LIMIT = 2 * MAX_FRAME

# Goodput changes slowly with size, so the search tries sizes a quarter apart. It stops at the
# bodies that would be half checks and headings.
_SIZE_STEP = 0.75
_LAST_SIZE_TRIED = 40
_MIN_BODY_SIZE = 32

# Until the peer reports, the line is taken to be noisy: spare parity costs less than lost frames.
_FIRST_BER = 1e-3
# A rate has risen sharply if it has tripled, which is more than the scatter of its estimate, to a
# level at which flips cost many frames.
_SHARP_RISE_FACTOR = 3
_SHARP_RISE_BER = 1e-3

# The rate of slips is taken over at least this many bytes, some 200 frames of a slow line.
_SLIP_MEMORY_BYTES = 50_000
# Frames that arrive against the odds count against slips. But their count stops this far below
# zero, or a lucky spell would hide the slips that follow it.
_MAX_SLIP_CREDIT = 2

# A fast line is trusted with frames longer than this only as it shows that it can carry them: one
# may be an eighth of what has lately been sent.
_TRUSTED_FRAME = 4096
_FRAMES_TO_EARN_TRUST = 8
# A frame's length is rounded to so many leading bits, so that plans come from the cache. Halving a
# long frame costs little goodput, but a short one needs a finer step.
_SHORT_FRAME_BITS = 4
_LONG_FRAME_BITS = 1


def rate_to_byte(rate: float) -> int:
    """Return a rate as a report gives it. 0 stands for no errors."""
    if rate <= 0:
        return 0
    steps = round(-_STEPS_PER_HALVING * log2(rate))
    return max(1, min(_MAX_RATE_BYTE, steps))


def byte_to_rate(byte: int) -> float:
    if byte == 0:
        return 0.0
    return min(_MAX_RATE, 2 ** (-byte / _STEPS_PER_HALVING))


def is_sharp_rise(ber: float, *, earlier_ber: float) -> bool:
    """Whether the line has become so much worse that the code in use is likely to fail."""
    return ber > max(_SHARP_RISE_BER, _SHARP_RISE_FACTOR * earlier_ber)


def survival(code: FrameCode, size: int, ber: float) -> float:
    """Return the chance that a frame with a body of `size` bytes gets through."""
    rows = row_count(code, size)
    row_bytes = row_size(code, size)
    if isinstance(code, ProductCode):
        return code.survival(rows, row_bytes, ber)
    return 1 - loss_without_checks(rows, lanes=8 * row_bytes, ber=ber)


def frame_limit(bytes_per_second: float) -> int:
    """Return the longest frame on the wire that keeps a line of this speed responsive."""
    if_slow = min(
        _SLOW_LINE_FRAME_LIMIT, bytes_per_second * _SLOW_LINE_WAIT_FACTOR * _FRAME_SECONDS
    )
    if_fast = min(_MAX_FRAME_LIMIT, bytes_per_second * _FRAME_SECONDS)
    return int(max(_MIN_FRAME_LIMIT, if_slow, if_fast))


class Plan(NamedTuple):
    """Frames for bulk data, and the share of the line that they should deliver."""

    code: FrameCode
    body_size: int
    goodput: float


class Choice(NamedTuple):
    """The codes that a sender may use. `r` is None for whichever is best."""

    r: int | None = None
    extended: bool = True
    products: bool = True  # The peer can decode product codes.

    def codes(self) -> list[FrameCode]:
        if self.r is not None:
            return [frame_code(self.r, extended=self.extended)]
        codes = [frame_code(r, extended=self.extended) for r in _AUTO_R]
        if self.products and self.extended:
            codes += [product_code(r, width) for r, width in PRODUCTS]
        return codes


@lru_cache(maxsize=1024)
def best_plan(
    choice: Choice, ber: float, slips: float, longest: int, max_body: int = MAX_FRAME
) -> Plan:
    """Return the best frames of at most `longest` wire bytes. `slips` is a rate for each byte."""
    plans = []
    for code in choice.codes():
        for size in _sizes_to_try(code, longest, max_body):
            wire_bytes = wire_size(code, size)
            chance = survival(code, size, ber) * exp(-slips * wire_bytes)
            data_bytes = capacity(size) - _PACKET_OVERHEAD
            plans.append(Plan(code, size, goodput=chance * data_bytes / wire_bytes))
    return max(plans, key=lambda plan: (plan.goodput, -plan.body_size))


def _sizes_to_try(code: FrameCode, longest: int, max_body: int) -> Iterator[int]:
    """Yield sizes of body, the largest first.

    A last row that is part empty costs as much parity as a full one, and a block that is part
    empty a whole check byte. So each size is cut down to a whole number of those *units*.
    """
    size = (longest - FRAMING_SIZE) * code.dimension // code.length
    units = [code.dimension]
    if isinstance(code, ProductCode):
        size = size * code.width // (code.width + 1)
        units = [code.dimension * code.width, code.dimension]
    size = min(size, max_body)

    while True:
        for unit in units:
            is_worth_cutting = size >= unit + code.dimension
            cut_size = size - size % unit if is_worth_cutting else size
            yield body_size(capacity(max(_MIN_BODY_SIZE, cut_size)))
        size = int(size * _SIZE_STEP)
        if size < _LAST_SIZE_TRIED:
            return


@lru_cache(maxsize=4096)
def best_code(choice: Choice, ber: float, size: int) -> tuple[FrameCode, float]:
    """Return the cheapest code for one frame, resends included, and its chance of arriving."""
    chances = {code: survival(code, size, ber) for code in choice.codes()}
    best = max(chances, key=lambda code: chances[code] / wire_size(code, size))
    return best, chances[best]


class Tuner:
    """One sender's estimates of the flips and the slips that its frames meet."""

    def __init__(self) -> None:
        self.ber = _FIRST_BER
        self._slips = Meter(least_exposure=_SLIP_MEMORY_BYTES)

    def plan(self, choice: Choice, longest: int, max_body: int) -> Plan:
        # Both inputs are rounded, so that the search runs only when something has really changed.
        slips_byte = rate_to_byte(self._slips.rate)
        slips = byte_to_rate(slips_byte - slips_byte % 2)

        trusted = max(_TRUSTED_FRAME, int(self._slips.exposure) // _FRAMES_TO_EARN_TRUST)
        longest = min(longest, trusted)
        bits = _SHORT_FRAME_BITS if longest < _TRUSTED_FRAME else _LONG_FRAME_BITS
        return best_plan(choice, self.ber, slips, round_down(longest, bits), max_body)

    def note_report(self, ber: float) -> None:
        if is_sharp_rise(ber, earlier_ber=self.ber):
            self._slips.events = 0.0  # It was flips that cost the last frames, after all.
        self.ber = ber

    def note_outcome(self, chance: float, wire_bytes: int, now: float, *, is_lost: bool) -> None:
        """Learn from a frame to which the model of flips gave `chance` of getting through."""
        losses = 1 if is_lost else 0
        expected_losses = 1 - chance
        least = -self._slips.events - _MAX_SLIP_CREDIT
        self._slips.add(max(losses - expected_losses, least), wire_bytes, now)
