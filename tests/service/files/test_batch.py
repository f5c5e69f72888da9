"""`protect`, `verify` and `repair`, as commands on many files."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

import hamstream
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

ODD_NAME = os.fsdecode(b"t/\x1b[31m\n\xff[bold]")
MANY = 200  # Enough for the workers to get several batches of files.

with_and_without_workers = pytest.mark.parametrize("jobs", [1, 3])


def plant(others=0):
    """The folder `t`, with seven things of different kinds, and as many `others` as are asked."""
    Path("t/deep").mkdir(parents=True)
    names = [ODD_NAME, "t/edited", "t/gone", "t/deep/rotten"]
    names += [f"t/deep/{number}" for number in range(others)]
    for name in names:
        Path(name).write_bytes(os.fsencode(name) * 50)
    Path("t/w.ham").write_bytes(hamstream.wrap(b"data"))
    os.mkfifo("t/fifo")
    os.symlink("..", "t/loop")


def let_rot(*names):
    for name in names:
        rot(Path(name), lambda data: overwrite(data, 3, b"?"))


def edit_and_add():
    Path("t/edited").write_bytes(b"new")
    Path("t/new").write_bytes(b"new")


@with_and_without_workers
def test_protect_covers_every_file_of_a_tree(in_memory, jobs):
    plant(MANY)
    assert "207 files" in run("protect", "t", "--jobs", jobs).said
    run("verify", "t", "--jobs", jobs)


@with_and_without_workers
def test_a_name_cannot_steer_the_terminal(in_memory, jobs):
    plant()
    run("protect", "t")
    let_rot(ODD_NAME)
    said = run("verify", "t", "--jobs", jobs, code=1).said
    assert r"t/\x1b[31m\n\udcff[bold]: repairable" in said


@with_and_without_workers
def test_edits_outrank_repairable_damage_in_the_exit_code(in_memory, jobs):
    plant()
    run("protect", "t")
    let_rot(ODD_NAME, "t/deep/rotten")
    edit_and_add()
    run("verify", "t", "--jobs", jobs, code=4)


@with_and_without_workers
def test_repair_gives_each_file_its_own_status(in_memory, jobs):
    plant(MANY)
    run("protect", "t")
    let_rot(ODD_NAME, "t/deep/rotten")
    edit_and_add()
    os.unlink("t/gone")
    reports = run_json("repair", "t", "--jobs", jobs, code=3)
    assert {each["path"]: each["status"] for each in reports if each["status"] != "clean"} == {
        ODD_NAME: "repaired",
        "t/deep/rotten": "repaired",
        "t/edited": "modified",
        "t/gone": "lost",
        "t/new": "unprotected",
        "t/fifo": "unprotected",
        "t/loop": "unprotected",
    }


@with_and_without_workers
def test_after_a_repair_and_an_update_a_tree_verifies(in_memory, jobs):
    plant()
    run("protect", "t")
    let_rot(ODD_NAME, "t/deep/rotten")
    edit_and_add()
    os.unlink("t/gone")
    run("repair", "t", "--jobs", jobs, code=3)
    os.unlink("t/gone.hampar")
    run("protect", "t", "--update", "--jobs", jobs)
    run("verify", "t")


def test_a_named_pipe_is_refused(here):
    os.mkfifo("fifo")
    assert "not a regular file" in run("verify", "fifo", code=4).said


def test_an_original_replaced_by_a_folder_is_lost(plain_and_wrapped):
    hamstream.protect("a")
    os.unlink("a")
    os.mkdir("a")
    assert "only its sidecar is left" in run("verify", ".", code=3).said


def test_reading_writes_nothing_beside_the_source(plain_and_wrapped, tmp_path_factory):
    hamstream.protect("a")
    rot(Path("w.ham"), lambda data: overwrite(data, 0, b"rot"))
    os.utime(".", (0, 0))
    run("verify", ".", code=1)
    run("unwrap", "w.ham", "-o", tmp_path_factory.mktemp("out") / "w")
    assert os.stat(".").st_mtime == 0


def is_running(pid):
    with suppress(OSError):
        _pid, _name, state, *_ = Path(f"/proc/{pid}/stat").read_text().split()
        return state != "Z"
    return False


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_workers_die_with_their_parent(here, jobs):
    count = min(3, len(os.sched_getaffinity(0))) if jobs == "1" else 3
    if count == 1:
        pytest.skip("on one core a file is not shared out")
    for name in "ab":
        with open(name, "wb") as file:
            file.truncate(20_000 * MIB)
    # A worker may finish its group first, and at this redundancy groups are small.
    command = [HAMSTREAM, "protect", "a", "b", "--jobs", jobs, "--redundancy", "50%"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as parent:
        listing = Path(f"/proc/{parent.pid}/task/{parent.pid}/children")
        eventually(lambda: len(listing.read_text().split()) == count)
        children = listing.read_text().split()
        parent.kill()
    eventually(lambda: not any(map(is_running, children)))
    assert sorted(os.listdir()) == ["a", "b"]


def test_the_heaviest_repair_stays_within_the_memory_limit(here):
    def zero_the_start_and_drop_bytes(data):
        return bytes(MIB // 2) + data[MIB // 2 : 30 * MIB] + data[30 * MIB + 99 :]

    data = noise_bytes(54_553_720)  # Its last stripe is as long as one can be.
    Path("a").write_bytes(data)
    Path("b.ham").write_bytes(hamstream.wrap(data))
    hamstream.protect("a")
    for name in ("a", "b.ham"):
        rot(Path(name), zero_the_start_and_drop_bytes)
    _seconds, peak = peak_memory(HAMSTREAM, "repair", ".")
    assert peak < 160 * MIB
