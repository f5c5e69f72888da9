"""Addresses as people type them."""

import pytest

from hamstream import UsageError
from hamstream.aio.address import parse_address


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("80", "127.0.0.1:80"),
        (":80", "127.0.0.1:80"),
        ("[::1]:80", "[::1]:80"),
        ("unix:/a:b", "unix:/a:b"),
        ("serial:COM3", "serial:COM3?baud=115200"),
    ],
)
def test_an_address_is_shown_with_its_defaults(text, shown):
    assert str(parse_address(text)) == shown


@pytest.mark.parametrize(
    "text",
    [
        "",
        "host",
        "::1:80",
        "h:70000",
        "h:-1",
        "http://h:80",
        "unix:",
        "serial:x?baud=fast",
        "serial:x?bud=9600",
        "a..b:1",
    ],
)
def test_a_malformed_address_is_a_usage_error(text):
    with pytest.raises(UsageError):
        parse_address(text)
