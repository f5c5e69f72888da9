"""The small file `a`, for tests that follow a repair to the byte and the nanosecond."""

import os
from pathlib import Path
from typing import NamedTuple

from hamstream.storage import journal
from tests.files.trees import LONG_AGO, flipped, put
from tests.support import noise_bytes, overwrite

DATA = noise_bytes(30_000)
FLIPPED = flipped(DATA, 9)
TYPED = overwrite(DATA, 9000, b"some words")


class OnDisk(NamedTuple):
    """All that a repair or an undo must get right about a file."""

    data: bytes
    mtime_ns: int = LONG_AGO


def on_disk(name="a"):
    return OnDisk(Path(name).read_bytes(), os.stat(name).st_mtime_ns)


def write(data, mtime_ns=LONG_AGO, *, name="a"):
    put(name, data, mtime_ns)
    return OnDisk(data, mtime_ns)


def record_states():
    return [record.state for record in journal.all_records()]
