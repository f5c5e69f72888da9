"""Builds the table by which any linear code can be decoded.

A received word is a codeword plus an error, and its syndrome depends on the error alone. The errors
that share a syndrome form a *coset*. The likeliest of them is the one with the fewest non-zero
symbols, the coset's *leader*, so decoding is a look-up from syndrome to leader.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

from hamstream.codes.field import GF, add_vectors, scale
from hamstream.errors import UsageError

ErrorPattern: TypeAlias = dict[int, int]
"""The non-zero symbols of an error, by position from 0."""

Leaders: TypeAlias = dict[bytes, ErrorPattern | None]
"""The leader for each syndrome, or None where several errors are equally light."""

# The search tries every single error from every coset, and the cosets are exponential in the
# redundancy. This keeps it to seconds.
MAX_COSET_STEPS = 2**21


class _SingleError(NamedTuple):
    """An error in one symbol."""

    position: int
    value: int
    syndrome: bytes


def coset_leaders(field: GF, columns: list[bytes], redundancy: int) -> Leaders:
    """Find the leaders, given the columns of H, each of `redundancy` symbols.

    The search is breadth first: a leader of weight w + 1 is one of weight w plus a single error.
    """
    q = field.order
    if q**redundancy * len(columns) * (q - 1) > MAX_COSET_STEPS:
        raise UsageError(
            f"decoding would need a table of {q}^{redundancy} cosets; the limit "
            "is 2^21 for cosets x length x (q - 1)"
        )
    single_errors = [
        _SingleError(position, value, scale(field, value, column))
        for position, column in enumerate(columns)
        for value in range(1, q)
    ]
    leaders: Leaders = {}
    heaviest: Leaders = {bytes(redundancy): {}}
    while heaviest:
        leaders |= heaviest
        heaviest = _one_error_heavier(field, heaviest, single_errors, known=leaders)
    return leaders


def _one_error_heavier(
    field: GF, lighter: Leaders, single_errors: list[_SingleError], *, known: Leaders
) -> Leaders:
    """Find the leaders of the cosets, not yet `known`, that are one error away from `lighter`."""
    heavier: Leaders = {}
    for syndrome, leader in lighter.items():
        for position, value, error_syndrome in single_errors:
            reached = add_vectors(field, syndrome, error_syndrome)
            if reached in known:
                continue
            # A tie stays a tie when the same error is added to both sides.
            candidate = None if leader is None else {**leader, position: value}
            is_tie = reached in heavier and heavier[reached] != candidate
            heavier[reached] = None if is_tie else candidate
    return heavier
