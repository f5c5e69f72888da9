"""Fixtures for the tests of links on real sockets."""

import pytest

from tests.aio.rigs import LOOPS, FakeDevice, ProxyThread


@pytest.fixture(params=LOOPS)
def new_loop(request):
    """Makes an event loop. The test runs once for each kind."""
    return LOOPS[request.param]


@pytest.fixture
def proxies(new_loop):
    with ProxyThread(new_loop()) as thread:
        yield thread


@pytest.fixture
def device(tmp_path):
    with FakeDevice(tmp_path) as plugged_in:
        yield plugged_in
