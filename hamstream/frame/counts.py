"""What the decoder found."""

from __future__ import annotations

from hamstream.buffers import Chunk, distance


class Counts:
    """Totals over any number of frames.

    corrected_bits  wrong bits put right, outside rebuilt rows
    double_errors   lanes that the extended code flagged, rebuilt rows set aside
    rebuilt_rows    rows too damaged to call it bit flips, put right as a whole
    """

    __slots__ = ("corrected_bits", "double_errors", "rebuilt_rows")

    def __init__(self) -> None:
        self.corrected_bits = self.double_errors = self.rebuilt_rows = 0

    def add(self, other: Counts) -> None:
        self.corrected_bits += other.corrected_bits
        self.double_errors += other.double_errors
        self.rebuilt_rows += other.rebuilt_rows

    def add_row(self, wrong_bits: int, row_bits: int) -> bool:
        """Count one mended row, and say whether it counts as rebuilt."""
        if wrong_bits > 8 + row_bits // 32:
            self.rebuilt_rows += 1
            return True
        self.corrected_bits += wrong_bits
        return False

    def add_difference(self, found: Chunk, right: Chunk) -> None:
        """Count bytes that are not rows, such as headers, as if each 4 KiB were one."""
        for at in range(0, len(right) if found != right else 0, 4096):
            part = right[at : at + 4096]
            self.add_row(distance(found[at : at + 4096], part), 8 * len(part))
