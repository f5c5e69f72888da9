"""Cuts data into groups, and encodes each in one pass.

`GroupEncoder` makes the bytes of one group, whose length it must know from the start. The other
classes divide data into groups for it: data of known size, data from a pipe, and one group at a
time for a process that shares the work with others.
"""

from __future__ import annotations

import struct
from collections import deque
from collections.abc import Iterator

from xxhash import xxh3_64_intdigest, xxh3_128, xxh3_128_digest

from hamstream.buffers import Chunk, cut, split
from hamstream.format.interface import Emit, Encoder, Piece, Store, placed
from hamstream.format.v2.header import GroupHead
from hamstream.format.v2.identity import FileGroup, V2Identity
from hamstream.format.v2.layout import (
    FIRST_HALF,
    LAST_INDEX,
    PAYLOAD,
    PIECE_SIZE,
    chunk_head_size,
    chunk_place,
)
from hamstream.format.v2.parity import ParitySum
from hamstream.format.v2.shape import DIGEST_SIZE
from hamstream.format.v2.table import TableWriter
from hamstream.source import Source

# From one pipe to another, a group must wait in memory until its length is known. With the 32
# chunks that must follow it that is 96 MiB, of the 256 MiB that a process may take.
_MAX_GROUP_CHUNKS_IN_MEMORY = 64


def piece_hashes(group: FileGroup, number: int, data: Chunk) -> bytes:
    """The hashes of a chunk's pieces. Their seeds let each hold with no head to say whose it is."""
    pieces = split(memoryview(data), PIECE_SIZE)
    hashes = map(xxh3_64_intdigest, pieces, group.piece_seeds(number, len(pieces)))
    return struct.pack(f"<{len(pieces)}Q", *hashes)


def chunk_head(group: FileGroup, number: int, digest: bytes, hashes: Chunk) -> bytes:
    """What is stored before a chunk: its head, and the hashes of its pieces."""
    head = GroupHead(
        group, is_index=False, part=number, digest=digest, following_hash=xxh3_64_intdigest(hashes)
    )
    return head.encoded() + hashes


def encode_index(group: FileGroup, copy: int, table: bytes) -> bytes:
    """One of a group's indexes: a head, the table, and padding."""
    geometry = group.geometry
    chunk_digests = table[: DIGEST_SIZE * geometry.chunk_count]
    head = GroupHead(
        group,
        is_index=True,
        part=copy,
        digest=xxh3_128_digest(chunk_digests),
        following_hash=xxh3_64_intdigest(table),
    )
    return (head.encoded() + table).ljust(geometry.index_size, b"\0")


class GroupEncoder:
    """Is given each chunk of one group, and then gives the parity and the indexes."""

    def __init__(self, group: FileGroup) -> None:
        self.group = group
        self._geometry = geometry = group.geometry
        self._table = TableWriter(group)
        self._sums = ParitySum(geometry.code, geometry.slice_count, geometry.cell_size)
        self._chunks_added = 0

    @property
    def has_all_chunks(self) -> bool:
        return self._chunks_added >= self._geometry.chunk_count

    def add(self, data: Chunk) -> list[Chunk]:
        """Take the next chunk. Returns its head, itself and its padding; for a sidecar, nothing."""
        block = self._geometry.block(self._chunks_added)
        self._chunks_added += 1
        digest = self.group.digest(block.number, data)
        self._table.digests.append(digest)
        parts = [data]
        if not self._geometry.sidecar:
            hashes = piece_hashes(self.group, block.number, data)
            head = chunk_head(self.group, block.number, digest, hashes)
            padding = bytes(block.end - block.body_end)
            parts = [head, data, padding]
        for start, part in placed(block.start, parts):
            self._table.feed(self._geometry.runs[PAYLOAD], start, part)
            self._sums.feed(part)
        return [] if self._geometry.sidecar else parts

    def finish(self) -> list[Chunk]:
        """All that follows the payload: the indexes and the parity."""
        parity = list(self._sums.parity())
        if self._geometry.slice_count == 1:
            # The rows are short, and one long piece is quicker to hash and to write.
            parity = [memoryview(b"".join(parity))]
        half_size = self._geometry.half_size
        halves = [cut(parity, 0, half_size), cut(parity, half_size, 2 * half_size)]
        for half, parts in enumerate(halves):
            self._add_to_table(half, parts)

        table = self._table.table()
        section: list[Chunk] = []
        for half, parts in enumerate(halves):
            section.append(encode_index(self.group, copy=half, table=table))
            section += parts
        section.append(encode_index(self.group, LAST_INDEX, table))
        return section

    def _add_to_table(self, half: int, parts: list[Chunk]) -> None:
        run = self._geometry.runs[FIRST_HALF + half]
        for start, part in placed(0, parts):
            self._table.feed(run, start, part)
        for block in self._geometry.parity_blocks(half):
            digest = xxh3_128(seed=self.group.block_seed(block.number))
            for part in cut(parts, block.start, block.end):
                digest.update(part)
            self._table.digests.append(digest.digest())


def encoder_for(identity: V2Identity, emit: Emit, store: Store | None) -> Encoder:
    """`store` is the output that `emit` writes to, if that can be read back."""
    if identity.size is not None:
        return _KnownSizeEncoder(identity, emit)
    if store is None:
        group_chunks = min(identity.group_chunks, _MAX_GROUP_CHUNKS_IN_MEMORY)
        identity = identity._replace(group_chunks=group_chunks)
    return _UnknownSizeEncoder(identity, emit, store)


