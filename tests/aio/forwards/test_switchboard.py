"""Named services, datagrams, standard input and serial devices, through real processes."""

import os
import select
import signal
import socket
import subprocess
import termios
import time
import tty
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import (
    HAMSTREAM,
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

DATA = noise_bytes(300_000)


def pair(processes, server_flags, client_flags, *faults):
    server = processes.start("proxy", "server", "--link", 0, *server_flags)
    link = processes.noise(server.port, *faults).port if faults else server.port
    client = processes.start("proxy", "client", "--link", link, *client_flags)
    eventually(lambda: client.stats()["links_up"] and server.stats()["links_up"])
    return client, server


def saying(word):
    return lambda connection: connection.sendall(word + read_all(connection))


@contextmanager
def udp():
    with socket.socket(type=socket.SOCK_DGRAM) as end:
        end.bind(("127.0.0.1", 0))
        end.settimeout(10)
        yield end


@contextmanager
def device():
    """The far side of a serial port, and the port's address."""
    master, slave = os.openpty()
    tty.setraw(slave)
    with open(master, "r+b", 0) as far, open(slave, "rb", 0):
        yield far, f"serial:{os.ttyname(slave)}?baud=921600"


def read_exactly(file, size):
    data = b""
    while len(data) < size:
        assert select.select([file], [], [], 20)[0], f"only {len(data)} bytes came"
        data += os.read(file.fileno(), size - len(data))
    return data


def open_port(path):
    return open(os.open(path, os.O_RDWR | os.O_NOCTTY), "r+b", 0)


@pytest.mark.parametrize("with_key", [False, True])
def test_every_kind_at_once_in_both_directions(processes, here, with_key):
    key = ["--key-file", "key"] if with_key else []
    run("keygen", "-o", "key")
    with (
        serving(saying(b"ssh")) as ssh,
        serving(saying(b"plain")) as plain,
        serving(saying(b"mqtt")) as mqtt,
        udp() as autopilot,
        udp() as station,
        device() as (meter, port),
    ):
        client, server = pair(
            processes,
            [
                *key,
                f"--target=ssh={ssh}",
                f"--target={plain}",
                "--listen=mqtt=0",
                f"--target=meter={port}",
                f"--target=mav=udp:{autopilot.getsockname()[1]}",
            ],
            [
                *key,
                "--listen=0",
                "--listen=ssh=0",
                f"--target=mqtt={mqtt}",
                "--listen=mav=udp:0",
                "--listen=meter=pty:tty",
            ],
            "--ber",
            "1e-4",
        )
        assert exchange(client.port, DATA) == b"plain" + DATA
        assert exchange(client.port_of("ssh"), DATA) == b"ssh" + DATA
        assert exchange(server.port_of("mqtt"), b"up") == b"mqttup"
        for size in (0, 1, 1400, 60_000):
            station.sendto(DATA[:size], ("127.0.0.1", client.port_of("mav")))
            datagram, sender = autopilot.recvfrom(65535)
            autopilot.sendto(datagram[::-1], sender)
            assert station.recv(65535) == DATA[:size][::-1]
        with open_port("tty") as near:
            near.write(bytes(range(256)))
            assert read_exactly(meter, 256) == bytes(range(256))
            meter.write(b"\r\n\x03\x11")
            assert read_exactly(near, 4) == b"\r\n\x03\x11"
        services = client.stats()["services"]
        assert (services["ssh"]["bytes_sent"], services["mqtt"]["bytes_sent"]) == (len(DATA), 6)
        assert "300,003" in run("admin", "stats").stdout.decode().rpartition("\n\n")[2]


def test_an_unknown_name_gets_a_reset_and_one_line(processes):
    metrics = free_port()
    with serving() as port:
        client, server = pair(
            processes,
            [f"--target=ssh={port}", "--metrics", metrics],
            ["--listen=shh=0", "--listen=ssh=0"],
        )
        with pytest.raises(ConnectionResetError):
            exchange(client.port_of("shh"), DATA[:1000])
        assert exchange(client.port_of("ssh"), b"hi") == b"hi"
    assert [end.log().count("no service 'shh'") for end in (client, server)] == [1, 1]
    assert list(server.stats()["services"]) == ["ssh"]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{metrics}/metrics") as page:
        assert b'hamstream_service_sent_bytes_total{role="server",service="ssh"} 2.0' in page.read()
    assert (
        run_json("admin", "reset", "--admin", server.admin)[0]["services"]["ssh"]["bytes_sent"] == 0
    )


def test_a_server_waits_for_a_client_to_take_its_connection(processes):
    with serving() as port:
        server = processes.start("proxy", "server", "--link", 0, "--listen=back=0")
        with connect(server.port_of("back")) as early:
            early.sendall(b"early")
            processes.start("proxy", "client", "--link", server.port, f"--target=back={port}")
            assert early.recv(5) == b"early"


def test_datagrams_are_dropped_and_counted_when_the_line_is_behind(processes, either_loop):
    with udp() as target, udp() as source:
        client, _ = pair(
            processes,
            [f"--target=udp:{target.getsockname()[1]}"],
            ["--listen=udp:0", "--line-rate=80000"],
        )
        for number in range(400):  # 20 s of the line's time
            source.sendto(number.to_bytes(2) * 250, ("127.0.0.1", client.port))
            time.sleep(0.002)
        numbers = []
        while numbers[-1:] != [399]:
            datagram = target.recv(65535)
            assert datagram == datagram[:2] * 250
            numbers.append(int.from_bytes(datagram[:2]))
        assert numbers == sorted(set(numbers))
        assert client.stats()["dropped_datagrams"] == 400 - len(numbers) > 200


def stdio(server, **more):
    return run("proxy", "client", "--listen", "stdio", "--link", server.port, **more)


def test_stdio_carries_a_pipe_and_says_nothing(processes, either_loop):
    with serving() as port:
        result = stdio(
            processes.noise(processes.server(port).port, "--ber", "1e-5"),
            stdin=noise_bytes(8 * MIB),
        )
    assert (result.stdout == noise_bytes(8 * MIB), result.said) == (True, "")


def test_stdio_with_files_and_at_the_server(processes, here):
    Path("in").write_bytes(DATA)
    port = free_port()
    with serving() as echo, open("in", "rb") as source, open("out", "wb") as sink:
        words = [HAMSTREAM, "proxy", "server", "--link", str(port), "--listen", "x=stdio"]
        server = subprocess.Popen(words, stdin=source, stdout=sink)
        try:
            processes.start("proxy", "client", "--link", port, f"--target=x={echo}")
            assert server.wait(30) == 0
        finally:
            server.kill()
    assert Path("out").read_bytes() == DATA


def read_a_little(connection):
    connection.recv(10)
    abort(connection)


def test_stdio_fails_unless_everything_was_delivered(processes):
    with serving(read_a_little) as port:
        assert "reset" in stdio(processes.server(port), stdin=noise_bytes(8 * MIB), code=4).said
    assert "could not reach its target" in stdio(processes.server(port), stdin=b"x", code=4).said
    assert "has no service without a name" in stdio(processes.server(f"a={port}"), code=4).said


@pytest.mark.parametrize(("how", "code"), [("server", 4), ("reader", 4), ("ctrl-c", 130)])
def test_stdio_that_is_cut_off_does_not_exit_0(processes, how, code):
    with serving() as port:
        server = processes.server(port)
        words = [HAMSTREAM, "proxy", "client", "--listen", "stdio", "--link", str(server.port)]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(words, bufsize=0, **pipes) as client:
            try:
                client.stdin.write(b"1")
                assert read_exactly(client.stdout, 1) == b"1"
                if how == "reader":
                    client.stdout.close()
                    client.stdin.write(b"2")
                else:
                    (server.process if how == "server" else client).send_signal(signal.SIGINT)
                assert client.wait(20) == code
                assert b"Traceback" not in client.stderr.read()
            finally:
                client.kill()


def test_a_serial_target_serves_one_connection_at_a_time(processes, either_loop):
    with device() as (far, port):
        client, server = pair(processes, [f"--target={port}&stopbits=2&rs485=1"], ["--listen=0"])
        with connect(client.port) as first:
            first.sendall(DATA[:50_000])
            assert read_exactly(far, 50_000) == DATA[:50_000]
            assert termios.tcgetattr(far)[2] & termios.CSTOPB
            with pytest.raises(ConnectionResetError):
                exchange(client.port, b"second")
            first.shutdown(socket.SHUT_WR)
            far.write(b"late answer")
            assert read_all(first) == b"late answer"
        assert exchange(client.port, b"third") == b""
        assert read_exactly(far, 5) == b"third"
    assert "another connection is using it" in server.log()
    assert "no RS-485 mode" in server.log()
    with pytest.raises(ConnectionResetError):
        exchange(client.port, b"unplugged")


def test_a_virtual_port_outlives_programs_and_a_killed_client(processes, here, either_loop):
    with device() as (far, port):
        client, server = pair(processes, [f"--target={port}"], ["--listen=pty:tty"])
        again = ("proxy", "client", "--link", server.port, "--listen=pty:tty")
        assert "in use" in run(*again, code=4).said
        for turn in range(3):
            with open_port("tty") as near:
                near.write(b"%d" % turn)
                assert read_exactly(far, 1) == b"%d" % turn
                far.write(DATA[:3000])
                assert read_exactly(near, 3000) == DATA[:3000]
            if turn == 1:
                client.kill()
                client = processes.start(*again)
        client.process.terminate()
        assert client.process.wait(10) == 0
    assert not os.path.lexists("tty")


def test_a_virtual_port_replaces_no_file(here, sockets):
    Path("mine").write_text("precious")
    Path("link").symlink_to("mine")
    for name in ("mine", "link"):
        assert "exists" in run("proxy", "client", "--link", 9, f"--listen=pty:{name}", code=4).said
        assert Path(name).read_text() == "precious"


def test_doubtful_settings_are_mentioned_at_the_start(processes, here):
    Path("c.toml").write_text('allow = []\nescape = [0x11, 0x13]\n[listen]\nweb = "0"\n')
    with serving() as port:
        server = processes.server(9, "--target", port, "--config", "c.toml")
        assert exchange(processes.client(server.port, "--escape=xonxoff").port, b"\x11") == b"\x11"
    assert "--target 127.0.0.1:9 is ignored" in server.log()
    assert "every address is allowed" in server.log()
    assert server.port_of("web")


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        ("--target a=1 --target a=2", "'a' is given 2 addresses"),
        ("--target stdio", "cannot be used here"),
        ("--target pty:x", "cannot be used here"),
        ("--target a!b=1", "is not a name"),
        ("--target a=", "is not an address"),
        ("--target a=udp:0", "port 0"),
        ("--listen a=stdio --listen b=stdio", "only one can have it"),
        ("--listen a=serial:x --target b=serial:x?baud=9600", "only one can have it"),
        ("--target serial:x?parity=mark", "none or even or odd"),
        ("--target serial:x?rs485=1&rtscts=1", "RTS"),
        ("--target 1 --escape xon", "xonxoff"),
        ("--target 1 --line-rate 2.4", "at least 100"),
        ("--target 1 --keepalive 0", "between"),
        ("--target a=1 --udp", "NAME=udp:"),
        ("--target 1 --udp --half-duplex", "no meaning"),
    ],
)
def test_wrong_forwards_and_line_flags(flags, says, sockets):
    assert says in run("proxy", "server", "--link", 0, *flags.split(), code=2).said
