"""The head of a chunk or an index: what it says of its file, its group and itself.

`format/heads` seals and repeats the descriptor in the same way for every version. This module has
the fields in between, which "Heads" in docs/file-format.md lists.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from hamstream.buffers import MIB
from hamstream.format.heads import MAX_SIZE, body_of, impossible, make_head
from hamstream.format.interface import Stamp
from hamstream.format.v2.identity import (
    MAX_REDUNDANCY,
    MIN_REDUNDANCY,
    VERSION,
    FileGroup,
    V2Identity,
    max_group_chunks,
)
from hamstream.format.v2.layout import LAST_INDEX
from hamstream.format.v2.shape import INDEX_COPIES
from hamstream.modes import PERMISSION_BITS

# The bits of `kind`.
_IS_INDEX = 1
_IS_SIDECAR = 2
_IS_LAST_GROUP = 4
_HAS_SIZE = 8
_HAS_STAMP = 16
_KNOWN_BITS = _IS_INDEX | _IS_SIDECAR | _IS_LAST_GROUP | _HAS_SIZE | _HAS_STAMP

# The format's limits. A chunk is at least a sector, so no sector holds the starts of two.
_MIN_CHUNK_SIZE = 4096
_MAX_CHUNK_SIZE = MIB
_NO_STAMP = Stamp(mode=0, mtime_ns=0)

# A head's neighbours are this many chunks on, so that three heads can confirm each other without a
# pipe having to wait for more than a few MiB.
_NEIGHBOURING_CHUNKS = 2


class _GroupDescriptor(NamedTuple):
    """The fields of a descriptor, as they are stored."""

    kind: int
    redundancy: int
    log2_chunk_size: int
    group_chunks: int
    part: int
    file_id: int
    group_number: int
    length: int
    size: int
    mode: int
    mtime_ns: int
    digest: bytes
    following_hash: int


_DESCRIPTOR = struct.Struct("<BHBHHQIIQHq16sQ")


class GroupHead(NamedTuple):
    """The head that comes before a chunk, or at the start of an index."""

    group: FileGroup
    is_index: bool
    part: int  # Which chunk, or which copy of the index.
    digest: bytes  # Of the chunk; or in an index, of the digests of all the group's chunks.
    following_hash: int  # Of what follows the head: the hashes of the pieces, or the table.

    @property
    def identity(self) -> V2Identity:
        return self.group.identity

    @property
    def place(self) -> int:
        if self.is_index:
            return self.group.index_place(self.part)
        return self.group.chunk_place(self.part)

    @property
    def length(self) -> int:
        return self.group.length

    @property
    def least_size(self) -> int:
        following = 0 if self.last else self.identity.min_last_length
        return self.identity.size or self.group.end + following

    @property
    def last(self) -> bool:
        return self.group.last

    @property
    def final(self) -> bool:
        return self.last and self.is_index and self.part == LAST_INDEX

    @property
    def neighbours(self) -> list[int]:
        """Its own place, and those of the next chunks or of the indexes; in a short group, all."""
        group = self.group
        chunk_count = group.geometry.chunk_count
        last_neighbour = self.part + _NEIGHBOURING_CHUNKS
        if not self.is_index and last_neighbour < chunk_count:
            return [group.chunk_place(number) for number in range(self.part, last_neighbour + 1)]
        places = [self.place]
        if chunk_count <= _NEIGHBOURING_CHUNKS and not group.identity.sidecar:
            places += [group.chunk_place(number) for number in range(chunk_count)]
        places += [group.index_place(copy) for copy in range(INDEX_COPIES)]
        return places

    @property
    def farthest(self) -> int:
        return self.group.index_place(LAST_INDEX)

    def encoded(self) -> bytes:
        group = self.group
        identity = group.identity
        stamp = identity.stamp or _NO_STAMP
        descriptor = _GroupDescriptor(
            kind=self._kind(),
            redundancy=identity.redundancy,
            log2_chunk_size=identity.chunk_size.bit_length() - 1,
            group_chunks=identity.group_chunks,
            part=self.part,
            file_id=identity.file_id,
            group_number=group.number,
            length=group.length,
            size=identity.size or 0,
            mode=stamp.mode,
            mtime_ns=stamp.mtime_ns,
            digest=self.digest,
            following_hash=self.following_hash,
        )
        return make_head(VERSION, _DESCRIPTOR.pack(*descriptor))

    def _kind(self) -> int:
        identity = self.identity
        kind = 0
        if self.is_index:
            kind |= _IS_INDEX
        if identity.sidecar:
            kind |= _IS_SIDECAR
        if self.group.last:
            kind |= _IS_LAST_GROUP
        if identity.size is not None:
            kind |= _HAS_SIZE
        if identity.stamp is not None:
            kind |= _HAS_STAMP
        return kind


def parse_head(raw: bytes) -> GroupHead:
    """The head with this intact descriptor. Raises FormatError if no writer could have made it."""
    fields = _GroupDescriptor._make(_DESCRIPTOR.unpack(body_of(raw)))
    kind = fields.kind
    stamp = None
    if kind & _HAS_STAMP:
        stamp = Stamp(fields.mode & PERMISSION_BITS, fields.mtime_ns)
    identity = V2Identity(
        redundancy=fields.redundancy,
        chunk_size=1 << fields.log2_chunk_size,
        group_chunks=fields.group_chunks,
        sidecar=bool(kind & _IS_SIDECAR),
        file_id=fields.file_id,
        size=fields.size if kind & _HAS_SIZE else None,
        stamp=stamp,
    )
    group = FileGroup(identity, fields.group_number, fields.length, bool(kind & _IS_LAST_GROUP))
    is_index = bool(kind & _IS_INDEX)
    head = GroupHead(group, is_index, fields.part, fields.digest, fields.following_hash)
    if kind & ~_KNOWN_BITS or not _is_possible(head):
        raise impossible()
    return head


def _is_possible(head: GroupHead) -> bool:
    # In this order, since each does arithmetic that is safe only if those before it hold.
    return (
        _is_possible_identity(head.identity)
        and _is_possible_group(head.group)
        and head.part < _part_count(head)
    )


def _is_possible_identity(identity: V2Identity) -> bool:
    if identity.sidecar and (identity.size is None or identity.stamp is None):
        return False
    return (
        MIN_REDUNDANCY <= identity.redundancy <= MAX_REDUNDANCY
        and _MIN_CHUNK_SIZE <= identity.chunk_size <= _MAX_CHUNK_SIZE
        and 1 <= identity.group_chunks <= max_group_chunks(identity.redundancy, identity.chunk_size)
        and (identity.size or 0) <= MAX_SIZE
    )


def _is_possible_group(group: FileGroup) -> bool:
    identity = group.identity
    if group.end > MAX_SIZE:
        return False
    if identity.size is not None:
        return group == identity.group(group.number, identity.size)
    if group.last:
        return group == identity.last_group(group.end)
    return group.length == identity.full_length


def _part_count(head: GroupHead) -> int:
    """How many heads of this one's kind its group has."""
    if head.is_index:
        return INDEX_COPIES
    if head.identity.sidecar:
        return 0
    return head.group.geometry.chunk_count
