"""Product codes: a frame whose rows are codewords too.

A frame's lanes are codewords, and each can correct one error. Here every row also gets a check
byte for each few bytes of it, which makes those bytes a codeword of the shortened (128,120) code.
The lanes under one check byte form a *block*, in which every bit lies on two *lines*: its row and
its lane. What one line cannot correct, the lines that cross it mostly can.

The decoder works on syndromes alone. A flip changes two of them, so its time goes with the number
of errors and not of bits. Three errors on a line look like one elsewhere, so it does the surest
things first:

1. flip a bit that both of its lines point to;
2. flip a bit that one line points to, if the other is wrong too;
3. flip two bits of a line, if just one pair of the wrong lines that cross it explains its syndrome;
4. flip a bit that one line points to, which takes back a wrong step.

It proves nothing: the caller's own check has the last word.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from math import exp
from typing import TypeAlias

from bitarray import bitarray

from hamstream.frame.code import FrameCode, frame_code
from hamstream.frame.counts import Counts
from hamstream.frame.decoder import lane_syndromes

_MAX_ROUNDS = 24
_MAX_CROSSINGS = 32  # among more wrong lines than this, some pair explains anything
_Step: TypeAlias = "Callable[[_Lines, _Lines, int], Sequence[int]]"


class ProductCode(FrameCode):
    """The extended Ham(r) down the lanes, and a check byte for at most `width` bytes of a row."""

    def __init__(self, r: int, width: int) -> None:
        super().__init__(r, True)
        self.width = width

    def __str__(self) -> str:
        return f"product {self.length}x{8 * (self.width + 1)}"

    def blocks(self, row_size: int) -> int:
        return -(-row_size // self.width)

    def checks(self, rows: bytes, row_size: int) -> bytes:
        """A byte for each block of each row. Block b has the bytes b, b + blocks, ... of a row."""
        blocks, count = self.blocks(row_size), len(rows) // row_size
        checks, tables = bytearray(count * blocks), _tables()
        for block in range(blocks):
            places, total = range(block, row_size, blocks), 0
            for place, table in zip(places, tables[-len(places) :], strict=True):
                total ^= int.from_bytes(rows[place::row_size].translate(table))
            checks[block::blocks] = total.to_bytes(count)
        return bytes(checks)

    def correct(self, rows: bytearray, checks: bytearray, row_size: int) -> tuple[Counts, int]:
        """Correct both in place. Returns the counts, and how many lanes of `rows` erred."""
        blocks, count = self.blocks(row_size), len(rows) // row_size
        right = self.checks(bytes(rows), row_size)
        across = (int.from_bytes(right) ^ int.from_bytes(checks)).to_bytes(len(checks))
        joined = [
            bitarray(
                buffer=rows[row * row_size : (row + 1) * row_size]
                + checks[row * blocks : (row + 1) * blocks],
                endian="big",
            )
            for row in range(count)
        ]
        lanes = lane_syndromes(self.syndrome(joined))
        counts, flips = Counts(), Counter[int]()
        counts.double_errors = sum(not value.bit_count() & 1 for value in lanes.values())
        for block, down in _by_block(lanes, row_size, blocks).items():
            places = range(block, row_size, blocks)
            wrong_rows = {row: value for row, value in enumerate(across[block::blocks]) if value}
            along = _Lines(wrong_rows, _row_code(len(places)))
            for row, lane in _decode(along, _Lines(down, _lane_code(self, count))):
                if lane >> 3 < len(places):
                    rows[row * row_size + places[lane >> 3]] ^= 0x80 >> (lane & 7)
                else:
                    checks[row * blocks + block] ^= 0x80 >> (lane & 7)
                flips[row] += 1
        for wrong in flips.values():
            counts.add_row(wrong, 8 * (row_size + blocks))
        return counts, sum(lane < 8 * row_size for lane in lanes)

    def survival(self, rows: int, row_size: int, ber: float) -> float:
        """The chance that the decoder undoes random flips in a frame.

        It jams when errors link rows and lanes into many rings, which depends on the errors in a
        row times those in a lane. The constants are fitted to runs of the decoder.
        """
        blocks = self.blocks(row_size)
        bits = rows * 8 * (row_size / blocks + 1)
        return exp(-blocks * 0.0023 * bits**0.5 * (bits * ber**2) ** 3.5)


product_code = cache(ProductCode)


class _Code:
    """The column of H for each bit of a line, and the bit for each column."""

    def __init__(self, columns: Sequence[int]) -> None:
        self.columns = columns
        self.bit_of = {column: bit for bit, column in enumerate(columns)}


@cache
def _row_code(width: int) -> _Code:
    code = frame_code(7, True)
    data = code.columns[code.dimension - 8 * width : code.dimension]
    return _Code([*data, *(0x80 >> bit for bit in range(8))])


@cache
def _lane_code(code: ProductCode, rows: int) -> _Code:
    return _Code(code.columns[-rows:])


@cache
def _tables() -> list[bytes]:
    """For each byte of the longest row, what each of its values adds to the check."""
    columns, tables = _row_code(15).columns, []
    for place in range(15):
        table = [0]
        for column in reversed(columns[8 * place : 8 * place + 8]):
            table += [each ^ column for each in table]
        tables.append(bytes(table))
    return tables


def _by_block(lanes: dict[int, int], row_size: int, blocks: int) -> dict[int, dict[int, int]]:
    """With the lanes of each block numbered from 0, and those of its check byte last."""
    grouped: dict[int, dict[int, int]] = defaultdict(dict)
    for lane, value in lanes.items():
        if (place := lane >> 3) < row_size:
            index, block = divmod(place, blocks)
        else:
            block = place - row_size
            index = len(range(block, row_size, blocks))
        grouped[block][8 * index + (lane & 7)] = value
    return grouped


class _Lines:
    """The rows of a block, or its lanes. `wrong` has the syndromes that are not zero."""

    def __init__(self, wrong: dict[int, int], code: _Code) -> None:
        self.wrong, self.columns, self.bit_of = wrong, code.columns, code.bit_of

    def add(self, line: int, bit: int) -> None:
        if value := self.wrong.pop(line, 0) ^ self.columns[bit]:
            self.wrong[line] = value


def _decode(rows: _Lines, lanes: _Lines) -> set[tuple[int, int]]:
    """The (row, lane) of each bit to flip."""
    flipped: set[tuple[int, int]] = set()

    def turn(own: _Lines, other: _Lines, step: _Step) -> bool:
        moved = False
        for line in list(own.wrong):
            for bit in step(own, other, line):
                own.add(line, bit)
                other.add(bit, line)
                flipped.symmetric_difference_update([(line, bit) if own is rows else (bit, line)])
                moved = True
        return moved

    turn(lanes, rows, _both_point)
    for _ in range(_MAX_ROUNDS):
        # Lanes go first, which mends a burst within one row as a plain frame would.
        steps = (_crossing_is_wrong, _one_pair_explains, _one_points)
        if not any(turn(lanes, rows, step) | turn(rows, lanes, step) for step in steps):
            break
    return flipped


def _one_points(own: _Lines, other: _Lines, line: int) -> Sequence[int]:
    bit = own.bit_of.get(own.wrong[line])
    return () if bit is None else (bit,)


def _both_point(own: _Lines, other: _Lines, line: int) -> Sequence[int]:
    bit = own.bit_of.get(own.wrong[line])
    return (bit,) if bit is not None and other.wrong.get(bit) == other.columns[line] else ()


def _crossing_is_wrong(own: _Lines, other: _Lines, line: int) -> Sequence[int]:
    bit = own.bit_of.get(own.wrong[line])
    return (bit,) if bit is not None and bit in other.wrong else ()


def _one_pair_explains(own: _Lines, other: _Lines, line: int) -> Sequence[int]:
    value, bit_of, columns = own.wrong[line], own.bit_of, own.columns
    if len(other.wrong) > _MAX_CROSSINGS:
        return ()
    bits = [bit for bit in other.wrong if bit_of.get(value ^ columns[bit]) in other.wrong]
    return bits if len(bits) == 2 else ()
