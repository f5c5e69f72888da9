"""Arguments that break a rule or a limit."""

import pytest

from hamstream import UsageError
from hamstream.codes import GF, Hamming, LinearCode


def large_code():
    """Return an [80, 40] code. Both it and its dual have too many words to list."""
    size = 40
    identity = ["0" * row + "1" + "0" * (size - row - 1) for row in range(size)]
    return LinearCode([row + "1" * size for row in identity])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Hamming(40), "between 2 and 12, not 40"),
        (lambda: Hamming(3, q=6), "prime power"),
        (lambda: GF(512), "between 2 and 256"),
        (lambda: Hamming(2, q=3, extended=True), "only binary"),
        (lambda: Hamming(12, q=256), "past the limit"),
        (lambda: Hamming(3, length=3), "between 4 and 7"),
        (lambda: Hamming(3).encode("101"), "length 4, not 3"),
        (lambda: Hamming(3).encode("1021"), "2 at position 3, which is outside GF"),
        (lambda: Hamming(3).encode("10x1"), "'x' at position 3"),
        (lambda: Hamming(3).encode(5), "must be a string"),
        (lambda: LinearCode(["110", "01"]), "ragged: row 2"),
        (lambda: LinearCode(["110", "011", "101"]), "rank 2"),
        (lambda: LinearCode([]), "empty"),
        (lambda: large_code().weight_distribution(), "limit"),
        (lambda: large_code().decode("1" + "0" * 79), "limit"),
    ],
)
def test_refusals_name_the_cause(call, cause):
    with pytest.raises(UsageError, match=cause):
        call()
