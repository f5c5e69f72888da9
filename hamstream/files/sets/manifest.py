"""The list of what a set holds, and its bytes. It does no I/O, and trusts nothing that it reads."""

from __future__ import annotations

import os
import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from hamstream.errors import FormatError, NewerFormatError
from hamstream.files.names import SET_FOLDER, VERSION_CONTROL
from hamstream.format import MAX_SIZE

MAX_FILES = 2_000_000
MAX_BODY = 256 << 20

_MARK, _VERSION = b"hamset\0", 1
_HEADER = struct.Struct("<7sBQ")
_COUNTS = struct.Struct("<H4I")
_GROUP = struct.Struct("<QQ16s")
_FOLDER = struct.Struct("<qH")
_FILE = struct.Struct("<QqH16sIQ")
_MAX_NAME = 4096
_FORBIDDEN = {"", ".", "..", SET_FOLDER, *VERSION_CONTROL}


class Group(NamedTuple):
    id: int  # the file id of its sidecar
    size: int  # of its stream
    digest: bytes  # of its sidecar


class Folder(NamedTuple):
    name: str
    mtime_ns: int
    mode: int


class Entry(NamedTuple):
    name: str  # within the tree, with / between its parts
    size: int
    mtime_ns: int
    mode: int
    digest: bytes
    group: int
    offset: int  # in the group's stream


class Manifest(NamedTuple):
    generation: int = 0
    redundancy: float = 0.07
    excludes: Sequence[str] = ()
    groups: Sequence[Group] = ()
    folders: Sequence[Folder] = ()
    files: Sequence[Entry] = ()  # by group, and then by offset

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.folders] + [each.name for each in self.files]


def is_safe(name: str) -> bool:
    """Whether this names something within a tree, and none of a set's or version control's own."""
    if os.name == "nt" and any(mark in name for mark in ("\\", ":", "./", " /")):
        return False
    return len(name) <= _MAX_NAME and _FORBIDDEN.isdisjoint(name.split("/"))


def encode(manifest: Manifest) -> bytes:
    generation, redundancy, excludes, groups, folders, files = manifest
    names = [*excludes, *manifest.names]
    counts = map(len, (excludes, groups, folders, files))
    body = b"".join(
        [
            _COUNTS.pack(round(redundancy * 10_000), *counts),
            *(_GROUP.pack(*each) for each in groups),
            *(_FOLDER.pack(*each[1:]) for each in folders),
            *(_FILE.pack(*each[1:]) for each in files),
            "".join(name + "\0" for name in names).encode(errors="surrogateescape"),
        ]
    )
    if len(files) > MAX_FILES or len(body) > MAX_BODY:
        raise FormatError(f"a set holds at most {MAX_FILES:,} files: make one for each subfolder")
    return _HEADER.pack(_MARK, _VERSION, generation) + zlib.compress(body, 3)


def decode(raw: bytes) -> Manifest:
    if len(raw) < _HEADER.size or not raw.startswith(_MARK):
        raise FormatError("not the manifest of a set")
    _, version, generation = _HEADER.unpack_from(raw)
    if version != _VERSION:
        raise NewerFormatError(
            f"its set is of version {version}, which is newer: upgrade hamstream"
        )
    try:
        inflater = zlib.decompressobj()
        body = inflater.decompress(raw[_HEADER.size :], MAX_BODY)
        manifest = _parse(generation, memoryview(body)) if inflater.eof else None
    except (ValueError, struct.error, zlib.error):
        manifest = None
    if manifest is None or not _is_consistent(manifest):
        raise FormatError("its manifest makes no sense, so it is refused")
    for name in manifest.names:
        if not is_safe(name):
            raise FormatError(
                f"its manifest names {name[:80]!r}, which no set may, so it is refused"
            )
    return manifest


def _parse(generation: int, body: memoryview) -> Manifest:
    redundancy, excludes, groups, folders, files = _COUNTS.unpack_from(body)
    tables, at = [], _COUNTS.size
    for layout, count in (_GROUP, groups), (_FOLDER, folders), (_FILE, files):
        if count > MAX_FILES or at + count * layout.size > len(body):
            raise ValueError
        tables.append(layout.iter_unpack(body[at : (at := at + count * layout.size)]))
    text, count = str(body[at:], errors="surrogateescape"), excludes + folders + files
    if excludes > MAX_FILES or text.count("\0") != count:
        raise ValueError
    names = iter(text.split("\0"))
    return Manifest(
        generation,
        redundancy / 10_000,
        [next(names) for _ in range(excludes)],
        [Group(*fields) for fields in tables[0]],
        [Folder(next(names), *fields) for fields in tables[1]],
        [Entry(next(names), *fields) for fields in tables[2]],
    )


def _is_consistent(manifest: Manifest) -> bool:
    groups, reached = manifest.groups, (0, 0)
    for each in manifest.files:
        if (each.group, each.offset) < reached or each.group >= len(groups):
            return False
        reached = each.group, each.offset + each.size
        if reached[1] > groups[each.group].size:
            return False
    names = manifest.names
    return (
        0.02 <= manifest.redundancy <= 0.5
        and manifest.generation < 1 << 63
        and all(group.size <= MAX_SIZE for group in groups)
        and len({group.id for group in groups}) == len(groups)
        and len(set(names)) == len(names)
    )
