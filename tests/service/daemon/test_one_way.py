"""The proxy pair with `--one-way`, as real processes."""

import os
import socket
import subprocess
import urllib.request
from queue import SimpleQueue

import pytest

from tests.link.lines import model
from tests.link.ptys import PtyLine
from tests.support import (
    HAMSTREAM,
    connect,
    eventually,
    exchange,
    free_port,
    is_listening,
    noise_bytes,
    read_all,
    run,
    serving,
)

ONE_WAY = "--one-way"


@pytest.fixture
def to_a_file(sockets, tmp_path):
    """Starts a listener whose standard output is the file `out`. Gives it, and its link."""
    started = []

    def start(flag):
        port = free_port()
        command = [HAMSTREAM, "proxy", "server", ONE_WAY, "--link", str(port), flag, "stdio"]
        with (tmp_path / "out").open("wb") as out:
            pipe = subprocess.PIPE
            started.append(subprocess.Popen(command, stdin=pipe, stdout=out, stderr=pipe))
        eventually(lambda: is_listening(port))
        return started[0], port

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.mark.parametrize("size", [0, 4, 300_000])
def test_a_file_goes_from_stdio_to_stdio_and_both_exit_0(to_a_file, tmp_path, size):
    listener, port = to_a_file("--target")
    run("proxy", "client", ONE_WAY, "--link", port, "--listen", "stdio", stdin=noise_bytes(size))
    assert listener.wait(timeout=20) == 0
    assert (tmp_path / "out").read_bytes() == noise_bytes(size)


def test_stdio_exits_4_when_its_sender_dies(to_a_file, processes, tmp_path):
    listener, port = to_a_file("--listen")
    client = processes.client(port, ONE_WAY)
    with connect(client.port) as connection:
        connection.sendall(b"begun")
        eventually((tmp_path / "out").read_bytes)
        client.kill()
    assert listener.wait(timeout=20) == 4
    assert b"not everything was delivered" in listener.stderr.read()


def test_a_stream_crosses_a_noisy_link_on_which_nothing_goes_back(processes, either_loop):
    received = SimpleQueue()
    with serving(lambda far: (far.sendall(b"a banner"), received.put(read_all(far)))) as port:
        faults = ["--ber", "1e-3", "--lose", "8e-5", "--run", "252", "--seed", "1"]
        client, noise, server = processes.chain(port, *faults, both=[ONE_WAY, "--redundancy=30%"])
        assert exchange(client.port, noise_bytes(100_000)) == b""
        assert received.get(timeout=20) == noise_bytes(100_000)
    assert noise.stats()["bytes_down"] == 0
    assert server.stats()["rebuilt_frames"] > 0


@pytest.mark.parametrize("setting", ["", "?max-age=5s"])
def test_a_sensor_reaches_the_pty_of_a_listener_that_starts_late(setting, processes, tmp_path):
    with PtyLine(model("uart", back=0, ber=1e-3)) as line:
        near, far = line.addresses
        client = processes.client(near, ONE_WAY, listen=f"pty:{tmp_path}/sensor{setting}")
        with (tmp_path / "sensor").open("wb", buffering=0) as sensor:
            eventually(lambda: sensor.write(b".") and client.stats()["bytes_sent"])
            processes.server(f"pty:{tmp_path}/copy{setting}", ONE_WAY, link=far)
            copy = os.open(tmp_path / "copy", os.O_RDONLY | os.O_NOCTTY)
            sensor.write(b"!")
            eventually(lambda: b"!" in os.read(copy, 100))
            os.close(copy)


@pytest.fixture
def datagram_pair(processes):
    """A client and a server between which one datagram has passed."""
    with socket.socket(type=socket.SOCK_DGRAM) as target:
        target.bind(("127.0.0.1", 0))
        target.settimeout(20)
        metrics = free_port()
        server = processes.server(f"udp:{target.getsockname()[1]}", ONE_WAY, "--metrics", metrics)
        server.metrics = f"http://127.0.0.1:{metrics}/metrics"
        client = processes.client(server.port, ONE_WAY, listen="udp:0")
        target.sendto(b"news", ("127.0.0.1", client.port))
        assert target.recv(100) == b"news"
        yield client, server


def test_both_ends_show_the_same_sender_in_admin_links(datagram_pair):
    [sending], [heard] = (each.links() for each in datagram_pair)
    assert (heard["state"], heard["sender"]) == ("up", sending["sender"])


def test_the_counters_are_in_the_metrics(datagram_pair):
    _, server = datagram_pair
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    text = opener.open(server.metrics).read().decode()
    assert 'hamstream_datagrams_received_total{role="server"} 1.0' in text
    assert 'hamstream_lost_frames_total{role="server"} 0.0' in text


def test_the_code_and_the_parity_can_be_changed_while_it_runs(datagram_pair):
    client, _ = datagram_pair
    client.set(r="4", redundancy="50%")
    [link] = client.links()
    assert (link["mode"], link["redundancy"]) == ("extended (16,11)", 0.5)


def test_a_stop_first_sends_the_parity_that_is_owed(datagram_pair):
    client, server = datagram_pair
    client.process.terminate()
    assert client.process.wait(timeout=20) == 0
    eventually(lambda: server.stats()["frames_received"] >= 3)


def test_a_listener_names_an_ordinary_client(processes):
    server = processes.server(1, ONE_WAY)
    processes.client(server.port)
    eventually(lambda: "without --one-way" in server.log())


def test_an_ordinary_server_names_a_one_way_client(processes):
    server = processes.server(1)
    processes.client(server.port, ONE_WAY)
    eventually(lambda: "hamstream with --one-way" in server.log())


def test_the_key_can_be_in_a_file(processes, tmp_path):
    (tmp_path / "diode.toml").write_text("one-way = true\nhalf-duplex = false")
    assert ", one way" in processes.server(1, "--config", tmp_path / "diode.toml").log()


def test_a_listener_says_which_flags_are_the_senders(processes):
    assert "ignores -r, --redundancy" in processes.server(1, ONE_WAY, "-r5", "--redundancy=1").log()


@pytest.mark.parametrize(
    ("words", "says"),
    [
        ("client --listen 0 --key-file missing.pem", "handshake, which needs a way back"),
        ("server --target 2 --key-file missing.pem", "handshake, which needs a way back"),
        ("client --listen 0 --half-duplex", "no turns"),
        ("client --listen 0 --compress", "--compress cannot"),
        ("client --listen 0 --udp", "udp:HOST:PORT"),
        ("client --listen 0 --resume-timeout 0", "cannot resume"),
        ("client --listen 0 --redundancy auto", "cannot be auto"),
        ("client --listen 0 --redundancy 30", "800%"),
        ("client --listen 0 --max-frame 64K", "between 128 and 4096"),
        ("client --target 2", "no --target"),
        ("server --listen 0", "no --listen"),
        ("server --target a=stdio --listen b=stdio", "twice"),
    ],
)
def test_what_has_no_meaning_one_way_is_refused_with_the_reason(words, says, sockets):
    assert says in run("proxy", *words.split(), "--link", 1, ONE_WAY, code=2).said
