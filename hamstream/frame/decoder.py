"""Repairs the rows of a frame in place, and never touches a row whose check holds.

A frame is a stack of rows. *Lane* j is bit j of every row, and is one Hamming codeword. A row's
*column* is its column of the parity-check matrix H: the syndrome that a flip in that row gives its
lane. In the extended code two flips give an even syndrome, which is *flagged* and not corrected.
`syndrome` is a list of rows of bits, with row b holding bit b for every lane. `syndromes` is the
same turned round: an integer for each lane that is wrong.

A row is *bad* while its check, a hash, fails. There are three tools:

erasures  Bad rows whose columns are independent are solved for, whatever is in them.
lanes     Each lane with one error is corrected.
CRC       A row with just one wrong bit shows where through its CRC. That may free a flagged lane.

With few bad rows the CRC is tried alone, since it needs no syndrome. Otherwise an *attempt* lets
lanes and CRC take turns, for each makes work for the other. It ends once few enough rows are bad
for erasures, or stalls when a round repairs no row. After a stall, a second attempt starts afresh
with the other tool first.

Flips and *destroyed* rows, whose bytes were replaced, show differently in the syndrome. Flips spoil
a few lanes. A destroyed row is wrong in half of its bits, so one spoils half of the lanes, and two
spoil three quarters. Beside one destroyed row, the flips in other rows can still be told apart.

Without row checks only lanes can be corrected. Either way the caller confirms the result with a
digest of its own, because a lane with too many errors is "corrected" into another codeword.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import or_, xor
from typing import NamedTuple

from bitarray import bitarray
from bitarray.util import count_xor

from hamstream.frame.checks import RowChecks
from hamstream.frame.code import FrameCode
from hamstream.frame.counts import Counts

# With more bad rows than this, some row is likely to have two wrong bits, so the CRC alone would
# fail. 24 flips among 128 rows already do so nine times in ten.
_MAX_ROWS_FOR_CRC_ALONE = 24
# A larger share of wrong lanes suggests a destroyed row, which spoils half. The flips that the
# usual frames can take spoil under a fifth. It only decides which tool is tried first.
_DESTROYED_ROW_SHARE = 0.3
# A larger share is nearer to two destroyed rows than to one row and some flips. Lanes cannot help
# then, and trying them made a lost frame fifty times as slow.
_HOPELESS_SHARE = 0.65
# Up to this many lanes, correcting them costs so little that it is tried whatever the share.
_ALWAYS_TRIED_LANES = 512
# This only bounds the time. In trials near a frame's limit of flips, eight were enough.
_MAX_ROUNDS = 64

# Flips give each row's column a like share of the wrong lanes, and a destroyed row gives its own
# far more. The search for one begins when there are enough lanes for that to show.
_MIN_WRONG_LANES_PER_ROW = 4
# With n bad rows, an even share of the wrong lanes is 1/n. A row is taken for destroyed if it has
# this many times that, or a majority, whichever is less. Without this test, frames with nothing
# but heavy flips are miscorrected and lost.
_DESTROYED_TIMES_EVEN_SHARE = 8
_MAJORITY = 0.5

# Fewer wrong lanes than a byte has bits show no pattern.
_MIN_SCATTERED_LANES = 8
# When nearly all lanes are wrong, flips and overwritten rows look alike.
_MAX_SCATTERED_SHARE = 0.9
# Chance can give somewhat more neighbouring wrong lanes than are expected: by this factor where
# there are many, and by this number where there are few.
_NEIGHBOURS_FACTOR = 1.3
_NEIGHBOURS_SLACK = 4
# Flips put one wrong lane in 8 at each bit of a byte. A bit with under a quarter of that is spared.
_SPARED_BIT_ONE_IN = 32


class LaneCorrection(NamedTuple):
    """What came of correcting a frame that has no row checks."""

    counts: Counts
    wrong_lanes: int  # Those that were not codewords, whether or not they were corrected.


class FrameRepair(NamedTuple):
    """What came of repairing a frame that has row checks."""

    counts: Counts
    still_bad: list[int]  # These rows may have been altered, and must not be used.


def correct_lanes(code: FrameCode, rows: Sequence[bitarray]) -> LaneCorrection:
    """Correct each lane that has one error, in a frame without row checks."""
    counts = Counts()
    flips_by_row: Counter[int] = Counter()
    syndromes = lane_syndromes(code.syndrome(rows))
    # Rows are counted from the end, since a shortened frame lacks its first ones. A syndrome that
    # names one of those comes from several errors.
    first_row = -len(rows)
    for lane, value in syndromes.items():
        row = code.row_by_column.get(value)
        if row is not None and row >= first_row:
            rows[row].invert(lane)
            flips_by_row[row] += 1
        elif code.extended and value.bit_count() % 2 == 0:
            counts.double_errors += 1
    for flips in flips_by_row.values():
        counts.add_row(flips, row_bits=len(rows[0]))
    return LaneCorrection(counts, len(syndromes))


def repair_frame(
    code: FrameCode, rows: Sequence[bitarray], checks: RowChecks, bad: Sequence[int]
) -> FrameRepair:
    """Repair the rows whose indexes are in `bad`."""
    if len(bad) <= _MAX_ROWS_FOR_CRC_ALONE:
        counts = _repair_by_crc_alone(code, rows, checks, bad)
        if counts is not None:
            return FrameRepair(counts, still_bad=[])

    received = {index: rows[index].copy() for index in bad}
    syndrome = code.syndrome(rows)
    has_destroyed_row = _wrong_lanes(syndrome).count() > _DESTROYED_ROW_SHARE * len(rows[0])

    # Where rows are destroyed, lanes mostly miscorrect, so there they are the second choice.
    attempt = _FrameAttempt(code, rows, checks, bad, syndrome)
    reached_erasures = attempt.run(lanes_first=not has_destroyed_row)
    if not reached_erasures:
        # Its miscorrections would mislead the second attempt, so all of its work is taken back.
        _restore(rows, received, bad)
        attempt = _FrameAttempt(code, rows, checks, bad, syndrome)
        reached_erasures = attempt.run(lanes_first=has_destroyed_row)
    if not reached_erasures:
        # The rows that the second attempt got to pass their checks stay repaired.
        _restore(rows, received, attempt.bad)

    counts = Counts()
    for index in bad:
        row = rows[index]
        wrong_bits = attempt.known_flips.get(index) or count_xor(row, received[index])
        is_rebuilt = counts.add_row(wrong_bits, len(row))
        if is_rebuilt:  # Too much was wrong for flips, and only flips count as double errors.
            _remove_from_syndrome(syndrome, attempt.columns[index], error=row ^ received[index])
    # Destroyed rows that are still in the syndrome would pass for thousands of double errors.
    if code.extended and (reached_erasures or not has_destroyed_row):
        counts.double_errors = _count_even_lanes(syndrome)
    return FrameRepair(counts, attempt.bad)


def shows_scattered_flips(syndrome: Sequence[bitarray]) -> bool:
    """Say whether a frame that cannot be repaired was lost to bit flips, and not to other bytes.

    Flips spoil lanes one by one, in every bit of a byte alike. Anything written over the data
    spoils neighbouring lanes together, or all of them, or, if it is text, spares each top bit.
    """
    wrong = _wrong_lanes(syndrome)
    lane_count = len(wrong)
    wrong_count = wrong.count()
    if not _MIN_SCATTERED_LANES <= wrong_count < _MAX_SCATTERED_SHARE * lane_count:
        return False
    neighbours = (wrong & (wrong << 1)).count()
    # By chance alone, wrong_count^2 / lane_count wrong lanes have a wrong lane next to them.
    neighbour_limit = _NEIGHBOURS_FACTOR * wrong_count**2 / lane_count + _NEIGHBOURS_SLACK
    fewest_at_one_bit = min(wrong[bit::8].count() for bit in range(8))
    return neighbours < neighbour_limit and fewest_at_one_bit >= wrong_count // _SPARED_BIT_ONE_IN


def _repair_by_crc_alone(
    code: FrameCode, rows: Sequence[bitarray], checks: RowChecks, bad: Sequence[int]
) -> Counts | None:
    """Correct one bit in every bad row. If any has more, change nothing and return None."""
    flipped_lanes: list[int] = []
    for index in bad:
        lane = checks.correct_one_bit(index, rows[index])
        if lane is None:
            for corrected_index, flipped_lane in zip(bad, flipped_lanes, strict=False):
                rows[corrected_index].invert(flipped_lane)
            return None
        flipped_lanes.append(lane)
    counts = Counts()
    counts.corrected_bits = len(flipped_lanes)
    some_lane_repeats = len(set(flipped_lanes)) < len(flipped_lanes)
    if code.extended and some_lane_repeats:
        errors_by_lane = Counter(flipped_lanes)
        counts.double_errors = sum(1 for errors in errors_by_lane.values() if errors % 2 == 0)
    return counts


def _restore(
    rows: Sequence[bitarray], received: Mapping[int, bitarray], indexes: Iterable[int]
) -> None:
    for index in indexes:
        rows[index][:] = received[index]


class _FrameAttempt:
    """One attempt at a frame, with all three tools.

    It changes the caller's rows. Its own copy of the syndrome is kept in step with them until it
    solves for erasures, which is the last thing that it does.
    """

    def __init__(
        self,
        code: FrameCode,
        rows: Sequence[bitarray],
        checks: RowChecks,
        bad: Sequence[int],
        syndrome: list[bitarray],
    ) -> None:
        self._code = code
        self._rows = rows
        self._checks = checks
        self._syndrome = [syndrome_row.copy() for syndrome_row in syndrome]
        self._rows_are_as_received = True
        self.columns = code.shortened_columns(len(rows))
        self.bad = list(bad)
        # The number of wrong bits in each row that the first pass over the lanes repaired alone.
        # Those rows need not be compared with what was received.
        self.known_flips: dict[int, int] = {}

    def run(self, *, lanes_first: bool) -> bool:
        """Say whether it got as far as erasures. Even then `bad` may have rows left in it."""
        if self._solve_erasures():
            return True
        if not lanes_first:
            self._correct_by_crc()
            if self._solve_erasures():
                return True
        for _ in range(_MAX_ROUNDS):
            bad_count = len(self.bad)
            self._correct_lanes()
            if self._solve_erasures():
                return True
            self._correct_by_crc()
            if self._solve_erasures():
                return True
            if len(self.bad) == bad_count:
                break
        return False

    def _solve_erasures(self) -> bool:
        """Solve for the bad rows if their columns are independent, and say whether they were."""
        if len(self.bad) > self._code.redundancy:
            return False
        bad_columns = [self.columns[index] for index in self.bad]
        solutions = _left_inverse(bad_columns, height=self._code.redundancy)
        if solutions is None:
            return False
        for index, solution in zip(self.bad, solutions, strict=True):
            row = self._rows[index]
            for bit in solution:
                row ^= self._syndrome[bit]
        self.bad = self._checks.failing(self._rows, self.bad)
        return True

    def _correct_lanes(self) -> None:
        """In each lane whose syndrome is the column of a bad row, flip that row."""
        wrong = _wrong_lanes(self._syndrome)
        if wrong.count() / len(wrong) > _HOPELESS_SHARE and len(wrong) > _ALWAYS_TRIED_LANES:
            return
        syndromes = lane_syndromes(self._syndrome)
        bad_row_by_column = {self.columns[index]: self._rows[index] for index in self.bad}
        if self._code.extended and len(syndromes) > _MIN_WRONG_LANES_PER_ROW * len(self._rows):
            self._correct_beside_destroyed_row(syndromes, bad_row_by_column)

        # Most lanes get corrected, so it is quicker to clear them all and put back the others.
        for syndrome_row in self._syndrome:
            syndrome_row.setall(0)
        for lane, value in syndromes.items():
            if value in bad_row_by_column:
                bad_row_by_column[value].invert(lane)
            else:
                self._add_to_syndrome(lane, value)

        bad_before = self.bad
        self.bad = self._checks.failing(self._rows, bad_before)
        if self._rows_are_as_received:
            lanes_by_column = Counter(syndromes.values())
            repaired = set(bad_before).difference(self.bad)
            self.known_flips = {index: lanes_by_column[self.columns[index]] for index in repaired}
        self._rows_are_as_received = False

    def _correct_beside_destroyed_row(
        self, syndromes: dict[int, int], bad_row_by_column: dict[int, bitarray]
    ) -> None:
        """If one row is destroyed, correct the flips that share a lane with its errors.

        Such a lane is flagged, and its syndrome is the sum of two columns. One of them is known, so
        the other names the flip. `syndromes` is updated, and the syndrome rows are not.
        """
        [(destroyed_column, lane_count)] = Counter(syndromes.values()).most_common(1)
        telling_share = min(_MAJORITY, _DESTROYED_TIMES_EVEN_SHARE / len(bad_row_by_column))
        stands_out = lane_count > len(syndromes) * telling_share
        if destroyed_column not in bad_row_by_column or not stands_out:
            return
        self._rows_are_as_received = False
        for lane, value in syndromes.items():
            other_column = value ^ destroyed_column
            if other_column in bad_row_by_column:
                bad_row_by_column[other_column].invert(lane)
                syndromes[lane] = destroyed_column

    def _correct_by_crc(self) -> None:
        """Correct each row that has just one wrong bit."""
        self._rows_are_as_received = False
        still_bad = []
        for index in self.bad:
            lane = self._checks.correct_one_bit(index, self._rows[index])
            if lane is None:
                still_bad.append(index)
            else:
                self._add_to_syndrome(lane, self.columns[index])
        self.bad = still_bad

    def _add_to_syndrome(self, lane: int, value: int) -> None:
        """XOR `value` into one lane's syndrome."""
        while value:
            highest_bit = value.bit_length() - 1
            self._syndrome[highest_bit].invert(lane)
            value ^= 1 << highest_bit


