"""The manifest of version 1, in which each file is one extent, and so lies in one group."""

from __future__ import annotations

import struct
import zlib
from array import array

from hamstream.buffers import MIB, split
from hamstream.files.sets.codec.tables import (
    COMPRESSION_LEVEL,
    TableReader,
    decode_names,
    decode_redundancy,
    encode_names,
    encode_redundancy,
    inflate,
)
from hamstream.files.sets.extents import UNCUT, Extents
from hamstream.files.sets.manifest import (
    MAX_BODY,
    MAX_FILES,
    Entry,
    FolderEntry,
    Group,
    Manifest,
    fill_groups,
    too_large_error,
)
from hamstream.format import MAX_SIZE

_COUNTS = struct.Struct("<H4I")
_GROUP = struct.Struct("<QQ16s")
_FOLDER = struct.Struct("<qH")
_FILE = struct.Struct("<QqH16sIQ")


def encode(manifest: Manifest) -> bytes:
    body = bytearray(
        _COUNTS.pack(
            encode_redundancy(manifest.redundancy),
            len(manifest.excludes),
            len(manifest.groups),
            len(manifest.folders),
            len(manifest.files),
        )
    )
    names = [*manifest.excludes, *(folder.name for folder in manifest.folders)]
    for group in manifest.groups:
        body += _GROUP.pack(group.id, group.size, group.digest)
    for folder in manifest.folders:
        body += _FOLDER.pack(folder.mtime_ns, folder.mode)
    for number, group in enumerate(manifest.groups):
        for extent, offset in group.places():
            file = manifest.files[extent]
            body += _FILE.pack(file.size, file.mtime_ns, file.mode, file.digest, number, offset)
            names.append(file.name)
    body += encode_names(names)
    if len(manifest.files) > MAX_FILES or len(body) > MAX_BODY:
        raise too_large_error()
    return zlib.compress(body, COMPRESSION_LEVEL)


def decode(compressed: memoryview) -> Manifest:
    body = bytearray()
    for piece in inflate(compressed):
        body += piece
    tables = TableReader(body)
    redundancy, exclude_count, group_count, folder_count, file_count = tables.row(_COUNTS)
    group_rows = tables.rows(_GROUP, group_count, most=MAX_FILES)
    folder_rows = tables.rows(_FOLDER, folder_count, most=MAX_FILES)
    file_rows = tables.rows(_FILE, file_count, most=MAX_FILES)
    if exclude_count > MAX_FILES:
        raise ValueError("it has too many patterns")
    name_count = exclude_count + folder_count + file_count
    names = iter(decode_names(split(tables.rest, MIB), name_count))

    excludes = [next(names) for _ in range(exclude_count)]
    folders = [FolderEntry(next(names), mtime_ns, mode) for mtime_ns, mode in folder_rows]
    files = []
    numbers = array("I")
    offsets = array("Q")
    for size, mtime_ns, mode, digest, number, offset in file_rows:
        files.append(Entry(next(names), size, mtime_ns, mode, digest))
        numbers.append(number)
        offsets.append(offset)

    # This version lists the files group by group, and a `Manifest` has them in order of name.
    by_name = sorted(range(file_count), key=lambda file: files[file].name)
    files = [files[file] for file in by_name]
    extents = Extents.cut((file.size for file in files), UNCUT)
    groups = fill_groups(
        [Group(group_id, size, digest) for group_id, size, digest in group_rows],
        numbers=map(numbers.__getitem__, by_name),
        offsets=array("Q", map(offsets.__getitem__, by_name)),
        extents=extents,
    )
    if any(group.size > MAX_SIZE for group in groups):
        raise ValueError("a group is too large")
    return Manifest(
        version=1,
        redundancy=decode_redundancy(redundancy),
        excludes=excludes,
        # This version has no dead bytes, so only a group that was set aside has gaps.
        groups=[group._replace(is_aside=bool(group.gaps(extents))) for group in groups],
        folders=folders,
        files=files,
        extents=extents,
    )
