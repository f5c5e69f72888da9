"""Row checks: a hash that says whether a row is right, and a CRC that says where it is wrong.

A CRC is linear. So the XOR of a row's CRC and the one that it should have, the *residue*, depends
only on which bits are wrong, and a table can map it back to a single wrong bit.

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
except ImportError:  # isal has no wheels for small processors. This is the same CRC, only slower.
    from zlib import crc32 as crc32

Row: TypeAlias = bytes | memoryview | bitarray

# A table of residues takes about 100 bytes for each bit of a row, so 13 MB for this many bytes.
_MAX_LOCATED_ROW_BYTES = 16384
# A table serves all shorter rows too, so there is one for each power of two from here upwards.
# This is the smallest sector.
_MIN_TABLE_ROW_BYTES = 512
_TABLE_SIZES = (_MAX_LOCATED_ROW_BYTES // _MIN_TABLE_ROW_BYTES).bit_length()
# That of CRC-32, with its bits reversed.
_CRC_POLYNOMIAL = 0xEDB88320
_HASH_MASK = 0xFFFFFFFF


def row_hash(row: Row, salt: int) -> int:
    """Return 32 bits of the row's XXH3, salted so that another file's checks never fit."""
    # Salting the result costs less than seeding the hash, which derives a secret at each call.
    return (xxh3_64_intdigest(row) ^ salt) & _HASH_MASK


def row_hashes(rows: Iterable[Row], salt: int) -> list[int]:
    """Return `row_hash` of each row, without the cost of calling it for each."""
    return [(digest ^ salt) & _HASH_MASK for digest in map(xxh3_64_intdigest, rows)]


def row_crcs(rows: Iterable[Row]) -> list[int]:
    initial_values = repeat(0)
    return list(map(crc32, rows, initial_values))


class RowChecks:
    """The hashes and CRCs that the rows of one frame should have."""

    def __init__(self, hashes: Sequence[int], crcs: Sequence[int], salt: int) -> None:
        self._hashes = hashes
        self._crcs = crcs
        self._salt = salt

    def failing(self, rows: Sequence[bitarray], among: Iterable[int]) -> list[int]:
        """Return those of the row indexes in `among` whose rows are wrong."""
        # This is `row_hash` written out, since the decoder comes here for every row in each round.
        return [
            index
            for index in among
            if (xxh3_64_intdigest(rows[index]) ^ self._salt) & _HASH_MASK != self._hashes[index]
        ]

    def correct_one_bit(self, index: int, row: bitarray) -> int | None:
        """If one flip makes the row right, make it and return its lane."""
        if row.nbytes > _MAX_LOCATED_ROW_BYTES:
            return None
        next_power_of_two = 1 << (row.nbytes - 1).bit_length()
        table = _distances_by_residue(max(_MIN_TABLE_ROW_BYTES, next_power_of_two))
        residue = crc32(row) ^ self._crcs[index]
        distance_from_end = table.get(residue)
        if distance_from_end is None or distance_from_end >= len(row):
            return None
        # CRC-32 takes each byte's lowest bit first, and lanes count from its highest.
        lane = (len(row) - 1 - distance_from_end) ^ 0b111
        row.invert(lane)
        if row_hash(row, self._salt) == self._hashes[index]:
            return lane
        row.invert(lane)
        return None


@lru_cache(maxsize=_TABLE_SIZES)
def _distances_by_residue(row_bytes: int) -> dict[int, int]:
    """Map the residue of each single wrong bit to that bit's distance from the end of the row."""
    table = {}
    residue = 1
    for distance in range(8 * row_bytes):
        # One step of the CRC's shift register, with a zero bit as its input.
        carry = residue & 1
        residue >>= 1
        if carry:
            residue ^= _CRC_POLYNOMIAL
        table[residue] = distance
    return table
