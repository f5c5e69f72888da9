"""TCP connections through a pair of proxies: their ends, their resets, and back-pressure."""

import socket
import threading
import time
from contextlib import suppress

import pytest

from tests.aio.rigs import assert_echoes, port_of
from tests.service.traffic import flood
from tests.support import (
    MIB,
    Processes,
    abort,
    connect,
    exchange,
    free_port,
    noise_bytes,
    read_all,
    serving,
)

DATA = noise_bytes(MIB)


def test_a_target_may_speak_first(proxies):
    with serving(lambda connection: connection.sendall(b"hello")) as port:
        client = proxies.client_for(port)
        with connect(port_of(client)) as connection:
            assert connection.recv(5) == b"hello"


def test_a_long_reply_follows_a_half_close(proxies):
    def reply_at_length(connection):
        connection.sendall(read_all(connection)[::-1] * 8)

    with serving(reply_at_length) as port:
        client = proxies.client_for(port)
        with connect(port_of(client)) as connection:
            connection.sendall(DATA)
            connection.shutdown(socket.SHUT_WR)
            time.sleep(0.3)  # A slow reader, so that the reply and its end wait in the proxies.
            assert read_all(connection) == DATA[::-1] * 8


def test_a_target_that_is_down_is_a_reset(proxies, caplog):
    client = proxies.client_for(free_port())
    with pytest.raises(ConnectionResetError):
        exchange(port_of(client), b"")
    assert "Connection refused" in caplog.text


def test_a_target_that_resets_is_a_reset(proxies):
    def reset_in_mid_reply(connection):
        connection.sendall(b"partial")
        abort(connection)

    with serving(reset_in_mid_reply) as port:
        client = proxies.client_for(port)
        with pytest.raises(ConnectionResetError):
            exchange(port_of(client), b"")


def test_a_connection_from_another_network_is_reset(proxies):
    with serving() as port:
        client = proxies.client_for(port, allow="192.0.2.1")
        with pytest.raises(ConnectionResetError):
            exchange(port_of(client), b"x")


def test_a_killed_client_is_a_reset(processes):
    with serving() as port:
        client = processes.client(processes.server(port).port)
        with connect(client.port) as connection:
            assert_echoes(connection, b"x")
            client.kill()
            with pytest.raises(ConnectionResetError):
                connection.recv(1)


def test_a_server_that_is_killed_and_restarted_resets_only_the_old_connections(processes):
    with serving() as port:
        server = processes.server(port)
        client = processes.client(server.port)
        with connect(client.port) as connection:
            assert_echoes(connection, b"x")
            server.kill()
            processes.server(port, link=server.port)
            with pytest.raises(ConnectionResetError):
                connection.recv(1)
        assert exchange(client.port, b"x") == b"x"


def test_a_stalled_reader_costs_little_and_stops_nobody(sockets, tmp_path, either_loop):
    # Memory is measured, so these processes must start from nothing.
    with Processes(tmp_path) as processes, serving() as port:
        server = processes.server(port)
        client = processes.client(server.port)
        with connect(client.port) as stalled:
            assert flood(stalled) < 80 * MIB
            assert exchange(client.port, DATA) == DATA
            assert client.memory() < 120 * MIB
            assert server.memory() < 120 * MIB


def fill_buffers(connection):
    """Write as much as the system takes without waiting."""
    connection.settimeout(0)
    with suppress(BlockingIOError):
        while True:
            connection.send(DATA)


def test_an_aborted_upload_is_dropped_and_not_sent_on(proxies, noisy_link):
    def read_until_reset(connection):
        connection.recv(1)
        has_begun.set()
        try:
            read_all(connection)
        except ConnectionResetError:
            was_reset.set()

    has_begun = threading.Event()
    was_reset = threading.Event()
    with serving(read_until_reset) as port:
        line = noisy_link("127.0.0.1", port_of(proxies.server(port)), rate=57600)
        connection = connect(port_of(proxies.client(line.port)))
        fill_buffers(connection)
        # The client has then read all that it has credit for, and no longer watches the socket.
        assert has_begun.wait(timeout=20)
        abort(connection)
        assert was_reset.wait(timeout=5)
    assert line.stats()["bytes_up"] < 60_000
