"""What the HTTP API makes of toxiproxy's own client, of bad requests, and of web pages."""

import json
import math

import pytest
import toxiproxy
from toxiproxy.api import APIConsumer
from toxiproxy.exceptions import InvalidToxic, ProxyExists

from tests.service.noise.helpers import LOOPBACK, PROXY, TOXICS, port_of, seconds_to_echo
from tests.support import connect, exchange, noise_bytes, read_all

DATA = noise_bytes(100_000)


@pytest.fixture
def client(api, monkeypatch):
    """toxiproxy's own Python client, pointed at our server."""
    monkeypatch.setattr(APIConsumer, "port", api.daemon.port)
    monkeypatch.setenv("NO_PROXY", LOOPBACK)
    return toxiproxy.Toxiproxy()


@pytest.fixture
def client_proxy(client, target_port):
    """That client's object for a proxy in front of an echo server."""
    [proxy] = client.populate([{"name": "echo", "upstream": f"localhost:{target_port}"}])
    return proxy


@pytest.fixture
def client_proxy_port(client_proxy):
    return port_of({"listen": client_proxy.listen})


def test_toxiproxys_client_sees_a_version_that_it_accepts(client):
    assert json.loads(client.version())["version"].startswith("2.")


def test_toxiproxys_client_recognises_a_name_that_is_taken(client, client_proxy, target_port):
    with pytest.raises(ProxyExists):
        client.create(f"localhost:{target_port}", "echo")


def test_toxiproxys_client_recognises_an_invalid_toxic(client_proxy):
    with pytest.raises(InvalidToxic):
        client_proxy.add_toxic(type="latancy")


def test_toxiproxys_client_adds_reads_and_removes_a_toxic(client_proxy, client_proxy_port):
    client_proxy.add_toxic(type="latency", attributes={"latency": 200})
    assert client_proxy.get_toxic("latency_downstream").attributes == {"latency": 200, "jitter": 0}
    assert seconds_to_echo(client_proxy_port, DATA) >= 0.2
    assert client_proxy.destroy_toxic("latency_downstream")


def test_toxiproxys_client_adds_one_of_our_toxics_and_resets_it(
    client, client_proxy, client_proxy_port
):
    client_proxy.add_toxic(type="corrupt", stream="upstream", attributes={"ber": 1})
    assert exchange(client_proxy_port, b"\x0f") == b"\xf0"
    assert client.reset()
    assert exchange(client_proxy_port, DATA) == DATA


def test_toxiproxys_client_takes_a_proxy_down_for_a_while(client_proxy, client_proxy_port):
    with client_proxy.down(), pytest.raises(ConnectionRefusedError):
        connect(client_proxy_port)
    assert exchange(client_proxy_port, DATA) == DATA


def test_toxiproxys_client_removes_all_proxies(client, client_proxy):
    client.destroy_all()
    assert client.proxies() == {}


@pytest.fixture
def error_for(api, proxy_port):
    """Posts a body that must get a 400 and change nothing, and returns the error.

    The server has one proxy, with a toxic "t".
    """
    api.add_toxic("slip", name="t")
    before = api.get("/proxies")

    def post(path, body):
        reply = api.post(path, body, status=400)
        assert api.get("/proxies") == before
        return reply["error"]

    return post


@pytest.fixture
def valid_proxy(target_port):
    return {"name": "q", "upstream": f"{LOOPBACK}:{target_port}"}


@pytest.mark.parametrize(
    ("body", "message"),
    [
        pytest.param(b"{", "JSON", id="cut short"),
        pytest.param(b"\xff" * 9, "JSON", id="not text"),
        pytest.param(b"[" * 100_000, "JSON", id="nested too deep"),
        pytest.param(b" " * 2_000_000, "limit", id="too large"),
        pytest.param([], "object", id="an array"),
    ],
)
def test_a_body_that_is_no_json_object_is_refused(error_for, body, message):
    assert message in error_for("/proxies", body)


@pytest.mark.parametrize("field", ["name", "upstream"])
def test_a_missing_field_of_a_proxy_is_named(error_for, valid_proxy, field):
    del valid_proxy[field]
    assert field in error_for("/proxies", valid_proxy)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        pytest.param("name", "\ud800\n", id="unprintable name"),
        pytest.param("upstream", "unix:x", id="Unix socket"),
        pytest.param("listen", "localhost:99999", id="port out of range"),
    ],
)
def test_a_bad_field_of_a_proxy_is_named(error_for, valid_proxy, field, value):
    assert field in error_for("/proxies", valid_proxy | {field: value})


def test_a_proxy_that_would_dial_itself_is_refused(error_for, valid_proxy, target_port):
    assert "loop" in error_for("/proxies", valid_proxy | {"listen": f":{target_port}"})


def test_a_bad_field_of_an_update_is_named(error_for):
    assert "enabled" in error_for(PROXY, {"enabled": "no"})


def test_populate_takes_only_an_array(error_for, valid_proxy):
    assert "array" in error_for("/populate", valid_proxy)


def test_populate_names_a_bad_proxy_and_makes_none(error_for, valid_proxy):
    assert "proxy 2" in error_for("/populate", [valid_proxy, {"name": "r"}])


def test_populate_refuses_a_name_that_is_given_twice(error_for, valid_proxy):
    assert "twice" in error_for("/populate", [valid_proxy, valid_proxy])


def test_populate_refuses_too_many_proxies(error_for, valid_proxy):
    assert "at most" in error_for("/populate", [valid_proxy] * 2000)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        pytest.param({}, "type", id="no type"),
        pytest.param({"type": "latancy"}, "did you mean 'latency'", id="unknown type"),
        pytest.param({"type": "latency", "stream": "both"}, "stream", id="unknown stream"),
        pytest.param({"type": "latency", "toxicity": 2}, "toxicity", id="toxicity above 1"),
        pytest.param({"type": "latency", "attributes": 5}, "attributes", id="no object"),
        pytest.param({"type": "corrupt", "attributes": {"ber": math.nan}}, "ber", id="NaN"),
    ],
)
def test_a_bad_field_of_a_toxic_is_named(error_for, body, message):
    assert message in error_for(TOXICS, body)


@pytest.mark.parametrize("delay", [-1, 0.5, "1", True, math.inf], ids=repr)
def test_an_attribute_that_is_no_whole_number_is_named(error_for, delay):
    assert "delay" in error_for(TOXICS, {"type": "slicer", "attributes": {"delay": delay}})


def test_a_change_with_one_bad_attribute_applies_none(error_for):
    assert "run" in error_for(f"{TOXICS}/t", {"attributes": {"lose": 0.1, "run": 0}})


def test_a_proxy_takes_32_toxics_and_no_more(api, proxy_port):
    for number in range(32):
        api.add_toxic("latency", name=str(number))
    assert "32" in api.post(TOXICS, {"type": "stall"}, status=400)["error"]


def test_an_unknown_path_gets_a_404_in_json(api):
    assert api.get("/nowhere", status=404)["status"] == 404


def test_what_is_not_http_gets_a_400(api):
    with connect(api.daemon.port) as connection:
        connection.sendall(b"\x16\x03\x01 not http\r\n\r\n")
        assert b" 400 " in read_all(connection)


@pytest.mark.parametrize(
    "headers", [{"User-Agent": "Mozilla/5.0"}, {"Origin": "null"}], ids=["User-Agent", "Origin"]
)
def test_web_pages_are_refused(api, valid_proxy, headers):
    api.post("/proxies", valid_proxy, status=403, headers=headers)
    assert api.get("/proxies") == {}
