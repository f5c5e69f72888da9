"""Linear codes over GF(q), and the interface that every code here shares.

An [n, k] code is a subspace of dimension k among the words of length n. Either of two matrices
defines it. The k rows of the *generator* G are a basis, and a message m encodes as mG. The n - k
rows of the *parity-check* matrix H are orthogonal to every codeword, so H times a word, its
*syndrome*, is zero just for codewords.

A code is given one of the two, and works out the other when it is first needed. The public methods
read and write the user's form of a word, and the private ones work on `bytes`. A subclass that
knows its own structure overrides `_encode`, `_message_of` or `_find_errors`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

from hamstream.codes.cosets import ErrorPattern, Leaders, coset_leaders
from hamstream.codes.field import GF, field_of, linear_combination
from hamstream.codes.matrix import echelon_form, invert, null_space, select, transpose
from hamstream.codes.weights import check_listable, count_weights, macwilliams, sphere_size
from hamstream.codes.words import Word, read_word, write_word
from hamstream.errors import UsageError

Matrix: TypeAlias = tuple[tuple[int, ...], ...]

# The length of the longest binary code that a frame can use: the extended Ham(12).
MAX_LENGTH = 4096
# Reducing a matrix takes rows x rows x columns steps. This keeps a user's matrix to seconds.
MAX_ELIMINATION_STEPS = 2**25


class Decoded(NamedTuple):
    """What a decoder made of a word. Words come back in the form in which they went in.

    `errors` maps each corrected position, counted from 1, to the value subtracted there.
    `message` and `codeword` are None when the word is uncorrectable.
    """

    status: Literal["clean", "corrected", "uncorrectable"]
    message: Word | None
    codeword: Word | None
    errors: dict[int, int]


class _InformationSet(NamedTuple):
    """Positions whose symbols determine the message, and the inverse of those columns of G."""

    positions: list[int]
    inverse: list[bytes]


class LinearCode:
    """A linear code, given by its generator matrix or its parity-check matrix.

    >>> code = LinearCode(["1000110", "0100011", "0010101", "0001111"])
    >>> code.length, code.dimension, code.minimum_distance
    (7, 4, 3)
    >>> code.decode("1110111")
    Decoded(status='corrected', message='1111', codeword='1111111', errors={4: 1})
    """

    field: GF
    q: int
    length: int
    dimension: int

    def __init__(
        self,
        generator: Iterable[Word] | None = None,
        *,
        parity_check: Iterable[Word] | None = None,
        q: int = 2,
    ) -> None:
        field = field_of(q)
        if generator is not None and parity_check is None:
            self._generator = _read_matrix(generator, field, name="generator")
            length = len(self._generator[0])
            dimension = len(self._generator)
        elif parity_check is not None and generator is None:
            self._parity_check = _read_matrix(parity_check, field, name="parity-check")
            length = len(self._parity_check[0])
            dimension = length - len(self._parity_check)
        else:
            raise UsageError("give either a generator matrix or a parity-check matrix")
        self._set_parameters(q, length, dimension)

    def _set_parameters(self, q: int, length: int, dimension: int) -> None:
        self.field = field_of(q)
        self.q = q
        self.length = length
        self.dimension = dimension

    def __repr__(self) -> str:
        return f"<{type(self).__name__} [{self.length}, {self.dimension}] over {self.field}>"

    def __contains__(self, word: Word) -> bool:
        symbols = read_word(word, self.q)
        return len(symbols) == self.length and not any(self._syndrome(symbols))

    @property
    def redundancy(self) -> int:
        """How many symbols a codeword has beyond its message."""
        return self.length - self.dimension

    @property
    def generator_matrix(self) -> Matrix:
        """G: a message m encodes as mG."""
        return tuple(map(tuple, self._generator))

    @property
    def parity_check_matrix(self) -> Matrix:
        """H: a word is a codeword when H times it is zero."""
        return tuple(map(tuple, self._parity_check))

    @cached_property
    def minimum_distance(self) -> int:
        """The least weight of a non-zero codeword."""
        if not self.dimension:
            raise UsageError("a code with one word has no minimum distance")
        counts = enumerate(self._weight_counts())
        return next(weight for weight, count in counts if weight > 0 and count > 0)

    def weight_distribution(self) -> list[int]:
        """Count the codewords of weight 0, 1, ..., length."""
        return list(self._weight_counts())

    def sphere_packing_bound(self) -> int:
        """Return the most words that any code of this length and minimum distance can have."""
        return int(self.q**self.length) // self._sphere_size()

    def is_perfect(self) -> bool:
        """Say whether the spheres around the codewords fill the whole space."""
        return bool(self._sphere_size() == self.q**self.redundancy)

    def dual(self) -> LinearCode:
        """Return the code of all words that are orthogonal to every word of this one."""
        dual = self._derived_code(self._parity_check)
        dual._parity_check = self._generator
        return dual

    def systematic_form(self) -> tuple[LinearCode, tuple[int, ...]]:
        """Return an equivalent code with G = [I | S], and where each of its columns came from."""
        reduced = echelon_form(self.field, self._generator)
        order = reduced.pivots + reduced.free_columns(self.length)
        code = self._derived_code([select(row, order) for row in reduced.rows])
        return code, tuple(column + 1 for column in order)

    def encode(self, message: Word) -> Word:
        """Return the codeword for a message of `dimension` symbols."""
        symbols = read_word(message, self.q, what="the message", length=self.dimension)
        return write_word(self._encode(symbols), like=message, q=self.q)

    def syndrome(self, word: Word) -> Word:
        """Return H times the word, which is zero for a codeword."""
        symbols = read_word(word, self.q, length=self.length)
        return write_word(self._syndrome(symbols), like=word, q=self.q)

    def decode(self, word: Word) -> Decoded:
        """Find the nearest codeword and its message. A tie is uncorrectable, never guessed."""
        symbols = read_word(word, self.q, length=self.length)
        errors = self._find_errors(symbols)
        if errors is None:
            return Decoded(status="uncorrectable", message=None, codeword=None, errors={})
        corrected = bytearray(symbols)
        for position, value in errors.items():
            corrected[position] = self.field.subtract(corrected[position], value)
        codeword = bytes(corrected)
        return Decoded(
            status="corrected" if errors else "clean",
            message=write_word(self._message_of(codeword), like=word, q=self.q),
            codeword=write_word(codeword, like=word, q=self.q),
            errors={position + 1: errors[position] for position in sorted(errors)},
        )

    def _derived_code(self, generator: list[bytes]) -> LinearCode:
        """Make a code of the same length and field, without the limits on a user's matrix."""
        code = LinearCode.__new__(LinearCode)
        code._set_parameters(self.q, self.length, dimension=len(generator))
        code._generator = generator
        return code

    @cached_property
    def _generator(self) -> list[bytes]:
        return null_space(self.field, self._parity_check, self.length)

    @cached_property
    def _parity_check(self) -> list[bytes]:
        return null_space(self.field, self._generator, self.length)

    @cached_property
    def _parity_check_columns(self) -> list[bytes]:
        return transpose(self._parity_check, self.length)

    def _encode(self, message: bytes) -> bytes:
        return linear_combination(self.field, message, self._generator, self.length)

    def _syndrome(self, word: bytes) -> bytes:
        return linear_combination(self.field, word, self._parity_check_columns, self.redundancy)

    def _message_of(self, codeword: bytes) -> bytes:
        positions, inverse = self._information_set
        return linear_combination(self.field, select(codeword, positions), inverse, self.dimension)

    @cached_property
    def _information_set(self) -> _InformationSet:
        positions = echelon_form(self.field, self._generator).pivots
        square = [select(row, positions) for row in self._generator]
        return _InformationSet(positions, invert(self.field, square))

    def _find_errors(self, word: bytes) -> ErrorPattern | None:
        """Return the word minus its nearest codeword, or None if the word is uncorrectable."""
        syndrome = self._syndrome(word)
        if not any(syndrome):
            return {}
        return self._coset_leaders[syndrome]

    @cached_property
    def _coset_leaders(self) -> Leaders:
        return coset_leaders(self.field, self._parity_check_columns, self.redundancy)

    @property
    def _dual_is_smaller(self) -> bool:
        return self.redundancy < self.dimension

    def _weight_counts(self) -> Iterator[int]:
        """Yield the weight distribution lazily, since the minimum distance needs only its start."""
        if self._dual_is_smaller:
            return macwilliams(self._listed_weight_counts, self.q)
        return iter(self._listed_weight_counts)

    @cached_property
    def _listed_weight_counts(self) -> list[int]:
        """The weight distribution of this code or of its dual, whichever has fewer words."""
        check_listable(self.q, min(self.dimension, self.redundancy), self.length)
        basis = self._parity_check if self._dual_is_smaller else self._generator
        return count_weights(self.field, basis, self.length)

    def _sphere_size(self) -> int:
        """Count the words that are sure to be corrected to one given codeword."""
        correctable_errors = (self.minimum_distance - 1) // 2
        return sphere_size(self.length, radius=correctable_errors, q=self.q)


