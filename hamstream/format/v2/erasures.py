"""Linear algebra on one slice: which rows can be wrong, and what is wrong with them.

A row's *error* is the bits by which its cell differs from what was written. The syndrome is the sum
of each wrong row's error times its column of H. So once the bad rows are known, their errors are
the unknowns of a linear system, which has the same matrix in every lane.

Columns are integers, with a bit for each check, so Gaussian elimination on them is cheap. Only its
result is then applied to the syndrome, whose checks are thousands of lanes long.

A *selection* is a set of positions in a list, held as an integer in which those bits are set.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import compress, repeat
from operator import ixor, or_
from typing import NamedTuple, TypeAlias, TypeVar

from bitarray import bitarray
from bitarray.util import zeros

from hamstream.buffers import ceiling
from hamstream.format.v2.code import TwoLayerCode, bits_of

T = TypeVar("T")

_Basis: TypeAlias = dict[int, tuple[int, int]]
"""For each top bit, a vector that has it, and the selection of the inputs that add up to that."""


class SolvedRows(NamedTuple):
    """What the syndrome says of some suspect rows, on the assumption that no other is wrong."""

    errors: dict[int, bitarray]  # By row, for those that have only one solution.
    is_complete: bool  # That is all of them, and their errors explain the whole syndrome.


def solve(code: TwoLayerCode, rows: Sequence[int], syndrome: Sequence[bitarray]) -> SolvedRows:
    """Work out the errors of these rows. The syndrome is left as it is."""
    basis, dependencies = _eliminate(code.column(row) for row in rows)
    # The same error in every row of a dependency would not show, so none of those can be solved.
    ambiguous = reduce(or_, dependencies, 0)
    if rows and ambiguous.bit_count() == len(rows):
        return SolvedRows(errors={}, is_complete=False)

    unexplained = [check.copy() for check in syndrome]
    lane_count = len(syndrome[0])
    errors = [zeros(lane_count, "big") for _ in rows]
    # No lower vector has this one's top bit. So from the top down, what is left in that check is
    # the lanes in which the syndrome contains this vector.
    for top_bit in sorted(basis, reverse=True):
        vector, made_of = basis[top_bit]
        lanes = unexplained[top_bit]
        if lanes.any():
            _add_to_each(_selected(errors, made_of & ~ambiguous), lanes)
            lower_bits = vector ^ (1 << top_bit)
            _add_to_each(_selected(unexplained, lower_bits), lanes)
            lanes.setall(0)

    solved = {row: errors[index] for index, row in enumerate(rows) if not _has(ambiguous, index)}
    is_complete = not ambiguous and not any(check.any() for check in unexplained)
    return SolvedRows(solved, is_complete)


def still_suspect(
    code: TwoLayerCode, rows: Iterable[int], syndrome: Sequence[bitarray]
) -> list[int]:
    """Those of these rows that the syndrome itself does not clear. It needs no table.

    Some sums of checks come to zero in every lane. A wrong row would spoil any such sum that it
    takes part in, unless its error happens to cancel with others, so the rows in them are intact.
    """
    _, zero_sums = _eliminate(int.from_bytes(check.tobytes()) for check in syndrome)
    if not zero_sums:
        return list(rows)

    # For each check, the selection of the zero sums that have it.
    sums_with_check = [0] * code.check_count
    for number, zero_sum in enumerate(zero_sums):
        for check in _selected(range(code.check_count), zero_sum):
            sums_with_check[check] |= 1 << number

    def is_cleared(row: int) -> bool:
        # A row that is in two checks of one sum cancels out of it.
        sums_with_row = 0
        for frame, column in code.memberships[row]:
            for bit in bits_of(column):
                sums_with_row ^= sums_with_check[frame * code.checks_per_frame + bit]
        return sums_with_row != 0

    return [row for row in rows if not is_cleared(row)]


def _eliminate(vectors: Iterable[int]) -> tuple[_Basis, list[int]]:
    """A basis of the vectors, and their *dependencies*: selections of them that add up to zero."""
    basis: _Basis = {}
    dependencies = []
    for index, vector in enumerate(vectors):
        rest = vector
        made_of = 1 << index
        while pivot := basis.get(rest.bit_length() - 1):
            pivot_vector, pivot_made_of = pivot
            rest ^= pivot_vector
            made_of ^= pivot_made_of
        if rest:
            basis[rest.bit_length() - 1] = (rest, made_of)
        else:
            dependencies.append(made_of)
    return basis, dependencies


def _has(selection: int, index: int) -> bool:
    return (selection >> index) & 1 == 1


def _selected(items: Sequence[T], selection: int) -> Iterable[T]:
    packed = selection.to_bytes(ceiling(len(items), 8), "little")
    return compress(items, bitarray(buffer=packed, endian="little"))


def _add_to_each(targets: Iterable[bitarray], source: bitarray) -> None:
    # This is `target ^= source` for each target, with no Python code run between them.
    deque(map(ixor, targets, repeat(source)), maxlen=0)
