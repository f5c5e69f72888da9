"""Real processes and sockets, on both event loops."""

import asyncio
import os
import re
import resource
import socket
import threading
import time
import urllib.request
from contextlib import suppress

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.service.traffic import flood
from tests.support import (
    MIB,
    abort,
    connect,
    eventually,
    exchange,
    free_port,
    noise_bytes,
    read_all,
    run,
    run_json,
    serving,
)

DATA = noise_bytes(MIB)


@pytest.fixture
def both_loops(either_loop, processes):
    return processes


def test_noise_never_reaches_the_application(both_loops):
    with serving() as port:
        client, noise, server = both_loops.chain(
            port, "--ber", "3e-4", "--lose", "2e-5", "--insert", "2e-5", "--run", "252"
        )
        assert exchange(client.port, DATA) == DATA
    stats = client.stats()
    assert (
        min(
            stats[key]
            for key in (
                "corrected_bits",
                "double_errors",
                "uncorrectable_frames",
                "retransmits",
                "resyncs",
            )
        )
        > 0
    )
    assert (stats["bytes_sent"], stats["bytes_received"]) == (MIB, MIB)
    assert 1e-4 < stats["estimated_ber"] < 2e-3
    assert noise.stats()["flipped_bits"] > stats["corrected_bits"]
    eventually(lambda: client.stats()["streams_open"] == server.stats()["streams_open"] == 0)
    assert len(client.log().splitlines()) < 6


def test_greeting_first_and_reply_after_half_close(both_loops):
    def handler(connection):
        connection.sendall(b"hello")
        connection.sendall(read_all(connection)[::-1] * 8)

    with (
        serving(handler) as port,
        connect(both_loops.client(both_loops.server(port).port).port) as connection,
    ):
        assert connection.recv(5) == b"hello"
        connection.sendall(DATA)
        connection.shutdown(socket.SHUT_WR)
        time.sleep(0.5)
        assert read_all(connection) == DATA[::-1] * 8


def test_a_target_that_is_down_or_resets_is_a_reset(both_loops):
    def handler(connection):
        connection.sendall(b"partial")
        abort(connection)

    port = free_port()
    server = both_loops.server(port)
    client = both_loops.client(server.port)
    with pytest.raises(ConnectionResetError):
        exchange(client.port, b"")
    assert "Connection refused" in server.log()
    with serving(handler, port=port), pytest.raises(ConnectionResetError):
        exchange(client.port, b"")


def test_a_killed_proxy_is_a_reset(processes):
    with serving() as port:
        server = processes.server(port)
        client = processes.client(server.port)
        for victim in (server, client):
            with connect(client.port) as connection:
                connection.sendall(b"x")
                assert connection.recv(1) == b"x"
                victim.kill()
                if victim is server:
                    processes.server(port, link=server.port)
                with pytest.raises(ConnectionResetError):
                    connection.recv(1)


def test_a_stalled_reader_costs_little_and_stops_nobody(both_loops):
    with serving() as port:
        server = both_loops.server(port)
        client = both_loops.client(server.port)
        with connect(client.port) as stalled:
            assert flood(stalled) < 80 * MIB
            assert exchange(client.port, DATA) == DATA
            assert max(client.memory(), server.memory()) < 120 * MIB


def test_an_aborted_upload_is_dropped(both_loops):
    outcome = []

    def handler(connection):
        try:
            read_all(connection)
        except ConnectionResetError:
            outcome.append("reset")

    with serving(handler) as port:
        client, noise, _ = both_loops.chain(port, "--rate", "57600")
        connection = connect(client.port)
        flood(connection)
        abort(connection)
        eventually(lambda: outcome, 5)
    assert noise.stats()["bytes_up"] < 60_000


def test_streams_survive_a_restarted_relay(both_loops):
    with serving() as port:
        client, noise, server = both_loops.chain(port, "--rate", "8Mbit")

        def restart():
            eventually(lambda: noise.stats()["bytes_down"] > 100_000)
            noise.kill()
            both_loops.noise(server.port, listen=noise.port)

        threading.Thread(target=restart).start()
        assert exchange(client.port, DATA * 3) == DATA * 3
    assert client.stats()["resumes"] == 1
    assert re.search(r"down: .*resumed", client.log(), re.DOTALL)


async def test_a_thousand_streams(processes):
    async def echo(reader, writer):
        writer.write(await reader.read())
        writer.close()

    async def talk(number):
        reader, writer = await asyncio.open_connection("127.0.0.1", client.port)
        writer.write(b"%d," % number * 1000)
        await everyone.wait()
        writer.write_eof()
        assert await reader.read() == b"%d," % number * 1000
        writer.close()

    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    everyone = asyncio.Barrier(1000)
    async with await asyncio.start_server(echo, "127.0.0.1", 0, backlog=2048) as target:
        client, _, _ = processes.chain(target.sockets[0].getsockname()[1], "--ber", "1e-5")
        await asyncio.gather(*map(talk, range(1000)))
    assert client.stats()["streams_opened"] == 1000


@pytest.mark.parametrize("link", ["[::1]:0", "localhost:{port}", "unix:{folder}/link"])
def test_carriers(processes, sockets, link):
    if "::1" in link:
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("this machine has no IPv6 loopback")
    with serving() as port:
        server = processes.server(
            f"localhost:{port}", link=link.format(port=free_port(), folder=sockets)
        )
        assert exchange(processes.client(server.address).port, DATA) == DATA


