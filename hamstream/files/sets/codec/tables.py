"""What the formats of a set are made of: tables of fixed rows, and compressed names."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from hamstream.buffers import MIB, Chunk
from hamstream.files.sets.manifest import MAX_BODY, MAX_NAME, REDUNDANCY_UNITS, too_large_error

# A higher level takes several times as long, and saves a few bytes for each file.
COMPRESSION_LEVEL = 3
# A character takes at most four bytes.
_MAX_NAME_BYTES = 4 * MAX_NAME
# Even the longest names then take only 64 MiB, and usual ones a few hundred KiB.
_NAMES_AT_A_TIME = 4096


class TableReader:
    """Takes tables from the front of some bytes. Raises ValueError if they are not all there."""

    def __init__(self, body: Chunk) -> None:
        self.rest = memoryview(body)

    def take(self, size: int) -> memoryview:
        if size > len(self.rest):
            raise ValueError("it is cut short")
        taken = self.rest[:size]
        self.rest = self.rest[size:]
        return taken

    def row(self, shape: struct.Struct) -> tuple[Any, ...]:
        return shape.unpack(self.take(shape.size))

    def rows(self, shape: struct.Struct, count: int, *, most: int) -> Iterator[tuple[Any, ...]]:
        if count > most:
            raise ValueError("it has too many rows")
        return shape.iter_unpack(self.take(count * shape.size))


def encode_redundancy(redundancy: float) -> int:
    return round(redundancy * REDUNDANCY_UNITS)


def decode_redundancy(units: int) -> float:
    return units / REDUNDANCY_UNITS


def encode_names(names: Iterable[str]) -> bytes:
    """Each name in UTF-8, or as the system has it, and followed by a zero."""
    return "".join(f"{name}\0" for name in names).encode(errors="surrogateescape")


def deflate_names(names: Iterable[str]) -> bytes:
    """Compress names a few at a time, or a million would each be in memory three times over."""
    deflater = zlib.compressobj(COMPRESSION_LEVEL)
    compressed = []
    size = 0
    remaining = iter(names)
    while text := encode_names(islice(remaining, _NAMES_AT_A_TIME)):
        size += len(text)
        compressed.append(deflater.compress(text))
    if size > MAX_BODY:
        raise too_large_error()
    return b"".join([*compressed, deflater.flush()])


def inflate(compressed: Chunk) -> Iterator[bytes]:
    """Decompress a piece at a time, so that nonsense is refused before it fills the memory."""
    inflater = zlib.decompressobj()
    size = 0
    for start in range(0, len(compressed), MIB):
        waiting = compressed[start : start + MIB]
        while piece := inflater.decompress(waiting, MIB):
            size += len(piece)
            if size > MAX_BODY:
                raise ValueError("it is too large")
            yield piece
            waiting = inflater.unconsumed_tail
    if not inflater.eof:
        raise ValueError("it is cut short")


def decode_names(pieces: Iterable[Chunk], count: int) -> list[str]:
    """The opposite of `encode_names`. Raises ValueError unless there are exactly `count`."""
    names: list[str] = []
    unfinished = b""
    for piece in pieces:
        *finished, unfinished = (unfinished + piece).split(b"\0")
        if len(names) + len(finished) > count or len(unfinished) > _MAX_NAME_BYTES:
            raise ValueError("it has too many names, or one is too long")
        names += [name.decode(errors="surrogateescape") for name in finished]
    if len(names) < count:
        raise ValueError("it has too few names")
    return names
