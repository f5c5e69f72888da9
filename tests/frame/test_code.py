"""The bit-sliced encoder, against the code that works a word at a time."""

import pytest

from hamstream.codes import Hamming
from hamstream.codes.hamming import cyclic_columns
from hamstream.frame.code import frame_code
from hamstream.frame.product import product_code
from tests.frame.frames import RandomFrame

every_r = pytest.mark.parametrize("r", range(2, 13))
plain_and_extended = pytest.mark.parametrize("extended", [False, True], ids=["plain", "extended"])


def positions_of_rows(r, *, extended):
    """Return the position, from 0, that each row of a full frame has in the positional code."""
    positions = []
    for column in cyclic_columns(r, extended=extended):
        # A column is its position from 1. The overall parity bit has none, and comes last.
        position = column % 2**r or 2**r
        positions.append(position - 1)
    return positions


@plain_and_extended
@every_r
def test_the_cyclic_order_has_every_column_once(r, extended):
    length = Hamming(r, extended=extended).length
    assert sorted(positions_of_rows(r, extended=extended)) == list(range(length))


@plain_and_extended
@every_r
def test_every_lane_is_a_codeword_of_the_word_at_a_time_code(r, extended):
    code = Hamming(r, extended=extended)
    positions = positions_of_rows(r, extended=extended)
    for data_rows in {1, code.dimension // 2 + 1, code.dimension}:
        rows = RandomFrame(r=r, extended=extended, row_bytes=1, data_rows=data_rows).rows
        for lane in range(8):
            word = [0] * code.length
            for position, row in zip(positions[-len(rows) :], rows, strict=True):
                word[position] = row[lane]
            assert word in code


def test_a_code_is_one_object_however_its_arguments_are_passed():
    extended = True
    assert frame_code(3, extended=extended) is frame_code(r=3, extended=extended)
    assert product_code(4, 3) is product_code(r=4, width=3)