def _read_matrix(given: Iterable[Word], field: GF, *, name: str) -> list[bytes]:
    """Read a user's matrix, which must be rectangular, within the limits and of full rank."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise UsageError(f"the {name} matrix must be a list of rows, such as ['110', '011']")
    rows = [
        read_word(row, field.order, what=f"row {number}")
        for number, row in enumerate(given, start=1)
    ]
    if not rows or not rows[0]:
        raise UsageError(f"the {name} matrix is empty")
    width = len(rows[0])
    for number, row in enumerate(rows, start=1):
        if len(row) != width:
            raise UsageError(
                f"the {name} matrix is ragged: row {number} has {len(row)} symbols, "
                f"but row 1 has {width}"
            )
    if width > MAX_LENGTH or len(rows) ** 2 * width > MAX_ELIMINATION_STEPS:
        raise UsageError(
            f"a {len(rows)} x {width} matrix is too large: the limit is {MAX_LENGTH} columns, "
            "and 2^25 for rows x rows x columns"
        )
    rank = len(echelon_form(field, rows).pivots)
    if rank < len(rows):
        raise UsageError(
            f"the {name} matrix is rank-deficient: its {len(rows)} rows have rank {rank} over "
            f"{field}; remove the rows that are combinations of others"
        )
    return rows
