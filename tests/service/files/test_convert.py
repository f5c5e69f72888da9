import os
import pty
import re
import resource
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest

import hamstream
from hamstream.files import VerifyRequest, Workers, encode, perform
from hamstream.format import choose_settings
from hamstream.storage import create
from tests.support import (
    HAMSTREAM,
    MIB,
    eventually,
    noise_bytes,
    overwrite,
    peak_memory,
    rot,
    run,
    run_json,
)

DATA = noise_bytes(2 * MIB)
KEYS = {"path", "status", "corrected_bits", "double_errors", "rebuilt_rows", "lost_ranges"}


@pytest.fixture
def files(here):
    Path("a").write_bytes(DATA)
    Path("w.ham").write_bytes(hamstream.wrap(DATA))
    return here


def test_round_trip_keeps_the_source_its_mode_and_its_time(files):
    os.chmod("a", 0o710)
    os.utime("a", ns=(0, 1_234_567_890_123_456_789))
    run("wrap", "a")
    assert os.stat("a.ham").st_mode & 0o777 == 0o600
    assert "exists" in run("wrap", "a", code=4).said
    assert "exists" in run("unwrap", "a.ham", code=4).said
    os.unlink("a")
    run("unwrap", "a.ham")
    assert Path("a").read_bytes() == DATA
    assert (os.stat("a").st_mode & 0o777, os.stat("a").st_mtime_ns) == (
        0o710,
        1_234_567_890_123_456_789,
    )
    run(
        "wrap",
        "a",
        "--force",
        "-r",
        "5",
        "--code",
        "hamming",
        "--sector",
        "1k",
        "--burst",
        "1.5 MB",
    )
    [info] = run_json("info", "a.ham")
    assert info.keys() >= KEYS
    assert (info["r"], info["code"], info["size"]) == (5, "hamming", len(DATA))


def test_filters():
    wrapped = run("wrap", stdin=DATA).stdout
    result = run("unwrap", "-", stdin=wrapped + b"padding")
    assert result.stdout == DATA
    assert "7 extra bytes" in result.said
    run("verify", "-", stdin=overwrite(wrapped, 0, bytes(9999)), code=1)


def test_damage_verify_unwrap_repair(files):
    [made] = run_json("damage", "w.ham", "-o", "d.ham", "--ber", "0.01%", "--seed", "4")
    run("damage", "w.ham", "-o", "same.ham", "--ber", "1e-4", "--seed", "4")
    assert Path("same.ham").read_bytes() == Path("d.ham").read_bytes()
    for command, code, status in (
        ("verify", 1, "repairable"),
        ("unwrap", 0, "repaired"),
        ("repair", 0, "repaired"),
    ):
        [report] = run_json(command, "d.ham", code=code)
        assert report.keys() >= KEYS
        assert (report["status"], report["corrected_bits"]) == (status, made["flipped_bits"])
    assert Path("d").read_bytes() == DATA
    assert "clean" in run("verify", "d.ham").said


def test_loss_writes_nothing_unless_salvaged(files):
    run(
        "damage",
        "w.ham",
        "-o",
        "d.ham",
        "--hole",
        "512K",
        "--at",
        "1M",
        "--truncate",
        "100",
        "--sectors",
        "0",
    )
    assert "are lost" in run("unwrap", "d.ham", code=3).said
    assert not Path("d").exists()
    assert run("unwrap", "d.ham", "-o", "-", code=3).stdout == b""
    [report] = run_json("unwrap", "d.ham", "--salvage", code=3)
    [(start, end)] = report["lost_ranges"]
    assert Path("d").read_bytes() == overwrite(DATA, start, bytes(end - start))
    drawn = run("verify", "--map", "d.ham", code=3).stdout.decode()
    assert "".join(line.split()[-1] for line in drawn.splitlines()[1:]).index("X") == start // 4096


@pytest.mark.parametrize(
    ("words", "code", "says"),
    [
        ("unwrap a", 4, "not a hamstream file"),
        ("info a", 4, "not a hamstream file"),
        ("verify a", 4, "no sidecar"),
        ("wrap none", 4, "none: No such file"),
        ("wrap a -o none/x", 4, "none/x: No such file"),
        ("wrap a -o a --force", 4, "input too"),
        ("wrap a -o /dev/full", 4, "No space"),
        ("wrap .", 2, "folder"),
        ("wrap a -r 40", 2, "between 2 and 12, not 40"),
        ("wrap a --sector 1000", 2, "power of two"),
        ("wrap a --burst 1T", 2, "limits"),
        ("wrap a --burst lots", 2, "--burst: 'lots' is not a size"),
        ("wrap a --nope", 2, "No such option"),
        ("unwrap w.ham -o - --json", 2, "cannot share"),
        ("damage a -o b --ber 2", 2, "between 0 and 1"),
        ("damage a -o b --ber nan", 2, "not a rate"),
        ("damage a -o b --hole 1G", 2, "does not fit"),
    ],
)
def test_bad_input(files, words, code, says):
    assert says in run(*words.split(), code=code).said
    assert sorted(os.listdir()) == ["a", "w.ham"]
    assert Path("a").read_bytes() == DATA


