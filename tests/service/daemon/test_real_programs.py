"""Other people's programs, through the proxies."""

import getpass
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.aio.rigs import assert_echoes, write_key
from tests.link.lines import model
from tests.link.ptys import PtyLine
from tests.support import (
    HAMSTREAM,
    MIB,
    connect,
    eventually,
    exchange,
    free_port,
    noise_bytes,
    serving,
    tool,
)

DATA = noise_bytes(100_000)
SSH_OPTIONS = [
    "-F/dev/null",
    "-iuser",
    "-oBatchMode=yes",
    "-oStrictHostKeyChecking=no",
    "-oUserKnownHostsFile=/dev/null",
]
SSHD_CONFIG = """\
ListenAddress 127.0.0.1:{port}
HostKey {folder}/host
AuthorizedKeysFile {folder}/user.pub
StrictModes no
PidFile none
PasswordAuthentication no
Subsystem sftp internal-sftp
"""
HAPROXY_CONFIG = """\
defaults
 mode tcp
 timeout connect 1s
 timeout client 30s
 timeout server 30s
 option redispatch 1
listen links
 bind 127.0.0.1:{port}
 balance source
 server first {first} check inter 100ms fall 1
 server second {second} check inter 100ms fall 1
"""


def test_curl_fetches_a_file_through_noise(processes, here):
    data = noise_bytes(4 * MIB)
    Path("file").write_bytes(data)
    port = free_port()
    processes.spawn(sys.executable, "-m", "http.server", "-b", "127.0.0.1", port, port=port)
    client, _, _ = processes.chain(port, "--ber", "1e-4")
    command = [tool("curl"), "-sS", "--noproxy", "*", f"http://{client.address}/file"]
    assert subprocess.check_output(command) == data
    assert client.stats()["corrected_bits"] > 2500


@pytest.fixture
def sshd_port(processes, here):
    """The port of an sshd that lets in the key `user` in the current folder."""
    sshd = tool("sshd")
    for name in ("host", "user"):
        command = [tool("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", name]
        subprocess.run(command, check=True)
    if os.getuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)
    port = free_port()
    Path("sshd.conf").write_text(SSHD_CONFIG.format(port=port, folder=here))
    processes.spawn(sshd, "-D", "-e", "-f", here / "sshd.conf", port=port)
    return port


def test_openssh_and_a_second_forward_share_an_rs485_line(processes, here, sshd_port):
    upload = DATA[:10_000]
    message = DATA[:5_000]
    mqtt_port = free_port()
    with PtyLine(model("rs485", ber=1e-5, echo=True)) as line, serving() as broker:
        far, near = line.addresses
        server = processes.server(
            f"ssh={sshd_port}", "--half-duplex", f"--listen=mqtt={mqtt_port}", link=far
        )
        proxy_command = (
            f"{HAMSTREAM} proxy client --link '{near}' --half-duplex --listen ssh=stdio "
            f"--target mqtt={broker}"
        )
        login = processes.spawn(
            tool("ssh"),
            *SSH_OPTIONS,
            f"-oProxyCommand={proxy_command}",
            "device",
            f"echo in$((1+1)); cat > {here}/arrived",
            stdin=subprocess.PIPE,
        )
        with login.process.stdin as keyboard:
            eventually(lambda: "in2" in login.log(), seconds=60)
            keyboard.write(upload)
            keyboard.flush()
            assert exchange(mqtt_port, message) == message
        assert login.process.wait(timeout=60) == 0
        eventually(lambda: server.stats()["streams_open"] == 0)
    assert Path("arrived").read_bytes() == upload


def test_a_login_and_a_copy_survive_a_bad_line_that_is_cut(processes, here, sshd_port):
    faults = ("--ber", "1e-4", "--lose", "2e-5", "--run", "252")
    key = write_key(here / "link.pem")
    client, noise, server = processes.chain(sshd_port, *faults, both=("--key-file", key))
    options = [*SSH_OPTIONS, f"-oPort={client.port}"]
    account = f"{getpass.getuser()}@127.0.0.1"
    data = noise_bytes(10_000_000)
    Path("sent").write_bytes(data)

    login = processes.spawn(
        tool("ssh"), "-tt", *options, account, "sh -i", stdin=subprocess.PIPE, bufsize=0
    )
    login.process.stdin.write(b"echo before$((1+1))\n")
    eventually(lambda: "before2" in login.log())
    copy = processes.spawn(tool("scp"), *options, "sent", f"{account}:{here}/arrived")
    eventually(lambda: server.stats()["bytes_received"] > 3_000_000, seconds=90)

    noise.kill()
    assert copy.process.poll() is None
    processes.noise(server.port, *faults, listen=noise.port)

    assert copy.process.wait(timeout=120) == 0
    is_intact = Path("arrived").read_bytes() == data  # pytest would take long to show a difference.
    assert is_intact
    with login.process.stdin as keyboard:
        keyboard.write(b"echo after$((2+2)); exit\n")
    assert login.process.wait(timeout=20) == 0
    assert "after4" in login.log()
    assert client.stats()["resumes"] == 1


def test_behind_haproxy_a_draining_server_hands_new_streams_to_another(processes, here):
    front = free_port()
    with serving() as port:
        first = processes.server(port)
        second = processes.server(port)
        config = HAPROXY_CONFIG.format(port=front, first=first.address, second=second.address)
        Path("haproxy.cfg").write_text(config)
        processes.spawn(tool("haproxy"), "-db", "-f", "haproxy.cfg", port=front)
        client = processes.client(front)
        with connect(client.port) as old_connection:
            assert_echoes(old_connection, b"1")
            idle, used = sorted([first, second], key=lambda each: each.stats()["streams_open"])
            used.process.terminate()
            eventually(lambda: len(client.links()) == 2)
            assert exchange(client.port, DATA) == DATA
            assert idle.stats()["bytes_sent"] == len(DATA)
            assert_echoes(old_connection, b"2")
        assert used.process.wait(timeout=5) == 0
        assert "not hamstream" not in idle.log()


def test_iperf3_loses_little_on_a_lossy_path(processes, noisy_link):
    iperf = tool("iperf3")
    port = free_port()
    front = free_port()
    processes.spawn(iperf, "-s", "-B", "127.0.0.1", "-p", port, port=port)
    noisy_link("127.0.0.1", port, listen=front)  # Its control connection is TCP, on the same port.
    server = processes.server(port, "--udp")
    noise = processes.noise(server.port, "--udp")
    client = processes.client(noise.port, "--udp", listen=front)
    # 3,000 datagrams in all.
    flags = f"-c 127.0.0.1 -p {front} -u -l 1200 -b 14.4M -t 2 -w 2M --json"
    with ThreadPoolExecutor() as threads:
        report = threads.submit(subprocess.check_output, [iperf, *flags.split()], timeout=60)
        # The loss begins only after iperf3's own greeting, which it does not repeat.
        eventually(lambda: client.stats()["datagrams_received"])
        noise.set(drop="5%")
    assert noise.stats()["dropped_packets"] > 200
    assert json.loads(report.result())["end"]["sum"]["lost_percent"] < 1
