"""Predicts how likely the decoder is to lose a frame to random bit flips.

`decoder` explains its three tools. Without row checks, one lane with two errors loses the frame.
With them, think of the rows as the points of a graph. A lane that cannot be corrected *links* the
rows in which it is wrong. The CRC frees any row that has just one link, which takes that link
away, so in the end only *rings* of links remain. The rows on the rings are solved for as erasures
if their columns are independent. If they are not, the decoder *jams* and the frame is lost.

`ber` is the bit error rate throughout, and `rows` counts the parity rows too.
"""

from __future__ import annotations

from math import comb, expm1, log1p, sqrt

from hamstream.frame.code import FrameCode

# With fewer errors than this expected in a lane, the chance of several is small, and working it out
# as 1 minus the rest would lose it to rounding. The tail is summed instead.
_RARE_ERRORS_PER_LANE = 0.1
# Each term of that tail is under a thirtieth of the one before, so these give about nine digits.
_TAIL_TERMS = 6
# The decoder jams at about one link for each row, so with this many the loss is certain.
_CERTAIN_LOSS_LINKS_PER_ROW = 50
# Rings are counted up to this many rows in all. Together with the limit above, that keeps the
# terms of the sum, up to 50^100, within a float.
_MAX_ROWS_ON_RINGS = 100


def flip_capacity(rows: int, lanes: int) -> float:
    """Return about how many random flips a frame with row checks takes before the decoder jams.

    That is when each row shares one double error with another, on average.
    """
    return min(lanes, rows * sqrt(lanes / (rows - 1)))


def loss_without_checks(rows: int, lanes: int, ber: float) -> float:
    """Return the chance that some lane has more errors than its code alone can correct."""
    lane_loss = _chance_of_at_least(errors=2, rows=rows, ber=ber)
    if lane_loss >= 1:
        return 1.0
    # This is 1 - (1 - lane_loss)^lanes, in a form that keeps small chances exact.
    return -expm1(lanes * log1p(-lane_loss))


def loss_with_checks(code: FrameCode, rows: int, lanes: int, ber: float) -> float:
    """Return the chance that the decoder, with all of its steps, loses the frame."""
    lanes_with_two = lanes * _chance_of_exactly(errors=2, rows=rows, ber=ber)
    lanes_with_more = lanes * _chance_of_at_least(errors=3, rows=rows, ber=ber)
    uncorrected = lanes_with_two + lanes_with_more

    # A lane that is miscorrected becomes a codeword, mostly one of the least weight.
    if code.extended:
        misleading = lanes_with_more
        weight = 4
    else:
        misleading = uncorrected
        weight = 3
    # In a shortened code, only some syndromes name a row that exists.
    miscorrected = misleading * (rows / code.length)
    flagged = uncorrected - miscorrected

    # A flagged lane links one pair of rows, and a miscorrected one every pair in its codeword.
    linked_ordered_pairs = 2 * flagged + weight * (weight - 1) * miscorrected
    link_chance = linked_ordered_pairs / (rows * (rows - 1))
    if link_chance * rows > _CERTAIN_LOSS_LINKS_PER_ROW:
        return 1.0

    # Two lanes miscorrected to the same codeword jam its rows at once: the birthday problem.
    lightest_codewords = max(1.0, comb(rows, weight - 1) / weight * rows / code.length)
    collision_chance = -expm1(-(miscorrected**2) / (2 * lightest_codewords))
    jammed, total = _weigh_rings(code, rows, link_chance)
    return collision_chance + (1 - collision_chance) * jammed / total


def _weigh_rings(code: FrameCode, rows: int, link_chance: float) -> tuple[float, float]:
    """Return the weight of the sets of rings that jam the decoder, and that of all sets of rings.

    A set's weight is the chance that all of its links are there. The sets that take in `size` rows
    weigh `shapes * placements` together:

    - `placements` is the number of ways to line up that many rows, times the chance of as many
      links;
    - `shapes` is the number of ways to form rings of those rows, for each way to line them up. It
      is the coefficient of z^size in exp(sum of z^k / 2k over k >= 2).
    """
    jammed = 0.0
    total = 1.0  # The empty set.
    # These begin with their values for a size of 1.
    shapes = 0.0
    shapes_of_smaller_sizes = 1.0
    placements = rows * link_chance
    independent_chance = 1.0
    for size in range(2, min(rows, _MAX_ROWS_ON_RINGS) + 1):
        previous_shapes = shapes
        shapes = shapes_of_smaller_sizes / (2 * size)
        shapes_of_smaller_sizes += previous_shapes
        placements *= (rows - size + 1) * link_chance
        # One more column is independent if it is none of those that the others span. Only sums
        # of an odd number of an extended code's columns are columns.
        spanned = 2 ** (size - 2) if code.extended else 2 ** (size - 1) - 1
        independent_chance *= max(0.0, (code.length - spanned) / (code.length - size + 1))
        jammed += shapes * placements * (1 - independent_chance)
        total += shapes * placements
    return jammed, total


def _chance_of_exactly(errors: int, rows: int, ber: float) -> float:
    """Return the chance of so many errors in one lane: the binomial distribution."""
    return comb(rows, errors) * ber**errors * (1 - ber) ** max(0, rows - errors)


def _chance_of_at_least(errors: int, rows: int, ber: float) -> float:
    if rows * ber > _RARE_ERRORS_PER_LANE:
        chance_of_fewer = sum(_chance_of_exactly(count, rows, ber) for count in range(errors))
        return max(0.0, 1 - chance_of_fewer)
    tail = range(errors, errors + _TAIL_TERMS)
    return sum(_chance_of_exactly(count, rows, ber) for count in tail)
