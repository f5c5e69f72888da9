"""Cuts data into groups, and encodes each in one pass."""

from __future__ import annotations

import struct
from collections import deque
from collections.abc import Iterator
from itertools import count

from xxhash import xxh3_64_intdigest, xxh3_128, xxh3_128_digest

from hamstream.buffers import Chunk, cut, split
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.interface import Emit, Encoder, Piece, Store, placed
from hamstream.format.v2.header import Group, Head, Identity
from hamstream.format.v2.layout import COPIES, PIECE, chunk_place, head_size
from hamstream.format.v2.parity import ParitySum
from hamstream.format.v2.table import TableWriter
from hamstream.source import Source

_CHUNKS_IN_MEMORY = 64  # in a group that cannot be put anywhere until its length is known


def piece_hashes(group: Group, number: int, data: Chunk) -> bytes:
    """Each has its own seed, so that it holds with no head to say whose it is."""
    seeds = (group.seed(number | piece << 16) for piece in count(1))
    hashes = list(map(xxh3_64_intdigest, split(memoryview(data), PIECE), seeds))
    return struct.pack(f"<{len(hashes)}Q", *hashes)


def chunk_head(group: Group, number: int, digest: bytes, hashes: Chunk) -> bytes:
    return Head(group, False, number, digest, xxh3_64_intdigest(hashes)).encoded() + hashes


def index_of(group: Group, copy: int, table: bytes) -> bytes:
    geometry = group.geometry
    digest = xxh3_128_digest(table[: 16 * geometry.chunks])
    head = Head(group, True, copy, digest, xxh3_64_intdigest(table)).encoded()
    return head + table + bytes(geometry.index_size - HEAD_SIZE - len(table))


class GroupEncoder:
    """Is given each chunk of one group, and then gives the parity and the indexes."""

    def __init__(self, group: Group) -> None:
        self.group, self._geometry = group, group.geometry
        self._table = TableWriter(group)
        self._sum = ParitySum(self._geometry.code, self._geometry.slices, self._geometry.cell)

    @property
    def is_full(self) -> bool:
        return len(self._table.digests) >= self._geometry.chunks

    def add(self, data: Chunk) -> list[Chunk]:
        """Returns what a wrapped file stores for the chunk: its head, itself, and any padding."""
        group, block = self.group, self._geometry.block(len(self._table.digests))
        self._table.digests.append(digest := group.digest(block.number, data))
        parts = [data]
        if not self._geometry.sidecar:
            head = chunk_head(group, block.number, digest, piece_hashes(group, block.number, data))
            parts = [head, data, bytes(block.end - block.body_end)]
        for start, part in placed(block.start, parts):
            self._table.feed(self._geometry.runs[0], start, part)
            self._sum.feed(part)
        return [] if self._geometry.sidecar else parts

    def finish(self) -> list[Chunk]:
        """All that follows the payload."""
        geometry, parity = self._geometry, list(self._sum.parity())
        size = geometry.runs[1].length
        if geometry.slices == 1:  # fewer, longer pieces are quicker to hash and to write
            parity = [memoryview(b"".join(parity))]
        halves = cut(parity, 0, size), cut(parity, size, 2 * size)
        for which, half in enumerate(halves):
            for start, part in placed(0, half):
                self._table.feed(geometry.runs[1 + which], start, part)
            for block in geometry.half(which):
                digest = xxh3_128(seed=self.group.seed(block.number))
                for part in cut(half, block.start, block.end):
                    digest.update(part)
                self._table.digests.append(digest.digest())
        table = self._table.table()
        a, b, c = (index_of(self.group, copy, table) for copy in range(COPIES))
        return [a, *halves[0], b, *halves[1], c]


def encoder_for(identity: Identity, emit: Emit, store: Store | None) -> Encoder:
    if identity.size is not None:
        return _SizedEncoder(identity, emit)
    if store is None:
        identity = identity._replace(chunks=min(identity.chunks, _CHUNKS_IN_MEMORY))
    return _StreamEncoder(identity, emit, store)


class _Chunker:
    """Gathers bytes into chunks."""

    def __init__(self, identity: Identity, emit: Emit) -> None:
        self._identity, self._emit = identity, emit
        size = identity.chunk if identity.size is None else min(identity.chunk, identity.size + 1)
        self._chunk = memoryview(bytearray(size))
        self._filled = self.position = 0

    def space(self) -> memoryview:
        return self._chunk[self._filled :]

    def advance(self, count: int) -> None:
        self._filled, self.position = self._filled + count, self.position + count
        if self._filled == self._identity.chunk:
            self._filled = 0
            self._take(self._chunk)

    def _take(self, chunk: memoryview) -> None:
        raise NotImplementedError


