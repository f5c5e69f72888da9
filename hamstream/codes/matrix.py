"""Gaussian elimination over a finite field. A matrix is a list of rows, and a row is a `bytes`."""

from __future__ import annotations

from typing import NamedTuple

from hamstream.codes.field import GF, add_vectors, scale


class EchelonForm(NamedTuple):
    """The non-zero rows of a matrix in reduced row echelon form.

    A row's *pivot* is the column of its first non-zero symbol. That symbol is 1, and every other
    row has 0 there.
    """

    rows: list[bytes]
    pivots: list[int]

    def free_columns(self, width: int) -> list[int]:
        """List the columns that are not pivots."""
        return sorted(set(range(width)).difference(self.pivots))


def transpose(rows: list[bytes], width: int) -> list[bytes]:
    flat = b"".join(rows)
    return [flat[column::width] for column in range(width)]


def unit_vector(position: int, length: int) -> bytes:
    """Return the vector that has 1 at `position`, and 0 elsewhere."""
    return bytes(position) + b"\1" + bytes(length - position - 1)


def select(vector: bytes, positions: list[int]) -> bytes:
    """Return the symbols at `positions`, in that order."""
    return bytes([vector[position] for position in positions])


def echelon_form(field: GF, rows: list[bytes]) -> EchelonForm:
    """Reduce a matrix a row at a time. The rows taken so far are always in reduced form."""
    rows_by_pivot: dict[int, bytes] = {}
    for given in rows:
        row = given
        for pivot, earlier in rows_by_pivot.items():
            row = _eliminate(field, row, pivot, earlier)
        new_pivot = len(row) - len(row.lstrip(b"\0"))
        if new_pivot == len(row):
            continue  # It was a combination of earlier rows.
        row = scale(field, field.inverse(row[new_pivot]), row)
        for pivot, earlier in rows_by_pivot.items():
            rows_by_pivot[pivot] = _eliminate(field, earlier, new_pivot, row)
        rows_by_pivot[new_pivot] = row
    pivots = sorted(rows_by_pivot)
    return EchelonForm([rows_by_pivot[pivot] for pivot in pivots], pivots)


def _eliminate(field: GF, row: bytes, pivot: int, pivot_row: bytes) -> bytes:
    """Subtract from `row` the multiple of `pivot_row` that leaves 0 in the column `pivot`."""
    if not row[pivot]:
        return row
    factor = field.negative(row[pivot])
    return add_vectors(field, row, scale(field, factor, pivot_row))


def null_space(field: GF, rows: list[bytes], width: int) -> list[bytes]:
    """Return a basis of the vectors orthogonal to every row: [I | S] gives [-S^T | I]."""
    reduced = echelon_form(field, rows)
    negated = [scale(field, field.negative(1), row) for row in reduced.rows]
    basis = []
    for column in reduced.free_columns(width):
        vector = bytearray(unit_vector(column, width))
        for pivot, row in zip(reduced.pivots, negated, strict=True):
            vector[pivot] = row[column]
        basis.append(bytes(vector))
    return basis


def invert(field: GF, square: list[bytes]) -> list[bytes]:
    """Return the inverse of a matrix A that has one: [A | I] reduces to [I | A^-1]."""
    size = len(square)
    augmented = [row + unit_vector(index, size) for index, row in enumerate(square)]
    return [row[size:] for row in echelon_form(field, augmented).rows]
