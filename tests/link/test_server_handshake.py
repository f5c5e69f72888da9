"""A server that is reached by something other than a client."""

import pytest

from hamstream.link import Carrier, Connection, State
from tests.link.simulation import World


@pytest.mark.parametrize(
    ("data", "seconds", "words"),
    [
        pytest.param(b"GET / HTTP/1.1\r\n", 0, "not hamstream", id="http"),
        pytest.param(bytes(70_000), 0, "not hamstream", id="many bytes"),
        pytest.param(b"\1\2", 13, "not hamstream", id="few bytes"),
        pytest.param(b"", 13, "said nothing", id="no bytes"),
    ],
)
def test_an_unidentified_peer_is_dropped_with_one_line_in_the_log(data, seconds, words):
    server = Connection.server(World().table, Carrier())
    server.connect(now=0)
    server.receive(data, now=0)
    assert server.transmit(now=seconds) == []
    assert server.state is State.HANGING_UP
    server.disconnect("closed")
    [notice] = iter(server.next_event, None)
    assert words in notice.text
