"""The admin socket, given what no `admin` command would send."""

import socket

import pytest

from tests.aio.rigs import shared_processes
from tests.support import free_port

BAD_REQUESTS = {
    "not text": b"\xff\n",
    "not an object": b"[]\n",
    "deeply nested": b"[" * 9000 + b"\n",
    "too long": b"x" * 20_000,
    "wrong type of value": b'{"command": "set", "settings": {"ber": [1]}}\n',
}


@pytest.fixture(scope="module")
def relay(tmp_path_factory):
    with shared_processes(tmp_path_factory) as processes:
        yield processes.noise(free_port())


@pytest.mark.parametrize("line", BAD_REQUESTS.values(), ids=BAD_REQUESTS)
def test_a_bad_request_gets_an_error_and_does_no_harm(relay, line):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(relay.admin)
        connection.sendall(line)
        assert connection.recv(9) == b'{"error":'
    assert relay.stats()["flipped_bits"] == 0
