"""Serial lines, and other people's programs, through the pair."""

import getpass
import json
import os
import re
import subprocess
import sys
import threading
from fnmatch import fnmatch
from pathlib import Path

import pytest

from hamstream_service.daemon import admin_client
from tests.link.lines import model
from tests.link.ptys import PtyLine
from tests.support import (
    HAMSTREAM,
    MIB,
    ROOT,
    connect,
    eventually,
    exchange,
    free_port,
    noise_bytes,
    run,
    serving,
    tool,
)

DATA = noise_bytes(100_000)
UART = ("--ber", "1e-4", "--lose", "1e-4", "--insert", "1e-4", "--run", "8", "--rate", "2Mbit")


def pty_to(processes, path, other, **more):
    return processes.spawn(tool("socat"), other, f"PTY,link={path},rawer", **more)


def serial_line(processes, folder):
    """Two pseudo-terminals with noise between them."""
    port = free_port()
    far = pty_to(processes, folder / "far", f"TCP-LISTEN:{port},bind=127.0.0.1,nodelay", port=port)
    near = pty_to(processes, folder / "near", f"TCP:{processes.noise(port, *UART).address},nodelay")
    eventually(lambda: (folder / "far").exists() and (folder / "near").exists())
    return near, far


def test_serial_ports_absent_at_first_and_unplugged_later(processes, tmp_path, either_loop):
    with serving() as port:
        server = processes.server(port, link=f"serial:{tmp_path}/far?baud=115200")
        client = processes.client(f"serial:{tmp_path}/near?baud=115200")
        eventually(lambda: "waiting for it" in server.log())
        ends = serial_line(processes, tmp_path)
        eventually(lambda: client.stats()["links_up"])
        assert exchange(client.port, DATA) == DATA
        assert client.stats()["corrected_bits"] > 0
        with connect(client.port) as connection:
            connection.sendall(b"1")
            assert connection.recv(1) == b"1"
            for end in ends:
                end.process.terminate()
                end.process.wait()
            connection.sendall(b"2")
            serial_line(processes, tmp_path)
            assert connection.recv(1) == b"2"


def test_a_serial_to_tcp_bridge(processes, tmp_path):
    bridge = free_port()
    pty_to(processes, tmp_path / "port", f"TCP-LISTEN:{bridge},bind=127.0.0.1", port=bridge)
    with serving() as port:
        processes.server(port, link=f"serial:{tmp_path}/port")
        assert exchange(processes.client(processes.noise(bridge, *UART).port).port, DATA) == DATA


def test_curl(processes, here):
    Path("file").write_bytes(noise_bytes(4 * MIB))
    port = free_port()
    processes.spawn(sys.executable, "-m", "http.server", "-b", "127.0.0.1", port, port=port)
    client, _, _ = processes.chain(port, "--ber", "1e-4")
    assert subprocess.check_output(
        [tool("curl"), "-sS", "--noproxy", "*", f"http://{client.address}/file"]
    ) == noise_bytes(4 * MIB)
    assert client.stats()["corrected_bits"] > 2500


def start_sshd(processes, here):
    sshd, port = tool("sshd"), free_port()
    for name in ("host", "user"):
        subprocess.run(
            [tool("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", name], check=True
        )
    if os.getuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)
    Path("sshd.conf").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {here}/host\nAuthorizedKeysFile {here}/user.pub\n"
        "StrictModes no\nPidFile none\nPasswordAuthentication no\nSubsystem sftp internal-sftp\n"
    )
    processes.spawn(sshd, "-D", "-e", "-f", here / "sshd.conf", port=port)
    return port


SSH_OPTIONS = [
    *("-F", "/dev/null", "-i", "user", "-oBatchMode=yes"),
    *("-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null"),
]


def test_openssh_and_a_second_forward_over_rs485(processes, here):
    port, back = start_sshd(processes, here), free_port()
    with PtyLine(model("rs485", ber=1e-5, echo=True)) as line, serving() as broker:
        far, near = line.addresses
        server = processes.server(f"ssh={port}", "--half-duplex", f"--listen=mqtt={back}", link=far)
        command = (
            f"{HAMSTREAM} proxy client --link '{near}' --half-duplex --listen ssh=stdio "
            f"--target mqtt={broker}"
        )
        login = processes.spawn(
            tool("ssh"),
            *SSH_OPTIONS,
            f"-oProxyCommand={command}",
            "device",
            f"echo in$((1+1)); cat > {here}/arrived",
            stdin=subprocess.PIPE,
        )
        with login.process.stdin as keys:
            eventually(lambda: "in2" in login.log(), 60)
            keys.write(DATA[:20_000])
            keys.flush()
            assert exchange(back, DATA[:10_000]) == DATA[:10_000]
        assert login.process.wait(60) == 0
        eventually(lambda: not server.stats()["streams_open"])
    assert Path("arrived").read_bytes() == DATA[:20_000]


def test_a_half_duplex_line_is_named_in_the_log_and_by_admin_links(processes):
    with PtyLine(model("rs485")) as line, serving() as port:
        processes.server(port, link=line.addresses[0])
        client = processes.client(line.addresses[1])
        with connect(client.port) as connection:
            connection.sendall(DATA[:60_000])
            eventually(lambda: "--half-duplex" in client.log(), 60)
            eventually(lambda: b"--half-duplex" in run("admin", "links").stdout, 60)


