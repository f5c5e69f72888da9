"""toxiproxy's API, by plain HTTP and through its own Python client."""

import json
import socket
import time
from http.client import HTTPConnection
from pathlib import Path

import pytest
import toxiproxy
from toxiproxy.api import APIConsumer
from toxiproxy.exceptions import InvalidToxic, ProxyExists

from tests.service.traffic import flood, until_reset
from tests.support import (
    connect,
    eventually,
    exchange,
    free_port,
    noise_bytes,
    read_all,
    run,
    serving,
)

DATA = noise_bytes(100_000)


class Api:
    def __init__(self, processes, *flags):
        self.daemon = processes.start("noise", "serve", "--api", 0, *flags)

    def __call__(self, method, path, body=None, status=None, headers=None):
        connection = HTTPConnection("127.0.0.1", self.daemon.port, timeout=10)
        raw = body if body is None or isinstance(body, bytes) else json.dumps(body)
        connection.request(method, path, raw, headers or {})
        with connection.getresponse() as reply:
            text = reply.read()
        connection.close()
        assert reply.status == status if status else reply.status < 300, text
        return json.loads(text) if "json" in reply.headers.get("Content-Type", "") else text

    def proxy(self, target, name="p"):
        reply = self("POST", "/proxies", {"name": name, "upstream": f"127.0.0.1:{target}"}, 201)
        return port_of(reply)

    def toxic(self, kind, stream="downstream", name=None, toxicity=1, **attributes):
        toxic = {"type": kind, "stream": stream, "name": name, "toxicity": toxicity}
        return self("POST", "/proxies/p/toxics", toxic | {"attributes": attributes}, 200)


def port_of(proxy):
    return int(proxy["listen"].rpartition(":")[2])


@pytest.fixture
def api(processes):
    return Api(processes)


@pytest.fixture
def target():
    with serving() as port:
        yield port


def timed_exchange(port, data):
    began = time.monotonic()
    assert exchange(port, data) == data
    return time.monotonic() - began


def ping(connection):
    connection.sendall(b"1")
    assert connection.recv(1) == b"1"
    return connection


def test_toxiproxys_own_client(api, target, monkeypatch):
    monkeypatch.setattr(APIConsumer, "port", api.daemon.port)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    server = toxiproxy.Toxiproxy()
    assert json.loads(server.version())["version"].startswith("2.")
    [proxy] = server.populate([{"name": "echo", "upstream": f"localhost:{target}"}])
    port = int(proxy.listen.rpartition(":")[2])
    with pytest.raises(ProxyExists):
        server.create("localhost:9", "echo")
    with pytest.raises(InvalidToxic):
        proxy.add_toxic(type="latancy")
    proxy.add_toxic(type="latency", attributes={"latency": 200})
    assert proxy.get_toxic("latency_downstream").attributes == {"latency": 200, "jitter": 0}
    assert timed_exchange(port, DATA) >= 0.2
    assert proxy.destroy_toxic("latency_downstream")
    proxy.add_toxic(type="corrupt", stream="upstream", attributes={"ber": 1})
    assert exchange(port, b"\x0f") == b"\xf0"
    with proxy.down(), pytest.raises(ConnectionRefusedError):
        connect(port)
    assert server.reset()
    assert exchange(port, DATA) == DATA
    server.destroy_all()
    assert server.proxies() == {}


def test_proxies(api, target):
    upstream = f"localhost:{target}"
    made = api(
        "POST",
        "/proxies",
        {"Name": "a b/{c}", "listen": "localhost:0", "upstream": upstream, "x": 1},
        201,
    )
    path, port = "/proxies/a%20b%2F%7Bc%7D", port_of(made)
    assert made == {
        "name": "a b/{c}",
        "listen": f"127.0.0.1:{port}",
        "upstream": upstream,
        "enabled": True,
        "toxics": [],
    }
    assert api("GET", "/proxies") == {"a b/{c}": api("GET", path)} == {"a b/{c}": made}
    with connect(port) as connection:
        assert api("POST", path, made, 200) == made
        api("PATCH", path, {"listen": f"127.0.0.1:{target}"}, 500)
        assert api("GET", path) == made
        ping(connection)
        moved = port_of(api("PATCH", path, {"listen": f"127.0.0.1:{free_port()}"}))
        assert read_all(connection) == b""
    assert exchange(moved, b"hi") == b"hi"
    api("POST", "/proxies", {"name": "a b/{c}", "upstream": upstream}, 409)
    api("POST", "/proxies", {"name": "b", "upstream": upstream, "listen": f":{moved}"}, 500)
    api("DELETE", path, status=204)
    assert api("GET", path, status=404) == {"error": "proxy not found", "status": 404}
    for gone in (port, moved):
        with pytest.raises(ConnectionRefusedError):
            connect(gone)


