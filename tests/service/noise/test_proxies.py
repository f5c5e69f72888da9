"""Making, changing and removing proxies, through the HTTP API."""

import pytest

from tests.service.noise.helpers import LOOPBACK, assert_echoes, port_of
from tests.support import connect, exchange, free_port, read_all, serving

# A name that needs escaping in a path, and that path.
NAME = "a b/{c}"
PATH = "/proxies/a%20b%2F%7Bc%7D"


@pytest.fixture
def upstream(target_port):
    return f"localhost:{target_port}"


@pytest.fixture
def proxy(api, upstream):
    """A new proxy as the API describes it. Its request has a key in capitals and an unknown one."""
    body = {"Name": NAME, "listen": "localhost:0", "upstream": upstream, "x": 1}
    return api.post("/proxies", body, status=201)


def test_a_new_proxy_is_described_with_its_real_address(proxy, upstream):
    assert proxy == {
        "name": NAME,
        "listen": f"{LOOPBACK}:{port_of(proxy)}",
        "upstream": upstream,
        "enabled": True,
        "toxics": [],
    }


def test_a_proxy_is_listed_and_shown(api, proxy):
    assert api.get("/proxies") == {NAME: proxy}
    assert api.get(PATH) == proxy


def test_an_update_that_changes_nothing_keeps_the_connections(api, proxy):
    with connect(port_of(proxy)) as connection:
        assert api.post(PATH, proxy, status=200) == proxy
        assert_echoes(connection)


def test_a_move_to_a_port_that_is_taken_leaves_the_proxy_as_it_was(api, proxy, target_port):
    with connect(port_of(proxy)) as connection:
        assert_echoes(connection)
        api.patch(PATH, {"listen": f"{LOOPBACK}:{target_port}"}, status=500)
        assert api.get(PATH) == proxy
        assert_echoes(connection)


def test_a_move_closes_the_old_port_and_its_connections(api, proxy):
    with connect(port_of(proxy)) as connection:
        assert_echoes(connection)
        moved = api.patch(PATH, {"listen": f"{LOOPBACK}:{free_port()}"})
        assert read_all(connection) == b""
    assert exchange(port_of(moved), b"hi") == b"hi"
    with pytest.raises(ConnectionRefusedError):
        connect(port_of(proxy))


def test_a_name_that_is_taken_is_refused(api, proxy, upstream):
    api.post("/proxies", {"name": NAME, "upstream": upstream}, status=409)


def test_a_port_that_is_taken_is_refused(api, proxy, upstream):
    body = {"name": "b", "upstream": upstream, "listen": f":{port_of(proxy)}"}
    api.post("/proxies", body, status=500)


def test_a_removed_proxy_is_not_found_and_refuses_connections(api, proxy):
    api.delete(PATH, status=204)
    assert api.get(PATH, status=404) == {"error": "proxy not found", "status": 404}
    with pytest.raises(ConnectionRefusedError):
        connect(port_of(proxy))


def populate(api, wanted):
    """Populate the server with one proxy, and return that as the API describes it."""
    [proxy] = api.post("/populate", [wanted], status=201)["proxies"]
    return proxy


@pytest.fixture
def wanted(upstream):
    return {"name": "p", "listen": f"localhost:{free_port()}", "upstream": upstream}


def test_populate_leaves_alone_a_proxy_that_is_unchanged(api, wanted):
    proxy = populate(api, wanted)
    api.add_toxic("latency")
    with connect(port_of(proxy)) as connection:
        assert_echoes(connection)
        assert populate(api, wanted)["toxics"]
        assert_echoes(connection)


def test_populate_drops_the_toxics_and_connections_of_a_changed_proxy(api, wanted):
    proxy = populate(api, wanted)
    api.add_toxic("latency")
    with serving() as other_port, connect(port_of(proxy)) as connection:
        assert_echoes(connection)
        assert populate(api, wanted | {"upstream": f"localhost:{other_port}"})["toxics"] == []
        assert read_all(connection) == b""
