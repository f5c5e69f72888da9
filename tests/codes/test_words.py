"""The forms in which a word can be given."""

import pytest
from bitarray import bitarray

from hamstream.codes import Hamming, hamming_distance, hamming_weight

every_form = pytest.mark.parametrize(
    "word",
    ["1011", bitarray("1011"), [1, 0, 1, 1], (1, 0, 1, 1)],
    ids=["text", "bitarray", "list", "tuple"],
)


@every_form
def test_words_come_back_in_their_own_form(word):
    code = Hamming(3)
    assert code.decode(code.encode(word)).message == word


@every_form
def test_weight_counts_the_symbols_that_are_not_zero(word):
    assert hamming_weight(word) == 3


def test_distance_counts_the_positions_that_differ():
    assert hamming_distance("101101", "100110") == 3
