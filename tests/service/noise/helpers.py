"""What the tests of fault injection share: a client for the HTTP API, and uses of an echo."""

import json
import socket
import tempfile
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection

import pytest

from tests.service.traffic import flood
from tests.support import Processes, exchange, read_all

LOOPBACK = "127.0.0.1"
# The proxy that `ApiClient.add_proxy` makes.
PROXY = "/proxies/p"
TOXICS = f"{PROXY}/toxics"


class ApiClient:
    """Starts `hamstream noise serve`, and speaks plain HTTP to it."""

    def __init__(self, processes, *flags):
        self.daemon = processes.start("noise", "serve", "--api", 0, *flags)

    def request(self, method, path, body=None, *, status=None, headers=None):
        """Return the reply, parsed if it is JSON. It must have `status`, or else be a success."""
        if body is not None and not isinstance(body, bytes):
            body = json.dumps(body)
        with closing(HTTPConnection(LOOPBACK, self.daemon.port, timeout=10)) as connection:
            connection.request(method, path, body, headers or {})
            with connection.getresponse() as reply:
                text = reply.read()
        if status is None:
            assert reply.status < 300, text
        else:
            assert reply.status == status, text
        is_json = "json" in reply.headers.get("Content-Type", "")
        return json.loads(text) if is_json else text

    def get(self, path, **options):
        return self.request("GET", path, **options)

    def post(self, path, body=None, **options):
        return self.request("POST", path, body, **options)

    def patch(self, path, body, **options):
        return self.request("PATCH", path, body, **options)

    def delete(self, path, **options):
        return self.request("DELETE", path, **options)

    def add_proxy(self, target_port):
        """Make the proxy at `PROXY`, and return its port."""
        body = {"name": "p", "upstream": f"{LOOPBACK}:{target_port}"}
        return port_of(self.post("/proxies", body, status=201))

    def add_toxic(self, kind, *, stream="downstream", name=None, toxicity=1, **attributes):
        body = {
            "type": kind,
            "stream": stream,
            "name": name,
            "toxicity": toxicity,
            "attributes": attributes,
        }
        return self.post(TOXICS, body, status=200)

    def stats(self):
        return self.get(f"{PROXY}/stats")


@contextmanager
def long_lived_server(event_loop=None):
    """Yield the client of a server that outlives a test, as one from `processes` cannot."""
    # The admin socket goes in this folder, whose path must therefore be short.
    with (
        tempfile.TemporaryDirectory(prefix="hs", dir="/tmp") as folder,
        Processes(folder) as processes,
    ):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("XDG_RUNTIME_DIR", folder)
            if event_loop:
                patch.setenv("HAMSTREAM_LOOP", event_loop)
            api = ApiClient(processes)
        yield api


def port_of(proxy):
    """Return the port of a proxy as the API describes it."""
    _, _, port = proxy["listen"].rpartition(":")
    return int(port)


def assert_echoes(connection):
    connection.sendall(b"1")
    assert connection.recv(1) == b"1"


def seconds_to_echo(port, data):
    began = time.monotonic()
    assert exchange(port, data) == data
    return time.monotonic() - began


def fill(connection):
    """Write to a relay until it is full, and return how many bytes it took."""
    # A relay that has room takes more within milliseconds.
    return flood(connection, quiet_seconds=0.3)


def finish_and_read(connection):
    """End the sending side of a connection that was filled, and return all that comes back."""
    connection.shutdown(socket.SHUT_WR)
    connection.settimeout(20)
    return read_all(connection)
