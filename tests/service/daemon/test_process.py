"""How a proxy's process stops."""

import os
import socket

import pytest

from tests.aio.rigs import assert_echoes
from tests.support import connect, eventually, read_all, serving


@pytest.mark.parametrize("role", ["client", "server"])
def test_sigterm_lets_open_connections_finish(processes, either_loop, role):
    with serving() as port:
        server = processes.server(port)
        client = processes.client(server.port)
        leaving = client if role == "client" else server
        with connect(client.port) as connection:
            assert_echoes(connection, b"x")
            leaving.process.terminate()
            eventually(lambda: "stopping" in leaving.log())
            connection.sendall(b"still here")
            connection.shutdown(socket.SHUT_WR)
            assert read_all(connection) == b"still here"
        assert leaving.process.wait(timeout=5) == 0
        assert not os.path.exists(leaving.admin)
