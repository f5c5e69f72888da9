"""Chooses the code and the frame size for the line as it is now."""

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
from hamstream.link.wire.framing import PRODUCTS, body_size, capacity, row_count, wire_size

AUTO_R = range(2, 9)  # past 8, rows cost more time than their parity saves
PACKET_OVERHEAD = 11  # flags, number, offset and a stream record's head
_UNTIL_REPORTED = 1e-3
_FRAME_TIME = 0.02  # what a frame may make a keystroke wait
_SLOW_FRAME = 256
_TRUSTED_FRAME = 4096


def rate_to_byte(rate: float) -> int:
    """Quarter powers of two; 0 stands for no errors."""
    return max(1, min(255, round(-4 * log2(rate)))) if rate > 0 else 0


def byte_to_rate(byte: int) -> float:
    return min(0.5, 2 ** (-byte / 4)) if byte else 0.0


def survival(code: FrameCode, size: int, ber: float) -> float:
    """The chance that a frame with a body of `size` bytes gets through."""
    rows, row = row_count(code, size), row_size(code, size)
    if isinstance(code, ProductCode):
        return code.survival(rows, row, ber)
    return 1 - loss_without_checks(rows, 8 * row, ber)


def frame_limit(bytes_per_second: float) -> int:
    """The longest frame on the wire that keeps a line of this speed responsive."""
    # Short frames are mostly framing, so slow lines are allowed a longer wait.
    slow = min(2 * _SLOW_FRAME, bytes_per_second * 3 * _FRAME_TIME)
    return int(max(_SLOW_FRAME, slow, min(2 * MAX_FRAME, bytes_per_second * _FRAME_TIME)))


class Plan(NamedTuple):
    """Frames for bulk data, and the share of the line that they should deliver."""

    code: FrameCode
    body_size: int
    goodput: float


class Choice(NamedTuple):
    """The codes that a sender may use. `r` is None for whichever is best."""

    r: int | None = None
    extended: bool = True
    products: bool = True  # the peer can decode them

    def codes(self) -> list[FrameCode]:
        if self.r is not None:
            return [frame_code(self.r, self.extended)]
        products = PRODUCTS if self.products and self.extended else ()
        return [
            *(frame_code(r, self.extended) for r in AUTO_R),
            *(product_code(*each) for each in products),
        ]


@lru_cache(maxsize=1024)
def best_plan(
    choice: Choice, ber: float, slips: float, longest: int, max_body: int = MAX_FRAME
) -> Plan:
    """The best frames of at most `longest` bytes, where the share `slips` of bytes spoil one."""
    plans = []
    for code in choice.codes():
        for size in _sizes(code, longest, max_body):
            wire = wire_size(code, size)
            through = survival(code, size, ber) * exp(-slips * wire)
            plans.append(Plan(code, size, through * (capacity(size) - PACKET_OVERHEAD) / wire))
    return max(plans, key=lambda plan: (plan.goodput, -plan.body_size))


def _sizes(code: FrameCode, longest: int, max_body: int) -> Iterator[int]:
    """Bodies worth trying, the largest first. They fill their rows, and their blocks."""
    wanted, units = (longest - 10) * code.dimension // code.length, [code.dimension]
    if isinstance(code, ProductCode):
        wanted = wanted * code.width // (code.width + 1)
        units.insert(0, code.dimension * code.width)
    wanted = min(wanted, max_body)
    while True:
        for unit in units:
            whole = wanted - wanted % unit if wanted >= unit + code.dimension else wanted
            yield body_size(capacity(max(32, whole)))
        wanted = wanted * 3 // 4
        if wanted < 40:
            return


@lru_cache(maxsize=4096)
def best_code(choice: Choice, ber: float, size: int) -> tuple[FrameCode, float]:
    """The cheapest code for one frame, resends included, and its chance of getting through."""
    chances = [(code, survival(code, size, ber)) for code in choice.codes()]
    return max(chances, key=lambda each: each[1] / wire_size(each[0], size))


class Tuner:
    """Joins the peer's report of bit errors with the losses that those do not explain."""

    def __init__(self) -> None:
        self.ber = _UNTIL_REPORTED
        self.slips = Meter(least_exposure=50_000)

    def plan(self, choice: Choice, longest: int, max_body: int) -> Plan:
        # Rounded, so that the search runs only when something has really changed.
        slips = byte_to_rate(rate_to_byte(self.slips.rate) & ~1)
        # A fast line is trusted with long frames only as it shows that it can carry them.
        longest = min(longest, max(_TRUSTED_FRAME, int(self.slips.exposure) // 8))
        longest -= longest % (1 << longest.bit_length() - (4 if longest < _TRUSTED_FRAME else 1))
        return best_plan(choice, self.ber, slips, longest, max_body)

    def note_report(self, ber: float) -> None:
        if ber > max(1e-3, 3 * self.ber):  # so it was flips that cost the last frames, after all
            self.slips.events = 0.0
        self.ber = ber

    def note_fate(self, lost: bool, chance: float, wire: int, now: float) -> None:
        """A frame that the model gave `chance` of getting through did, or did not."""
        unexplained = lost - (1 - chance)
        self.slips.add(max(unexplained, -self.slips.events - 2), wire, now)