def _wrong_lanes(syndrome: Sequence[bitarray]) -> bitarray:
    """Return a mask of the lanes that are not codewords."""
    return reduce(or_, syndrome)


def _count_even_lanes(syndrome: Sequence[bitarray]) -> int:
    """Count the lanes whose syndrome has an even weight other than 0."""
    odd_lanes = reduce(xor, syndrome)
    return count_xor(_wrong_lanes(syndrome), odd_lanes)


def lane_syndromes(syndrome: list[bitarray]) -> dict[int, int]:
    """Map each lane that is not a codeword to its syndrome, as an integer of up to 16 bits."""
    lanes = list(_wrong_lanes(syndrome).search(1))
    low_bytes = _byte_per_lane(syndrome[:8], lanes)
    high_rows = syndrome[8:]
    if not high_rows:
        return dict(zip(lanes, low_bytes, strict=True))
    high_bytes = _byte_per_lane(high_rows, lanes)
    return {
        lane: (high << 8) | low
        for lane, high, low in zip(lanes, high_bytes, low_bytes, strict=True)
    }


def _byte_per_lane(rows: list[bitarray], lanes: list[int]) -> bytes:
    """Transpose up to eight rows: return a byte for each of `lanes`, whose bit b is from row b."""
    # This needs no Python loop over the lanes. Each bit of a row becomes a byte of a long integer,
    # and one shift moves them all to their place within those bytes.
    transposed = 0
    for bit, row in enumerate(rows):
        transposed |= int.from_bytes(row[lanes].unpack()) << bit
    return transposed.to_bytes(len(lanes))


