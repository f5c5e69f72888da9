"""Finite fields of up to 256 elements, and vectors over them.

A field has q = p^m elements, where the prime p is its *characteristic*. An element is a polynomial
of degree below m with coefficients modulo p, and is numbered by reading those coefficients as
digits in base p. Addition goes digit by digit. For multiplication, every element but 0 is a power
of one *primitive* element, so a product is found by adding logarithms.

A vector is a `bytes` with one element in each byte.
"""

from __future__ import annotations

from functools import cache, cached_property

from hamstream.errors import UsageError

BINARY = 2  # The order, and the characteristic, of the field of bits.
MAX_ORDER = 256  # An element must fit in a byte.

# The Conway polynomial for each order that is not a prime: constant term first, and without the
# leading 1. They fix how elements are numbered, and agree with GAP, Sage and galois.
_CONWAY_POLYNOMIALS = {
    4: (1, 1),
    8: (1, 1, 0),
    16: (1, 1, 0, 0),
    32: (1, 0, 1, 0, 0),
    64: (1, 1, 0, 1, 1, 0),
    128: (1, 1, 0, 0, 0, 0, 0),
    256: (1, 0, 1, 1, 1, 0, 0, 0),
    9: (2, 2),
    27: (1, 2, 0),
    81: (2, 0, 0, 2),
    243: (1, 2, 0, 0, 0),
    25: (2, 4),
    125: (3, 3, 0),
    49: (3, 6),
    121: (2, 7),
    169: (2, 12),
}


class GF:
    """The field of q elements, numbered 0 to q - 1.

    In GF(p^m) an element's digits in base p are the coefficients of a polynomial.

    >>> GF(4).multiply(2, 3), GF(11).inverse(2)
    (1, 6)
    """

    def __init__(self, q: int) -> None:
        if not isinstance(q, int) or not BINARY <= q <= MAX_ORDER:
            raise UsageError(f"q must be a prime power between 2 and {MAX_ORDER}, not {q!r}")
        self.order = q
        self.characteristic = _smallest_prime_factor(q)
        if q == self.characteristic:
            self._powers = _powers_in_prime_field(q)
        elif q in _CONWAY_POLYNOMIALS:
            self._powers = _powers_in_extension_field(q, self.characteristic)
        else:
            raise UsageError(f"q must be a prime power (2, 3, 4, 5, 7, 8, 9, 11, ...), not {q}")
        self._logarithms = {power: exponent for exponent, power in enumerate(self._powers)}
        self._product_tables: dict[int, bytes] = {}

    def __repr__(self) -> str:
        return f"GF({self.order})"

    def add(self, a: int, b: int) -> int:
        """Return a + b."""
        self._check_elements(a, b)
        return self._add_digits(a, b)

    def subtract(self, a: int, b: int) -> int:
        """Return a - b."""
        return self.add(a, self.negative(b))

    def negative(self, a: int) -> int:
        """Return -a."""
        minus_one = self.characteristic - 1
        return self.multiply(a, minus_one)

    def multiply(self, a: int, b: int) -> int:
        """Return a times b."""
        self._check_elements(a, b)
        if a == 0 or b == 0:
            return 0
        exponent = self._logarithms[a] + self._logarithms[b]
        return self._powers[exponent % (self.order - 1)]

    def inverse(self, a: int) -> int:
        """Return 1 / a."""
        self._check_elements(a)
        if a == 0:
            raise UsageError("0 has no inverse")
        exponent = -self._logarithms[a]
        return self._powers[exponent % (self.order - 1)]

    def divide(self, a: int, b: int) -> int:
        """Return a / b."""
        return self.multiply(a, self.inverse(b))

    def _check_elements(self, *elements: int) -> None:
        for element in elements:
            if not 0 <= element < self.order:
                raise UsageError(f"{element} is not in {self}: use 0 to {self.order - 1}")

    def _add_digits(self, a: int, b: int) -> int:
        """Add in base p, without carries."""
        p = self.characteristic
        if p == BINARY:
            return a ^ b
        total = 0
        place = 1
        while place < self.order:
            digit = (a // place + b // place) % p
            total += digit * place
            place *= p
        return total

    @cached_property
    def _sum_table(self) -> list[bytes]:
        elements = range(self.order)
        return [bytes(self._add_digits(a, b) for b in elements) for a in elements]


field_of = cache(GF)
"""Returns the one shared instance of GF(q), so that its tables are built once."""


def _smallest_prime_factor(number: int) -> int:
    return next(factor for factor in range(2, number + 1) if number % factor == 0)


def _powers_in_prime_field(p: int) -> list[int]:
    """List the powers of the smallest element whose powers are all the non-zero elements."""
    candidate = 1
    while True:
        powers = [pow(candidate, exponent, p) for exponent in range(p - 1)]
        if len(set(powers)) == p - 1:
            return powers
        candidate += 1


def _powers_in_extension_field(q: int, p: int) -> list[int]:
    """List the powers of x, which is primitive modulo a Conway polynomial."""
    modulus = _CONWAY_POLYNOMIALS[q]
    digits = [1] + [0] * (len(modulus) - 1)
    powers = []
    for _ in range(q - 1):
        powers.append(sum(digit * p**place for place, digit in enumerate(digits)))
        # Multiply by x, and subtract the multiple of the modulus that cancels the top digit.
        overflow = digits.pop()
        shifted = [0, *digits]
        digits = [
            (digit - overflow * coefficient) % p
            for digit, coefficient in zip(shifted, modulus, strict=True)
        ]
    return powers


def scale(field: GF, factor: int, vector: bytes) -> bytes:
    """Multiply every symbol of `vector` by `factor`."""
    if factor == 1:
        return vector
    table = field._product_tables.get(factor)
    if table is None:
        products = bytes(field.multiply(factor, element) for element in range(field.order))
        # `translate` wants an entry for every value of a byte.
        table = products.ljust(256, b"\0")
        field._product_tables[factor] = table
    return vector.translate(table)


def add_vectors(field: GF, a: bytes, b: bytes) -> bytes:
    """Add two vectors of one length."""
    if field.characteristic == BINARY:
        return (int.from_bytes(a) ^ int.from_bytes(b)).to_bytes(len(a))
    sums = field._sum_table
    return bytes([sums[x][y] for x, y in zip(a, b, strict=True)])


def linear_combination(field: GF, factors: bytes, vectors: list[bytes], length: int) -> bytes:
    """Return the sum of each vector times its factor. The vectors have `length` symbols."""
    total = bytes(length)
    for factor, vector in zip(factors, vectors, strict=True):
        if factor:
            total = add_vectors(field, total, scale(field, factor, vector))
    return total
