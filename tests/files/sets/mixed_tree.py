"""A tree of files with all sorts of sizes, modes and times, and ways to change and watch it."""

import builtins
import os
from contextlib import contextmanager
from pathlib import Path
from random import Random
from typing import NamedTuple
from unittest import mock

import hamstream
from tests.files.trees import LONG_AGO
from tests.support import MIB, noise_bytes, rot

MAX_SMALL_FILE = 9000
# Two manifests, and the sidecar of one group.
OWN_FILE_COUNT = 3


class FileSnapshot(NamedTuple):
    data: bytes
    mode: int
    mtime_ns: int


def plant(*, folders=10, each=20, size=None):
    """Make the files t/d0/f0 and so on. Without a `size`, each gets a small one of its own."""
    random = Random(0)
    for folder in range(folders):
        os.makedirs(f"t/d{folder}")
        for number in range(each):
            path = Path(f"t/d{folder}/f{number}")
            path.write_bytes(random.randbytes(size or random.randrange(MAX_SMALL_FILE)))
            path.chmod(random.choice([0o644, 0o600, 0o755, 0o444]))
            os.utime(path, ns=(0, LONG_AGO + random.getrandbits(50)))
        os.utime(f"t/d{folder}", ns=(0, LONG_AGO))


def protect_mixed_tree():
    """200 small files, a file of three extents and an empty folder, all in one group."""
    plant()
    Path("t/big").write_bytes(noise_bytes(5 * MIB))
    os.utime("t/big", ns=(0, LONG_AGO))
    os.mkdir("t/empty")
    assert hamstream.protect("t", set=True).status == "protected"


def snapshot():
    """Each of the user's files in "t", by its name within that."""
    files = {}
    for folder, subfolders, names in os.walk("t"):
        if ".hamstream" in subfolders:
            subfolders.remove(".hamstream")
        for name in names:
            path = f"{folder}/{name}"
            status = os.stat(path)
            with open(path, "rb") as file:
                data = file.read()
            files[path.removeprefix("t/")] = FileSnapshot(data, status.st_mode, status.st_mtime_ns)
    return files


def own_file_count():
    return len(os.listdir("t/.hamstream"))


def damage(path, change):
    """As `rot`, for a file that may be read-only."""
    mode = os.stat(path).st_mode
    os.chmod(path, 0o600)
    rot(Path(path), change)
    os.chmod(path, mode)


def zeroed(data):
    return bytes(len(data))


def edit(path, text=b"an edit"):
    damage(path, lambda _: text)
    os.utime(path)


@contextmanager
def files_read():
    """Yields a set, which collects the user's files in "t" that are opened meanwhile."""
    paths = set()

    def watched(open_file):
        def open_and_record(path, *arguments, **keywords):
            if str(path).startswith("t/") and ".hamstream" not in str(path):
                paths.add(str(path))
            return open_file(path, *arguments, **keywords)

        return open_and_record

    with (
        mock.patch.object(os, "open", watched(os.open)),
        mock.patch.object(builtins, "open", watched(builtins.open)),
    ):
        yield paths
