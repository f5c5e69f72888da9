"""Row checks: a hash that says whether a row is right, and a CRC that says where it is wrong.

A CRC that was used to find an error proves nothing more, so only the hash ever passes a row.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import repeat
from typing import TypeAlias

from bitarray import bitarray
from xxhash import xxh3_64_intdigest

try:
    from isal.isal_zlib import crc32 as crc32
except ImportError:  # it has no wheels for small processors; this is the same CRC, only slower
    from zlib import crc32 as crc32

Row: TypeAlias = bytes | memoryview | bitarray

MAX_LOCATED_ROW = 16384  # the table of residues takes about 100 bytes for each bit of a row
_CRC_POLYNOMIAL = 0xEDB88320


def row_hashes(rows: Iterable[Row], salt: int) -> list[int]:
    """32 bits of each row's XXH3, salted so that another file's checks never fit."""
    # Salting the result costs less than seeding the hash, which derives a secret at each call.
    return [(value ^ salt) & 0xFFFFFFFF for value in map(xxh3_64_intdigest, rows)]


def row_hash(row: Row, salt: int) -> int:
    return (xxh3_64_intdigest(row) ^ salt) & 0xFFFFFFFF


def row_crcs(rows: Iterable[Row]) -> list[int]:
    return list(map(crc32, rows, repeat(0)))


class RowChecks:
    """What the rows of one frame should hash to."""

    def __init__(self, hashes: Sequence[int], crcs: Sequence[int], salt: int) -> None:
        self._hashes, self._crcs, self._salt = hashes, crcs, salt

    def failing(self, rows: Sequence[bitarray], among: Iterable[int]) -> list[int]:
        """Those of the rows numbered in `among` that are wrong."""
        hashes, salt = self._hashes, self._salt
        return [i for i in among if (xxh3_64_intdigest(rows[i]) ^ salt) & 0xFFFFFFFF != hashes[i]]

    def correct_one_bit(self, index: int, row: bitarray) -> int | None:
        """If one flip makes the row right, make it and return its lane."""
        if row.nbytes > MAX_LOCATED_ROW:
            return None
        table = _residues(max(512, 1 << (row.nbytes - 1).bit_length()))
        from_end = table.get(crc32(row) ^ self._crcs[index])
        if from_end is None or from_end >= len(row):
            return None
        lane = (len(row) - 1 - from_end) ^ 7  # CRC-32 takes each byte's lowest bit first
        row.invert(lane)
        if row_hash(row, self._salt) == self._hashes[index]:
            return lane
        row.invert(lane)
        return None


@lru_cache(maxsize=6)
def _residues(size: int) -> dict[int, int]:
    """How one wrong bit changes a CRC-32, mapped to that bit's distance from the end."""
    table, residue = {}, 1
    for distance in range(8 * size):
        residue = residue >> 1 ^ _CRC_POLYNOMIAL if residue & 1 else residue >> 1
        table[residue] = distance
    return table
