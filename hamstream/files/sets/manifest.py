"""The list of what a set holds, and its bytes. It does no I/O, and trusts nothing that it reads."""

from __future__ import annotations

import struct
import sys
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hamstream.errors import FormatError, NewerFormatError
from hamstream.files.names import SET_FOLDER, VERSION_CONTROL
from hamstream.format import MAX_SIZE

# These bound the memory that a manifest can ask for.
MAX_FILES = 2_000_000
MAX_BODY = 256 << 20
_MAX_NAME = 4096

# docs/file-format.md gives the bytes.
_MARK = b"hamset\0"
_VERSION = 1
_HEADER = struct.Struct("<7sBQ")
_COUNTS = struct.Struct("<H4I")
_GROUP = struct.Struct("<QQ16s")
_FOLDER = struct.Struct("<qH")
_FILE = struct.Struct("<QqH16sIQ")
_REDUNDANCY_UNITS = 10_000
_MIN_REDUNDANCY = 0.02
_MAX_REDUNDANCY = 0.5
_MAX_GENERATION = 1 << 63
# Digests do not shrink, so a higher level would only take longer.
_COMPRESSION_LEVEL = 3

_FORBIDDEN_PARTS = {"", ".", "..", SET_FOLDER, *VERSION_CONTROL}
_FORBIDDEN_ON_WINDOWS = ("\\", ":", "./", " /")
_SHOWN_OF_NAME = 80


class RefusedManifestError(FormatError):
    """The manifest is undamaged, and says what no set may."""


class Group(NamedTuple):
    id: int  # The file id of its sidecar.
    size: int  # Of its stream.
    digest: bytes  # Of its sidecar.


class FolderEntry(NamedTuple):
    name: str
    mtime_ns: int
    mode: int


class Entry(NamedTuple):
    name: str  # Within the tree, with / between its parts.
    size: int
    mtime_ns: int
    mode: int
    digest: bytes
    group: int
    offset: int  # In the group's stream.

    @property
    def end(self) -> int:
        return self.offset + self.size


class Manifest(NamedTuple):
    generation: int = 0
    redundancy: float = 0.07
    excludes: Sequence[str] = ()
    groups: Sequence[Group] = ()
    folders: Sequence[FolderEntry] = ()
    files: Sequence[Entry] = ()  # By group, and then by offset.

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.folders] + [each.name for each in self.files]


def is_safe(name: str) -> bool:
    """Whether this names something within a tree, and none of a set's or version control's own."""
    if sys.platform == "win32" and any(mark in name for mark in _FORBIDDEN_ON_WINDOWS):
        return False
    return len(name) <= _MAX_NAME and _FORBIDDEN_PARTS.isdisjoint(name.split("/"))


def as_recorded(redundancy: float) -> float:
    return round(redundancy * _REDUNDANCY_UNITS) / _REDUNDANCY_UNITS


def encode(manifest: Manifest) -> bytes:
    # No reader would take it, and it would have replaced one that they did.
    if not _is_consistent(manifest):
        raise RefusedManifestError("its new manifest would make no sense, so nothing was changed")
    parts = [
        _COUNTS.pack(
            round(manifest.redundancy * _REDUNDANCY_UNITS),
            len(manifest.excludes),
            len(manifest.groups),
            len(manifest.folders),
            len(manifest.files),
        )
    ]
    parts += [_GROUP.pack(group.id, group.size, group.digest) for group in manifest.groups]
    parts += [_FOLDER.pack(folder.mtime_ns, folder.mode) for folder in manifest.folders]
    parts += [
        _FILE.pack(file.size, file.mtime_ns, file.mode, file.digest, file.group, file.offset)
        for file in manifest.files
    ]
    names = "".join(f"{name}\0" for name in [*manifest.excludes, *manifest.names])
    parts.append(names.encode(errors="surrogateescape"))
    body = b"".join(parts)
    if len(manifest.files) > MAX_FILES or len(body) > MAX_BODY:
        raise FormatError(f"a set holds at most {MAX_FILES:,} files: make one for each subfolder")
    header = _HEADER.pack(_MARK, _VERSION, manifest.generation)
    return header + zlib.compress(body, _COMPRESSION_LEVEL)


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
        raise RefusedManifestError("its manifest makes no sense, so it is refused")
    for name in manifest.names:
        if not is_safe(name):
            raise RefusedManifestError(
                f"its manifest names {name[:_SHOWN_OF_NAME]!r}, which no set may, so it is refused"
            )
    return manifest


def _parse(generation: int, body: memoryview) -> Manifest:
    redundancy, exclude_count, group_count, folder_count, file_count = _COUNTS.unpack_from(body)
    groups, rest = _take_table(body[_COUNTS.size :], _GROUP, group_count)
    folders, rest = _take_table(rest, _FOLDER, folder_count)
    files, rest = _take_table(rest, _FILE, file_count)
    text = str(rest, errors="surrogateescape")
    if exclude_count > MAX_FILES or text.count("\0") != exclude_count + folder_count + file_count:
        raise ValueError
    names = iter(text.split("\0"))
    return Manifest(
        generation=generation,
        redundancy=redundancy / _REDUNDANCY_UNITS,
        excludes=[next(names) for _ in range(exclude_count)],
        groups=[Group(*fields) for fields in groups],
        folders=[FolderEntry(next(names), *fields) for fields in folders],
        files=[Entry(next(names), *fields) for fields in files],
    )


def _take_table(
    body: memoryview, row: struct.Struct, count: int
) -> tuple[Iterator[tuple[Any, ...]], memoryview]:
    """The rows at the start of `body`, and what follows them."""
    size = count * row.size
    if count > MAX_FILES or size > len(body):
        raise ValueError
    return row.iter_unpack(body[:size]), body[size:]


def _is_consistent(manifest: Manifest) -> bool:
    groups = manifest.groups
    reached = (0, 0)
    for file in manifest.files:
        if file.group >= len(groups) or (file.group, file.offset) < reached:
            return False
        if file.end > groups[file.group].size:
            return False
        reached = (file.group, file.end)
    names = manifest.names
    return (
        _MIN_REDUNDANCY <= manifest.redundancy <= _MAX_REDUNDANCY
        and manifest.generation < _MAX_GENERATION
        and all(group.size <= MAX_SIZE for group in groups)
        and len({group.id for group in groups}) == len(groups)
        and len(set(names)) == len(names)
    )
