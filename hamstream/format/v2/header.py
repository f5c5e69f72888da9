"""The descriptor: what each head says of its file, its group and itself."""

from __future__ import annotations

import struct
from typing import NamedTuple

from xxhash import xxh3_128_digest

from hamstream.buffers import MIB, Chunk, ceiling
from hamstream.errors import UsageError
from hamstream.format.heads import MAX_SIZE, body_of, impossible, make_head
from hamstream.format.interface import Stamp, Summary
from hamstream.format.v2 import model
from hamstream.format.v2.layout import (
    COPIES,
    MAX_REDUNDANCY,
    MIN_REDUNDANCY,
    WHOLE,
    Geometry,
    geometry_of,
)

VERSION = 2

_BODY = struct.Struct("<BHBHHQIIQHq16sQ")
_INDEX, _SIDECAR, _LAST, _SIZED, _STAMPED = 1, 2, 4, 8, 16
_MIN_CHUNK, _MAX_CHUNKS = 4096, 2048
_MAX_PARITY = 80 * MIB  # for each group, since a reader and a writer hold all of it in memory
_SHORTEST_LAST = 32  # chunks, since a short last group would have little parity


class Settings(NamedTuple):
    redundancy: int = 700
    chunk: int = MIB
    chunks: int | None = None  # in a full group; by default as many as memory allows

    def identity(
        self, file_id: int, size: int | None, stamp: Stamp | None, sidecar: bool = False
    ) -> Identity:
        chunks = self.chunks or most_chunks(self.redundancy, self.chunk)
        if size is not None and self.chunks is None:
            needed = max(1, ceiling(size, self.chunk))
            chunks = ceiling(needed, ceiling(needed, chunks))
        return Identity(self.redundancy, self.chunk, chunks, sidecar, file_id, size, stamp)


