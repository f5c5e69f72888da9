"""The flags of `hamstream noise` and `hamstream noise serve`."""

import json
from pathlib import Path

import pytest

from tests.service.noise.helpers import LOOPBACK, ApiClient, port_of
from tests.support import exchange, noise_bytes, run


@pytest.mark.parametrize("command", ["noise --listen 0 --target {port}", "admin stats"])
def test_a_port_is_refused_as_an_admin_socket(here, sockets, target_port, command):
    words = command.format(port=target_port).split()
    result = run(*words, "--admin", f"{LOOPBACK}:{target_port}", code=2)
    assert "noise serve" in result.said
    assert not list(here.iterdir())


def test_a_seed_gives_the_same_connections_the_same_damage(processes, api, target_port):
    data = noise_bytes(300)

    def echoes_through(server):
        port = server.add_proxy(target_port)
        server.add_toxic("corrupt", toxicity=0.5, ber=0.01, burst_rate=1e-3)
        server.add_toxic("slip", toxicity=0.25, lose=0.05, insert=0.05, repeat=0.05, run=3)
        return [exchange(port, data) for _ in range(80)]

    echoes = echoes_through(ApiClient(processes, "--seed", 1))
    assert echoes == echoes_through(ApiClient(processes, "--seed", 1))
    assert echoes != echoes_through(api)  # This server has the default seed.
    # Of 80 connections, 80 * 0.5 * 0.75 = 30 are expected to get neither toxic.
    assert 18 <= echoes.count(data) <= 42


def test_a_configured_proxy_is_served_and_its_counts_outlast_it(processes, here, target_port):
    proxy = {"name": 'a"b', "listen": f"{LOOPBACK}:0", "upstream": f"{LOOPBACK}:{target_port}"}
    Path("p.json").write_text(json.dumps([proxy]), encoding="utf-16")
    api = ApiClient(processes, "-config=p.json", f"-host={LOOPBACK}")

    port = port_of(api.get("/proxies")['a"b'])
    assert exchange(port, b"hello") == b"hello"
    assert b'hamstream_proxy_up_bytes_total{proxy="a\\"b",role="serve"} 5.0' in api.get("/metrics")
    api.delete("/proxies/a%22b")
    assert api.daemon.stats()["bytes_down"] == 5


def error_for_configuration(text, *, code):
    Path("p.json").write_text(text)
    return run("noise", "serve", "--api", 0, "--config", "p.json", code=code).said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        pytest.param("[{}]", "p.json: proxy 1: missing required field: name", id="no name"),
        pytest.param("[1,]", "line 1", id="not JSON"),
    ],
)
def test_a_bad_configuration_says_where_it_is_wrong(here, sockets, text, message):
    assert message in error_for_configuration(text, code=2)


def test_a_configured_port_that_is_taken_stops_the_server(here, sockets, api, target_port):
    proxy = {"name": "p", "listen": f":{api.daemon.port}", "upstream": f"{LOOPBACK}:{target_port}"}
    assert "in use" in error_for_configuration(json.dumps([proxy]), code=4)
