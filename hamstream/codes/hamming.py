"""Hamming codes over GF(q): positional or systematic, shortened, extended.

The columns of H in Ham(r, q) are all the vectors of r symbols whose first non-zero symbol is 1: the
*points* of a projective space. No point is a multiple of another. So the syndrome of one error,
which is its value times its column, shows both where the error is and what it is.

The r positions whose columns are unit vectors hold the check symbols, and the others hold the
message. A binary code is *extended* by one more bit, which makes the weight of every codeword even.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import islice, product
from typing import Literal

from hamstream.codes.cosets import ErrorPattern
from hamstream.codes.field import BINARY, field_of, linear_combination, scale
from hamstream.codes.linear import MAX_LENGTH, LinearCode
from hamstream.codes.matrix import select, transpose, unit_vector
from hamstream.errors import UsageError

# With r = 1 there would be no room for a message.
MIN_R = 2
# The largest r that the file and wire formats allow.
MAX_R = 12

# A primitive polynomial over GF(2) of each degree, with bit i as the coefficient of x^i. The stored
# formats depend on these.
_PRIMITIVE_POLYNOMIALS = {
    2: 0x7,
    3: 0xB,
    4: 0x13,
    5: 0x25,
    6: 0x43,
    7: 0x83,
    8: 0x11D,
    9: 0x211,
    10: 0x409,
    11: 0x805,
    12: 0x1053,
}


def check_r(r: int) -> None:
    if not isinstance(r, int) or not MIN_R <= r <= MAX_R:
        raise UsageError(f"r must be between {MIN_R} and {MAX_R}, not {r!r}")


class Hamming(LinearCode):
    """Ham(r, q), which corrects one error. Extended, it also flags two.

    In positional form the columns of H count upwards, so a binary syndrome is the position of
    the error. In systematic form the message comes first and the check symbols last. `length`
    shortens the code by leaving out its last message positions.

    >>> Hamming(3).encode("0001")
    '1101001'
    >>> Hamming(3).decode("1101101").errors
    {5: 1}
    >>> Hamming(7, extended=True, length=72)
    <Hamming [72, 64] over GF(2)>
    """

    def __init__(
        self,
        r: int,
        q: int = 2,
        extended: bool = False,  # noqa: FBT001, FBT002 (a public signature)
        *,
        form: Literal["positional", "systematic"] = "positional",
        length: int | None = None,
    ) -> None:
        check_r(r)
        field_of(q)  # This refuses a q that is no prime power.
        if extended and q != BINARY:
            raise UsageError(f"only binary Hamming codes can be extended, and q is {q}")
        if form not in ("positional", "systematic"):
            raise UsageError(f"form must be 'positional' or 'systematic', not {form!r}")

        full_length = (q**r - 1) // (q - 1)
        redundancy = r
        if extended:
            full_length += 1
            redundancy += 1
        if length is None:
            length = full_length
        if not isinstance(length, int) or not redundancy < length <= full_length:
            raise UsageError(
                f"length must be between {redundancy + 1} and {full_length}, not {length!r}"
            )
        if length > MAX_LENGTH:
            raise UsageError(
                f"Ham({r},{q}) would have length {length:,}, past the limit of {MAX_LENGTH:,}: "
                "shorten it, or choose a smaller r"
            )

        self.r = r
        self.extended = extended
        self.form = form
        self._set_parameters(q, length, dimension=length - redundancy)
        # The columns 0..01, 0..10 and 0..11 survive any shortening, and are dependent.
        self.minimum_distance = 4 if extended else 3

    @cached_property
    def _check_points(self) -> list[bytes]:
        return [unit_vector(index, self.r) for index in range(self.r)]

    @cached_property
    def _points(self) -> list[bytes]:
        """The columns of H, before any extension."""
        all_points = _projective_points(self.r, self.q)
        message_points = (point for point in all_points if point not in self._check_points)
        points = list(islice(message_points, self.dimension)) + self._check_points
        return sorted(points) if self.form == "positional" else points

    @cached_property
    def _position_of(self) -> dict[bytes, int]:
        return {point: position for position, point in enumerate(self._points)}

    @cached_property
    def _message_positions(self) -> list[int]:
        return [
            position
            for position, point in enumerate(self._points)
            if point not in self._check_points
        ]

    @cached_property
    def _parity_check(self) -> list[bytes]:
        rows = transpose(self._points, self.r)
        if not self.extended:
            return rows
        # The added bit is in none of the other checks, and the added check covers every bit.
        overall_check = b"\1" * self.length
        return [row + b"\0" for row in rows] + [overall_check]

    @cached_property
    def _generator(self) -> list[bytes]:
        return [self._encode(unit_vector(index, self.dimension)) for index in range(self.dimension)]

    def _encode(self, message: bytes) -> bytes:
        word = bytearray(len(self._points))
        for position, symbol in zip(self._message_positions, message, strict=True):
            word[position] = symbol
        # Each check symbol cancels one symbol of the syndrome that the message alone would have.
        syndrome = linear_combination(self.field, bytes(word), self._points, self.r)
        for point, symbol in zip(self._check_points, syndrome, strict=True):
            word[self._position_of[point]] = self.field.negative(symbol)
        if self.extended:
            word.append(sum(word) % 2)
        return bytes(word)

    def _message_of(self, codeword: bytes) -> bytes:
        return select(codeword, self._message_positions)

    def _find_errors(self, word: bytes) -> ErrorPattern | None:
        syndrome = self._syndrome(word)
        if not any(syndrome):
            return {}
        if not self.extended:
            return self._single_error(syndrome)

        overall_check_fails = syndrome[-1]
        other_checks = syndrome[:-1]
        if not overall_check_fails:
            return None  # The number of errors is even.
        if not any(other_checks):
            return {self.length - 1: 1}  # The added bit itself is wrong.
        return self._single_error(other_checks)

    def _single_error(self, syndrome: bytes) -> ErrorPattern | None:
        """Return the one error that has this syndrome, unless shortening took its position away."""
        # A point's first non-zero symbol is 1, so the syndrome's is the value of the error.
        value = syndrome.lstrip(b"\0")[0]
        point = scale(self.field, self.field.inverse(value), syndrome)
        position = self._position_of.get(point)
        return None if position is None else {position: value}


def _projective_points(r: int, q: int) -> Iterator[bytes]:
    """Yield in rising order the vectors of r symbols whose first non-zero symbol is 1."""
    for tail_length in range(r):
        leading_zeros = bytes(r - 1 - tail_length)
        for tail in product(range(q), repeat=tail_length):
            yield leading_zeros + b"\1" + bytes(tail)


def cyclic_columns(r: int, *, extended: bool) -> list[int]:
    """List the columns of binary Ham(r)'s H as integers, ordered by powers of a primitive element.

    In this order any r neighbours are independent (r + 1 when extended, where bit r is the
    overall parity), so a run of lost rows as long as the redundancy can be solved for.
    """
    check_r(r)
    bit_r = 1 << r
    columns = []
    power = 1
    for _ in range(2**r - 1):
        columns.append(power)
        # Multiply by x, modulo the polynomial.
        power <<= 1
        if power & bit_r:
            power ^= _PRIMITIVE_POLYNOMIALS[r]
    if not extended:
        return columns
    return [column | bit_r for column in columns] + [bit_r]