def most_chunks(redundancy: int, chunk: int) -> int:
    return min(_MAX_CHUNKS, _MAX_PARITY * WHOLE // (redundancy + 50) // chunk)


def choose_settings(redundancy: float = 0.07) -> Settings:
    is_number = isinstance(redundancy, int | float) and not isinstance(redundancy, bool)
    if not (is_number and MIN_REDUNDANCY - 0.5 < redundancy * WHOLE < MAX_REDUNDANCY + 0.5):
        given = f"{100 * redundancy:g}%" if is_number else repr(redundancy)
        raise UsageError(f"the redundancy must be from 2% to 50% (0.02 to 0.5), not {given}")
    return Settings(round(redundancy * WHOLE))


class Identity(NamedTuple):
    redundancy: int
    chunk: int
    chunks: int  # in a full group
    sidecar: bool
    file_id: int
    size: int | None
    stamp: Stamp | None

    @property
    def version(self) -> int:
        return VERSION

    @property
    def settings(self) -> Settings:
        return Settings(self.redundancy)

    @property
    def full(self) -> int:
        """Bytes of data in every group but the last."""
        return self.chunks * self.chunk

    @property
    def shortest_last(self) -> int:
        """Bytes of data that must follow a group for it not to be the last."""
        return min(_SHORTEST_LAST, ceiling(self.chunks, 2)) * self.chunk

    def last_group(self, size: int) -> Group:
        number = max(0, size - self.shortest_last) // self.full
        return Group(self, number, size - number * self.full, True)

    def group(self, number: int, size: int) -> Group:
        last = self.last_group(size)
        return last if number >= last.number else Group(self, number, self.full, False)

    def group_place(self, number: int) -> int:
        return number * self.geometry(self.full).size if number else 0

    def geometry(self, length: int) -> Geometry:
        return geometry_of(length, self.redundancy, self.chunk, self.sidecar)

    def stored_size(self, size: int) -> int:
        last = self.last_group(size)
        return last.place + last.geometry.size

    def summary(self, size: int | None) -> Summary:
        lengths = [self.full]
        if size is not None:
            lengths = [self.group(0, size).length, self.last_group(size).length]
        geometry = self.geometry(min(lengths))
        groups = None if size is None else self.last_group(size).number + 1
        return Summary(
            r=geometry.r,
            extended=True,
            row_size=geometry.row_size,
            stripes=groups,
            stripe_length=geometry.length,
            longest_hole=geometry.longest_hole,
            redundancy=self.redundancy / WHOLE,
            parity_rows=geometry.checks,
        )

    def chance_of_loss(self, size: int, ber: float) -> float:
        last = self.last_group(size)
        groups = (self.geometry(self.full), last.number), (last.geometry, 1)
        return model.chance_of_loss(groups, ber)


class Group(NamedTuple):
    identity: Identity
    number: int
    length: int
    last: bool

    @property
    def geometry(self) -> Geometry:
        return self.identity.geometry(self.length)

    @property
    def start(self) -> int:
        """Where its data lies in all the data."""
        return self.number * self.identity.full

    @property
    def place(self) -> int:
        return self.identity.group_place(self.number)

    def seed(self, block: int) -> int:
        """Ties a check to one place in one file."""
        return self.identity.file_id ^ (self.number << 32 | block)

    def digest(self, block: int, data: Chunk) -> bytes:
        return xxh3_128_digest(data, self.seed(block))


class Head(NamedTuple):
    """Before a chunk, or at the start of an index."""

    group: Group
    is_index: bool
    part: int  # which chunk, or which copy of the index
    digest: bytes = bytes(16)  # of the chunk, or of the digests of all the group's chunks
    guard: int = 0  # of what follows the head: the hashes of the pieces, or the table

    @property
    def identity(self) -> Identity:
        return self.group.identity

    @property
    def place(self) -> int:
        geometry = self.group.geometry
        if self.is_index:
            return self.group.place + geometry.index_places[self.part]
        return self.group.place + geometry.block(self.part).start

    @property
    def length(self) -> int:
        return self.group.length

    @property
    def least_size(self) -> int:
        following = 0 if self.last else self.identity.shortest_last
        return self.identity.size or self.group.start + self.length + following

    @property
    def last(self) -> bool:
        return self.group.last

    @property
    def final(self) -> bool:
        return self.last and self.is_index and self.part == COPIES - 1

    @property
    def neighbours(self) -> list[int]:
        """Near enough for a pipe: the next two chunks, or the indexes; in a short group, all."""
        group = self.group
        if not self.is_index and self.part + 2 < group.geometry.chunks:
            return [Head(group, False, self.part + step).place for step in range(3)]
        short = group.geometry.chunks <= 2 and not group.identity.sidecar
        chunks = (
            [Head(group, False, part) for part in range(group.geometry.chunks)] if short else []
        )
        indexes = [Head(group, True, copy) for copy in range(COPIES)]
        return [head.place for head in (self, *chunks, *indexes)]

    @property
    def farthest(self) -> int:
        return Head(self.group, True, COPIES - 1).place

    def encoded(self) -> bytes:
        identity, number, length, last = self.group
        redundancy, chunk, chunks, sidecar, file_id, size, stamp = identity
        kind = (
            _INDEX * self.is_index
            | _SIDECAR * sidecar
            | _LAST * last
            | _SIZED * (size is not None)
            | _STAMPED * (stamp is not None)
        )
        body = _BODY.pack(
            *(kind, redundancy, chunk.bit_length() - 1, chunks, self.part, file_id),
            *(number, length, size or 0, *(stamp or (0, 0)), self.digest, self.guard),
        )
        return make_head(VERSION, body)


def parse_head(raw: bytes) -> Head:
    fields = _BODY.unpack(body_of(raw))
    kind, redundancy, chunk_log, chunks, part, file_id, number, length, size, mode = fields[:10]
    identity = Identity(
        *(redundancy, 1 << chunk_log, chunks, bool(kind & _SIDECAR), file_id),
        size if kind & _SIZED else None,
        Stamp(mode & 0o777, fields[10]) if kind & _STAMPED else None,
    )
    group = Group(identity, number, length, bool(kind & _LAST))
    if kind >= 2 * _STAMPED or not _is_possible(group):
        raise impossible()
    parts = COPIES if kind & _INDEX else 0 if identity.sidecar else group.geometry.chunks
    if part >= parts:
        raise impossible()
    return Head(group, bool(kind & _INDEX), part, *fields[11:])


def _is_possible(group: Group) -> bool:
    identity, end = group.identity, group.start + group.length
    redundancy, chunk, chunks, sidecar, _, size, stamp = identity
    if not (MIN_REDUNDANCY <= redundancy <= MAX_REDUNDANCY and _MIN_CHUNK <= chunk <= MIB):
        return False
    if not 1 <= chunks <= most_chunks(redundancy, chunk) or max(end, size or 0) > MAX_SIZE:
        return False
    if sidecar and (size is None or stamp is None):
        return False
    if size is not None:
        return identity.group(group.number, size) == group
    return identity.last_group(end) == group if group.last else group.length == identity.full