def test_populate_leaves_alone_what_is_unchanged(api, target):
    wanted = [
        {"name": "p", "listen": f"localhost:{free_port()}", "upstream": f"localhost:{target}"}
    ]
    [proxy] = api("POST", "/populate", wanted, 201)["proxies"]
    api.toxic("latency")
    with connect(port_of(proxy)) as connection:
        ping(connection)
        assert api("POST", "/populate", wanted, 201)["proxies"][0]["toxics"]
        ping(connection)
        wanted[0]["upstream"] = "localhost:9"
        assert api("POST", "/populate", wanted, 201)["proxies"][0]["toxics"] == []
        assert read_all(connection) == b""


def test_toxics_are_merged_and_whole_numbers_stay_whole(api, target):
    api.proxy(target)
    api.toxic("latency", "UpStream", latency=100.0, unknown=1)
    path = "/proxies/p/toxics/latency_upstream"
    changed = api("PATCH", path, {"attributes": {"jitter": 5}, "toxicity": 0.5}, 200)
    assert json.dumps(changed["attributes"]) == '{"latency": 100, "jitter": 5}'
    assert [changed] == [api("GET", path)] == api("GET", "/proxies/p/toxics")
    api("POST", "/proxies/p/toxics", {"type": "latency", "stream": "upstream"}, 409)
    api("DELETE", path, status=204)
    api("DELETE", path, status=404)


def test_bad_input_names_its_field_and_changes_nothing(api, target):
    api.proxy(target)
    api.toxic("slip", name="t")
    before, toxics, good = (
        api("GET", "/proxies"),
        "/proxies/p/toxics",
        {"name": "q", "upstream": "a:1"},
    )
    for path, body, says in [
        ("/proxies", b"{", "JSON"),
        ("/proxies", b"\xff" * 9, "JSON"),
        ("/proxies", b"[" * 100_000, "JSON"),
        ("/proxies", b" " * 2_000_000, "limit"),
        ("/proxies", [], "object"),
        ("/proxies", {"upstream": "a:1"}, "name"),
        ("/proxies", {"name": "q"}, "upstream"),
        ("/proxies", good | {"name": "\ud800\n"}, "name"),
        ("/proxies", good | {"upstream": "unix:/x"}, "upstream"),
        ("/proxies", good | {"listen": "a:99999"}, "listen"),
        ("/proxies", good | {"listen": ":1", "upstream": "127.0.0.1:1"}, "loop"),
        ("/proxies/p", {"enabled": "no"}, "enabled"),
        ("/populate", good, "array"),
        ("/populate", [good, {"name": "r"}], "proxy 2"),
        ("/populate", [good, good], "twice"),
        ("/populate", [good] * 2000, "at most"),
        (toxics, {}, "type"),
        (toxics, {"type": "latancy"}, "did you mean 'latency'"),
        (toxics, {"type": "latency", "stream": "both"}, "stream"),
        (toxics, {"type": "latency", "toxicity": 2}, "toxicity"),
        (toxics, {"type": "latency", "attributes": 5}, "attributes"),
        *(
            (toxics, {"type": "slicer", "attributes": {"delay": bad}}, "delay")
            for bad in (-1, 0.5, "1", True, 1e400)
        ),
        (toxics, {"type": "corrupt", "attributes": {"ber": float("nan")}}, "ber"),
        (toxics + "/t", {"attributes": {"lose": 0.1, "run": 0}}, "run"),
    ]:
        assert says in api("POST", path, body, 400)["error"]
    assert api("GET", "/proxies") == before
    for number in range(31):
        api.toxic("latency", name=str(number))
    assert "32" in api("POST", toxics, {"type": "stall"}, 400)["error"]
    assert api("GET", "/nowhere", status=404)["status"] == 404
    with connect(api.daemon.port) as connection:
        connection.sendall(b"\x16\x03\x01 not http\r\n\r\n")
        assert b" 400 " in read_all(connection)


@pytest.mark.parametrize("header", [{"User-Agent": "Mozilla/5.0"}, {"Origin": "null"}])
def test_web_pages_are_refused(api, header):
    api("POST", "/proxies", {"name": "p", "upstream": "a:1"}, 403, header)
    assert api("GET", "/proxies") == {}


