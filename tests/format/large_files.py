"""Damaging and checking tens of MiB with few copies, since those cost more than the decoding."""

import io
import os

from hamstream.files import decode
from hamstream.storage import Output
from tests.support import MIB, Pipe

# With format 1's defaults.
STRIPE_DATA = 18_186_240
STRIPE_SIZE = 19_521_536  # As it is stored.
THREE_STRIPES = 53 * MIB


def spliced(data, edits):
    """`data` with each of the ranges `(start, end)` replaced. They must not overlap."""
    view = memoryview(data)
    parts = []
    position = 0
    for (start, end), replacement in sorted(edits.items()):
        assert position <= start
        parts += [view[position:start], replacement]
        position = end
    parts.append(view[position:])
    return b"".join(parts)


def overwritten(data, start, patch):
    return spliced(data, {(start, start + len(patch)): patch})


class _CheckedOutput(io.RawIOBase):
    """Compares what is written with what is expected, and keeps none of it."""

    def __init__(self, expected):
        self._expected = expected
        self.length = 0
        self.is_right = True

    def write(self, chunk):
        if not self._expected.startswith(chunk, self.length):
            self.is_right = False
        self.length += len(chunk)
        return len(chunk)


def assert_unwraps_to(stored, expected, *, pipe=False, salvage=False):
    """Returns the report."""
    source = Pipe(stored) if pipe else io.BytesIO(stored)
    output = _CheckedOutput(expected)
    report = decode(source, Output(output), "", salvage=salvage)
    assert output.is_right
    assert output.length == len(expected)
    return report


def rot_into(path, content):
    """Give a file this content and keep its time. Only the MiBs that differ are written."""
    before = path.stat()
    with path.open("r+b", buffering=0) as file:
        for start in range(0, len(content), MIB):
            wanted = content[start : start + MIB]
            if file.read(len(wanted)) != wanted:
                file.seek(start)
                file.write(wanted)
        file.truncate(len(content))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def holds(path, content):
    """Whether this is the file's content. A bare comparison would print it all on a failure."""
    if path.stat().st_size != len(content):
        return False
    with path.open("rb") as file:
        starts = range(0, len(content), MIB)
        return all(content.startswith(file.read(MIB), start) for start in starts)
