"""Each release, as a program of its own, beside the present code."""

import io
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from hamstream.faults import Flips
from tests.files.trees import everything, plant_library, protected_library, zero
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
    run_json,
    serving,
    tool,
)

RELEASE = "2bdd902"
FIRST_RELEASE = "be5828b"
VERSIONS = {RELEASE: "1.1.0", FIRST_RELEASE: "1.0.0"}
DATA = noise_bytes(MIB + 3)


@pytest.fixture(scope="module", params=VERSIONS)
def release(request):
    return request.param


def only(release):
    return pytest.mark.parametrize("release", [release], indirect=True)


@pytest.fixture(scope="module")
def source(release, tmp_path_factory):
    archive = subprocess.run(
        [tool("git"), "-C", ROOT, "archive", release, "hamstream", "service"], capture_output=True
    )
    if archive.returncode:
        lacking(f"the git history, back to {release},")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(tar.extractfile(member).read())
    return folder


@pytest.fixture
def old(release, source):
    """The words that start it. Its dependencies are all among ours."""
    start = (
        f"import sys; sys.path[:0] = {[str(source), str(source / 'service')]!r}; "
        f"import hamstream; assert hamstream.__version__ == {VERSIONS[release]!r}; "
        f"assert hamstream.__file__.startswith({str(source)!r}); "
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


@only(FIRST_RELEASE)
def test_it_reads_our_format_1(old):
    wrapped = run("wrap", "--format", 1, stdin=DATA).stdout
    assert call(old, "unwrap", input=wrapped).stdout == DATA


@only(FIRST_RELEASE)
def test_it_calls_format_2_newer(old):
    refusal = call(old, "unwrap", input=run("wrap", stdin=DATA).stdout, code=4)
    assert refusal.stdout == b""
    assert b"newer" in refusal.stderr


@only(RELEASE)
def test_it_reads_what_we_wrap(old):
    assert call(old, "unwrap", input=run("wrap", stdin=DATA).stdout).stdout == DATA


@only(RELEASE)
def test_its_sets_repair_and_update_and_it_still_reads_them(old, here):
    Path("t").mkdir()
    Path("t/a").write_bytes(DATA)
    Path("t/note").write_text("a note")
    call(old, "protect", "t", "--set")
    Path("t/note").unlink()
    run("repair", "t")
    Path("t/new").write_text("new")
    run("protect", "--update", "t")
    flip("t/a")
    call(old, "repair", "t")
    assert (Path("t/a").read_bytes(), Path("t/note").read_text()) == (DATA, "a note")


@only(RELEASE)
def test_it_repairs_and_updates_a_set_that_we_updated_around_damage(old, here):
    right = protected_library(version=1, folders=2)
    for number in range(1, 4):
        zero(f"t/a00/{number}.jpg", 50_000)
    flip("t/a00/4.jpg")
    Path("t/a01/1.jpg").unlink()
    run("protect", "--update", "t", code=3)
    Path("t/a01/2.jpg").unlink()
    call(old, "repair", "t", code=3)
    assert all(Path(name).read_bytes() == right[name] for name in ("t/a00/4.jpg", "t/a01/2.jpg"))
    call(old, "protect", "--update", "--force", "t")
    run("verify", "t")


@only(RELEASE)
@pytest.mark.parametrize("verb", ["verify", "repair", "protect --update --force"])
def test_it_calls_a_set_of_version_2_newer_and_leaves_it_alone(old, here, verb):
    protected_library(folders=1, each=3)
    flip("t/a00/1.jpg")
    before = everything("t")
    assert b"newer" in call(old, *verb.split(), "t", code=4).stderr
    assert everything("t") == before


@only(RELEASE)
def test_its_set_is_rebuilt_as_version_2(old, here):
    plant_library(folders=2)
    call(old, "protect", "t", "--set")
    assert run("verify", "t").said.count("--rebuild") == 1
    run("protect", "--rebuild", "t")
    assert run_json("info", "t")[0]["format_version"] == 2
    Path("t/a00/1.jpg").unlink()
    assert "1 repaired" in run("repair", "t").said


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
    flags = ["--key-file", "link.pem"] if keyed else []
    if keyed:
        call(old, "keygen", "-o", "link.pem")
    with serving() as target:
        # At this rate two ends of ours would turn to product codes.
        faults = ["--ber", "3e-3", "--lose", "2e-5"]
        client, server = chain(processes, old, role, target, faults, *flags)
        assert exchange(client.port, DATA[:60_000]) == DATA[:60_000]
    assert client.stats()["corrected_bits"] > 500
    assert server.stats()["corrected_bits"] > 500


@pytest.mark.parametrize("ours", ["client", "server"])
def test_it_gets_plain_data_from_an_end_that_would_compress(processes, old, release, ours):
    def end(role, *words):
        if role == ours:
            return processes.start("proxy", role, *words, "--compress")
        daemon = processes.spawn(*old, "proxy", role, *words)
        daemon.wait_until_ready()
        return daemon

    with serving() as target:
        ends = {"server": end("server", "--link", 0, "--target", target)}
        ends["client"] = end("client", "--listen", 0, "--link", ends["server"].address)
        assert exchange(ends["client"].port, bytes(100_000)) == bytes(100_000)
    version = VERSIONS[release].removesuffix(".0")
    assert f"hamstream {version}, which lacks --compress" in ends[ours].log()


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