def test_toxics_that_take_time(processes, target, either_loop):
    api = Api(processes)
    port = api.proxy(target)
    for toxics, least in [
        ([("latency", {"latency": 150, "jitter": 50})] * 2, 0.2),
        ([("bandwidth", {"rate": 400})], 0.25),
        ([("shared_bandwidth", {"rate": 400})], 0.25),
        ([("slow_close", {"delay": 200})], 0.2),
        ([("slow_open", {"delay": 200})], 0.2),
        ([("slicer", {"average_size": 100, "size_variation": 50, "delay": 200})], 0.19),
    ]:
        for number, (kind, attributes) in enumerate(toxics):
            api.toxic(kind, name=str(number), **attributes)
        assert timed_exchange(port, DATA) >= least, toxics
        api("POST", "/reset", status=204)
    assert api("GET", "/proxies/p/stats")["writes"] > 900
    eventually(lambda: not api("GET", "/proxies/p/stats")["streams_open"])


def test_toxics_that_end_connections(api, target):
    port = api.proxy(target)
    with connect(port) as connection:
        ping(connection)
        api.toxic("limit_data", bytes=10)
        connection.sendall(DATA)
        assert read_all(connection) == DATA[:10]
    api("POST", "/reset")
    api.toxic("timeout", timeout=200)
    began = time.monotonic()
    with connect(port) as connection:
        connection.sendall(DATA)
        assert read_all(connection) == b""
        assert time.monotonic() - began >= 0.2
    api("PATCH", "/proxies/p/toxics/timeout_downstream", {"attributes": {"timeout": 0}})
    connect(port).close()
    eventually(lambda: not api("GET", "/proxies/p/stats")["streams_open"])
    with connect(port, 0.5) as connection:
        connection.sendall(b"lost")
        with pytest.raises(TimeoutError):
            connection.recv(1)
        api("POST", "/reset")
        connection.settimeout(10)
        assert read_all(connection) == b""
    api.toxic("reset_peer", "upstream", timeout=100)
    with connect(port) as connection:
        time.sleep(0.3)
        began = time.monotonic()
        connection.sendall(b"1")
        assert until_reset(connection) == b""
        assert time.monotonic() - began >= 0.1


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [("stall", {}), ("bandwidth", {"rate": 0}), ("slicer", {"average_size": 1, "delay": 10**9})],
)
def test_what_is_stuck_holds_up_no_call_and_is_not_lost(api, target, kind, attributes):
    port = api.proxy(target)
    api.toxic("latency", "upstream", latency=1)
    api.toxic(kind, "upstream", **attributes)
    with connect(port) as connection:
        sent = flood(connection)
        api("DELETE", "/proxies/p/toxics/latency_upstream")
        api("DELETE", f"/proxies/p/toxics/{kind}_upstream")
        connection.shutdown(socket.SHUT_WR)
        connection.settimeout(20)
        assert len(read_all(connection)) == sent


def test_order_is_kept_while_toxics_come_and_go(api, target):
    with connect(api.proxy(target)) as connection, connection.makefile("rb") as replies:
        for number in range(6):
            api.toxic("latency", name=str(number), latency=40 * (number % 3), jitter=20)
            connection.sendall(DATA[number * 1000 :][:1000])
            if number % 2:
                api("DELETE", f"/proxies/p/toxics/{number - 1 + number // 3}")
        assert replies.read(6000) == DATA[:6000]


def test_a_seed_gives_the_same_connections_the_same_damage(processes, target):
    def fates(seed):
        api = Api(processes, "--seed", seed)
        port = api.proxy(target)
        api.toxic("corrupt", toxicity=0.5, ber=0.01, burst_rate=1e-3)
        api.toxic("slip", toxicity=0.25, lose=0.05, insert=0.05, repeat=0.05, run=3)
        return [exchange(port, DATA[:300]) for _ in range(80)]

    first = fates(1)
    assert first == fates(1) != fates(2)
    assert 18 <= first.count(DATA[:300]) <= 42  # 30 are expected


def test_a_configuration_file_and_the_counters(processes, here, target):
    proxy = {"name": 'a"b', "listen": "127.0.0.1:0", "upstream": f"127.0.0.1:{target}"}
    Path("p.json").write_text(json.dumps([proxy]), encoding="utf-16")
    api = Api(processes, "-config=p.json", "-host=127.0.0.1")
    assert exchange(port_of(api("GET", "/proxies")['a"b']), b"hello") == b"hello"
    assert b'hamstream_proxy_up_bytes_total{proxy="a\\"b",role="serve"} 5.0' in api(
        "GET", "/metrics"
    )
    api("DELETE", "/proxies/a%22b")
    assert api.daemon.stats()["bytes_down"] == 5
    for text, code, says in [
        ("[{}]", 2, "p.json: proxy 1: missing required field: name"),
        ("[1,]", 2, "line 1"),
        (json.dumps([proxy | {"listen": f":{api.daemon.port}"}]), 4, "in use"),
    ]:
        Path("p.json").write_text(text)
        assert says in run("noise", "serve", "--api", 0, "--config", "p.json", code=code).said