class _SizedEncoder(_Chunker):
    """With the size known, each chunk can leave as it comes."""

    def __init__(self, identity: Identity, emit: Emit) -> None:
        super().__init__(identity, emit)
        self._encoder = GroupEncoder(identity.group(0, identity.size or 0))
        self._held: list[Chunk] = []

    def finish(self) -> None:
        if not self._encoder.is_full:
            self._take(self._chunk[: self._filled])
        self._emit([*self._held, *self._encoder.finish()])

    def _take(self, chunk: memoryview) -> None:
        parts, group = self._encoder.add(chunk), self._encoder.group
        if self._encoder.is_full and group.last:
            # It would make the data complete, and the input may yet prove to have changed.
            self._held = [bytes(part) for part in parts]
            return
        self._emit(parts)
        if self._encoder.is_full:
            self._emit(self._encoder.finish())
            del self._encoder  # its memory, before the next takes as much
            self._encoder = GroupEncoder(self._identity.group(group.number + 1, self._size))

    @property
    def _size(self) -> int:
        return self._identity.size or 0


class _StreamEncoder(_Chunker):
    """A group's shape depends on its length, so its chunks must wait until that is known.

    They wait in memory, or if the output can be read back, in their places there.
    """

    def __init__(self, identity: Identity, emit: Emit, store: Store | None) -> None:
        super().__init__(identity, emit)
        self._store, self._number, self._stored = store, 0, 0
        self._waiting: deque[memoryview] = deque()
        self._spare: list[memoryview] = []

    def finish(self) -> None:
        if self._filled or not self.position:
            self._waiting.append(self._chunk[: self._filled])
        if not self._number:  # nothing has been said yet, so the size can be
            self._identity = self._identity._replace(size=self.position)
        self._encode(self._identity.last_group(self.position))

    def _take(self, chunk: memoryview) -> None:
        identity = self._identity
        self._waiting.append(chunk)
        if self._store and len(self._waiting) * identity.chunk > identity.shortest_last:
            self._spare.append(self._waiting.popleft())
            self._store.write_at(self._place(self._stored), self._spare[-1])
            self._stored += 1
        if self.position == (self._number + 1) * identity.full + identity.shortest_last:
            self._encode(Group(identity, self._number, identity.full, False))
        self._chunk = self._spare.pop() if self._spare else memoryview(bytearray(identity.chunk))

    def _place(self, number: int) -> int:
        """Of the data of a whole chunk."""
        chunk, start = self._identity.chunk, self._identity.group_place(self._number)
        return start + chunk_place(number, chunk) + head_size(chunk)

    def _encode(self, group: Group) -> None:
        encoder, scratch = GroupEncoder(group), memoryview(bytearray(self._identity.chunk))
        for number in range(group.geometry.chunks):
            place = group.place + group.geometry.block(number).start
            if self._store and number < self._stored:
                self._store.read_at(self._place(number), scratch)
                self._store.write_at(place, encoder.add(scratch)[0])
            else:
                self._spare.append(self._waiting.popleft())
                self._put(place, encoder.add(self._spare[-1]))
        self._put(group.place + group.geometry.index_places[0], encoder.finish())
        self._number, self._stored = self._number + 1, 0

    def _put(self, place: int, parts: list[Chunk]) -> None:
        if self._store is None:
            return self._emit(parts)
        for at, part in placed(place, parts):
            self._store.write_at(at, part)
        return None


class PartEncoder:
    """Encodes any one group of data whose size is known."""

    def __init__(self, identity: Identity) -> None:
        self._identity, self._size = identity, identity.size or 0
        self.count = identity.last_group(self._size).number + 1

    def length(self, number: int) -> int:
        return self._identity.group(number, self._size).length

    def encode(self, number: int, data: Source) -> Iterator[Piece]:
        group = self._identity.group(number, self._size)
        encoder, geometry = GroupEncoder(group), group.geometry
        memory = memoryview(bytearray(min(geometry.chunk, group.length)))
        for block in map(geometry.block, range(geometry.chunks)):
            chunk = memory[: block.body_end - block.body]
            data.fill(group.start + block.number * geometry.chunk, chunk)
            yield from placed(group.place + block.start, encoder.add(chunk))
        yield from placed(group.place + geometry.index_places[0], encoder.finish())
