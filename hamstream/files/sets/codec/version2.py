"""The manifest of version 2, in which each extent of a file has a place of its own.

Only the names are compressed. So a small manifest cannot claim many files, groups or extents.
"""

from __future__ import annotations

import struct
from array import array
from typing import NamedTuple

from hamstream.buffers import MIB
from hamstream.errors import FormatError
from hamstream.files.sets.capacity import MIN_EXTENT
from hamstream.files.sets.codec.tables import (
    TableReader,
    decode_names,
    decode_redundancy,
    deflate_names,
    encode_names,
    encode_redundancy,
    inflate,
)
from hamstream.files.sets.extents import DIGEST_SIZE, Extents, count_extents
from hamstream.files.sets.manifest import (
    MAX_BODY,
    MAX_EXTENTS,
    MAX_FILES,
    Entry,
    FolderEntry,
    Group,
    Manifest,
    fill_groups,
    places_of,
    too_large_error,
)

_FRONT = struct.Struct("<QqHI5I")
_GROUP = struct.Struct("<QI16sq?")
_FOLDER = struct.Struct("<qH?")
_FILE = struct.Struct("<QqH")
_PLACE = struct.Struct("<II")

_MAX_GROUP_SIZE = 1024 * MIB  # The format's limit, whatever size a writer prefers.
# Each pattern is compiled, and tried on every name.
_MAX_EXCLUDES = 10_000
# MAX_BODY counts the mark, the version and the generation too.
_HEADER_ROOM = 16


class _ManifestFront(NamedTuple):
    """The fixed fields that open the body. The last five count the rows of its tables."""

    set_id: int
    updated_ns: int
    redundancy: int
    extent_size: int
    excludes: int
    groups: int
    folders: int
    files: int
    extents: int


def encode(manifest: Manifest) -> bytes:
    front = _ManifestFront(
        set_id=manifest.set_id,
        updated_ns=manifest.updated_ns,
        redundancy=encode_redundancy(manifest.redundancy),
        extent_size=manifest.extents.size,
        excludes=len(manifest.excludes),
        groups=len(manifest.groups),
        folders=len(manifest.folders),
        files=len(manifest.files),
        extents=len(manifest.extents),
    )
    body = bytearray(_FRONT.pack(*front))
    for group in manifest.groups:
        body += _GROUP.pack(group.id, group.size, group.digest, group.written_ns, group.is_aside)
    for folder in manifest.folders:
        body += _FOLDER.pack(folder.mtime_ns, folder.mode, folder.is_mount)
    for file in manifest.files:
        body += _FILE.pack(file.size, file.mtime_ns, file.mode)
    for file in manifest.files:
        body += file.digest
    numbers, offsets = places_of(manifest)
    for place in map(_PLACE.pack, numbers, offsets):
        body += place
    _require_names_to_round_trip(manifest)
    body += deflate_names([manifest.root, *manifest.excludes, *manifest.names])
    if not _is_within_limits(front) or len(body) + _HEADER_ROOM > MAX_BODY:
        raise too_large_error()
    return bytes(body)


def decode(body: memoryview) -> Manifest:
    tables = TableReader(body)
    front = _ManifestFront(*tables.row(_FRONT))
    if not _is_within_limits(front):
        raise ValueError("it is past the limits")
    group_rows = tables.rows(_GROUP, front.groups, most=MAX_FILES)
    folder_rows = tables.rows(_FOLDER, front.folders, most=MAX_FILES)
    file_rows = tables.rows(_FILE, front.files, most=MAX_FILES)
    digests = TableReader(tables.take(DIGEST_SIZE * front.extents))
    place_rows = tables.rows(_PLACE, front.extents, most=MAX_EXTENTS)
    name_count = 1 + front.excludes + front.folders + front.files
    names = iter(decode_names(inflate(tables.rest), name_count))

    root = next(names)
    excludes = [next(names) for _ in range(front.excludes)]
    folders = [
        FolderEntry(next(names), mtime_ns, mode, is_mount=is_mount)
        for mtime_ns, mode, is_mount in folder_rows
    ]
    files = []
    modes: dict[int, int] = {}  # A million files would each have their own copy of one of a few.
    for size, mtime_ns, mode in file_rows:
        digest = digests.take(DIGEST_SIZE * count_extents(size, front.extent_size))
        shared_mode = modes.setdefault(mode, mode)
        files.append(Entry(next(names), size, mtime_ns, shared_mode, bytes(digest)))
    if digests.rest:
        raise ValueError("it has more extents than its files do")

    numbers = array("I")
    offsets = array("I")
    for number, offset in place_rows:
        numbers.append(number)
        offsets.append(offset)
    extents = Extents.cut((file.size for file in files), front.extent_size)
    empty_groups = [
        Group(group_id, size, digest, written_ns=written_ns, is_aside=is_aside)
        for group_id, size, digest, written_ns, is_aside in group_rows
    ]
    groups = fill_groups(empty_groups, numbers, offsets, extents)
    if not all(group.extents and group.size <= _MAX_GROUP_SIZE for group in groups):
        raise ValueError("a group is empty, or too large")
    return Manifest(
        version=2,
        redundancy=decode_redundancy(front.redundancy),
        excludes=excludes,
        groups=groups,
        folders=folders,
        files=files,
        extents=extents,
        set_id=front.set_id,
        updated_ns=front.updated_ns,
        root=root,
    )


def _require_names_to_round_trip(manifest: Manifest) -> None:
    """A name that decoded differently would be out of order, and no reader would take it."""
    for file in manifest.files:
        if file.name.isascii():
            continue
        encoded = encode_names([file.name])
        if decode_names([encoded], count=1) != [file.name]:
            raise FormatError(
                f"the name {file.name!r} needs a UTF-8 locale, so nothing was changed"
            )


def _is_within_limits(front: _ManifestFront) -> bool:
    return (
        MIN_EXTENT <= front.extent_size <= _MAX_GROUP_SIZE
        and front.excludes <= _MAX_EXCLUDES
        and max(front.groups, front.folders, front.files) <= MAX_FILES
        and front.groups <= front.extents <= MAX_EXTENTS
    )