def on_a_terminal(*words, streams=("stdout", "stderr"), **more):
    main, terminal = pty.openpty()
    process = subprocess.Popen([HAMSTREAM, *words], **dict.fromkeys(streams, terminal), **more)
    os.close(terminal)
    return process, main


def read_terminal(main):
    shown = b""
    with suppress(OSError), open(main, "rb", 0) as screen:
        while chunk := screen.read(65536):
            shown += chunk
    return shown.decode()


def test_no_binary_on_a_terminal(files):
    process, main = on_a_terminal("wrap", "a", "-o", "-")
    assert "not written to a terminal" in read_terminal(main)
    assert process.wait() == 2


def test_progress_on_a_terminal(files):
    process, main = on_a_terminal(
        "wrap", "-o", "slow.ham", stdin=subprocess.PIPE, env=os.environ | {"TERM": "xterm"}
    )

    def feed():
        with process.stdin as pipe:
            for _ in range(4):
                pipe.write(DATA * 20)
                threading.Event().wait(0.4)

    threading.Thread(target=feed).start()
    assert "B/s" in read_terminal(main)
    assert process.wait() == 0


def test_no_other_thread_runs_when_protect_forks_under_a_progress_bar(here):
    script = """
import os, sys, threading
from hamstream_service.__main__ import main
from hamstream_service.files import progress
progress._DELAY = 0
os.sched_getaffinity = lambda _: range(2)
os.register_at_fork(before=lambda: print("threads at a fork:", threading.active_count()))
main()
"""
    Path("a").write_bytes(DATA)
    with open("b", "wb") as file:
        file.truncate(1200 * MIB)
    main, terminal = pty.openpty()
    command = [sys.executable, "-c", script, "protect", "a", "b"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment):
        os.close(terminal)
        shown = read_terminal(main)
    assert "GiB" in shown
    assert set(re.findall(r"threads at a fork: (\d+)", shown)) == {"1"}


