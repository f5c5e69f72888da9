"""The relay, through the fixtures that users get."""

import asyncio
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from hamstream import UsageError
from hamstream_service.noise import delivery
from hamstream_service.noise.conditions import PROFILES
from hamstream_service.noisy_link import NoisyLink
from tests.service.traffic import flood, until_reset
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
    serving,
)

DATA = noise_bytes(200_000)


@pytest.fixture
def target():
    with serving() as port:
        yield "127.0.0.1", port


def test_rates_of_zero_and_one(noisy_link, target):
    link = noisy_link(*target, ber=0)
    assert exchange(link.port, DATA) == DATA
    link.set(ber=1, direction="down")
    assert exchange(link.port, DATA) == bytes(byte ^ 255 for byte in DATA)
    assert link.stats()["flipped_bits"] == 8 * len(DATA)
    link.reset()
    link.set(profile="clean", lose="up:100%")
    assert exchange(link.port, DATA) == b""
    assert (link.stats()["flipped_bits"], link.stats()["lost_bytes"]) == (0, len(DATA))


def test_one_seed_one_damage_however_it_is_read(noisy_link, target):
    faults = {
        "ber": 1e-4,
        "burst_rate": 1e-5,
        "flips": 2,
        "lose": 1e-4,
        "insert": 1e-4,
        "repeat": 1e-4,
        "run": 20,
    }
    whole, other = (noisy_link(*target, seed=seed, **faults) for seed in (1, 2))
    sliced = noisy_link(*noisy_link(*target, seed=1, **faults).address, slice=777)
    damaged = exchange(whole.port, DATA)
    assert damaged == exchange(sliced.port, DATA) != exchange(other.port, DATA)
    stats = whole.stats()
    assert (
        len(damaged)
        == len(DATA) - stats["lost_bytes"] + stats["inserted_bytes"] + stats["repeated_bytes"]
    )
    assert sliced.stats()["writes"] >= 2 * len(DATA) // 777 - 5


@pytest.mark.parametrize(
    ("faults", "least"),
    [({"latency": "150ms", "jitter": "50ms"}, 0.2), ({"rate": "up:400kB/s"}, 0.5)],
)
def test_delays(noisy_link, target, faults, least):
    link, began = noisy_link(*target, **faults), time.monotonic()
    assert exchange(link.port, DATA) == DATA
    assert time.monotonic() - began >= least
    assert link.stats()["delayed_writes"] > 0


@pytest.mark.parametrize(("fault", "on"), [("stall", True), ("latency", "1h"), ("rate", 8)])
def test_a_change_frees_what_is_stuck(noisy_link, target, fault, on):
    link = noisy_link(*target, **{fault: on})
    with connect(link.port) as connection:
        sent = flood(connection)
        assert sent < (50 if fault == "latency" else 20) * MIB
        link.set(**{fault: "off"})
        connection.shutdown(socket.SHUT_WR)
        connection.settimeout(20)
        assert len(read_all(connection)) == sent


def test_reset_and_cut_after_exactly_so_much(noisy_link, target):
    link = noisy_link(*target, cut_after="down:1000")
    assert exchange(link.port, DATA) == DATA[:1000]
    link.set(cut_after="off", reset_after="down:1000")
    with connect(link.port) as connection:
        connection.sendall(DATA[:5000])
        assert connection.recv(5000) == DATA[:1000]
        with pytest.raises(ConnectionResetError):
            connection.recv(1)
    assert (link.stats()["cuts"], link.stats()["resets"]) == (1, 1)


def test_a_reset_is_passed_on(noisy_link):
    with serving(abort) as port, pytest.raises(ConnectionResetError):
        exchange(noisy_link("127.0.0.1", port).port, b"")


def test_a_reply_before_a_reset_is_delivered_however_late(noisy_link):
    def reply(connection):
        connection.recv(1)
        connection.sendall(b"sorry")
        time.sleep(0.05)
        abort(connection)

    with (
        serving(reply) as port,
        connect(noisy_link("127.0.0.1", port, latency="down:300ms").port) as client,
    ):
        client.sendall(b"?")
        assert until_reset(client) == b"sorry"


def test_latency_does_not_limit_throughput(noisy_link):
    """By the bytes that it takes in before the first is due, since a timed test would be flaky."""
    sent = []
    with serving(lambda far: sent.append(far.sendall(noise_bytes(24 * MIB)))) as port:
        link = noisy_link("127.0.0.1", port, latency="down:1h")
        with connect(link.port) as client:
            eventually(lambda: sent)
            link.set(latency="off")
            assert (read_all(client) == noise_bytes(24 * MIB)) is True


def test_a_limit_counts_from_when_it_is_set(noisy_link, target):
    link = noisy_link(*target)
    with connect(link.port) as connection, connection.makefile("rb") as replies:
        connection.sendall(DATA[:1000])
        assert replies.read(1000) == DATA[:1000]
        link.set(cut_after="down:10")
        link.set(latency="1ms")
        connection.sendall(DATA[:1000])
        assert replies.read() == DATA[:10]