def test_strangers_get_one_line_each_and_cannot_flood_the_log(processes):
    with serving() as port:
        server = processes.server(port)
        client = processes.client(server.port)
        for count, words in enumerate(
            [b"GET / HTTP/1.1\r\n\r\n", noise_bytes(99), DATA, *[b"SSH-2.0"] * 200], 1
        ):
            with suppress(ConnectionError):
                assert exchange(server.port, words) == b""
            if count <= 3:
                eventually(lambda: server.log().count("not hamstream") == count)  # noqa: B023
        assert exchange(client.port, DATA) == DATA
    assert len(server.log().splitlines()) < 30


def test_keys(processes, here):
    for name in ("a.pem", "b.pem"):
        run("keygen", "-o", name)
    assert os.stat("a.pem").st_mode & 0o777 == 0o600
    run("keygen", "-o", "a.pem", code=4)
    reached = []
    with serving(lambda connection: (reached.append(1), connection.sendall(DATA))) as port:
        server = processes.server(port, "--key-file", "a.pem")
        for flags, says in (
            (["--key-file", "b.pem"], "do not hold the same"),
            ([], "client has none"),
        ):
            client = processes.client(server.port, *flags)
            with pytest.raises(ConnectionResetError):
                exchange(client.port, b"hello")
            eventually(lambda: says in client.log() and says in server.log())  # noqa: B023
        assert not reached
        assert exchange(processes.client(server.port, "--key-file", "a.pem").port, b"") == DATA


def test_allow(processes):
    with serving() as port:
        closed = processes.server(port, "--allow", "192.0.2.0/24")
        processes.client(closed.port)
        eventually(lambda: "not allowed" in closed.log())
        server = processes.server(port, "--allow", "192.0.2.0/24", "--allow", "127.0.0.1")
        assert server.address.startswith("127.0.0.1:")
        assert exchange(processes.client(server.port).port, b"x") == b"x"
        with pytest.raises(ConnectionResetError):
            exchange(processes.client(server.port, "--allow", "192.0.2.1").port, b"x")


@pytest.mark.parametrize("who", [0, 1], ids=["client", "server"])
def test_sigterm_drains(both_loops, who):
    with serving() as port:
        server = both_loops.server(port)
        client = both_loops.client(server.port)
        leaving = (client, server)[who]
        with connect(client.port) as connection:
            connection.sendall(b"x")
            assert connection.recv(1) == b"x"
            leaving.process.terminate()
            eventually(lambda: "stopping" in leaving.log())
            connection.sendall(b"still here")
            connection.shutdown(socket.SHUT_WR)
            assert read_all(connection) == b"still here"
        assert leaving.process.wait(5) == 0
        assert not os.path.exists(leaving.admin)


def test_admin(processes):
    assert "no proxy or relay" in run("admin", "stats", code=4).said
    with serving() as port:
        client, noise, server = processes.chain(port, "--ber", "1e-4")
        exchange(client.port, DATA)
        assert os.stat(client.admin).st_mode & 0o777 == 0o600
        assert [each["role"] for each in run_json("admin", "stats")] == [
            "client",
            "noise",
            "server",
        ]
        assert re.search(r"bytes_sent +1,048,576 +1,048,576", run("admin", "stats").stdout.decode())
        assert (
            "a second"
            in run("admin", "watch", "--count", "2", "--interval", "50ms").stdout.decode()
        )
        assert "which instance" in run("admin", "set", "r=4", code=2).said
        assert "did you mean 'latency'" in run("admin", "set", "latncy=1", code=2).said
        assert "not 40" in run("admin", "set", "r=40", "--admin", client.admin, code=2).said
        run("admin", "set", "-r", "4", "--admin", client.admin)
        run("admin", "set", "ber=0")
        run("admin", "reset")
        exchange(client.port, DATA)
        assert run_json("admin", "links", "--admin", client.admin)[0]["r"] == 4
        assert client.stats()["wire_bytes_sent"] / MIB > 16 / 11
        assert (noise.stats()["flipped_bits"], server.stats()["bytes_sent"]) == (0, MIB)
        noise.kill()
        assert len(run_json("admin", "stats")) == 2
        assert (
            "already in use"
            in run("noise", "--listen", "0", "--target", port, "--admin", client.admin, code=4).said
        )
        assert (
            "already in use" in run("noise", "--listen", client.port, "--target", port, code=4).said
        )


@pytest.mark.parametrize(
    "request_",
    [
        b"\xff\n",
        b"[]\n",
        b"[" * 9000 + b"\n",
        b"x" * 20_000,
        b'{"command": "set", "settings": {"ber": [1]}}\n',
    ],
    ids=range(5),
)
def test_bad_admin_requests(processes, request_):
    noise = processes.noise(9)
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(noise.admin)
        connection.sendall(request_)
        assert connection.recv(9) == b'{"error":'
    assert noise.stats()["flipped_bits"] == 0


def test_metrics(processes):
    metrics = free_port()
    with serving() as port:
        exchange(processes.client(processes.server(port).port, "--metrics", metrics).port, DATA)
    run("admin", "reset")
    text = urllib.request.urlopen(f"http://127.0.0.1:{metrics}/metrics").read().decode()
    samples = {
        s.name: s.value for family in text_string_to_metric_families(text) for s in family.samples
    }
    assert (samples["hamstream_sent_bytes_total"], samples["hamstream_links_up"]) == (MIB, 1)
