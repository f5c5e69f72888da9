"""One set of laws, for every code."""

from functools import partial
from itertools import product
from random import Random

import pytest

from hamstream.codes import Hadamard, Hamming, LinearCode, Simplex, hamming_distance

BINARY_HAMMING_CODES = [
    Hamming(r, extended=extended, form=form)
    for r, extended, form in product((2, 3, 5), (False, True), ("positional", "systematic"))
]
OTHER_CODES = [
    Hamming(3, q=3),
    Hamming(2, q=4, form="systematic"),
    Hamming(2, q=9),
    Hamming(3, q=5, length=9),
    Hamming(2, q=16),
    Hamming(6, extended=True, length=39),
    Hadamard(4),
    Hadamard(4, augmented=True),
    Simplex(4),
    LinearCode(["01201", "02112"], q=3),
    LinearCode(parity_check=["11000", "01100", "00110", "00011"]),
]
every_code = pytest.mark.parametrize("code", BINARY_HAMMING_CODES + OTHER_CODES, ids=repr)


def random_messages(code):
    random = Random(1)
    for _ in range(20):
        yield [random.randrange(code.q) for _ in range(code.dimension)]


@every_code
def test_the_rows_of_the_generator_are_codewords(code):
    assert all(row in code for row in code.generator_matrix)


@every_code
def test_the_stated_distance_is_that_of_the_generator(code):
    general = LinearCode(code.generator_matrix, q=code.q)
    assert general.minimum_distance == code.minimum_distance


@every_code
def test_the_weight_distribution_counts_every_codeword(code):
    assert sum(code.weight_distribution()) == code.q**code.dimension


@every_code
def test_the_dual_of_the_dual_is_the_code(code):
    assert code.dual().dual().generator_matrix == code.generator_matrix


@every_code
def test_a_codeword_decodes_as_clean(code):
    for message in random_messages(code):
        codeword = code.encode(message)
        assert code.decode(codeword) == ("clean", message, codeword, {})


@every_code
def test_the_systematic_form_is_the_same_code_with_the_message_first(code):
    systematic, positions = code.systematic_form()
    for message in random_messages(code):
        assert systematic.encode(message)[: code.dimension] == message
        codeword = code.encode(message)
        assert [codeword[position - 1] for position in positions] in systematic


@every_code
def test_errors_within_half_the_distance_are_corrected(code):
    random = Random(2)
    correctable = (code.minimum_distance - 1) // 2
    for message in random_messages(code):
        codeword = code.encode(message)
        positions = random.sample(range(1, code.length + 1), correctable)
        errors = {position: random.randrange(1, code.q) for position in positions}
        damaged = [
            code.field.add(symbol, errors.get(position, 0))
            for position, symbol in enumerate(codeword, start=1)
        ]
        decoded = code.decode(damaged)
        assert decoded.message == message
        assert decoded.codeword == codeword
        assert decoded.errors == errors


@pytest.mark.parametrize(
    "code",
    [Hadamard(3), Hadamard(3, augmented=True), Simplex(3), LinearCode(["110100", "001111"])],
    ids=repr,
)
def test_decoding_gives_the_nearest_codeword_or_reports_a_tie(code):
    codewords = [code.encode(message) for message in product((0, 1), repeat=code.dimension)]
    for word in product((0, 1), repeat=code.length):
        distance_to = partial(hamming_distance, word)
        nearest, second_nearest = sorted(codewords, key=distance_to)[:2]
        is_tie = distance_to(nearest) == distance_to(second_nearest)
        assert code.decode(word).codeword == (None if is_tie else nearest)
