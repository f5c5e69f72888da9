"""The code behind the parity of datagrams."""

from hamstream.codes import LinearCode
from hamstream.codes.erasure import coefficients

DATA_ROWS = 9
PARITY_ROWS = 3


def parity_check_matrix():
    """Return H = [C | I]."""
    rows = []
    for index in range(PARITY_ROWS):
        identity_row = [0] * PARITY_ROWS
        identity_row[index] = 1
        rows.append(list(coefficients(index)[:DATA_ROWS]) + identity_row)
    return rows


def test_it_is_a_shortened_hamming_code():
    columns = list(zip(*parity_check_matrix(), strict=True))
    assert len(set(columns)) == DATA_ROWS + PARITY_ROWS
    for column in columns:
        first_non_zero = next(symbol for symbol in column if symbol)
        assert first_non_zero == 1


def test_its_distance_is_the_best_possible():
    code = LinearCode(parity_check=parity_check_matrix(), q=256)
    assert code.minimum_distance == PARITY_ROWS + 1
