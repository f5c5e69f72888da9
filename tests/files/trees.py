"""Trees to protect, ways to damage them, and a user who does as hamstream says."""

import os
import shlex
from pathlib import Path
from random import Random

import pytest

import hamstream
from hamstream.files.sets.manifest import Manifest
from hamstream.files.sets.store import SetStore
from tests.support import exit_code_in_a_child, flip, noise_bytes, overwrite, rot, run

SECOND = 10**9  # Times are in nanoseconds.
HOUR = 3600 * SECOND
LONG_AGO = 1_000_000_000_123_456_789  # It has a fraction of a second, which rounding would lose.
LATER = LONG_AGO + 12_345_678_901_234  # No rounding or change of time zone leads to this.
NOBODY = 65534  # The user and the group.
PHOTO_SIZE = 50_000
USAGE_ERROR = 2  # The exit code.

either_kind = pytest.mark.parametrize("as_set", [True, False], ids=["set", "sidecars"])


def put(path, data, time=None):
    """Write a file, and return `data`. By default each path and content gets its own old time."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    if not time:
        random = Random(os.fsencode(path) + data[:99])
        time = LONG_AGO + random.getrandbits(50)
    os.utime(path, ns=(0, time))
    return data


def has_content(path, data):
    """If this fails, pytest does not spend minutes on the difference between two large files."""
    return Path(path).read_bytes() == data


def permissions(path):
    return os.stat(path).st_mode & 0o777


def plant_files(*names, size=200_000):
    """Write files of one size and of the present time, each with content of its own."""
    for seed, name in enumerate(names):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(noise_bytes(size, seed))


def plant_library(top="t", folders=10, each=20, size=PHOTO_SIZE):
    """Write the photos t/a00/0.jpg, t/a00/1.jpg and so on, `each` to a folder."""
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
    """Plant a library in `t` and protect it. Returns its contents."""
    plant_library(**shape)
    if version == 1:
        begin_version_1()
    assert hamstream.protect("t", set=as_set).status == "protected"
    return contents()


def contents(top="t"):
    """The bytes of each of the user's own files, by path."""
    return {
        str(path): path.read_bytes()
        for path in Path(top).rglob("*")
        if path.is_file() and ".hamstream" not in path.parts and path.suffix != ".hampar"
    }


def names_in(top):
    """The names of all the files in a tree, hamstream's own included."""
    return sorted(str(path.relative_to(top)) for path in Path(top).rglob("*") if path.is_file())


def everything(top="."):
    """All that a write could change, of every file and folder."""
    return {
        path: (path.stat().st_mode, path.stat().st_ctime_ns, path.is_file() and path.read_bytes())
        for path in Path(top).rglob("*")
    }


def bytes_read_by(action):
    def so_far():
        counters = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
        return int(counters["rchar"])

    before = so_far()
    action()
    return so_far() - before


def statuses(report):
    return {each.path: each.status for each in report.files}


def zero(path, size, at=0):
    rot(Path(path), lambda data: overwrite(data, at, bytes(size)))


def flipped(data, at):
    return overwrite(data, at, bytes([data[at] ^ 1]))


def flip_in_a_copy(path, at=1000):
    """A flipped bit in a file with a new time, as in a plain copy of a rotted file."""
    flip(path, at)
    os.utime(path)


def swap_names(first, second):
    spare = f"{first}.spare"
    os.rename(first, spare)
    os.rename(second, first)
    os.rename(spare, second)


def delete_folders(count):
    """Only the photos go, as when sidecars are hidden from whoever deletes them."""
    for folder in range(count):
        for path in Path(f"t/a{folder:02}").glob("*.jpg"):
            path.unlink()
        if not os.listdir(f"t/a{folder:02}"):
            os.rmdir(f"t/a{folder:02}")


def advice_in(result):
    """The lines under the heading that ends a run."""
    _, _, advice = result.said.partition("attention:\n")
    return [line.strip() for line in advice.splitlines()]


def follow(advice):
    """Run each line that is a command, in order, whatever comes of it."""
    for line in advice:
        if command := shlex.split(line, comments=True):
            program, *words = command
            assert program == "hamstream"
            result = run(*words, code=None)
            assert result.returncode != USAGE_ERROR, result.said


def as_nobody(action):
    """Run `action` in a child, as another user: root may do anything."""
    if os.geteuid():
        pytest.skip("only root can be another user")

    def action_of_nobody():
        os.setgid(NOBODY)
        os.setuid(NOBODY)
        action()

    assert exit_code_in_a_child(action_of_nobody) == 0
