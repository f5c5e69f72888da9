"""Whom a server lets in, and what it logs about the others."""

from contextlib import suppress

import pytest

from tests.aio.rigs import port_of
from tests.support import MIB, eventually, exchange, free_port, noise_bytes, serving

DATA = noise_bytes(MIB)
OTHER_NETWORK = "192.0.2.0/24"


def say_something_else(port, data):
    """The server must hang up without a word."""
    with suppress(ConnectionError):
        assert exchange(port, data) == b""


@pytest.mark.parametrize(
    "data", [b"GET / HTTP/1.1\r\n\r\n", noise_bytes(99), DATA], ids=["http", "short", "long"]
)
def test_a_foreign_connection_gets_one_line_in_the_log(proxies, caplog, data):
    server = proxies.server(free_port())
    say_something_else(port_of(server), data)
    eventually(lambda: "not hamstream" in caplog.text and not server.lingering())
    assert caplog.text.count("not hamstream") == 1


def test_foreign_connections_neither_flood_the_log_nor_harm_a_link(processes):
    with serving() as port:
        server = processes.server(port)
        client = processes.client(server.port)
        for _ in range(200):
            say_something_else(server.port, b"SSH-2.0")
        assert exchange(client.port, DATA) == DATA
    assert len(server.log().splitlines()) < 30


def test_a_link_from_another_network_is_refused(proxies, caplog):
    server = proxies.server(free_port(), allow=OTHER_NETWORK)
    proxies.client(server.address)
    eventually(lambda: "not allowed" in caplog.text)


def test_a_link_from_any_allowed_network_is_accepted(processes):
    with serving() as port:
        server = processes.server(port, "--allow", OTHER_NETWORK, "--allow", "127.0.0.1")
        assert server.address.startswith("127.0.0.1:")
        client = processes.client(server.port)
        assert exchange(client.port, b"x") == b"x"
