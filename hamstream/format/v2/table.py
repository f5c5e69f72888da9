"""The table of a group: a digest for each block, then a hash and a CRC for each sector.

The hash says whether a sector is right. The CRC says where a single wrong bit is, and once it has
been used for that it proves nothing more.

The parity cannot repair the table, which is what says where to repair. So it is stored three times,
and a reader that finds no exact copy makes do with *candidates*: each copy, and their majority. A
damaged entry all but never fits by chance, so a check that fits in any candidate counts.
"""

from __future__ import annotations

import sys
from array import array
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import compress, repeat
from operator import and_, ne
from typing import NamedTuple

from bitarray import bitarray
from xxhash import xxh3_64_intdigest

from hamstream.buffers import Chunk, split
from hamstream.format.heads import majority_of_three
from hamstream.format.v2.identity import FileGroup
from hamstream.format.v2.layout import SectorRun
from hamstream.format.v2.shape import DIGEST_SIZE, ENTRY_SIZE
from hamstream.frame.checks import RowChecks, crc32

_LOW_32_BITS = 0xFFFFFFFF
# The step from one entry's salt to the next, fixed by the format. It is odd, so no two entries have
# the same salt on their hashes.
_SALT_STEP = 0x9E3779B1


def sector_hashes(sectors: Iterable[Chunk]) -> list[int]:
    """The low 32 bits of each one's XXH3. It runs for every sector, so the loop is left to C."""
    return list(map(and_, map(xxh3_64_intdigest, sectors), repeat(_LOW_32_BITS)))


def cut_sectors(run: SectorRun, start: int, data: memoryview) -> list[memoryview]:
    """`data`, which lies at `start` of the run, cut at the borders of sectors."""
    to_first_border = -(run.place + start) % run.sector_size
    if to_first_border == 0:
        return split(data, run.sector_size)
    return [data[:to_first_border], *split(data[to_first_border:], run.sector_size)]


class TableWriter:
    """Makes a table. It is fed each run in order, and its user adds the digests."""

    def __init__(self, group: FileGroup) -> None:
        self.digests: list[bytes] = []
        self._group = group
        # Two words for each sector: its hash, and then its CRC.
        self._words = array("I", bytes(ENTRY_SIZE * group.geometry.entry_count))
        self._unfinished_sector = b""

    def feed(self, run: SectorRun, start: int, chunk: Chunk) -> None:
        """Take the next bytes, which lie at `start` of this run."""
        if not chunk:
            return
        sectors: list[Chunk] = list(cut_sectors(run, start, memoryview(chunk)))
        if self._unfinished_sector:
            sectors[0] = self._unfinished_sector + sectors[0]
        end = start + len(chunk)
        ends_within_a_sector = end < run.length and (run.place + end) % run.sector_size != 0
        self._unfinished_sector = bytes(sectors.pop()) if ends_within_a_sector else b""
        if sectors:
            first_word = 2 * run.sector_at(start)
            end_word = first_word + 2 * len(sectors)
            self._words[first_word:end_word:2] = array("I", sector_hashes(sectors))
            self._words[first_word + 1 : end_word : 2] = array("I", map(crc32, sectors))

    def table(self) -> bytes:
        entries = _little_endian(self._words).tobytes()
        return b"".join(self.digests) + _salted(self._group, entries)


def _little_endian(numbers: array[int]) -> array[int]:
    """Convert between this machine's byte order and the format's, in either direction."""
    if sys.byteorder == "big":
        numbers = array(numbers.typecode, numbers)
        numbers.byteswap()
    return numbers


def _salted(group: FileGroup, entries: bytes) -> bytes:
    """Tie each entry to its place, so that a table that has slipped confirms nothing.

    It is an XOR, so the same call takes the salt off again.
    """
    first_salt = (group.identity.file_id ^ group.number) & _LOW_32_BITS
    count = len(entries) // ENTRY_SIZE
    salts = array("Q", range(first_salt, first_salt + count * _SALT_STEP, _SALT_STEP))
    salt_bytes = _little_endian(salts).tobytes()
    return (bitarray(buffer=entries) ^ bitarray(buffer=salt_bytes)).tobytes()


class SectorEntries(NamedTuple):
    """What one candidate for the table says of each sector."""

    hashes: array[int]
    crcs: array[int]


class Table:
    """A group's table, as well as it can be had from its copies."""

    def __init__(self, group: FileGroup, copies: Sequence[bytes], table_hash: int | None) -> None:
        """There is one copy or all three. `table_hash` is from an index's head, if any is left."""
        self._group = group
        candidates = list(copies)
        if len(copies) > 1:
            candidates.insert(0, majority_of_three(list(copies)))
        matching = (each for each in candidates if xxh3_64_intdigest(each) == table_hash)
        self.exact = next(matching, None)  # The table as it was written, if that can be had.
        self._candidates = [self.exact] if self.exact else list(dict.fromkeys(candidates))

    def has_digest(self, block_number: int, digest: bytes) -> bool:
        offset = block_number * DIGEST_SIZE
        return any(candidate.startswith(digest, offset) for candidate in self._candidates)

    @cached_property
    def entries(self) -> list[SectorEntries]:
        """Those of each candidate, the likeliest first. An intact file never needs them."""
        start = DIGEST_SIZE * self._group.geometry.block_count
        entries = []
        for candidate in self._candidates:
            words = _little_endian(array("I", _salted(self._group, candidate[start:])))
            entries.append(SectorEntries(hashes=words[::2], crcs=words[1::2]))
        return entries

    def failing(self, first: int, sectors: Sequence[Chunk]) -> list[int]:
        """The numbers of those of these sectors, counted from `first`, whose hashes do not hold."""
        seen = sector_hashes(sectors)
        numbers = range(first, first + len(sectors))
        # This runs for every sector of a damaged group, so the comparisons are left to C.
        likeliest, *others = self.entries
        fails = map(ne, seen, likeliest.hashes[first : numbers.stop])
        for other in others:
            fails_there_too = map(ne, seen, other.hashes[first : numbers.stop])
            fails = map(and_, fails, fails_there_too)
        return list(compress(numbers, fails))

    def hash_holds(self, number: int, sector: Chunk) -> bool:
        seen = xxh3_64_intdigest(sector) & _LOW_32_BITS
        return any(entries.hashes[number] == seen for entries in self.entries)

    def confirms(self, number: int, sector: Chunk) -> bool:
        """Whether the hash and the CRC both hold, as they must where no digest does."""
        if not self.hash_holds(number, sector):
            return False
        crc = crc32(sector)
        return any(entries.crcs[number] == crc for entries in self.entries)

    def correct_one_bit(self, number: int, sector: Chunk) -> int | None:
        """If one flip makes the sector right, make it in place, and say which bit it was."""
        bits = bitarray(buffer=sector, endian="big")
        for entries in self.entries:
            bit = RowChecks(entries.hashes, entries.crcs, salt=0).correct_one_bit(number, bits)
            if bit is not None:
                return bit
        return None
