"""Forked workers may change how long work takes, and nothing else."""

import os
import signal
from pathlib import Path

import pytest

import hamstream
from hamstream.files import encode
from hamstream.format import choose_settings
from hamstream.storage.output import create
from tests.support import MIB, noise_bytes

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

SETTINGS = choose_settings(version=1)._replace(frames=3)
DATA = noise_bytes(12 * MIB + 5)
EDITS = {
    "edited": lambda data: data[::-1],
    "grown": lambda data: data + b"x",
    "emptied": lambda data: b"",
}


@pytest.fixture
def workers(here, monkeypatch):
    """The ids of the workers started so far, on what seems a machine with many cores."""
    children = []
    real_fork = os.fork

    def fork():
        child = real_fork()
        children.append(child)
        return child

    monkeypatch.setattr(os, "fork", fork)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(os, "urandom", bytes)  # Every sidecar gets the same file id.
    monkeypatch.setattr("hamstream.files.container.encoding._WORTH_FORKING", 0)
    Path("a").write_bytes(DATA)
    os.utime("a", (0, 0))
    yield children
    for child in children:
        with pytest.raises(ChildProcessError):
            os.waitpid(child, os.WNOHANG)


def write_sidecar(*, may_fork, progress=lambda count: None):
    with open("a", "rb", buffering=0) as source, create("a.hampar", replace=True) as output:
        encode(source, output, SETTINGS, progress, sidecar=True, may_fork=may_fork)
    return Path("a.hampar").read_bytes()


def test_workers_write_the_same_sidecar(workers):
    counts = []
    assert write_sidecar(may_fork=True, progress=counts.append) == write_sidecar(may_fork=False)
    assert len(workers) == 3
    assert sum(counts) == len(DATA)
    assert hamstream.verify("a").status == "clean"


def test_a_killed_worker_is_made_up_for(workers):
    def kill_one(count):
        os.kill(workers[1], signal.SIGKILL)

    assert write_sidecar(may_fork=True, progress=kill_one) == write_sidecar(may_fork=False)


def test_the_parent_does_it_all_if_it_cannot_fork(workers, monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    assert write_sidecar(may_fork=True) == write_sidecar(may_fork=False)


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_an_input_that_changes_under_the_workers_gets_no_sidecar(workers, edit):
    edited = edit(DATA)
    with pytest.raises(hamstream.FileError, match="changed"):
        write_sidecar(may_fork=True, progress=lambda count: Path("a").write_bytes(edited))
    assert len(workers) == 3
    assert os.listdir() == ["a"]


def test_the_library_never_forks(workers):
    os.truncate("a", 80 * MIB)
    assert hamstream.protect("a").status == "protected"
    assert workers == []
