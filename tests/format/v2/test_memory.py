"""The limit on a process's memory, where it is hardest to keep."""

import os

from tests.format.v2.samples import assert_same, large_noise
from tests.support import HAMSTREAM, MIB, peak_memory

MEMORY_LIMIT = 256 * MIB
# With the default redundancy, this much data has all the parity that a group may have.
LARGEST_GROUP = 1066 * MIB
HOLE_START = 1000 * MIB
HOLE_SIZE = 45 * MIB


def write_at_the_hole(path, content):
    with path.open("r+b") as file:
        file.seek(HOLE_START)
        file.write(content)


def test_the_largest_group_is_protected_and_repaired_within_the_limit(in_memory):
    # All else is zeros, which cost no disk, and as much memory as any other bytes.
    path = in_memory / "a"
    path.touch()
    os.truncate(path, LARGEST_GROUP)
    content = large_noise(HOLE_SIZE)
    write_at_the_hole(path, content)
    _, peak = peak_memory(HAMSTREAM, "protect", path)
    assert peak < MEMORY_LIMIT

    before = path.stat()
    write_at_the_hole(path, bytes(HOLE_SIZE))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    _, peak = peak_memory(HAMSTREAM, "repair", path)
    assert peak < MEMORY_LIMIT

    with path.open("rb") as file:
        file.seek(HOLE_START)
        assert_same(file.read(HOLE_SIZE), content)
