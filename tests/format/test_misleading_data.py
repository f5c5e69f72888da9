"""Data and damage that could lead a decoder to the wrong rows."""

import errno
import io
import struct
import zlib
from random import Random

import pytest

import hamstream
from tests.format.large_files import assert_unwraps_to, spliced
from tests.support import MIB, noise_bytes, overwrite

SECTOR = 4096


def page_with_its_own_crc(seed):
    """All such pages have one and the same CRC."""
    content = Random(seed).randbytes(SECTOR - 4)
    return content + struct.pack("<I", zlib.crc32(content))


def test_rows_that_share_one_crc_cannot_stand_in_for_each_other():
    pages = [page_with_its_own_crc(seed) for seed in range(3000)]
    data = b"".join(pages)
    wrapped = hamstream.wrap(data)
    swapped = overwrite(wrapped, wrapped.index(pages[7]), pages[8] + pages[7])
    assert_unwraps_to(swapped, data)


@pytest.mark.parametrize(
    "data",
    [bytes(2 * MIB), b"0123456789\n" * 200_000, bytes(range(256)) * 8192],
    ids=["zeros", "lines", "ramp"],
)
def test_slips_are_followed_in_data_that_repeats(data):
    slips = {(300_000, 301_001): b"", (900_000, 900_000): b"x" * 333}
    assert_unwraps_to(spliced(hamstream.wrap(data), slips), data)


class BadDisk(io.BytesIO):
    def __init__(self, data, bad_sectors):
        super().__init__(data)
        self._bad_starts = [sector * SECTOR for sector in bad_sectors]

    def readinto(self, buffer):
        start = self.tell()
        end = start + len(buffer)
        if any(start < bad + SECTOR and bad < end for bad in self._bad_starts):
            raise OSError(errno.EIO, "Input/output error")
        return super().readinto(buffer)


def test_unreadable_sectors_are_rebuilt_like_any_others():
    data = noise_bytes(5 * MIB)
    wrapped = hamstream.wrap(data)
    disk = BadDisk(wrapped, bad_sectors=[0, 300, 301, 777, len(wrapped) // SECTOR])
    with hamstream.open(disk) as file:
        is_right = file.read() == data  # A bare comparison would print it all on a failure.
    assert is_right