def test_a_slow_reader_gets_all_that_comes_before_a_reset(noisy_link, monkeypatch, caplog):
    with serving(lambda far: far.sendall(noise_bytes(8 * MIB))) as port:
        link = noisy_link("127.0.0.1", port, reset_after="down:2M")
        with connect(link.port) as client:
            time.sleep(0.5)
            assert until_reset(client, 0.01) == noise_bytes(8 * MIB)[: 2 * MIB]
        monkeypatch.setattr(delivery, "READER_TIMEOUT", 0.3)
        with connect(link.port):
            eventually(lambda: "its reader took nothing" in caplog.text)


def test_a_shared_rate_and_a_delay_before_dialling(noisy_link, target):
    link, began = noisy_link(*target, shared_rate="up:1MB/s"), time.monotonic()
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(exchange, [link.port] * 4, [DATA] * 4)) == [DATA] * 4
    assert time.monotonic() - began >= 0.8
    dialled = []
    with serving(dialled.append) as port:
        link = noisy_link("127.0.0.1", port, connect_delay="1h")
        with connect(link.port):
            time.sleep(0.3)
            assert not dialled
            link.set(connect_delay="100ms")
            eventually(lambda: dialled)


@pytest.mark.parametrize("protected", [False, True])
def test_a_link_of_ones_own_on_a_chosen_port_that_goes_down(target, protected):
    port = free_port()
    with NoisyLink(*target, listen=port, protected=protected) as link, connect(port) as before:
        before.sendall(b"1")
        assert before.recv(1) == b"1"
        with link.down(), link.down():
            if protected:
                before.sendall(b"2")
                eventually(lambda: not link.stats()["links_up"])
            else:
                assert until_reset(before) == b""
                with pytest.raises(ConnectionRefusedError):
                    connect(port)
        assert not protected or before.recv(1) == b"2"
        assert exchange(port, b"3") == b"3"
    with pytest.raises(ConnectionRefusedError):
        connect(port)


def test_doubtful_values_get_a_warning(noisy_link, target, processes):
    with pytest.warns(UserWarning, match="write 100ms"):
        noisy_link(*target, latency=100)
    assert "for 115,200 write 115200" in processes.noise(9, "--rate", "115.200").log()
    assert "write 20ms" in run("admin", "set", "jitter=down:20").said
    assert "warning" not in run("admin", "set", "latency=0.5", "rate=9.6k").said


@pytest.mark.parametrize("command", ["noise --listen 0 --target 9", "admin stats"])
def test_an_admin_socket_is_not_a_port(here, sockets, command):
    assert "noise serve" in run(*command.split(), "--admin", "127.0.0.1:9000", code=2).said
    assert not list(here.iterdir())


@pytest.mark.parametrize("profile", sorted(PROFILES.keys() - {"lossy-wifi"}))
def test_a_protected_link_gets_through_each_profile(protected_link, target, profile):
    assert exchange(protected_link(*target, profile=profile).port, DATA[:3000]) == DATA[:3000]


async def test_in_an_async_test(protected_link, target):
    link = protected_link(*target, r=5)
    reader, writer = await asyncio.open_connection(*link.address)
    for faults in ({}, {"ber": 1e-3}):
        link.set(**faults)
        writer.write(DATA)
        assert await reader.readexactly(len(DATA)) == DATA
        assert bool(link.stats()["corrected_bits"]) == bool(faults)
    writer.close()
    eventually(lambda: link.stats("server")["bytes_sent"] == 2 * len(DATA))


@pytest.mark.parametrize(
    ("faults", "says"),
    [
        ({"bre": 1}, "did you mean 'ber'"),
        ({"ber": 2}, "between 0 and 1"),
        ({"drop": 0.1}, "--udp"),
        ({"profile": "x"}, "noisy-uart"),
        ({"ber": "left:0"}, "direction"),
        ({"flips": 9, "window": 1}, "do not fit"),
        ({"insert": 1, "run": 999}, "16 bytes"),
    ],
)
def test_bad_faults(noisy_link, target, faults, says):
    with pytest.raises(UsageError, match=says):
        noisy_link(*target, **faults)


def test_the_plugin_is_found_and_costs_nothing(tmp_path):
    (tmp_path / "test_theirs.py").write_text(
        "import sys\n"
        "def test_nothing_is_loaded():\n"
        "    assert not {'hamstream', 'bitarray', 'typer'} & sys.modules.keys()\n"
        "def test_the_fixture_is_there(noisy_link):\n"
        "    assert noisy_link('127.0.0.1', 9).port\n"
    )
    assert "2 passed" in subprocess.check_output(
        [sys.executable, "-m", "pytest"], cwd=tmp_path, text=True
    )
