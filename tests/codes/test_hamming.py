"""Binary Hamming codes, against every single and double error."""

from itertools import combinations, product
from random import Random

import pytest

from hamstream.codes import Hamming

small_r = pytest.mark.parametrize("r", [2, 3, 4, 5])


def messages_for(code):
    """Return every message if there are few, and otherwise a random one."""
    if code.dimension <= 4:
        return [list(message) for message in product((0, 1), repeat=code.dimension)]
    random = Random(code.r)
    return [[random.randrange(2) for _ in range(code.dimension)]]


def flipped(word, positions):
    damaged = list(word)
    for position in positions:
        damaged[position] ^= 1
    return damaged


@small_r
@pytest.mark.parametrize("extended", [False, True], ids=["plain", "extended"])
def test_every_single_error_is_corrected(r, extended):
    code = Hamming(r, extended=extended)
    for message in messages_for(code):
        codeword = code.encode(message)
        for position in range(code.length):
            decoded = code.decode(flipped(codeword, [position]))
            assert decoded.status == "corrected"
            assert decoded.message == message
            assert decoded.errors == {position + 1: 1}


@small_r
def test_the_extended_code_flags_every_double_error(r):
    code = Hamming(r, extended=True)
    for message in messages_for(code):
        codeword = code.encode(message)
        for positions in combinations(range(code.length), 2):
            assert code.decode(flipped(codeword, positions)) == ("uncorrectable", None, None, {})


def test_the_largest_code_corrects_an_error():
    code = Hamming(12, extended=True)
    codeword = code.encode([1] * code.dimension)
    assert code.decode(flipped(codeword, [4000])).errors == {4001: 1}
