"""A stripe's rows in memory, and how they are encoded and stored."""

from __future__ import annotations

import struct
from collections.abc import Iterable
from functools import cached_property, lru_cache
from operator import xor
from typing import NamedTuple

from bitarray import bitarray
from xxhash import xxh3_64, xxh3_128

from hamstream.buffers import Chunk, cut, split
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.v1.header import StripeDescriptor
from hamstream.format.v1.layout import ENTRY_SIZE, StripeGeometry
from hamstream.frame.checks import row_crcs, row_hashes
from hamstream.frame.code import XorProgram

# 2^32 divided by the golden ratio, made odd, so that no two rows get the same multiple of it.
_ROW_MULTIPLIER = 0x9E3779B1
_HASH_MASK = 0xFFFFFFFF


class RowTable(NamedTuple):
    """The checks of a stripe's rows, by row number."""

    hashes: list[int]
    crcs: list[int]


def pack_table(table: RowTable) -> bytes:
    rows = len(table.hashes)
    stored_hashes = map(xor, table.hashes, _row_masks(rows))
    return struct.pack(f"<{2 * rows}I", *stored_hashes, *table.crcs)


def unpack_table(packed: Chunk) -> RowTable:
    rows = len(packed) // ENTRY_SIZE
    entries = struct.unpack(f"<{2 * rows}I", packed)
    hashes = map(xor, entries[:rows], _row_masks(rows))
    return RowTable(hashes=list(hashes), crcs=list(entries[rows:]))


@lru_cache(maxsize=2)  # For a file's full stripes, and its last.
def _row_masks(rows: int) -> list[int]:
    """What ties each stored hash to its row, so that a table that has slipped confirms nothing."""
    return [(row * _ROW_MULTIPLIER) & _HASH_MASK for row in range(rows)]


def parity_digest_of(parity: Iterable[Chunk], table: Chunk) -> int:
    digest = xxh3_64()
    for chunk in parity:
        digest.update(chunk)
    digest.update(table)
    return digest.intdigest()


def index_of(descriptor: StripeDescriptor, copy: int, table: bytes) -> bytes:
    """This copy of the index, as it is stored."""
    padding = descriptor.geometry.index_size - HEAD_SIZE - len(table)
    return descriptor.head(copy) + table + bytes(padding)


class StripeBuffer:
    """Views of a stripe's rows. They are slow to build, so one buffer serves many stripes."""

    def __init__(self, geometry: StripeGeometry, data: memoryview, parity: memoryview) -> None:
        self.geometry = geometry
        self.data = data[: geometry.data_rows * geometry.row_size]
        self.parity = parity[: geometry.parity_rows * geometry.row_size]

    @cached_property
    def rows(self) -> list[memoryview]:
        row_size = self.geometry.row_size
        return split(self.data, row_size) + split(self.parity, row_size)

    @cached_property
    def frames(self) -> list[list[bitarray]]:
        """The rows of each frame, as bits in the same memory."""
        bits = [bitarray(buffer=row, endian="big") for row in self.rows]
        frame_count = self.geometry.frames
        return [bits[frame::frame_count] for frame in range(frame_count)]

    @cached_property
    def _parity_programs(self) -> list[XorProgram]:
        """For each frame, a call that XORs its data rows into its parity rows."""
        code = self.geometry.code
        return [
            code.bind(rows[: -code.redundancy], rows[-code.redundancy :]) for rows in self.frames
        ]

    def chunks_of(self, rows: range) -> list[Chunk]:
        """The memory of these rows: in two chunks if they run from the data into the parity."""
        row_size = self.geometry.row_size
        return cut((self.data, self.parity), rows.start * row_size, rows.stop * row_size)

    def clear_padding(self) -> None:
        """Zero what the data leaves of its last row."""
        length = self.geometry.length
        self.data[length:] = bytes(len(self.data) - length)

    def data_digest(self) -> bytes:
        # Unlike the one-shot functions, `update` releases the GIL.
        digest = xxh3_128()
        digest.update(self.data[: self.geometry.length])
        return digest.digest()

    def encode(self, salt: int) -> bytes:
        """Fill in the parity for the data, and return the packed table of row checks."""
        geometry = self.geometry
        redundancy = geometry.code.redundancy
        self.clear_padding()
        table = RowTable(hashes=[0] * geometry.rows, crcs=[0] * geometry.rows)
        # A frame at a time, so that its rows are fetched from memory once for all three passes.
        for frame, rows in enumerate(self.frames):
            data_rows = rows[:-redundancy]
            parity_rows = rows[-redundancy:]
            # The CRCs come first, as they suffer least from waiting on memory.
            data_crcs = row_crcs(data_rows)
            for row in parity_rows:
                row.setall(0)
            add_parity = self._parity_programs[frame]
            add_parity()
            table.crcs[frame :: geometry.frames] = data_crcs + row_crcs(parity_rows)
            table.hashes[frame :: geometry.frames] = row_hashes(rows, salt)
        return pack_table(table)

    def seal(self, descriptor: StripeDescriptor) -> list[Chunk]:
        """Encode a new stripe, whose descriptor has no digests yet, and return it as stored."""
        digest = self.data_digest()
        table = self.encode(descriptor.salt)
        parity_digest = parity_digest_of([self.parity], table)
        return self.stored(descriptor._replace(digest=digest, parity_digest=parity_digest), table)

    def stored(self, descriptor: StripeDescriptor, table: bytes) -> list[Chunk]:
        """The stripe as it lies in a wrapped file or a sidecar."""
        return [
            index_of(descriptor, copy=0, table=table),
            *self.chunks_of(self.geometry.first_run),
            index_of(descriptor, copy=1, table=table),
            *self.chunks_of(self.geometry.second_run),
            index_of(descriptor, copy=2, table=table),
        ]
