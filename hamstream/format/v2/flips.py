"""Corrects scattered bit flips in one slice, in all its lanes at once.

In a lane where a frame has one wrong bit, the frame's syndrome is that row's column. So the lanes
to flip in a row are those where each check equals that bit of its column, which a few ANDs of whole
cells find. A lane with two wrong bits has a syndrome of even weight, which is no row's column, and
is left alone. Those two rows mostly lie in different frames of the other layer, which can correct
them there, and so the layers take turns.

The invariant: whenever a cell is changed, the syndrome is changed to match.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_, xor

from bitarray import bitarray
from bitarray.util import count_xor, ones, zeros

from hamstream.format.v2.code import LAYERS, TwoLayerCode, bits_of


def checks_of(code: TwoLayerCode, frame: int, syndrome: Sequence[bitarray]) -> Sequence[bitarray]:
    """This frame's part of the syndrome."""
    first_check = frame * code.checks_per_frame
    return syndrome[first_check : first_check + code.checks_per_frame]


def wrong_lanes(code: TwoLayerCode, syndrome: Sequence[bitarray]) -> list[bitarray]:
    """For each frame, the lanes in which any of its checks fails."""
    return [reduce(or_, checks_of(code, frame, syndrome)) for frame in range(code.frame_count)]


def count_double_errors(code: TwoLayerCode, syndrome: Sequence[bitarray]) -> int:
    """How many codewords of the first layer are wrong, with a syndrome of even weight."""
    count = 0
    for frame in range(code.width):
        checks = checks_of(code, frame, syndrome)
        wrong = reduce(or_, checks)
        odd_weight = reduce(xor, checks)
        count += count_xor(wrong, odd_weight)
    return count


def update_syndrome(
    code: TwoLayerCode, syndrome: Sequence[bitarray], row: int, flipped: bitarray
) -> None:
    """Account for these lanes having just been flipped in this row."""
    for frame, column in code.memberships[row]:
        for bit in bits_of(column):
            check = syndrome[frame * code.checks_per_frame + bit]
            check ^= flipped


def correct(
    code: TwoLayerCode,
    syndrome: Sequence[bitarray],
    cells: Mapping[int, bitarray],
    *,
    cautious: bool,
) -> None:
    """Give each layer one turn at correcting these cells, which are keyed by their rows.

    Three errors look like one in another row. So if `cautious`, a bit is flipped only where the
    row's other frame is wrong too.
    """
    columns_in_frame: dict[int, dict[int, int]] = defaultdict(dict)
    for row in cells:
        for frame, column in code.memberships[row]:
            columns_in_frame[frame][row] = column

    for layer in range(LAYERS):
        # The frames of a layer share no rows, so this holds for each until its turn comes.
        wrong = wrong_lanes(code, syndrome)
        for frame in range(layer * code.width, (layer + 1) * code.width):
            columns = columns_in_frame[frame]
            if not columns or not wrong[frame].any():
                continue
            lookup = _LaneLookup(checks_of(code, frame, syndrome))
            for row, column in columns.items():
                lanes = lookup.lanes_with_syndrome(column)
                if cautious and row < code.data_rows:  # A parity row has no other frame.
                    lanes &= wrong[code.other_frame(row, frame)]
                if lanes.any():
                    cell = cells[row]
                    cell ^= lanes
                    update_syndrome(code, syndrome, row, lanes)


class _LaneLookup:
    """Finds the lanes in which a frame's syndrome has a given value, with one AND.

    It has a table for the low half of the checks and another for the high half. For ten checks
    that is 64 entries, where one table for them all would have 1,024.
    """

    def __init__(self, checks: Sequence[bitarray]) -> None:
        half = len(checks) // 2
        self._by_low_half = _lanes_by_value(checks[:half])
        self._by_high_half = _lanes_by_value(checks[half:])

    def lanes_with_syndrome(self, value: int) -> bitarray:
        high, low = divmod(value, len(self._by_low_half))
        return self._by_low_half[low] & self._by_high_half[high]


def _lanes_by_value(checks: Sequence[bitarray]) -> list[bitarray]:
    """For each value that these checks can spell, lowest bit first, the lanes where they do."""
    table = [ones(len(checks[0]), "big")]
    for check in checks:
        clear = ~check
        with_zero = [lanes & clear for lanes in table]
        with_one = [lanes & check for lanes in table]
        table = with_zero + with_one
    return table


def one_lane(lane: int, lane_count: int) -> bitarray:
    """A cell in which only this lane is set."""
    cell = zeros(lane_count, "big")
    cell[lane] = 1
    return cell
