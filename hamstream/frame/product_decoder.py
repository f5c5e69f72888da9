"""Finds the wrong bits in one block of a product code.

A block is a grid of bits. Its rows and its lanes are both *lines*, and every line is a codeword of
an extended Hamming code. Bit j of row i is bit i of lane j, so the number of a bit on one line is
also the number of the line that *crosses* it there. A line is *wrong* if its syndrome is not zero,
and it *points to* a bit if its syndrome is that bit's column of H. What one line cannot correct,
the lines that cross it mostly can.

The decoder works on syndromes alone. A flip changes two of them, so its time goes with the number
of errors and not of bits. Three errors on a line look like one elsewhere, so it has four rules, and
tries the surest first:

1. flip a bit that both of its lines point to;
2. flip a bit that one line points to, if the other is wrong too;
3. flip two bits of a line, if just one pair of the wrong lines that cross it explains its syndrome;
4. flip a bit that one line points to, which takes back a wrong step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

# In a block that is past repair, the rules can undo each other for ever. In trials near the limit,
# 8 rounds lost blocks that these repair, and 100 repaired no more but took three times as long.
_MAX_ROUNDS = 24
# Among more wrong lines than this, some pair explains anything, so rule 3 would only cost time.
_MAX_CROSSING_LINES = 32


class LineCode:
    """The code of a line: the column of H for each of its bits, and the bit for each column."""

    def __init__(self, columns: Sequence[int]) -> None:
        self.columns = columns
        self.bit_by_column = {column: bit for bit, column in enumerate(columns)}


class LineSyndromes:
    """The rows of a block, or its lanes. `wrong` maps each wrong line to its syndrome."""

    def __init__(self, wrong: dict[int, int], code: LineCode) -> None:
        self.wrong = wrong
        self.columns = code.columns
        self.bit_by_column = code.bit_by_column

    def flip(self, line: int, bit: int) -> None:
        """Change a line's syndrome as flipping this bit of it would."""
        syndrome = self.wrong.pop(line, 0) ^ self.columns[bit]
        if syndrome:
            self.wrong[line] = syndrome


_FlipRule: TypeAlias = Callable[[LineSyndromes, LineSyndromes, int], Sequence[int]]
"""Takes some lines, those that cross them, and a wrong one of the first. Returns bits to flip."""


def find_flips(*, rows: LineSyndromes, lanes: LineSyndromes) -> set[tuple[int, int]]:
    """Return the (row, lane) of each bit to flip. This changes the syndromes that it is given."""
    decoder = _ProductBlockDecoder(rows, lanes)
    # This rule is the same from both sides, so one pass does for both.
    decoder.apply(_both_lines_point, lines=lanes, crossing=rows)
    for _ in range(_MAX_ROUNDS):
        if not decoder.apply_surest_rule():
            break
    return decoder.flipped


class _ProductBlockDecoder:
    """The bits flipped so far in one block, and the syndromes that they leave."""

    def __init__(self, rows: LineSyndromes, lanes: LineSyndromes) -> None:
        self._rows = rows
        self._lanes = lanes
        self.flipped: set[tuple[int, int]] = set()

    def apply_surest_rule(self) -> bool:
        """Apply the first of rules 2 to 4 that flips anything, and say whether one did."""
        for rule in (_crossing_line_is_wrong, _one_pair_explains, _one_line_points):
            # Lanes go first, which repairs a burst within one row as a plain frame would.
            lanes_changed = self.apply(rule, lines=self._lanes, crossing=self._rows)
            rows_changed = self.apply(rule, lines=self._rows, crossing=self._lanes)
            if lanes_changed or rows_changed:
                return True
        return False

    def apply(self, rule: _FlipRule, *, lines: LineSyndromes, crossing: LineSyndromes) -> bool:
        """Apply a rule to each wrong one of `lines`, and say whether it flipped anything."""
        changed = False
        for line in list(lines.wrong):
            for bit in rule(lines, crossing, line):
                lines.flip(line, bit)
                crossing.flip(bit, line)
                position = (line, bit) if lines is self._rows else (bit, line)
                if position in self.flipped:
                    self.flipped.remove(position)
                else:
                    self.flipped.add(position)
                changed = True
        return changed


def _both_lines_point(lines: LineSyndromes, crossing: LineSyndromes, line: int) -> Sequence[int]:
    bit = lines.bit_by_column.get(lines.wrong[line])
    if bit is not None and crossing.wrong.get(bit) == crossing.columns[line]:
        return (bit,)
    return ()


def _crossing_line_is_wrong(
    lines: LineSyndromes, crossing: LineSyndromes, line: int
) -> Sequence[int]:
    bit = lines.bit_by_column.get(lines.wrong[line])
    if bit is not None and bit in crossing.wrong:
        return (bit,)
    return ()


def _one_pair_explains(lines: LineSyndromes, crossing: LineSyndromes, line: int) -> Sequence[int]:
    suspect_bits = crossing.wrong
    if len(suspect_bits) > _MAX_CROSSING_LINES:
        return ()
    syndrome = lines.wrong[line]
    paired_bits = []
    for bit in suspect_bits:
        partner = lines.bit_by_column.get(syndrome ^ lines.columns[bit])
        if partner in suspect_bits:
            paired_bits.append(bit)
    match paired_bits:
        case [first, second]:
            return first, second
        case _:
            return ()


def _one_line_points(lines: LineSyndromes, crossing: LineSyndromes, line: int) -> Sequence[int]:
    bit = lines.bit_by_column.get(lines.wrong[line])
    if bit is not None:
        return (bit,)
    return ()
