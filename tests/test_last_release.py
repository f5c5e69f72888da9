"""The last release, as a program of its own, beside the present code."""

import io
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from hamstream.faults import Flips
from tests.support import (
    MIB,
    ROOT,
    exchange,
    flip,
    lacking,
    noise_bytes,
    overwrite,
    rot,
    run,
    serving,
    tool,
)

RELEASE = "be5828b"
DATA = noise_bytes(MIB + 3)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    archive = subprocess.run(
        [tool("git"), "-C", ROOT, "archive", RELEASE, "hamstream", "service"], capture_output=True
    )
    if archive.returncode:
        lacking(f"the git history, back to {RELEASE},")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(tar.extractfile(member).read())
    return folder


@pytest.fixture
def old(source):
    """The words that start it. Its dependencies are all among ours."""
    start = (
        f"import sys; sys.path[:0] = {[str(source), str(source / 'service')]!r}; "
        "import hamstream; assert hamstream.__version__ == '1.0.0'; "
        "from hamstream_service.__main__ import main; main()"
    )
    return [sys.executable, "-c", start]


def call(old, *words, code=0, **more):
    result = subprocess.run([*old, *words], capture_output=True, timeout=120, **more)
    assert result.returncode == code, result.stderr
    return result


def test_its_wrapped_files_open(old, here):
    Path("a").write_bytes(DATA)
    call(old, "wrap", "a")
    piped = call(old, "wrap", "-r", "5", input=DATA).stdout
    for stored in (Path("a.ham").read_bytes(), piped):
        hurt = Flips(1e-5)(overwrite(stored, 50_000, bytes(8000)))
        assert run("unwrap", stdin=hurt).stdout == DATA


def test_its_sidecars_repair_and_it_still_reads_them(old, here):
    Path("a").write_bytes(DATA)
    call(old, "protect", "a")
    flip("a")
    rot(Path("a.hampar"), Flips(1e-4))
    run("repair", "a")
    assert Path("a").read_bytes() == DATA
    call(old, "verify", "a")


def test_it_reads_format_1_and_calls_format_2_newer(old):
    assert call(old, "unwrap", input=run("wrap", "--format", 1, stdin=DATA).stdout).stdout == DATA
    refusal = call(old, "unwrap", input=run("wrap", stdin=DATA).stdout, code=4)
    assert (refusal.stdout, b"newer" in refusal.stderr) == (b"", True)


def chain(processes, old, role, target, faults, *both):
    """Client, noise and server, with the release in `role`."""

    def end(name, *words):
        if name != role:
            return processes.start("proxy", name, *words, *both)
        daemon = processes.spawn(*old, "proxy", name, *words, *both)
        daemon.wait_until_ready()
        return daemon

    server = end("server", "--link", 0, "--target", target)
    noise = processes.noise(server.address, *faults)
    return end("client", "--listen", 0, "--link", noise.address), server


@pytest.mark.parametrize("keyed", [False, True], ids=["plain", "keyed"])
@pytest.mark.parametrize("role", ["client", "server"])
def test_its_proxies_talk_to_ours(processes, old, role, keyed, here):
    flags = ["--key-file", "link.pem"] * keyed
    if keyed:
        call(old, "keygen", "-o", "link.pem")
    with serving() as target:
        # At this rate two ends of ours would turn to product codes.
        ends = chain(processes, old, role, target, ["--ber", "3e-3", "--lose", "2e-5"], *flags)
        assert exchange(ends[0].port, DATA[:60_000]) == DATA[:60_000]
    assert all(end.stats()["corrected_bits"] > 500 for end in ends)


@pytest.mark.parametrize("role", ["client", "server"])
def test_its_datagram_proxies_talk_to_ours(processes, old, role):
    with (
        socket.socket(type=socket.SOCK_DGRAM) as near,
        socket.socket(type=socket.SOCK_DGRAM) as far,
    ):
        far.bind(("127.0.0.1", 0))
        far.settimeout(20)
        near.settimeout(20)
        client, _ = chain(processes, old, role, far.getsockname()[1], ["--udp"], "--udp")
        near.sendto(b"there", ("127.0.0.1", client.port))
        data, sender = far.recvfrom(100)
        far.sendto(data + b" and back", sender)
        assert near.recv(100) == b"there and back"
