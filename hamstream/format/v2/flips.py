"""Corrects scattered bit flips in one slice, in all its lanes at once.

In a lane where a frame has one wrong bit, the frame's syndrome is that row's column. So the lanes
to flip in a row are those where each check equals that bit of its column, which a few ANDs of whole
rows find. What one layer cannot correct, the other mostly can, and so they take turns.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_, xor

from bitarray import bitarray
from bitarray.util import count_xor, ones, zeros

from hamstream.format.v2.code import TwoLayerCode, bits_of


def checks_of(code: TwoLayerCode, frame: int, syndrome: Sequence[bitarray]) -> Sequence[bitarray]:
    return syndrome[frame * code.height : (frame + 1) * code.height]


def wrong_lanes(code: TwoLayerCode, syndrome: Sequence[bitarray]) -> list[bitarray]:
    """For each frame."""
    return [reduce(or_, checks_of(code, frame, syndrome)) for frame in range(code.frames)]


def double_errors(code: TwoLayerCode, syndrome: Sequence[bitarray]) -> int:
    """Codewords of the first layer whose syndrome has even weight."""
    frames = (checks_of(code, frame, syndrome) for frame in range(code.frames // 2))
    return sum(count_xor(reduce(or_, checks), reduce(xor, checks)) for checks in frames)


def add_error(code: TwoLayerCode, syndrome: Sequence[bitarray], row: int, error: bitarray) -> None:
    """Keep the syndrome true of a row that has just been changed by `error`."""
    for frame, column in code.places[row]:
        for bit in bits_of(column):
            check = syndrome[frame * code.height + bit]
            check ^= error


def correct(
    code: TwoLayerCode, syndrome: Sequence[bitarray], cells: Mapping[int, bitarray], wary: bool
) -> None:
    """One turn of each layer on these rows.

    Three errors look like one in another row. So if `wary`, a bit is flipped only where the row's
    other frame is wrong too.
    """
    members: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for row in cells:
        for frame, column in code.places[row]:
            members[frame].append((row, column))
    half, width = code.height // 2, code.frames // 2
    for layer in range(2):
        wrong = wrong_lanes(code, syndrome)
        for frame in range(layer * width, (layer + 1) * width):
            if not (members[frame] and wrong[frame].any()):
                continue
            checks = checks_of(code, frame, syndrome)
            low, high = _lanes_by_value(checks[:half]), _lanes_by_value(checks[half:])
            for row, column in members[frame]:
                lanes = low[column & (1 << half) - 1] & high[column >> half]
                if wary and row < code.data_rows:
                    lanes &= wrong[code.places[row][1 - layer][0]]
                if lanes.any():
                    cell = cells[row]
                    cell ^= lanes
                    add_error(code, syndrome, row, lanes)


def _lanes_by_value(checks: Sequence[bitarray]) -> list[bitarray]:
    """For each value that these checks can have, the lanes where they have it."""
    lanes = [ones(len(checks[0]), "big")]
    for check in checks:
        clear = ~check
        lanes = [each & clear for each in lanes] + [each & check for each in lanes]
    return lanes


def one_lane(lane: int, lanes: int) -> bitarray:
    error = zeros(lanes, "big")
    error[lane] = 1
    return error
