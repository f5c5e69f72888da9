"""Helper threads and processes may change how long work takes, and nothing else."""

import io
import os
import signal
import time
from pathlib import Path

import pytest

import hamstream
from hamstream.faults import Flips
from hamstream.files import decode, encode
from hamstream.format import choose_settings
from hamstream.storage.output import NewFile, Output, create
from tests.support import MIB, noise_bytes

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

SETTINGS = choose_settings(version=1)._replace(frames=3)
DATA = noise_bytes(12 * MIB + 5)


@pytest.fixture
def forks(here, monkeypatch):
    """The helpers started so far, on what seems a machine with many cores."""
    children, fork = [], os.fork
    monkeypatch.setattr(os, "fork", lambda: children.append(fork()) or children[-1])
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(os, "urandom", bytes)  # the file id
    monkeypatch.setattr("hamstream.files.container.encoding._WORTH_FORKING", 0)
    Path("a").write_bytes(DATA)
    os.utime("a", (0, 0))
    yield children
    for child in children:
        with pytest.raises(ChildProcessError):
            os.waitpid(child, os.WNOHANG)


def sidecar(may_fork, progress=lambda count: None):
    with open("a", "rb", 0) as source, create("a.hampar", True) as output:
        encode(source, output, SETTINGS, progress, sidecar=True, may_fork=may_fork)
    return Path("a.hampar").read_bytes()


def test_helpers_write_the_same_sidecar(forks):
    done = []
    assert sidecar(True, done.append) == sidecar(False)
    assert (len(forks), sum(done), hamstream.verify("a").status) == (3, len(DATA), "clean")


def test_a_killed_helper_is_made_up_for(forks):
    assert sidecar(True, lambda _: os.kill(forks[1], signal.SIGKILL)) == sidecar(False)


def test_no_process_is_to_be_had(forks, monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    assert sidecar(True) == sidecar(False)


@pytest.mark.parametrize("now", [DATA[::-1], DATA + b"x", b""], ids=["edited", "grown", "emptied"])
def test_the_input_changes_under_the_helpers(forks, now):
    with pytest.raises(hamstream.FileError, match="changed"):
        sidecar(True, lambda _: Path("a").write_bytes(now))
    assert (len(forks), os.listdir()) == (3, ["a"])


def test_the_library_never_forks(forks):
    os.truncate("a", 80 * MIB)
    assert (hamstream.protect("a").status, forks) == ("protected", [])


@pytest.mark.parametrize("size", [len(DATA), 6 * 3 * 120 * 4096])
@pytest.mark.parametrize("ber", [0, 1e-7, 1e-5], ids=["no", "some", "all"])
def test_a_slow_disk_still_gets_each_stripe_as_it_was_checked(here, size, ber):
    class Slow(NewFile):
        def write(self, chunks):
            time.sleep(0.03)
            super().write(chunks)

    wrapped = io.BytesIO()
    encode(io.BytesIO(DATA[:size]), Output(wrapped), SETTINGS)
    with Slow("out", replace=False) as output:
        decode(io.BytesIO(Flips(ber, 1)(wrapped.getvalue())), output, "")
    assert Path("out").read_bytes() == DATA[:size]
