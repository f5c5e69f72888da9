"""An echo server to relay to, and one API server for all the tests that can share it."""

from urllib.parse import quote

import pytest

from tests.service.noise.helpers import LOOPBACK, long_lived_server
from tests.support import serving


@pytest.fixture
def target_port():
    """The port of an echo server."""
    with serving() as port:
        yield port


@pytest.fixture
def target(target_port):
    """The host and port of an echo server."""
    return LOOPBACK, target_port


@pytest.fixture(scope="package")
def shared_server():
    with long_lived_server() as api:
        yield api


@pytest.fixture
def api(shared_server):
    """The client of a server that has no proxies."""
    yield shared_server
    for name in shared_server.get("/proxies"):
        shared_server.delete(f"/proxies/{quote(name, safe='')}")


@pytest.fixture
def proxy_port(api, target_port):
    """The port of a proxy without toxics, in front of an echo server."""
    return api.add_proxy(target_port)
