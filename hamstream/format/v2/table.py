"""The table of a group: a digest for each block, then a hash and a CRC for each sector."""

from __future__ import annotations

import sys
from array import array
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import compress, repeat
from operator import and_, ne

from bitarray import bitarray
from xxhash import xxh3_64_intdigest

from hamstream.buffers import Chunk, split
from hamstream.format.heads import majority_of_three
from hamstream.format.v2.header import Group
from hamstream.format.v2.layout import DIGEST_SIZE, Run
from hamstream.frame.checks import RowChecks, crc32

_STRIDE = 0x9E3779B1


def sector_hashes(sectors: Iterable[Chunk]) -> list[int]:
    return list(map(and_, map(xxh3_64_intdigest, sectors), repeat(0xFFFFFFFF)))


def cut_sectors(run: Run, start: int, data: memoryview) -> list[memoryview]:
    """`data`, which lies at `start` of the run, cut at the borders of sectors."""
    first = -(run.place + start) % run.sector
    return [data[:first], *split(data[first:], run.sector)] if first else split(data, run.sector)


class TableWriter:
    """Is fed each run in order."""

    def __init__(self, group: Group) -> None:
        self._group, self.digests = group, list[bytes]()
        self._entries = array("I", bytes(8 * group.geometry.entries))
        self._next, self._unfinished = 0, b""

    def feed(self, run: Run, start: int, chunk: Chunk) -> None:
        if not chunk:
            return
        sectors: list[Chunk] = list(cut_sectors(run, start, memoryview(chunk)))
        if self._unfinished:
            sectors[0] = self._unfinished + sectors[0]
        end, first = start + len(chunk), run.sectors_in(start, start + 1).start
        ends_within = end < run.length and (run.place + end) % run.sector
        self._unfinished = bytes(sectors.pop()) if ends_within else b""
        low, high = 2 * first, 2 * (first + len(sectors))
        if sectors:
            self._entries[low:high:2] = array("I", sector_hashes(sectors))
            self._entries[low + 1 : high : 2] = array("I", map(crc32, sectors))

    def table(self) -> bytes:
        return b"".join(self.digests) + _salted(self._group, _little_endian(self._entries))


def _little_endian(numbers: array[int]) -> bytes:
    if sys.byteorder == "big":
        numbers = array(numbers.typecode, numbers)
        numbers.byteswap()
    return numbers.tobytes()


def _salted(group: Group, entries: bytes) -> bytes:
    """Ties each entry to its place, so that a table that has slipped vouches for nothing."""
    first, count = group.seed(group.number) & 0xFFFFFFFF, len(entries) // 8
    salts = array("Q", range(first, first + count * _STRIDE, _STRIDE))
    return (bitarray(buffer=entries) ^ bitarray(buffer=_little_endian(salts))).tobytes()


class Table:
    """As well as it can be had from its copies. If none is `exact`, what fits any is right."""

    def __init__(self, group: Group, copies: Sequence[bytes], guard: int | None) -> None:
        self._group = group
        guesses = [majority_of_three(list(copies)), *copies] if len(copies) > 1 else copies
        self.exact = next((each for each in guesses if xxh3_64_intdigest(each) == guard), None)
        self._guesses = [self.exact] if self.exact else list(dict.fromkeys(guesses))

    def has_digest(self, block: int, digest: bytes) -> bool:
        return any(each.startswith(digest, block * DIGEST_SIZE) for each in self._guesses)

    @cached_property
    def entries(self) -> list[tuple[array[int], array[int]]]:
        """The hashes and the CRCs of each guess, the best first."""
        start, found = DIGEST_SIZE * self._group.geometry.blocks, []
        for guess in self._guesses:
            both = array("I", _little_endian(array("I", _salted(self._group, guess[start:]))))
            found.append((both[::2], both[1::2]))
        return found

    def failing(self, first: int, sectors: Sequence[Chunk]) -> list[int]:
        """Those of these sectors, numbered from `first`, whose hashes do not hold."""
        seen, numbers = sector_hashes(sectors), range(first, first + len(sectors))
        wrong = map(ne, seen, self.entries[0][0][first : numbers.stop])
        for hashes, _ in self.entries[1:]:
            wrong = map(and_, wrong, map(ne, seen, hashes[first : numbers.stop]))
        return list(compress(numbers, wrong))

    def fits(self, number: int, sector: Chunk) -> bool:
        seen = xxh3_64_intdigest(sector) & 0xFFFFFFFF
        return any(hashes[number] == seen for hashes, _ in self.entries)

    def vouches_for(self, number: int, sector: Chunk) -> bool:
        """With no digest behind it, a sector must pass its CRC as well."""
        crc = crc32(sector)
        return self.fits(number, sector) and any(crcs[number] == crc for _, crcs in self.entries)

    def correct_one_bit(self, number: int, sector: Chunk) -> int | None:
        """If one flip makes the sector right, make it, and say which bit it was."""
        bits = bitarray(buffer=sector, endian="big")
        for hashes, crcs in self.entries:
            if (bit := RowChecks(hashes, crcs, 0).correct_one_bit(number, bits)) is not None:
                return bit
        return None
