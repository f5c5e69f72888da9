"""Packets that break the rules, and numbers that wrap."""

import pytest

from hamstream.link.options import ProtocolError
from hamstream.link.wire.packets import parse_packet, widen


@pytest.mark.parametrize(
    "payload",
    [
        pytest.param(b"\x40", id="reserved flag"),
        pytest.param(b"\x06" + bytes(12), id="both acks"),
        pytest.param(b"\x01\0", id="cut short"),
        pytest.param(b"", id="empty"),
    ],
)
def test_a_packet_that_breaks_the_rules_is_a_protocol_error(payload):
    with pytest.raises(ProtocolError, match="flags"):
        parse_packet(memoryview(payload))


@pytest.mark.parametrize("bits", [16, 32])
def test_widen_takes_the_nearest(bits):
    half = 2 ** (bits - 1)
    for near in (half, half + 12_345, 2 * half - 1, 2 * half, 14 * half + 3):
        for step in (-half, -1, 0, 1, half - 1):
            assert widen((near + step) % 2**bits, near, bits) == near + step
