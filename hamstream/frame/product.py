"""Product codes: a frame whose rows are codewords too.

A frame's lanes are codewords, and each can correct one error. Here every row also gets a *check
byte* for each few bytes of it, which makes those bytes a codeword of the shortened (128,120) code.
The lanes under one check byte, and those of the check byte itself, form a *block*. Blocks are
interleaved: of n blocks, block b has the bytes b, b + n, b + 2n, ... of each row.

Within a block every bit lies in two codewords, its row's and its lane's. This module works out the
syndromes of both, and `product_decoder` finds from those which bits to flip, a block at a time.

It proves nothing: the caller's own check has the last word.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from functools import cache
from math import exp

from bitarray import bitarray

from hamstream.buffers import ceiling
from hamstream.frame.code import FrameCode, frame_code
from hamstream.frame.counts import Counts
from hamstream.frame.decoder import LaneCorrection, lane_syndromes
from hamstream.frame.product_decoder import LineCode, LineSyndromes, find_flips

# The rows use the extended Ham(7), whose 8 parity bits are just one byte.
_ROW_CODE_R = 7
# Its 120 data bits are this many bytes.
_MAX_WIDTH = 15

# The constants of `ProductCode.survival`, which are fitted to runs of the decoder.
_JAM_FACTOR = 0.0023
_JAM_SIZE_EXPONENT = 0.5
_JAM_LOAD_EXPONENT = 3.5


class ProductCode(FrameCode):
    """The extended Ham(r) down the lanes, and a check byte for at most `width` bytes of a row.

    Its methods take a frame as bytes: all the rows end to end, parity rows included. The check
    bytes are apart from those, and likewise go row by row.
    """

    def __init__(self, r: int, width: int) -> None:
        super().__init__(r, extended=True)
        self.width = width

    def __str__(self) -> str:
        return f"product {self.length}x{8 * (self.width + 1)}"

    def blocks(self, row_size: int) -> int:
        """Return the number of blocks, and so of check bytes for each row."""
        return ceiling(row_size, self.width)

    def checks(self, rows: bytes, row_size: int) -> bytes:
        """Return the check bytes of all the rows."""
        block_count = self.blocks(row_size)
        row_count = len(rows) // row_size
        checks = bytearray(row_count * block_count)
        all_tables = _check_tables()
        for block in range(block_count):
            offsets = range(block, row_size, block_count)
            tables = all_tables[-len(offsets) :]  # The row code is shortened at the front.
            # This integer has a byte for each row, so that one XOR serves them all.
            block_checks = 0
            for offset, table in zip(offsets, tables, strict=True):
                byte_of_each_row = rows[offset::row_size]
                block_checks ^= int.from_bytes(byte_of_each_row.translate(table))
            checks[block::block_count] = block_checks.to_bytes(row_count)
        return bytes(checks)

    def correct(self, rows: bytearray, checks: bytearray, row_size: int) -> LaneCorrection:
        """Correct both in place. The wrong lanes that it reports are those of `rows` alone."""
        block_count = self.blocks(row_size)
        row_count = len(rows) // row_size
        row_syndromes = self._row_syndromes(rows, checks, row_size)
        wrong_lanes = self._lane_syndromes(rows, checks, row_size)
        lane_code = _lane_code(self, row_count)

        flips_by_row: Counter[int] = Counter()
        for block, block_lanes in _group_by_block(wrong_lanes, row_size, block_count).items():
            offsets = range(block, row_size, block_count)
            block_syndromes = row_syndromes[block::block_count]
            block_rows = {row: value for row, value in enumerate(block_syndromes) if value}
            flips = find_flips(
                rows=LineSyndromes(block_rows, _row_code(len(offsets))),
                lanes=LineSyndromes(block_lanes, lane_code),
            )
            for row, lane in flips:
                byte_in_block = lane // 8
                mask = 0x80 >> (lane % 8)
                if byte_in_block < len(offsets):
                    rows[row * row_size + offsets[byte_in_block]] ^= mask
                else:
                    checks[row * block_count + block] ^= mask
                flips_by_row[row] += 1

        counts = Counts()
        counts.double_errors = sum(
            1 for value in wrong_lanes.values() if value.bit_count() % 2 == 0
        )
        row_bits = 8 * (row_size + block_count)
        for flip_count in flips_by_row.values():
            counts.add_row(flip_count, row_bits)
        first_check_lane = 8 * row_size
        return LaneCorrection(counts, sum(1 for lane in wrong_lanes if lane < first_check_lane))

    def survival(self, rows: int, row_size: int, ber: float) -> float:
        """Return the chance that the decoder undoes random flips in a frame of so many rows.

        It jams when errors link rows and lanes into many rings. That depends on the *load*: the
        errors in a row of a block, times those in a lane.
        """
        block_count = self.blocks(row_size)
        block_bits = rows * 8 * (row_size / block_count + 1)
        load = block_bits * ber**2
        expected_jams = (
            block_count * _JAM_FACTOR * block_bits**_JAM_SIZE_EXPONENT * load**_JAM_LOAD_EXPONENT
        )
        return exp(-expected_jams)

    def _row_syndromes(self, rows: bytearray, checks: bytearray, row_size: int) -> bytes:
        """Return the syndrome of each block of each row, laid out as the check bytes are."""
        expected = self.checks(bytes(rows), row_size)
        return (int.from_bytes(expected) ^ int.from_bytes(checks)).to_bytes(len(checks))

    def _lane_syndromes(self, rows: bytearray, checks: bytearray, row_size: int) -> dict[int, int]:
        """Return the syndromes of the wrong lanes. Those of the check bytes follow the others."""
        block_count = self.blocks(row_size)
        rows_with_checks = []
        for row in range(len(rows) // row_size):
            row_bytes = rows[row * row_size : (row + 1) * row_size]
            check_bytes = checks[row * block_count : (row + 1) * block_count]
            rows_with_checks.append(bitarray(buffer=row_bytes + check_bytes, endian="big"))
        return lane_syndromes(self.syndrome(rows_with_checks))


def product_code(r: int, width: int) -> ProductCode:
    """Return the one shared instance of this code, as `frame_code` does."""
    return _shared_code(r, width)


_shared_code = cache(ProductCode)


@cache
def _row_code(width: int) -> LineCode:
    """Return the code of one row of a block: `width` bytes, and then the check byte."""
    code = frame_code(_ROW_CODE_R, extended=True)
    data_columns = code.columns[code.dimension - 8 * width : code.dimension]
    # Lanes count from a byte's highest bit, and bit b of the check byte is parity bit b.
    check_columns = [0x80 >> lane for lane in range(8)]
    return LineCode(data_columns + check_columns)


@cache
def _lane_code(code: ProductCode, row_count: int) -> LineCode:
    return LineCode(code.shortened_columns(row_count))


@cache
def _check_tables() -> list[bytes]:
    """Return a table for each byte of the widest block: what each value adds to the check byte."""
    columns = _row_code(_MAX_WIDTH).columns
    tables = []
    for byte in range(_MAX_WIDTH):
        # Each bit, from the lowest, doubles the table: the values without it, then those with it.
        table = [0]
        for column in reversed(columns[8 * byte : 8 * (byte + 1)]):
            table += [entry ^ column for entry in table]
        tables.append(bytes(table))
    return tables


def _group_by_block(
    syndromes: dict[int, int], row_size: int, block_count: int
) -> dict[int, dict[int, int]]:
    """Sort the lanes' syndromes into blocks.

    The lanes of each block are numbered from 0, with those of its check byte last.
    """
    by_block: dict[int, dict[int, int]] = defaultdict(dict)
    for lane, value in syndromes.items():
        offset = lane // 8
        if offset < row_size:
            byte_in_block, block = divmod(offset, block_count)
        else:
            block = offset - row_size
            byte_in_block = len(range(block, row_size, block_count))
        by_block[block][8 * byte_in_block + lane % 8] = value
    return by_block
