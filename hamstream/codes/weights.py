"""Counts codewords by weight: directly, or from the dual code by the MacWilliams identity.

A word's *weight* is the number of its symbols that are not zero. A code's *weight distribution* is
the list A_0, A_1, ..., A_n, where A_w is the number of its words of weight w.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import comb

from hamstream.codes.field import GF, add_vectors, scale
from hamstream.errors import UsageError

# Listing is exponential in the dimension. These keep it to seconds, where it could take years.
MAX_WORDS = 2**20
MAX_SYMBOLS = 2**26


def count_weights(field: GF, basis: list[bytes], length: int) -> list[int]:
    """Return the weight distribution of the span of `basis`, by listing its words."""
    counts = [1] + [0] * length
    # A word's non-zero multiples all weigh the same. So only those combinations of the basis are
    # listed whose first non-zero factor is 1, and each stands for all of its multiples.
    multiples = field.order - 1
    for index, first_row in enumerate(basis):
        for word in _coset(field, first_row, basis[index + 1 :]):
            weight = length - word.count(0)
            counts[weight] += multiples
    return counts


def check_listable(q: int, dimension: int, length: int) -> None:
    """Refuse a span that is too large for `count_weights`."""
    words = (q**dimension - 1) // (q - 1)
    if words > MAX_WORDS or words * length > MAX_SYMBOLS:
        raise UsageError(
            f"counting weights would list {q}^{dimension} words of length {length}; the limit "
            "is 2^20 words, not counting multiples, and 2^26 symbols in all"
        )


def _coset(field: GF, offset: bytes, basis: list[bytes]) -> Iterator[bytes]:
    """Yield `offset` plus each linear combination of `basis`."""
    if not basis:
        yield offset
        return
    first, *rest = basis
    yield from _coset(field, offset, rest)
    for factor in range(1, field.order):
        moved = add_vectors(field, offset, scale(field, factor, first))
        yield from _coset(field, moved, rest)


def macwilliams(dual_counts: list[int], q: int) -> Iterator[int]:
    """Yield A_0, A_1, ... of a code, given the weight distribution B_0, B_1, ... of its dual.

    A_j is the sum over w of B_w K_j(w), divided by the number of words in the dual. K_j is the
    Krawtchouk polynomial of degree j.
    """
    length = len(dual_counts) - 1
    dual_size = sum(dual_counts)
    krawtchouk_at = {
        weight: _krawtchouk_values(weight, length, q)
        for weight, count in enumerate(dual_counts)
        if count
    }
    for _ in range(length + 1):
        terms = (dual_counts[weight] * next(values) for weight, values in krawtchouk_at.items())
        yield sum(terms) // dual_size


def _krawtchouk_values(w: int, n: int, q: int) -> Iterator[int]:
    """Yield K_0(w), K_1(w), ..., K_n(w) for words of length n, by their three-term recurrence."""
    previous = 0
    current = 1
    for j in range(n + 1):
        yield current
        current_factor = (n - j) * (q - 1) + j - q * w
        previous_factor = (q - 1) * (n - j + 1)
        following = (current_factor * current - previous_factor * previous) // (j + 1)
        previous = current
        current = following


def sphere_size(length: int, radius: int, q: int) -> int:
    """Count the words that differ from a given word in at most `radius` positions."""
    return sum(comb(length, errors) * int((q - 1) ** errors) for errors in range(radius + 1))
