"""Adding, changing and removing toxics through the HTTP API, and what each does to a connection."""

import json
import time

import pytest

from tests.service.noise.helpers import (
    PROXY,
    TOXICS,
    assert_echoes,
    fill,
    finish_and_read,
    long_lived_server,
    seconds_to_echo,
)
from tests.service.traffic import until_reset
from tests.support import connect, eventually, noise_bytes, read_all

DATA = noise_bytes(100_000)


def test_a_change_is_merged_in_and_whole_numbers_stay_whole(api, proxy_port):
    api.add_toxic("latency", stream="UpStream", latency=100.0, unknown=1)
    path = f"{TOXICS}/latency_upstream"
    changed = api.patch(path, {"attributes": {"jitter": 5}, "toxicity": 0.5}, status=200)
    assert json.dumps(changed["attributes"]) == '{"latency": 100, "jitter": 5}'
    assert api.get(path) == changed
    assert api.get(TOXICS) == [changed]


def test_a_name_that_is_taken_is_refused(api, proxy_port):
    api.add_toxic("latency", stream="UpStream")
    api.post(TOXICS, {"type": "latency", "stream": "upstream"}, status=409)


def test_a_removed_toxic_is_not_found(api, proxy_port):
    api.add_toxic("latency")
    api.delete(f"{TOXICS}/latency_downstream", status=204)
    api.delete(f"{TOXICS}/latency_downstream", status=404)


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        pytest.param("stall", {}, id="stall"),
        pytest.param("bandwidth", {"rate": 0}, id="bandwidth"),
        pytest.param("slicer", {"average_size": 1, "delay": 10**9}, id="slicer"),
    ],
)
def test_what_is_stuck_holds_up_no_call_and_is_not_lost(api, proxy_port, kind, attributes):
    api.add_toxic("latency", stream="upstream", latency=1)
    api.add_toxic(kind, stream="upstream", **attributes)
    with connect(proxy_port) as connection:
        taken = fill(connection)
        api.delete(f"{TOXICS}/latency_upstream")
        api.delete(f"{TOXICS}/{kind}_upstream")
        assert len(finish_and_read(connection)) == taken


def test_order_is_kept_while_toxics_come_and_go(api, proxy_port):
    # At three steps a toxic is removed: first the oldest, and then twice the newest.
    removed_at_step = {1: "0", 3: "3", 5: "5"}
    with connect(proxy_port) as connection, connection.makefile("rb") as replies:
        for step, latency in enumerate([0, 40, 80, 0, 40, 80]):
            api.add_toxic("latency", name=str(step), latency=latency, jitter=20)
            start = 1000 * step
            connection.sendall(DATA[start : start + 1000])
            if step in removed_at_step:
                api.delete(f"{TOXICS}/{removed_at_step[step]}")
        assert replies.read(6000) == DATA[:6000]


# Toxics that end a connection


def test_limit_data_counts_from_when_it_is_added(api, proxy_port):
    with connect(proxy_port) as connection:
        assert_echoes(connection)
        api.add_toxic("limit_data", bytes=10)
        connection.sendall(DATA)
        assert read_all(connection) == DATA[:10]


def test_a_timeout_passes_nothing_and_then_closes(api, proxy_port):
    api.add_toxic("timeout", timeout=200)
    began = time.monotonic()
    with connect(proxy_port) as connection:
        connection.sendall(DATA)
        assert read_all(connection) == b""
        assert time.monotonic() - began >= 0.2


def test_an_endless_timeout_keeps_no_connection_that_its_client_gave_up(api, proxy_port):
    api.add_toxic("timeout", timeout=200)
    api.patch(f"{TOXICS}/timeout_downstream", {"attributes": {"timeout": 0}})
    connect(proxy_port).close()
    eventually(lambda: api.stats()["connections"] == 1)
    eventually(lambda: api.stats()["streams_open"] == 0)


def test_an_endless_timeout_closes_only_when_it_is_removed(api, proxy_port):
    api.add_toxic("timeout", timeout=200)
    api.patch(f"{TOXICS}/timeout_downstream", {"attributes": {"timeout": 0}})
    with connect(proxy_port, timeout=0.5) as connection:
        connection.sendall(b"lost")
        with pytest.raises(TimeoutError):
            connection.recv(1)
        api.post("/reset")
        connection.settimeout(10)
        assert read_all(connection) == b""


def test_reset_peer_counts_from_the_first_data(api, proxy_port):
    api.add_toxic("reset_peer", stream="upstream", timeout=100)
    with connect(proxy_port) as connection:
        time.sleep(0.3)  # An idle connection outlasts the timeout.
        began = time.monotonic()
        connection.sendall(b"1")
        assert until_reset(connection) == b""
        assert time.monotonic() - began >= 0.1


# Toxics that take time. They depend on timers, which differ between the two event loops.


@pytest.fixture(scope="module", params=["asyncio", "uvloop"])
def server_on_either_loop(request):
    with long_lived_server(event_loop=request.param) as api:
        yield api


@pytest.fixture
def timed_api(server_on_either_loop):
    """The client of such a server. Afterwards no connection may be left open at `PROXY`."""
    api = server_on_either_loop
    yield api
    try:
        api.post("/reset", status=204)
        eventually(lambda: api.stats()["streams_open"] == 0)
    finally:
        api.delete(PROXY)


@pytest.mark.parametrize(
    ("kind", "attributes", "min_seconds"),
    [
        pytest.param("bandwidth", {"rate": 400}, 0.25, id="bandwidth"),
        pytest.param("shared_bandwidth", {"rate": 400}, 0.25, id="shared_bandwidth"),
        pytest.param("slow_close", {"delay": 200}, 0.2, id="slow_close"),
        pytest.param("slow_open", {"delay": 200}, 0.2, id="slow_open"),
    ],
)
def test_a_toxic_takes_the_time_that_it_is_set_to(
    timed_api, target_port, kind, attributes, min_seconds
):
    port = timed_api.add_proxy(target_port)
    timed_api.add_toxic(kind, **attributes)
    assert seconds_to_echo(port, DATA) >= min_seconds


def test_two_latencies_add_up(timed_api, target_port):
    port = timed_api.add_proxy(target_port)
    timed_api.add_toxic("latency", name="0", latency=150, jitter=50)
    timed_api.add_toxic("latency", name="1", latency=150, jitter=50)
    assert seconds_to_echo(port, DATA) >= 0.2


def test_a_slicer_makes_small_writes_with_pauses_between(timed_api, target_port):
    port = timed_api.add_proxy(target_port)
    timed_api.add_toxic("slicer", name="0", average_size=100, size_variation=50, delay=200)
    # There are about 1,000 slices, with 0.2 ms after each.
    assert seconds_to_echo(port, DATA) >= 0.19
    assert timed_api.stats()["writes"] > 900