def _remove_from_syndrome(syndrome: list[bitarray], column: int, error: bitarray) -> None:
    """Take out what the wrong bits `error`, in the row with this column, put into the syndrome."""
    for bit in range(len(syndrome)):
        if (column >> bit) & 1:
            syndrome[bit] ^= error


def _left_inverse(columns: list[int], height: int) -> list[list[int]] | None:
    """List, for each column, the syndrome rows whose XOR is the error in that column's row.

    Returns None if the columns, of `height` bits each, are dependent.
    """
    # This is Gauss-Jordan elimination on [columns | I]. Each column of that matrix is an integer,
    # so a row of it is a bit, and a set of rows is a mask.
    identity = [1 << bit for bit in range(height)]
    matrix = columns + identity
    pivot_rows = []
    used_rows = 0
    for index in range(len(columns)):
        candidate_rows = matrix[index] & ~used_rows
        if not candidate_rows:
            return None
        pivot_row = candidate_rows & -candidate_rows  # The lowest of them.
        # Add the pivot row to every other row that has a 1 in this column.
        other_rows = matrix[index] ^ pivot_row
        matrix = [column ^ other_rows if column & pivot_row else column for column in matrix]
        pivot_rows.append(pivot_row)
        used_rows |= pivot_row

    # Where I stood, each row records which of the original rows were added up to make it.
    record = matrix[len(columns) :]
    solutions = []
    for pivot_row in pivot_rows:
        solutions.append([bit for bit, column in enumerate(record) if column & pivot_row])
    return solutions
