"""Linear algebra on one slice: which rows can be wrong, and what is wrong with them.

The syndrome is the sum of each wrong row's error times its column of H. Columns are integers, with
a bit for each check, so elimination on them is cheap. Only its result is played on the syndrome's
long rows.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import compress, repeat
from operator import ixor, xor

from bitarray import bitarray
from bitarray.util import zeros

from hamstream.format.v2.code import TwoLayerCode, bits_of


def solve(
    code: TwoLayerCode, rows: Sequence[int], syndrome: Sequence[bitarray]
) -> tuple[dict[int, bitarray], bool]:
    """The error of each of these rows that the syndrome settles, if no other row is wrong.

    Also says whether that is all of them, and they explain the whole syndrome.
    """
    basis, ambiguous = _eliminate([code.column(row) for row in rows])
    if ambiguous.bit_count() == len(rows) > 0:
        return {}, False
    rest, errors = (
        [check.copy() for check in syndrome],
        [zeros(len(syndrome[0]), "big") for _ in rows],
    )
    # From the top down, each vector's own check says how much of it the syndrome has.
    for top in sorted(basis, reverse=True):
        vector, made_of = basis[top]
        if rest[top].any():
            _add_to(errors, made_of & ~ambiguous, rest[top])
            _add_to(rest, vector ^ 1 << top, rest[top])
            rest[top].setall(0)
    settled = {row: errors[i] for i, row in enumerate(rows) if not ambiguous >> i & 1}
    return settled, not ambiguous and not any(check.any() for check in rest)


def _eliminate(columns: Sequence[int]) -> tuple[dict[int, tuple[int, int]], int]:
    """A basis by top bit, each with the columns that sum to it; and those in any dependency."""
    basis: dict[int, tuple[int, int]] = {}
    ambiguous = 0
    for index, vector in enumerate(columns):
        made_of = 1 << index
        while pivot := basis.get(vector.bit_length() - 1):
            vector, made_of = vector ^ pivot[0], made_of ^ pivot[1]
        if vector:
            basis[vector.bit_length() - 1] = vector, made_of
        else:
            ambiguous |= made_of
    return basis, ambiguous


def _add_to(targets: Sequence[bitarray], which: int, source: bitarray) -> None:
    chosen = bitarray(buffer=which.to_bytes(-(-len(targets) // 8), "little"), endian="little")
    deque(map(ixor, compress(targets, chosen), repeat(source)), 0)


def still_suspect(
    code: TwoLayerCode, rows: Iterable[int], syndrome: Sequence[bitarray]
) -> list[int]:
    """Those of these rows that the syndrome itself does not clear. It needs no table.

    Some sums of checks come to zero in every lane. A wrong row would spoil any such sum that it
    takes part in, unless its error happens to cancel with others, so the rows in them are sound.
    """
    basis: dict[int, tuple[int, int]] = {}
    in_sums = [0] * code.checks  # for each check, the sums that have it
    for index, check in enumerate(syndrome):
        value, made_of = int.from_bytes(check.tobytes()), 1 << index
        while pivot := basis.get(value.bit_length()):
            value, made_of = value ^ pivot[0], made_of ^ pivot[1]
        if value:
            basis[value.bit_length()] = value, made_of
            continue
        for each in range(index + 1):
            in_sums[each] |= (made_of >> each & 1) << index

    def sums_with(row: int) -> int:
        places = code.places[row]
        checks = (frame * code.height + bit for frame, column in places for bit in bits_of(column))
        return reduce(xor, map(in_sums.__getitem__, checks))

    return [row for row in rows if not sums_with(row)] if any(in_sums) else list(rows)
