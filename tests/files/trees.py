"""Trees to protect, ways to damage them, and a user who does as hamstream says."""

import os
import shlex
import sys
import traceback
from pathlib import Path
from random import Random

import pytest

import hamstream
from hamstream.files.sets.manifest import Manifest
from hamstream.files.sets.store import SetStore
from tests.support import overwrite, rot, run

LONG_AGO = 1_000_000_000_123_456_789
NOBODY = 65534
PHOTO_SIZE = 50_000

either_kind = pytest.mark.parametrize("as_set", [True, False], ids=["set", "sidecars"])


def put(path, data, time=None):
    """Each path and content gets a time of its own, long ago."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    time = time or LONG_AGO + Random(os.fsencode(path) + data[:99]).getrandbits(50)
    os.utime(path, ns=(0, time))
    return data


def plant_library(top="t", folders=10, each=20, size=PHOTO_SIZE):
    random = Random(0)
    for folder in range(folders):
        for number in range(each):
            put(f"{top}/a{folder:02}/{number}.jpg", random.randbytes(size))


def begin_version_1(folder="t/.hamstream"):
    """An empty set, which stays of version 1 as it is filled."""
    store = SetStore(str(folder))
    store.create()
    store.save(Manifest(version=1))


def manifest_of(top="t"):
    return SetStore(f"{top}/.hamstream").load()


def protected_library(as_set=True, version=2, **shape):
    plant_library(**shape)
    if version == 1:
        begin_version_1()
    assert hamstream.protect("t", set=as_set).status == "protected"
    return contents()


def contents(top="t"):
    """Of the user's own files, by path."""
    return {
        str(path): path.read_bytes()
        for path in Path(top).rglob("*")
        if path.is_file() and ".hamstream" not in path.parts and path.suffix != ".hampar"
    }


def everything(top="."):
    """All that a write would change."""
    return {
        path: (path.stat().st_mode, path.stat().st_ctime_ns, path.is_file() and path.read_bytes())
        for path in Path(top).rglob("*")
    }


def bytes_read_by(action):
    def so_far():
        return int(Path("/proc/self/io").read_text().split()[1])

    before = so_far()
    action()
    return so_far() - before


def statuses(report):
    return {each.path: each.status for each in report.files}


def zero(path, size, at=0):
    rot(Path(path), lambda data: overwrite(data, at, bytes(size)))


def delete_folders(count):
    """Only the photos go, as when sidecars are hidden from whoever deletes them."""
    for folder in range(count):
        for path in Path(f"t/a{folder:02}").glob("*.jpg"):
            path.unlink()
        if not os.listdir(f"t/a{folder:02}"):
            os.rmdir(f"t/a{folder:02}")


def advice_in(result):
    """The lines under the heading that ends a run."""
    return [line.strip() for line in result.said.partition("attention:\n")[2].splitlines()]


def follow(advice):
    """Run each line that is a command, in order, whatever comes of it."""
    for line in advice:
        if command := shlex.split(line, comments=True):
            program, *words = command
            assert program == "hamstream"
            result = run(*words, code=None)
            assert result.returncode != 2, result.said


def as_nobody(action):
    """Root may do anything, so be somebody else."""
    if os.geteuid():
        pytest.skip("only root can be another user")
    if (child := os.fork()) == 0:
        try:
            os.setgid(NOBODY)
            os.setuid(NOBODY)
            action()
        except BaseException:
            traceback.print_exc(file=sys.__stderr__)
            os._exit(1)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
