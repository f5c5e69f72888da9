"""Values from textbooks, GUAVA, Sage, the OEIS and liquid-dsp."""

import pytest

from hamstream.codes import Hadamard, Hamming, LinearCode, Simplex


def codewords(binary_code):
    size = binary_code.dimension
    return {binary_code.encode(f"{number:0{size}b}") for number in range(2**size)}


def parameters(code):
    """Return [n, k, d], as the books write them."""
    return [code.length, code.dimension, code.minimum_distance]


def cyclic_generator(polynomial, length):
    """Return the rows that are the shifts of a generator polynomial."""
    spare = length - len(polynomial)
    return ["0" * shift + polynomial + "0" * (spare - shift) for shift in range(spare + 1)]


@pytest.mark.parametrize("r", range(2, 13))
def test_binary_hamming_codes_are_perfect(r):
    code = Hamming(r)
    assert parameters(code) == [2**r - 1, 2**r - 1 - r, 3]
    assert code.is_perfect()


@pytest.mark.parametrize("r", range(2, 13))
def test_extended_hamming_codes_have_distance_four_and_are_not_perfect(r):
    code = Hamming(r, extended=True)
    assert parameters(code) == [2**r, 2**r - 1 - r, 4]
    assert not code.is_perfect()


def test_the_syndrome_is_the_position_of_the_error():
    assert Hamming(2).decode("110").errors == {3: 1}
    for position in range(1, 16):
        word = "0" * (position - 1) + "1" + "0" * (15 - position)
        assert int(Hamming(4).syndrome(word), base=2) == position


def test_a_worked_example_in_systematic_form_decodes_as_printed():
    code = LinearCode(["1000110", "0100011", "0010101", "0001111"])
    assert code.syndrome("1110111") == "111"
    assert code.decode("1110111") == ("corrected", "1111", "1111111", {4: 1})


@pytest.mark.parametrize(("r", "q"), [(2, 3), (3, 3), (2, 4), (3, 5), (2, 9), (2, 11), (2, 256)])
def test_q_ary_hamming_codes_are_perfect(r, q):
    code = Hamming(r, q)
    assert code.length == (q**r - 1) // (q - 1)
    assert code.dimension == code.length - r
    assert code.is_perfect()
    assert code.sphere_packing_bound() == q ** (code.length - r)


def test_a_syndrome_over_gf_11_gives_the_value_and_the_position():
    code = Hamming(2, q=11)
    assert code.parity_check_matrix == (
        (0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1),
        (1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10),
    )
    word = [0, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0]
    assert code.syndrome(word) == [7, 7 * 3 % 11]
    assert code.decode(word).errors == {5: 7}


def test_the_dual_of_the_even_weight_code_is_the_repetition_code():
    assert codewords(LinearCode(["011", "101"]).dual()) == {"000", "111"}


@pytest.mark.parametrize("r", [2, 3, 4, 5])
def test_the_dual_of_a_hamming_code_is_a_simplex_code(r):
    dual = Hamming(r).dual()
    assert parameters(dual) == [2**r - 1, r, 2 ** (r - 1)]
    assert codewords(dual) == codewords(Simplex(r))


def test_hadamard_codes_have_their_known_words_and_parameters():
    assert codewords(Hadamard(2)) == {"0000", "0101", "0011", "0110"}
    assert parameters(Hadamard(5)) == [32, 5, 16]


@pytest.mark.parametrize(
    ("code", "counts"),
    [
        (Hamming(3), [1, 0, 0, 7, 7, 0, 0, 1]),
        (Hamming(4), [1, 0, 0, 35, 105, 168, 280, 435, 435, 280, 168, 105, 35, 0, 0, 1]),
        (Hamming(3, extended=True), [1, 0, 0, 0, 14, 0, 0, 0, 1]),
        (Hamming(4, extended=True), [1, 0, 0, 0, 140, 0, 448, 0, 870, 0, 448, 0, 140, 0, 0, 0, 1]),
        (Hamming(2, q=3), [1, 0, 0, 8, 0]),
        (
            Hamming(3, q=3),
            [1, 0, 0, 104, 468, 1404, 4056, 8424, 11934, 13442, 11232, 5616, 2080, 288],
        ),
    ],
)
def test_weight_distributions_are_the_published_ones(code, counts):
    assert code.weight_distribution() == counts


@pytest.mark.parametrize(
    ("nibble", "plain", "extended"), [(1, 0x69, 0xD2), (2, 0x2A, 0x55), (3, 0x43, 0x87)]
)
def test_codewords_are_those_of_liquid_dsp(nibble, plain, extended):
    assert Hamming(3).encode(f"{nibble:04b}") == f"{plain:07b}"
    assert Hamming(3, extended=True).encode(f"{nibble:04b}") == f"{extended:08b}"


def test_the_binary_golay_code_is_perfect_and_corrects_three_errors():
    code = LinearCode(cyclic_generator("101011100011", length=23))
    counts = {weight: count for weight, count in enumerate(code.weight_distribution()) if count}
    assert counts == {0: 1, 7: 253, 8: 506, 11: 1288, 12: 1288, 15: 506, 16: 253, 23: 1}
    assert code.minimum_distance == 7
    assert code.is_perfect()
    assert code.decode("10000000000100000000001").errors == {1: 1, 12: 1, 23: 1}


def test_the_ternary_golay_code_is_perfect_and_corrects_two_errors():
    code = LinearCode(cyclic_generator("201211", length=11), q=3)
    assert code.weight_distribution() == [1, 0, 0, 0, 0, 132, 132, 0, 330, 110, 0, 24]
    assert code.minimum_distance == 5
    assert code.is_perfect()
    assert code.decode("02000000010").errors == {2: 2, 10: 1}


@pytest.mark.parametrize(("r", "length", "dimension"), [(7, 72, 64), (6, 39, 32)])
def test_shortening_gives_the_codes_of_ecc_memory(r, length, dimension):
    code = Hamming(r, extended=True, length=length)
    assert code.length == length
    assert code.dimension == dimension
    assert LinearCode(parity_check=code.parity_check_matrix).minimum_distance == 4
