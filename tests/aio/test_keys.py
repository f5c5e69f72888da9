"""Key files, and who gets past a server that has one."""

import os
import stat
from types import SimpleNamespace

import pytest

from hamstream.aio import load_key
from hamstream.aio.keys import use_short_key_share
from hamstream.link.tls import Tls
from tests.aio.rigs import shared_processes
from tests.support import MIB, eventually, exchange, noise_bytes, run, serving

DATA = noise_bytes(MIB)


def test_only_its_owner_can_read_a_new_key(here):
    run("keygen", "-o", "key.pem")
    assert stat.S_IMODE(os.stat("key.pem").st_mode) == 0o600


def test_keygen_does_not_overwrite_a_key(here):
    run("keygen", "-o", "key.pem")
    run("keygen", "-o", "key.pem", code=4)


def test_a_handshake_with_the_short_key_share_takes_three_flights_and_little_over_a_kb(here):
    run("keygen", "-o", "key.pem")
    client_context = load_key("key.pem", is_server=False)
    use_short_key_share(client_context)
    client = Tls(client_context, is_server=False)
    server = Tls(load_key("key.pem", is_server=True), is_server=True)
    total = 0
    for sender, receiver in [(client, server), (server, client), (client, server)]:
        flight = sender.take_handshake()
        total += len(flight)
        receiver.decrypt(flight)
    assert client.ready
    assert server.ready
    assert total < 1300


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    """A server with a key, in front of a target that records its connections and sends DATA."""

    def record_and_send(connection):
        connections.append(connection)
        connection.sendall(DATA)

    connections = []
    with shared_processes(tmp_path_factory) as processes, serving(record_and_send) as port:
        key = processes.folder / "key.pem"
        run("keygen", "-o", key)
        server = processes.server(port, "--key-file", key)
        yield SimpleNamespace(server=server, key=key, target_connections=connections)


def assert_refused(client, keyed, *, reason):
    """The target is not dialled, and both ends log the reason."""
    dialled_before = len(keyed.target_connections)
    with pytest.raises(ConnectionResetError):
        exchange(client.port, b"hello")
    eventually(lambda: reason in client.log() and reason in keyed.server.log())
    assert len(keyed.target_connections) == dialled_before


def test_a_client_with_another_key_is_refused(keyed, processes, here):
    run("keygen", "-o", "other.pem")
    client = processes.client(keyed.server.port, "--key-file", "other.pem")
    assert_refused(client, keyed, reason="do not hold the same")


def test_a_client_without_a_key_is_refused(keyed, processes):
    client = processes.client(keyed.server.port)
    assert_refused(client, keyed, reason="client has none")


def test_a_client_with_the_same_key_reaches_the_target(keyed, processes):
    client = processes.client(keyed.server.port, "--key-file", keyed.key)
    assert exchange(client.port, b"") == DATA