def test_openssh_over_a_bad_line_that_is_cut(processes, here):
    port = start_sshd(processes, here)
    run("keygen", "-o", "link.pem")
    faults = ("--ber", "1e-4", "--lose", "2e-5", "--run", "252")
    client, noise, server = processes.chain(port, *faults, both=("--key-file", "link.pem"))
    options, who = [*SSH_OPTIONS, f"-oPort={client.port}"], f"{getpass.getuser()}@127.0.0.1"
    Path("sent").write_bytes(noise_bytes(20_000_000))
    login = processes.spawn(
        tool("ssh"), "-tt", *options, who, "sh -i", stdin=subprocess.PIPE, bufsize=0
    )
    login.process.stdin.write(b"echo before$((1+1))\n")
    eventually(lambda: "before2" in login.log())
    copy = processes.spawn(tool("scp"), *options, "sent", f"{who}:{here}/arrived")
    eventually(lambda: server.stats()["bytes_received"] > 8_000_000, 90)
    noise.kill()
    assert copy.process.poll() is None
    processes.noise(server.port, *faults, listen=noise.port)
    assert copy.process.wait(120) == 0
    assert (Path("arrived").read_bytes() == Path("sent").read_bytes()) is True
    with login.process.stdin as keys:
        keys.write(b"echo after$((2+2)); exit\n")
    assert login.process.wait(20) == 0
    assert "after4" in login.log()
    assert client.stats()["resumes"] == 1


def test_two_servers_behind_haproxy(processes, here):
    front = free_port()
    with serving() as port:
        servers = [processes.server(port) for _ in range(2)]
        Path("haproxy.cfg").write_text(
            "defaults\n mode tcp\n timeout connect 1s\n timeout client 30s\n timeout server "
            "30s\n option redispatch 1\n"
            f"listen links\n bind 127.0.0.1:{front}\n balance source\n"
            + "".join(
                f" server s{n} {server.address} check inter 100ms fall 1\n"
                for n, server in enumerate(servers)
            )
        )
        processes.spawn(tool("haproxy"), "-db", "-f", "haproxy.cfg", port=front)
        client = processes.client(front)
        with connect(client.port) as old:
            old.sendall(b"1")
            assert old.recv(1) == b"1"
            idle, used = sorted(servers, key=lambda server: server.stats()["streams_open"])
            used.process.terminate()
            eventually(lambda: len(client.links()) == 2)
            assert exchange(client.port, DATA) == DATA
            assert idle.stats()["bytes_sent"] == len(DATA)
            old.sendall(b"2")
            assert old.recv(1) == b"2"
        assert used.process.wait(5) == 0
        assert "not hamstream" not in idle.log()


def test_iperf3_over_a_lossy_path(processes):
    iperf, port, front = tool("iperf3"), free_port(), free_port()
    processes.spawn(iperf, "-s", "-B", "127.0.0.1", "-p", port, port=port)
    processes.noise(port, listen=front)  # its control connection is TCP, on the same port
    server = processes.server(port, "--udp")
    noise = processes.noise(server.port, "--udp")
    client = processes.client(noise.port, "--udp", listen=front)
    threading.Thread(
        target=lambda: (
            eventually(lambda: client.stats()["datagrams_received"]) and noise.set(drop="5%")
        )
    ).start()
    result = subprocess.check_output(
        [
            iperf,
            "-c",
            "127.0.0.1",
            "-p",
            str(front),
            "-u",
            "-l",
            "1200",
            "-b",
            "9.6M",
            "-t",
            "3",
            "-w",
            "2M",
            "-J",
        ]
    )
    assert noise.stats()["dropped_packets"] > 200
    assert json.loads(result)["end"]["sum"]["lost_percent"] < 1


def test_systemd_units(tmp_path):
    run("systemd", tmp_path)
    assert f'ExecStart="{HAMSTREAM}" verify' in (tmp_path / "hamstream-verify@.service").read_text()
    assert "exists" in run("systemd", tmp_path, code=4).said
    run("systemd", tmp_path, "--force")
    units = [str(unit).replace("@.", "@example.") for unit in tmp_path.iterdir()]
    result = subprocess.run(
        [tool("systemd-analyze"), "verify", *units], capture_output=True, text=True
    )
    assert len(units) == 4
    assert (
        result.returncode,
        [line for line in result.stderr.splitlines() if "hamstream" in line],
    ) == (0, [])


def write_example(role):
    page = (ROOT / "docs/operating.md").read_text()
    Path(f"{role}.toml").write_text(
        re.search(f"```toml\n(# [^\n]*, on the {role}.*?)```", page, re.S)[1]
    )


@pytest.mark.parametrize("role", ["client", "server"])
def test_the_example_configurations(processes, here, role):
    write_example(role)
    run("keygen", "-o", "link.pem")
    addresses = ["--link", "0"] if role == "server" else ["--link", "9", "--listen", "0"]
    assert (
        "with TLS" in processes.start("proxy", role, "--config", f"{role}.toml", *addresses).log()
    )


def test_a_unit_is_found_and_takes_its_key_from_systemd(processes, here, monkeypatch):
    run("systemd", ".")
    unit = Path("hamstream-server@.service").read_text()
    path = re.search(r"--admin (\S+)", unit)[1].replace("%t", "/run").replace("%i", "radio")
    assert fnmatch(path, admin_client._UNIT_SOCKETS)
    write_example("server")
    words = ("proxy", "server", "--config", "server.toml", "--link", 0)
    os.makedirs("run/hamstream-server-radio")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(here / "run"))
    Path("run/link.pem").write_text(re.search(r"SetCredential=link.pem:(.*)", unit)[1])
    assert "link.pem: No such file" in run(*words, code=4).said
    assert "4" in re.search(r"RestartPreventExitStatus=(.*)", unit)[1].split()
    run("keygen", "-o", "run/link.pem", "--force")
    assert "with TLS" in processes.start(*words, "--admin", f".{path}").log()
    monkeypatch.setattr(admin_client, "_UNIT_SOCKETS", f".{admin_client._UNIT_SOCKETS}")
    assert [reply["role"] for reply in admin_client.ask_all(None, "stats")] == ["server"]