@pytest.mark.parametrize(
    ("how", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_an_interruption_leaves_nothing(here, how, code):
    with subprocess.Popen(
        [HAMSTREAM, "wrap", "-o", "a.ham"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdin.write(DATA * 20)
        process.send_signal(how)
        assert (process.wait(), process.stderr.read()) == (code, b"")
    assert os.listdir() == []


def test_a_full_disk_leaves_the_old_output(files):
    before = Path("w.ham").read_bytes()
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, MIB))  # noqa: E731
    assert (
        "w.ham: File too large"
        in run("wrap", "a", "-o", "w.ham", "--force", code=4, preexec_fn=limit).said
    )
    assert (sorted(os.listdir()), Path("w.ham").read_bytes()) == (["a", "w.ham"], before)


@pytest.mark.parametrize("change", [lambda d: d[::-1], lambda d: d + b"x", lambda d: d[:-1]])
@pytest.mark.parametrize("nameless", [True, False])
def test_input_that_changes_meanwhile(files, change, nameless, monkeypatch):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE")
    os.utime("a", (0, 0))
    with (
        open("a", "rb", 0) as source,
        pytest.raises(hamstream.FileError, match="changed"),
        create("b", False) as output,
    ):
        encode(source, output, choose_settings(), lambda _: Path("a").write_bytes(change(DATA)))
    assert sorted(os.listdir()) == ["a", "w.ham"]


def test_reading_writes_nothing_beside_the_source(files, tmp_path_factory):
    hamstream.protect("a")
    rot(Path("w.ham"), lambda data: overwrite(data, 0, b"rot"))
    os.utime(".", (0, 0))
    run("verify", ".", code=1)
    run("unwrap", "w.ham", "-o", tmp_path_factory.mktemp("out") / "w")
    assert os.stat(".").st_mtime == 0


def test_info_on_a_folder_points_to_verify(here):
    assert "hamstream verify" in run("info", ".", code=4).said


@pytest.mark.parametrize("jobs", [1, 3])
def test_a_tree(here, jobs):
    Path("t/deep").mkdir(parents=True)
    odd = os.fsdecode(b"t/\x1b[31m\n\xff[bold]")
    for name in [odd, "t/edited", "t/gone", "t/deep/rotten", *(f"t/deep/{n}" for n in range(200))]:
        Path(name).write_bytes(os.fsencode(name) * 50)
    Path("t/w.ham").write_bytes(hamstream.wrap(b"data"))
    os.mkfifo("t/fifo")
    os.symlink("..", "t/loop")
    assert "207 files" in run("protect", "t", "--jobs", jobs).said
    run("verify", "t", "--jobs", jobs)
    for name in (odd, "t/deep/rotten"):
        rot(Path(name), lambda data: overwrite(data, 3, b"?"))
    said = run("verify", "t", "--jobs", jobs, code=1).said
    assert r"t/\x1b[31m\n\udcff[bold]: repairable" in said
    Path("t/edited").write_bytes(b"new")
    Path("t/new").write_bytes(b"new")
    run("verify", "t", "--jobs", jobs, code=4)
    os.unlink("t/gone")
    reports = run_json("repair", "t", "--jobs", jobs, code=3)
    assert {each["path"]: each["status"] for each in reports if each["status"] != "clean"} == {
        odd: "repaired",
        "t/deep/rotten": "repaired",
        "t/edited": "modified",
        "t/gone": "lost",
        "t/new": "unprotected",
        "t/fifo": "unprotected",
        "t/loop": "unprotected",
    }
    os.unlink("t/gone.hampar")
    run("protect", "t", "--update", "--jobs", jobs)
    run("verify", "t")
    assert "not a regular file" in run("verify", "t/fifo", code=4).said


def test_an_unreadable_file_is_reported(files):
    os.chmod("w.ham", 0)
    os.chmod(".", 0o755)
    child = os.fork()
    if child == 0:  # root can read anything, so be nobody
        with suppress(PermissionError):
            os.setuid(65534)
        [(report, *_)] = perform(VerifyRequest(), ["w.ham"], Workers())
        os._exit((report.status, report.message) != ("error", "Permission denied"))
    assert os.waitpid(child, 0)[1] == 0


def test_past_4_gib_through_pipes_in_bounded_memory(here):
    pipeline = f"""
        (dd if=/dev/zero bs=1M count=4112; printf end) | {HAMSTREAM} wrap |
        (dd of=/dev/null bs=8 count=1; {HAMSTREAM} unwrap) |
        (cmp --bytes=4112M - /dev/zero && cat >rest)
    """
    assert peak_memory("bash", "-o", "pipefail", "-c", pipeline)[1] < 160 * MIB
    assert Path("rest").read_bytes() == b"end"


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_workers_die_with_their_parent(here, jobs):
    count = min(3, len(os.sched_getaffinity(0))) if jobs == "1" else 3
    if count == 1:
        pytest.skip("on one core a file is not shared out")
    for name in "ab":
        with open(name, "wb") as file:
            file.truncate(20_000 * MIB)
    with subprocess.Popen(
        [HAMSTREAM, "protect", "a", "b", "--jobs", jobs], stderr=subprocess.DEVNULL
    ) as parent:
        listing = Path(f"/proc/{parent.pid}/task/{parent.pid}/children")
        eventually(lambda: len(listing.read_text().split()) == count)
        children = listing.read_text().split()
        parent.kill()

    def running(pid):
        with suppress(OSError):
            return "Z" not in Path(f"/proc/{pid}/stat").read_text().split()[2]

    eventually(lambda: not any(map(running, children)))
    assert sorted(os.listdir()) == ["a", "b"]


def test_closed_standard_streams(files):
    def status(words):
        return subprocess.run(f"{HAMSTREAM} {words}", shell=True, capture_output=True).returncode

    assert [
        status(words) for words in ("verify w.ham >&- 2>&-", "unwrap w.ham -o - >&-", "wrap <&-")
    ] == [0, 4, 4]


def test_an_original_replaced_by_a_folder_is_lost(files):
    hamstream.protect("a")
    os.unlink("a")
    os.mkdir("a")
    assert "only its sidecar is left" in run("verify", ".", code=3).said


def test_the_heaviest_repair_stays_within_the_memory_limit(here):
    data = noise_bytes(54_553_720)  # its last stripe is as long as one can be
    Path("a").write_bytes(data)
    Path("b.ham").write_bytes(hamstream.wrap(data))
    hamstream.protect("a")
    for name in ("a", "b.ham"):
        rot(Path(name), lambda d: bytes(MIB // 2) + d[MIB // 2 : 30 * MIB] + d[30 * MIB + 99 :])
    assert peak_memory(HAMSTREAM, "repair", ".")[1] < 160 * MIB
