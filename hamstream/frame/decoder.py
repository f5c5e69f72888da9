"""The decoder ladder. It mends rows in place and never touches one whose check holds.

1. Rows whose checks hold are right.
2. Bad rows whose columns of H are independent are solved for, as erasures.
3. Each lane with one error is corrected; the extended code flags each with two.
4. A row left with one wrong bit shows where through its CRC, which frees a flagged lane.

Without row checks only step 3 applies. Either way the caller confirms the result with a
digest of its own, because a lane with too many errors is "corrected" into another codeword.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import or_, xor

from bitarray import bitarray
from bitarray.util import count_xor

from hamstream.frame.checks import RowChecks
from hamstream.frame.code import FrameCode
from hamstream.frame.counts import Counts

_DENSE = 0.3  # with more of its lanes wrong than this, a frame has destroyed rows
_HOPELESS = 0.65  # more than one destroyed row and any flips that can be mended account for
_MAX_ROUNDS = 64
_FEW = 24  # with more bad rows than this, some row is likely to have two wrong bits


def correct_lanes(code: FrameCode, rows: Sequence[bitarray]) -> tuple[Counts, int]:
    """Step 3 alone, for a frame without row checks. Also says how many lanes were wrong."""
    counts = Counts()
    flips: Counter[int] = Counter()
    lanes = lane_syndromes(code.syndrome(rows))
    for lane, value in lanes.items():
        row = code.row_of.get(value)
        if row is not None and row >= -len(rows):
            rows[row].invert(lane)
            flips[row] += 1
        elif code.extended and not value.bit_count() & 1:
            counts.double_errors += 1
    for wrong in flips.values():
        counts.add_row(wrong, len(rows[0]))
    return counts, len(lanes)


def repair_frame(
    code: FrameCode, rows: Sequence[bitarray], checks: RowChecks, bad: Sequence[int]
) -> tuple[Counts, list[int]]:
    """Mend the rows numbered in `bad`. Returns the counts, and the rows that still fail."""
    if len(bad) <= _FEW and (counts := _mend_lone_bits(code, rows, checks, bad)):
        return counts, []
    received = {i: rows[i].copy() for i in bad}
    syndrome = code.syndrome(rows)
    dense = reduce(or_, syndrome).count() > _DENSE * len(rows[0])
    # Where rows are destroyed step 3 mostly miscorrects, so there it is the second choice.
    for lanes_first in (not dense, dense):
        ladder = _Ladder(code, rows, checks, list(bad), [row.copy() for row in syndrome])
        settled = ladder.climb(lanes_first)
        if settled:
            break
        # The second attempt starts afresh. After it, rows that now pass their check stay.
        for i in ladder.bad if lanes_first == dense else bad:
            rows[i][:] = received[i]

    counts = Counts()
    columns = code.columns[-len(rows) :]
    for i in bad:
        wrong = ladder.flips.get(i) or count_xor(rows[i], received[i])
        if counts.add_row(wrong, len(rows[i])):
            _add_column(syndrome, columns[i], rows[i] ^ received[i])
    if code.extended and (settled or not dense):
        counts.double_errors = count_xor(reduce(or_, syndrome), reduce(xor, syndrome))
    return counts, ladder.bad


def shows_scattered_flips(syndrome: Sequence[bitarray]) -> bool:
    """Whether a frame that cannot be mended was lost to bit flips, and not to other bytes.

    Flips spoil lanes one by one, in every bit of a byte alike. Anything written over the data
    spoils neighbouring lanes together, or all of them, or as text does spares each top bit.
    """
    wrong = reduce(or_, syndrome)
    lanes, count = len(wrong), wrong.count()
    if not 8 <= count < 0.9 * lanes:
        return False
    neighbours = (wrong & wrong << 1).count()
    rarest = min(wrong[bit::8].count() for bit in range(8))
    return neighbours < 1.3 * count**2 / lanes + 4 and rarest >= count // 32


def _mend_lone_bits(
    code: FrameCode, rows: Sequence[bitarray], checks: RowChecks, bad: Sequence[int]
) -> Counts | None:
    """Step 4 alone, all or nothing. Light damage then needs no syndrome."""
    lanes: list[int] = []
    for i in bad:
        if (lane := checks.correct_one_bit(i, rows[i])) is None:
            for done, flipped in zip(bad, lanes, strict=False):
                rows[done].invert(flipped)
            return None
        lanes.append(lane)
    counts = Counts()
    counts.corrected_bits = len(lanes)
    if code.extended and len(set(lanes)) < len(lanes):
        counts.double_errors = sum(errors % 2 == 0 for errors in Counter(lanes).values())
    return counts


class _Ladder:
    """One attempt at a frame."""

    def __init__(
        self,
        code: FrameCode,
        rows: Sequence[bitarray],
        checks: RowChecks,
        bad: list[int],
        syndrome: list[bitarray],
    ) -> None:
        self.code, self.rows, self.checks, self.bad = code, rows, checks, bad
        self.columns = code.columns[-len(rows) :]
        self.syndrome = syndrome
        # For rows that the first pass of step 3 put right, which spares counting their bits.
        self.flips: dict[int, int] = {}
        self._untouched = True

    def climb(self, lanes_first: bool) -> bool:
        """Whether every lane ends as a codeword."""
        if self._solve_erasures():
            return True
        if not lanes_first:
            self._mend_single_bits()
            if self._solve_erasures():
                return True
        for _ in range(_MAX_ROUNDS):
            before = len(self.bad)
            self._correct_lanes()
            if self._solve_erasures():
                return True
            self._mend_single_bits()
            if self._solve_erasures():
                return True
            if len(self.bad) == before:
                break
        return False

    def _solve_erasures(self) -> bool:
        if len(self.bad) > self.code.redundancy:
            return False
        recipes = _solve([self.columns[i] for i in self.bad], self.code.redundancy)
        if recipes is None:
            return False
        for i, recipe in zip(self.bad, recipes, strict=True):
            row = self.rows[i]
            for bit, part in enumerate(self.syndrome):
                if recipe >> bit & 1:
                    row ^= part
        self.bad = self.checks.failing(self.rows, self.bad)
        return True

    def _correct_lanes(self) -> None:
        wrong = reduce(or_, self.syndrome)
        share = wrong.count() / len(wrong)
        if share > _HOPELESS and len(wrong) > 512:
            return
        lanes = lane_syndromes(self.syndrome)
        row_with = {self.columns[i]: self.rows[i] for i in self.bad}
        if self.code.extended and len(lanes) > 4 * len(self.rows):
            self._correct_beside_lost_row(lanes, row_with)
        left = []
        for lane, value in lanes.items():
            if value in row_with:
                row_with[value].invert(lane)
            elif value:
                left.append((lane, value))
        for part in self.syndrome:
            part.setall(0)
        for lane, value in left:
            self._toggle(lane, value)
        before, self.bad = self.bad, self.checks.failing(self.rows, self.bad)
        if self._untouched:
            found = Counter(lanes.values())
            self.flips = {i: found[self.columns[i]] for i in set(before).difference(self.bad)}
        self._untouched = False

    def _correct_beside_lost_row(
        self, lanes: dict[int, int], row_with: dict[int, bitarray]
    ) -> None:
        """With one row destroyed, a flagged lane is that row and one flip, which can be found."""
        [(lost, count)] = Counter(lanes.values()).most_common(1)
        if lost in row_with and count > len(lanes) * min(0.5, 8 / len(row_with)):
            self._untouched = False
            for lane, value in lanes.items():
                if value ^ lost in row_with:
                    row_with[value ^ lost].invert(lane)
                    lanes[lane] = lost

    def _mend_single_bits(self) -> None:
        still, self._untouched = [], False
        for i in self.bad:
            lane = self.checks.correct_one_bit(i, self.rows[i])
            if lane is None:
                still.append(i)
            else:
                self._toggle(lane, self.columns[i])
        self.bad = still

    def _toggle(self, lane: int, column: int) -> None:
        while column:
            bit = column.bit_length() - 1
            self.syndrome[bit].invert(lane)
            column ^= 1 << bit


def lane_syndromes(syndrome: list[bitarray]) -> dict[int, int]:
    """The syndrome of each lane where it is not zero."""
    lanes = list(reduce(or_, syndrome).search(1))
    # Transposed without a Python loop over lanes: each bit becomes a byte of a long integer,
    # and eight such integers, shifted, make one byte of every lane's syndrome.
    spread = [int.from_bytes(part[lanes].unpack()) << b % 8 for b, part in enumerate(syndrome)]
    low = sum(spread[:8]).to_bytes(len(lanes))
    if len(spread) <= 8:
        return dict(zip(lanes, low, strict=True))
    high = sum(spread[8:]).to_bytes(len(lanes))
    return {lane: h << 8 | value for lane, h, value in zip(lanes, high, low, strict=True)}


def _add_column(syndrome: list[bitarray], column: int, error: bitarray) -> None:
    for bit, part in enumerate(syndrome):
        if column >> bit & 1:
            part ^= error


def _solve(columns: list[int], height: int) -> list[int] | None:
    """For each column, the set of syndrome rows that sums to its row's error; None if dependent."""
    # Row operations on [columns | I], one column of the matrix to an integer.
    matrix = columns + [1 << bit for bit in range(height)]
    pivots: list[int] = []
    used = 0
    for index in range(len(columns)):
        free = matrix[index] & ~used
        if not free:
            return None
        pivot = free & -free
        others = matrix[index] ^ pivot
        matrix = [value ^ others if value & pivot else value for value in matrix]
        pivots.append(pivot)
        used |= pivot
    identity = matrix[len(columns) :]
    return [sum(1 << b for b, value in enumerate(identity) if value & p) for p in pivots]
