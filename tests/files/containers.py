"""Reading and forging wrapped files, for the tests of both formats."""

import io
import zlib

from hamstream.files import decode
from hamstream.storage import Output
from tests.support import Pipe, overwrite


class Counting(io.BytesIO):
    """Counts the bytes that are asked of it."""

    taken = 0

    def readinto(self, buffer):
        self.taken += len(buffer)
        return super().readinto(buffer)


def with_header(wrapped, at, patch):
    """Patch each descriptor of the first head, and make its two CRCs hold."""
    raw = bytearray(overwrite(wrapped[:84], at, patch))
    raw[10:14] = zlib.crc32(raw[:10]).to_bytes(4)
    raw[80:] = zlib.crc32(raw[:80]).to_bytes(4)
    return overwrite(wrapped, 0, bytes(raw) * 5)


def unwrap(wrapped, pipe=False, salvage=False):
    """Returns what was written, and the report."""
    source = Pipe(wrapped) if pipe else io.BytesIO(wrapped)
    output = io.BytesIO()
    report = decode(source, Output(output), "", salvage=salvage)
    return output.getvalue(), report
