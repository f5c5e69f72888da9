"""A *roster* lists what one group was made from, in terms that need no manifest."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from hamstream.errors import FormatError
from hamstream.files.sets.codec.tables import (
    TableReader,
    decode_names,
    decode_redundancy,
    deflate_names,
    encode_redundancy,
    inflate,
)
from hamstream.files.sets.manifest import MAX_FILES, Group

_MARK = b"hamlist\1"
_FRONT = struct.Struct("<8sHQQ16sqI")
_LISTED = struct.Struct("<QqQQQ16s")


class ListedExtent(NamedTuple):
    """One extent, known by its file's name and not by a number."""

    name: str
    file_size: int
    ctime_ns: int  # Of its file when it was read, or 0 if that does not matter.
    start: int  # In its file.
    length: int
    offset: int  # In the group's stream.
    digest: bytes


class Roster(NamedTuple):
    """A group, and the extents that it was made from."""

    group: Group  # It lists no extents, since their numbers mean nothing without a manifest.
    redundancy: float
    extents: Iterable[ListedExtent]  # In the order of the stream.


def encode(roster: Roster) -> bytes:
    rows = bytearray()
    names = []
    for extent in roster.extents:
        rows += _LISTED.pack(
            extent.file_size,
            extent.ctime_ns,
            extent.start,
            extent.length,
            extent.offset,
            extent.digest,
        )
        names.append(extent.name)
    group = roster.group
    front = _FRONT.pack(
        _MARK,
        encode_redundancy(roster.redundancy),
        group.id,
        group.size,
        group.digest,
        group.written_ns,
        len(names),
    )
    return front + rows + deflate_names(names)


def decode(raw: bytes) -> Roster:
    try:
        return _parse(TableReader(raw))
    except (ValueError, zlib.error):
        raise FormatError("not the roster of a group") from None


def _parse(tables: TableReader) -> Roster:
    mark, redundancy, group_id, size, digest, written_ns, count = tables.row(_FRONT)
    rows = tables.rows(_LISTED, count, most=MAX_FILES)
    names = decode_names(inflate(tables.rest), count)
    extents = [ListedExtent(name, *row) for name, row in zip(names, rows, strict=True)]
    reached = 0
    for extent in extents:
        if extent.offset < reached:
            raise ValueError("its extents overlap")
        reached = extent.offset + extent.length
    if mark != _MARK or reached > size:
        raise ValueError("it is something else")
    group = Group(group_id, size, digest, written_ns=written_ns)
    return Roster(group, decode_redundancy(redundancy), extents)
