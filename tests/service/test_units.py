"""Quantities as people type them."""

import pytest

from hamstream import UsageError
from hamstream_service import units


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("4096", 4096),
        ("64K", 65536),
        ("64k", 65536),
        ("1MiB", 2**20),
        ("1.5 GB", 1_500_000_000),
        ("1e3", 1000),
    ],
)
def test_a_size_may_have_a_binary_or_a_decimal_unit(text, size):
    assert units.parse_size(text) == size


@pytest.mark.parametrize("text", ["", "-1", "1,5M", "nan", "inf", "1e999", "1 parsec"])
def test_what_is_no_size_is_refused(text):
    with pytest.raises(UsageError):
        units.parse_size(text)


@pytest.mark.parametrize("text", ["1e-4", "0.0001", "0.01%", " 0.01 % "])
def test_a_rate_may_be_a_fraction_or_a_percentage(text):
    assert units.parse_rate(text) == 1e-4


@pytest.mark.parametrize(
    ("text", "bits_per_second"),
    [
        ("9600", 9600),
        ("1Mbit", 1e6),
        ("1 Mbps", 1e6),
        ("125kB/s", 1e6),
        ("57.6k", 57600),
        ("1Mb/s", 1e6),
        ("1MiB/s", 8 * 2**20),
    ],
)
def test_a_speed_is_in_bits_unless_it_has_a_capital_b(text, bits_per_second):
    assert units.parse_speed(text) == bits_per_second
