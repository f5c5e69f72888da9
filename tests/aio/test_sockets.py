"""Dialling and listening, on each kind of socket."""

import socket

import pytest

from tests.aio.rigs import port_of
from tests.support import MIB, exchange, free_port, noise_bytes, serving

DATA = noise_bytes(MIB)


def skip_without_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")


@pytest.mark.parametrize("link", ["[::1]:0", "localhost:{port}", "unix:{folder}/link"])
def test_a_link_runs_on_each_kind_of_socket(sockets, proxies, link):
    if "::1" in link:
        skip_without_ipv6()
    address = link.format(port=free_port(), folder=sockets)
    with serving() as port:
        server = proxies.server(f"localhost:{port}", link=address)
        client = proxies.client(server.address)
        assert exchange(port_of(client), DATA) == DATA


def test_a_name_is_resolved_for_each_connection(monkeypatch, protected_link):
    def getaddrinfo(host, *rest):
        return real_getaddrinfo(hosts.get(host, host), *rest)

    def say_own_address(connection):
        host, _port = connection.getsockname()
        connection.sendall(host.encode())

    hosts = {"moving.invalid": "127.0.0.2"}
    real_getaddrinfo = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    port = free_port()
    link = protected_link("moving.invalid", port)
    for address in ("127.0.0.2", "127.0.0.3"):
        hosts["moving.invalid"] = address
        with serving(say_own_address, host=address, port=port):
            assert exchange(link.port, b"") == address.encode()
