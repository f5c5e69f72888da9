"""A stripe's rows in memory, and how they are encoded and stored."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from operator import xor

from bitarray import bitarray
from xxhash import xxh3_64, xxh3_128

from hamstream.buffers import Chunk, cut, split
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.v1.header import Descriptor
from hamstream.format.v1.layout import COPIES, Geometry
from hamstream.frame.checks import row_crcs, row_hashes
from hamstream.frame.code import XorProgram


def digest_of(chunks: Iterable[Chunk]) -> bytes:
    digest = xxh3_128()
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()


def guard_of(parity: Iterable[Chunk], table: Chunk) -> int:
    guard = xxh3_64()
    for chunk in (*parity, table):
        guard.update(chunk)
    return guard.intdigest()


def pack_table(hashes: Sequence[int], crcs: Sequence[int]) -> bytes:
    placed = map(xor, hashes, _places(len(hashes)))
    return struct.pack(f"<{2 * len(hashes)}I", *placed, *crcs)


def unpack_table(table: Chunk) -> tuple[list[int], list[int]]:
    rows = len(table) // 8
    entries = struct.unpack(f"<{2 * rows}I", table)
    return list(map(xor, entries, _places(rows))), list(entries[rows:])


@lru_cache(maxsize=2)
def _places(rows: int) -> list[int]:
    """Ties each hash to its row, so that a table that has slipped vouches for nothing."""
    return [row * 0x9E3779B1 & 0xFFFFFFFF for row in range(rows)]


def index_of(descriptor: Descriptor, copy: int, table: bytes) -> bytes:
    padding = descriptor.geometry.index_size - HEAD_SIZE - len(table)
    return descriptor.head(copy) + table + bytes(padding)


class StripeBuffer:
    """Views of a stripe's rows. Building them is dear, so one buffer serves stripe after stripe."""

    def __init__(self, geometry: Geometry, data: memoryview, parity: memoryview) -> None:
        self.geometry = geometry
        self.data = data[: geometry.data_rows * geometry.row_size]
        self.parity = parity[: geometry.parity_rows * geometry.row_size]

    @cached_property
    def rows(self) -> list[memoryview]:
        size = self.geometry.row_size
        return split(self.data, size) + split(self.parity, size)

    @cached_property
    def frames(self) -> list[list[bitarray]]:
        bits = [bitarray(buffer=row, endian="big") for row in self.rows]
        return [bits[frame :: self.geometry.frames] for frame in range(self.geometry.frames)]

    @cached_property
    def _programs(self) -> list[XorProgram]:
        code = self.geometry.code
        return [
            code.bind(rows[: -code.redundancy], rows[-code.redundancy :]) for rows in self.frames
        ]

    def encode(self, salt: int) -> bytes:
        """Fill in the parity for the data, and return the table of row checks."""
        geometry = self.geometry
        self.data[geometry.length :] = bytes(len(self.data) - geometry.length)
        hashes, crcs = [0] * geometry.rows, [0] * geometry.rows
        # A frame at a time, so that its rows are fetched from memory once for all three passes.
        for frame, (rows, add) in enumerate(zip(self.frames, self._programs, strict=True)):
            data, parity = rows[: -geometry.code.redundancy], rows[-geometry.code.redundancy :]
            data_crcs = row_crcs(data)  # first, as it suffers least from waiting on memory
            for row in parity:
                row.setall(0)
            add()
            crcs[frame :: geometry.frames] = data_crcs + row_crcs(parity)
            hashes[frame :: geometry.frames] = row_hashes(rows, salt)
        return pack_table(hashes, crcs)

    def seal(self, descriptor: Descriptor) -> list[Chunk]:
        """Encode a new stripe, whose descriptor has no digests yet, and return it as stored."""
        digest = digest_of([self.data[: descriptor.length]])
        table = self.encode(descriptor.salt)
        guard = guard_of([self.parity], table)
        return self.stored(descriptor._replace(digest=digest, guard=guard), table)

    def stored(self, descriptor: Descriptor, table: bytes) -> list[Chunk]:
        """The stripe as it lies in a wrapped file or a sidecar."""
        geometry, rows = self.geometry, (self.data, self.parity)
        first, middle, end = (
            row * geometry.row_size
            for row in (geometry.first_stored, geometry.split, geometry.rows)
        )
        a, b, c = (index_of(descriptor, copy, table) for copy in range(COPIES))
        return [a, *cut(rows, first, middle), b, *cut(rows, middle, end), c]
