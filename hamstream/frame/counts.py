"""Counts what a decoder found, and tells flipped bits from rows that were destroyed."""

from __future__ import annotations

from hamstream.buffers import Chunk, distance

# A row counts as rebuilt if more than one of its bits in this many was wrong. That is far more than
# the flips that a file survives, and far less than the half of a row that was overwritten.
_REBUILT_ONE_IN = 32
# A short row gets this many on top, so that one garbled byte never counts as a rebuilt row.
_FLIPS_ALLOWED_IN_ANY_ROW = 8
# Bytes that are not rows are judged in pieces of a usual disk sector.
_SECTOR_BYTES = 4096


class Counts:
    """Totals over any number of frames."""

    __slots__ = ("corrected_bits", "double_errors", "rebuilt_rows")

    def __init__(self) -> None:
        self.corrected_bits = 0  # Wrong bits put right, outside rebuilt rows.
        self.double_errors = 0  # Lanes that the extended code flagged, rebuilt rows set aside.
        self.rebuilt_rows = 0  # Rows too damaged to call it bit flips, put right as a whole.

    def add(self, other: Counts) -> None:
        self.corrected_bits += other.corrected_bits
        self.double_errors += other.double_errors
        self.rebuilt_rows += other.rebuilt_rows

    def add_row(self, wrong_bits: int, row_bits: int) -> bool:
        """Count one repaired row, and say whether it counts as rebuilt."""
        if wrong_bits > _FLIPS_ALLOWED_IN_ANY_ROW + row_bits // _REBUILT_ONE_IN:
            self.rebuilt_rows += 1
            return True
        self.corrected_bits += wrong_bits
        return False

    def add_difference(self, found: Chunk, right: Chunk) -> None:
        """Count the damage in bytes that are not rows, such as headers."""
        if found == right:
            return
        for start in range(0, len(right), _SECTOR_BYTES):
            found_piece = found[start : start + _SECTOR_BYTES]
            right_piece = right[start : start + _SECTOR_BYTES]
            wrong_bits = distance(found_piece, right_piece)
            self.add_row(wrong_bits, row_bits=8 * len(right_piece))
