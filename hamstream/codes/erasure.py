"""Ham(r,256), shortened to columns of which any r are independent: a Reed-Solomon code.

It repairs *erasures*: rows that are known to be lost. A symbol is a byte, and a row is one symbol
of many codewords. A short row counts as padded with zeros.

H is [C | I], where C is a Cauchy matrix scaled so that its first row is all ones. Every square
part of C can be inverted, so r parity rows rebuild any r lost rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import compress

from bitarray import bitarray

from hamstream.codes.field import field_of, scale
from hamstream.codes.matrix import invert, select

_ORDER = 256
# A Cauchy matrix needs a different element for each of its rows and columns. The lower half of the
# field goes to the parity rows, and the upper half to as many data rows.
MAX_PARITY_ROWS = _ORDER // 2
# The element that is the polynomial x.
_X = 0b10
# For `translate`: table b maps each byte to its bit b.
_BIT_TABLES = [bytes((value >> bit) & 1 for value in range(256)) for bit in range(8)]


@cache
def coefficients(parity_index: int) -> bytes:
    """Return a row of C: the factor of each data row in this parity row."""
    field = field_of(_ORDER)
    data_elements = range(MAX_PARITY_ROWS, _ORDER)
    return bytes(field.divide(y, field.add(y, parity_index)) for y in data_elements)


def parity_rows(count: int, rows: Sequence[bytes]) -> list[bytes]:
    """Return the first `count` parity rows for these data rows."""
    padded = _padded(rows, size=max(map(len, rows)))
    return [_weighted_sum(coefficients(index), padded) for index in range(count)]


def rebuild(count: int, data: Mapping[int, bytes], parity: Mapping[int, bytes]) -> dict[int, bytes]:
    """Return those of the `count` data rows that are not in `data`, by index.

    `parity` must have at least as many rows as are missing.
    """
    present = list(data)
    missing = [index for index in range(count) if index not in data]
    size = max(map(len, [*data.values(), *parity.values()]))
    present_rows = _padded(data.values(), size)

    # Each parity row gives one equation. Its syndrome, the row minus the terms of the data that is
    # present, is the sum of the terms of the data that is missing.
    equations = []
    syndromes = []
    for index in sorted(parity)[: len(missing)]:
        factors = coefficients(index)
        equations.append(select(factors, missing))
        known_factors = b"\1" + select(factors, present)
        known_rows = _padded([parity[index]], size) + present_rows
        syndromes.append(_weighted_sum(known_factors, known_rows))

    inverse = invert(field_of(_ORDER), equations)
    syndrome_rows = _padded(syndromes, size)
    return {
        index: _weighted_sum(factors, syndrome_rows)
        for index, factors in zip(missing, inverse, strict=True)
    }


def _padded(rows: Iterable[bytes], size: int) -> list[bitarray]:
    return [bitarray(buffer=row.ljust(size, b"\0")) for row in rows]


def _weighted_sum(factors: bytes, rows: Sequence[bitarray]) -> bytes:
    """Return the sum of each row times its factor. Factors beyond the last row are ignored.

    A factor is a polynomial in x with a bit for each coefficient. So by Horner's rule the sum takes
    one multiplication by x for each bit, however many rows there are, and the rest is XOR.
    """
    field = field_of(_ORDER)
    factor_bits = max(factors[: len(rows)]).bit_length()
    total = bitarray(len(rows[0]))
    for bit in reversed(range(factor_bits)):
        total = bitarray(scale(field, _X, total.tobytes()))
        has_bit = factors.translate(_BIT_TABLES[bit])
        for row in compress(rows, has_bit):
            total ^= row
    return total.tobytes()