class _ChunkGatherer:
    """Gathers bytes into chunks, and hands each whole one to `_take`."""

    def __init__(self, identity: V2Identity, emit: Emit) -> None:
        self.position = 0
        self._identity = identity
        self._emit = emit
        size = identity.chunk_size
        if identity.size is not None:
            # One byte more than the data, so that there is space to read into at its end.
            size = min(size, identity.size + 1)
        self._chunk = memoryview(bytearray(size))
        self._filled = 0

    def space(self) -> memoryview:
        return self._chunk[self._filled :]

    def advance(self, count: int) -> None:
        self._filled += count
        self.position += count
        if self._filled == self._identity.chunk_size:
            self._filled = 0
            self._take(self._chunk)

    def _take(self, chunk: memoryview) -> None:
        raise NotImplementedError


class _KnownSizeEncoder(_ChunkGatherer):
    """With the size known, each chunk can leave as it comes."""

    def __init__(self, identity: V2Identity, emit: Emit) -> None:
        super().__init__(identity, emit)
        self._size = identity.size or 0
        self._encoder = GroupEncoder(identity.group(0, self._size))
        self._last_chunk: list[Chunk] = []

    def finish(self) -> None:
        if not self._encoder.has_all_chunks:
            self._take(self._chunk[: self._filled])
        self._emit(self._last_chunk + self._encoder.finish())

    def _take(self, chunk: memoryview) -> None:
        group = self._encoder.group
        parts = self._encoder.add(chunk)
        if self._encoder.has_all_chunks and group.last:
            # It is held back, since it would make the data complete, and the input may yet prove
            # to have changed.
            self._last_chunk = [bytes(part) for part in parts]
            return
        self._emit(parts)
        if self._encoder.has_all_chunks:
            self._emit(self._encoder.finish())
            del self._encoder  # Free its memory, before the next takes as much.
            self._encoder = GroupEncoder(self._identity.group(group.number + 1, self._size))


class _UnknownSizeEncoder(_ChunkGatherer):
    """A group's shape depends on its length, so its chunks must wait until that is known.

    That is when the data ends, or when enough has followed the group for it not to be the last.
    Chunks wait in memory, or if the output can be read back, in their places there. Even then the
    latest stay in memory, since it is not yet known which group they belong to.
    """

    def __init__(self, identity: V2Identity, emit: Emit, store: Store | None) -> None:
        super().__init__(identity, emit)
        self._store = store
        self._group_number = 0
        self._chunks_in_store = 0  # The first so many of this group wait there.
        self._waiting: deque[memoryview] = deque()
        self._spare_buffers: list[memoryview] = []

    def finish(self) -> None:
        if self._filled or self.position == 0:  # Even no data has one chunk.
            self._waiting.append(self._chunk[: self._filled])
        if self._group_number == 0:  # No head has been written, so they can all give the size.
            self._identity = self._identity._replace(size=self.position)
        self._encode(self._identity.last_group(self.position))

    def _take(self, chunk: memoryview) -> None:
        identity = self._identity
        self._waiting.append(chunk)
        if self._store and len(self._waiting) * identity.chunk_size > identity.min_last_length:
            self._store.write_at(self._data_place(self._chunks_in_store), self._pop_waiting())
            self._chunks_in_store += 1
        group = identity.full_group(self._group_number)
        if self.position == group.end + identity.min_last_length:
            self._encode(group)
        if self._spare_buffers:
            self._chunk = self._spare_buffers.pop()
        else:
            self._chunk = memoryview(bytearray(identity.chunk_size))

    def _pop_waiting(self) -> memoryview:
        """The oldest chunk in memory. Its buffer will be used again for a later one."""
        chunk = self._waiting.popleft()
        self._spare_buffers.append(chunk)
        return chunk

    def _data_place(self, number: int) -> int:
        """Where the data of a whole chunk of the current group lies in the output."""
        size = self._identity.chunk_size
        group_place = self._identity.group_place(self._group_number)
        return group_place + chunk_place(number, size) + chunk_head_size(size)

    def _encode(self, group: FileGroup) -> None:
        encoder = GroupEncoder(group)
        read_back = memoryview(bytearray(self._identity.chunk_size))
        for number in range(group.geometry.chunk_count):
            place = group.chunk_place(number)
            if self._store and number < self._chunks_in_store:
                self._store.read_at(self._data_place(number), read_back)
                # The data is in place, and padding that is never written reads as zeros.
                head, _, _ = encoder.add(read_back)
                self._store.write_at(place, head)
            else:
                self._write(place, encoder.add(self._pop_waiting()))
        self._write(group.index_place(0), encoder.finish())
        self._group_number += 1
        self._chunks_in_store = 0

    def _write(self, place: int, parts: list[Chunk]) -> None:
        if self._store is None:
            self._emit(parts)
            return
        for part_place, part in placed(place, parts):
            self._store.write_at(part_place, part)


class V2PartEncoder:
    """Encodes any one group of data whose size is known."""

    def __init__(self, identity: V2Identity) -> None:
        self._identity = identity
        self._size = identity.size or 0
        self.count = identity.last_group(self._size).number + 1

    def length(self, number: int) -> int:
        return self._identity.group(number, self._size).length

    def encode(self, number: int, data: Source) -> Iterator[Piece]:
        group = self._identity.group(number, self._size)
        geometry = group.geometry
        encoder = GroupEncoder(group)
        memory = memoryview(bytearray(min(geometry.chunk_size, group.length)))
        for chunk_number in range(geometry.chunk_count):
            block = geometry.block(chunk_number)
            chunk = memory[: block.body_end - block.body_start]
            data.fill(group.start + chunk_number * geometry.chunk_size, chunk)
            yield from placed(group.place + block.start, encoder.add(chunk))
        yield from placed(group.index_place(0), encoder.finish())
