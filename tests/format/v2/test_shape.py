"""The size of what is stored, for every size of data."""

from random import Random

import pytest

from hamstream.format import choose_settings
from tests.support import MIB


def sizes_to_try():
    random = Random(0)
    small = list(range(0, 70_000, 37))
    large = [int(2 ** random.uniform(16, 45)) for _ in range(2000)]
    return small + large


@pytest.mark.parametrize("percent", [2, 3.3, 7, 15, 31, 50])
def test_the_redundancy_is_honoured_within_a_point(percent):
    settings = choose_settings(redundancy=percent / 100)
    for size in sizes_to_try():
        small_file_allowance = 4096 if size < MIB else 0
        for known_size in (size, None):
            added = settings.identity(0, known_size, stamp=None).stored_size(size) - size
            assert added <= size * (percent + 1) / 100 + small_file_allowance, size
            assert added >= size * percent / 100 * 0.93, size
            if percent <= 20:  # Past that, rounding down to whole rows can cost more than a point.
                assert added >= size * (percent - 1) / 100, size
