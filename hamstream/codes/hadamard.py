"""Hadamard and simplex codes, decoded by the fast Walsh-Hadamard transform.

Bit j of the codeword for the message m is the parity of the bits that m and j have in common. Any
two codewords then differ in half of their positions. Written with +1 for 0 and -1 for 1, the
codewords are the rows of a Hadamard matrix, so one product with that matrix compares a word with
all of them. The transform takes that product in r passes.
"""

from __future__ import annotations

from operator import add, sub

from hamstream.codes.cosets import ErrorPattern
from hamstream.codes.field import BINARY
from hamstream.codes.hamming import MAX_R
from hamstream.codes.linear import LinearCode
from hamstream.errors import UsageError


class Hadamard(LinearCode):
    """The [2^r, r, 2^(r-1)] code whose generator's column j is j in binary.

    Augmented, it has one more message bit, the first, which complements the word.

    >>> Hadamard(3).encode("101")
    '01011010'
    >>> Hadamard(3).decode("01011011").message
    '101'
    """

    def __init__(self, r: int, augmented: bool = False) -> None:  # noqa: FBT001, FBT002 (a public signature)
        self._build(r, augmented=augmented, first_column=0)

    def _build(self, r: int, *, augmented: bool, first_column: int) -> None:
        if not isinstance(r, int) or not 1 <= r <= MAX_R:
            raise UsageError(f"r must be between 1 and {MAX_R}, not {r!r}")
        self.r = r
        self.augmented = augmented
        columns = range(first_column, 2**r)
        rows = [b"\1" * len(columns)] if augmented else []
        for bit in reversed(range(r)):
            rows.append(bytes((column >> bit) & 1 for column in columns))
        self._generator = rows
        self._set_parameters(BINARY, length=len(columns), dimension=len(rows))
        self.minimum_distance = 2 ** (r - 1)

    def _find_errors(self, word: bytes) -> ErrorPattern | None:
        # A simplex code lacks column 0, which then counts neither for nor against any message.
        missing_columns = [0] * (2**self.r - self.length)
        signs = [-1 if bit else 1 for bit in word]
        # Entry m is the agreements minus the disagreements with the codeword for the message m.
        scores = _walsh_hadamard_transform(missing_columns + signs)
        if self.augmented:
            scores += [-score for score in scores]
        best_score = max(scores)
        if scores.count(best_score) > 1:
            return None
        message = _binary_digits(scores.index(best_score), self.dimension)
        codeword = self._encode(message)
        return {
            position: 1 for position in range(self.length) if word[position] != codeword[position]
        }


class Simplex(Hadamard):
    """The [2^r - 1, r, 2^(r-1)] code: the dual of Ham(r,2), or Hadamard without its zero column.

    >>> Simplex(3).weight_distribution()
    [1, 0, 0, 0, 7, 0, 0, 0]
    """

    def __init__(self, r: int) -> None:
        self._build(r, augmented=False, first_column=1)


def _binary_digits(number: int, length: int) -> bytes:
    """Return the bits of `number` as a vector, highest first."""
    return bytes((number >> bit) & 1 for bit in reversed(range(length)))


def _walsh_hadamard_transform(values: list[int]) -> list[int]:
    """Multiply 2^r values by the Hadamard matrix of that order."""
    r = len(values).bit_length() - 1
    for _ in range(r):
        even = values[::2]
        odd = values[1::2]
        values = list(map(add, even, odd)) + list(map(sub, even, odd))
    return values
