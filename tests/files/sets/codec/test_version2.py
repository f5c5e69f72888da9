"""A hostile manifest is refused, and before it has taken much memory."""

import struct
import tracemalloc
import zlib

import pytest

import hamstream
from hamstream.files.sets import codec
from tests.support import MIB

# A manifest of version 2, laid out by hand from docs/file-format.md.
GENERATION = 1
SET_ID = 7
REDUNDANCY = 700
DIGEST_SIZE = 16
VALID = {
    "extent_size": 1024,
    "groups": [(1, 1124), (2, 976)],  # The id and the size of each.
    "files": [2000, 100],
    "places": [(0, 0), (1, 0), (0, 1024)],  # The group and the offset of each extent.
    "names": b"\0a\0b\0",
}


def forged(counts=None, **changes):
    parts = VALID | changes
    if counts is None:
        # Of exclude patterns, groups, folders, files and extents.
        counts = (0, len(parts["groups"]), 0, len(parts["files"]), len(parts["places"]))
    raw = b"hamset\0\2" + struct.pack("<Q", GENERATION)
    raw += struct.pack("<QqHI5I", SET_ID, 0, REDUNDANCY, parts["extent_size"], *counts)
    for group_id, size in parts["groups"]:
        raw += struct.pack("<QI16sqB", group_id, size, b"", 0, 0)
    for size in parts["files"]:
        raw += struct.pack("<QqH", size, 0, 0o644)
    raw += bytes(DIGEST_SIZE * len(parts["places"]))
    for group, offset in parts["places"]:
        raw += struct.pack("<II", group, offset)
    return raw + (parts.get("compressed") or zlib.compress(parts["names"]))


def bomb(byte):
    """64 MiB of this byte, compressed."""
    deflater = zlib.compressobj(level=1)
    pieces = [deflater.compress(byte * MIB) for _ in range(64)]
    return b"".join(pieces) + deflater.flush()


def test_a_manifest_that_is_written_from_the_specification_is_read_and_written_alike():
    manifest = codec.decode(forged())
    assert [list(group.places()) for group in manifest.groups] == [[(0, 0), (2, 1024)], [(1, 0)]]
    assert codec.decode(codec.encode(manifest)) == manifest


HOSTILE = {
    "extents overlap": lambda: forged(places=[(0, 0), (1, 0), (0, 1023)]),
    "two extents have one place": lambda: forged(places=[(0, 0), (1, 0), (0, 0)]),
    "an extent ends past its group": lambda: forged(places=[(0, 0), (1, 1), (0, 1024)]),
    "no such group": lambda: forged(places=[(0, 0), (1, 0), (2, 0)]),
    "an empty group": lambda: forged(groups=[(1, 1124), (2, 976), (3, 5)]),
    "a huge group": lambda: forged(groups=[(1, 1124), (2, 2**32 - 1)]),
    "two groups have one id": lambda: forged(groups=[(1, 1124), (1, 976)]),
    "a huge file": lambda: forged(files=[2**64 - 1, 100]),
    "too many extents for its files": lambda: forged(files=[1000, 100]),
    "extents of no size": lambda: forged(extent_size=0),
    "names out of order": lambda: forged(names=b"\0b\0a\0"),
    "one name twice": lambda: forged(names=b"\0a\0a\0"),
    "too few names": lambda: forged(names=b"\0a\0"),
    "endless names": lambda: forged(compressed=bomb(b"\0")),
    "an endless name": lambda: forged(compressed=bomb(b"a")),
    "huge counts": lambda: forged(counts=[2**32 - 1] * 5),
    "large counts": lambda: forged(counts=[0, 2, 0, 2_000_000, 6_000_000]),
    "cut short": lambda: forged()[:-3],
}


@pytest.mark.parametrize("case", HOSTILE)
def test_a_hostile_manifest_is_refused(case):
    raw = HOSTILE[case]()
    tracemalloc.start()
    try:
        with pytest.raises(hamstream.FormatError, match="refused"):
            codec.decode(raw)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 32 * MIB
