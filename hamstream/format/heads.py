"""Heads: the headers by which a container is recognised, in every version.

A head is one *descriptor*, repeated five times. The descriptor is *sealed*: it ends in a CRC-32 of
itself. Any intact repeat will do, and if all are damaged their bitwise majority usually does.

A descriptor's first 14 bytes, the *prelude*, are the magic number, the version, the flags and a
seal of their own. They keep their meaning for ever, so that a newer file is never mistaken for a
damaged one. The *body* that follows belongs to the version.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple, TypeVar

from hamstream.buffers import MIB, distance
from hamstream.errors import FormatError, NewerFormatError
from hamstream.frame.checks import crc32
from hamstream.source import Source

T = TypeVar("T")

MAGIC = b"\x89HAM\r\n\x1a\xd7"
NEWEST_VERSION = 2
MAX_SIZE = 1 << 50  # Of the data.

# docs/file-format.md fixes these.
PRELUDE_SIZE = 14
DESCRIPTOR_SIZE = 84
REPEATS = 5
HEAD_SIZE = REPEATS * DESCRIPTOR_SIZE
FILE_ID = slice(22, 30)
_VERSION_OFFSET = 8
_FLAGS_OFFSET = 9
_NO_FLAGS = 0
_SEAL_SIZE = 4

_LAST_REPEAT_OFFSET = HEAD_SIZE - DESCRIPTOR_SIZE
_MAJORITY = REPEATS // 2 + 1

# A search reads this much at a time, however long its range.
_SEARCH_BLOCK = 2 * MIB
# A false start is a magic number with no head around it, and costs five tries at reading one. After
# this many the rest of the block is passed over, so that data full of them cannot stall a search.
_MAX_FALSE_STARTS = 256


class RawHead(NamedTuple):
    """Where a head starts in the source, and its descriptor, which has not been parsed."""

    position: int
    descriptor: bytes


def make_head(version: int, body: bytes) -> bytes:
    prelude = _sealed(MAGIC + bytes([version, _NO_FLAGS]))
    return _sealed(prelude + body) * REPEATS


def body_of(descriptor: bytes) -> bytes:
    return descriptor[PRELUDE_SIZE:-_SEAL_SIZE]


def repeats_of(head: bytes) -> list[bytes]:
    return [head[at : at + DESCRIPTOR_SIZE] for at in range(0, HEAD_SIZE, DESCRIPTOR_SIZE)]


def read_head(head: bytes) -> bytes | None:
    """The intact descriptor in these bytes, or None. Of a newer one only the prelude is checked."""
    repeats = repeats_of(head)
    if not _is_sealed(repeats[0]) and len(head) >= HEAD_SIZE:
        repeats.append(_majority(repeats))
    for raw in repeats:
        has_prelude = raw.startswith(MAGIC) and _is_sealed(raw[:PRELUDE_SIZE])
        if not has_prelude:
            continue
        if is_newer(raw) or (len(raw) == DESCRIPTOR_SIZE and _is_sealed(raw)):
            return raw
    return None


def parsed_if_own(
    raw: bytes | None, version: int, file_id: int, parse: Callable[[bytes], T]
) -> T | None:
    """Parse a descriptor if it has this version and file id, and otherwise return None.

    Data may hold other files, so a head that is not this file's is no error.
    """
    if raw is None or version_of(raw) != version or is_newer(raw):
        return None
    if int.from_bytes(raw[FILE_ID], "little") != file_id:
        return None
    try:
        return parse(raw)
    except FormatError:
        return None


def version_of(descriptor: bytes) -> int:
    return descriptor[_VERSION_OFFSET]


def is_newer(descriptor: bytes) -> bool:
    """Whether the prelude has a version or a flag that this release does not know."""
    is_known_version = 1 <= version_of(descriptor) <= NEWEST_VERSION
    return not is_known_version or descriptor[_FLAGS_OFFSET] != _NO_FLAGS


def newer(descriptor: bytes) -> NewerFormatError:
    """The error for a descriptor that `is_newer`."""
    version = version_of(descriptor)
    flags = descriptor[_FLAGS_OFFSET]
    return NewerFormatError(
        f"written by a newer hamstream (format {version}, flags {flags}); this one "
        f"reads up to format {NEWEST_VERSION}: upgrade hamstream"
    )


def impossible() -> FormatError:
    """The error for an intact descriptor whose fields are outside the limits."""
    return FormatError("its header asks for sizes that no hamstream writes, so it is refused")


def find_heads(source: Source, start: int, end: int) -> Iterator[RawHead]:
    """Each head that has a magic number in this range, in order."""
    position = max(0, start)
    if source.size is not None:
        end = min(end, source.size)
    # Blocks overlap, so that a magic number across their border is found.
    overlap = len(MAGIC) - 1
    block = bytearray(max(0, min(_SEARCH_BLOCK, end - position)) + overlap)
    while position < end:
        block_start = position
        count = source.read_at(block_start, memoryview(block)[: end - block_start + overlap])
        false_starts = 0
        while false_starts < _MAX_FALSE_STARTS:
            offset = block.find(MAGIC, position - block_start, count)
            if offset < 0:
                break
            magic_position = block_start + offset
            position = magic_position + 1
            if found := _head_around(source, magic_position):
                yield found
                # Its other repeats are not further heads.
                position = max(position, found.position + _LAST_REPEAT_OFFSET + 1)
            else:
                false_starts += 1
        if count < len(block):
            return
        position = max(position, block_start + count - overlap)


def _head_around(source: Source, magic_position: int) -> RawHead | None:
    """The head that this magic number is part of. It may begin any repeat: take the best fit."""
    earliest_start = magic_position - _LAST_REPEAT_OFFSET
    size = _LAST_REPEAT_OFFSET + HEAD_SIZE
    around = source.peek(earliest_start, size).ljust(size, b"\0")
    best = None
    fewest_wrong_bits = 0
    for offset in range(_LAST_REPEAT_OFFSET, -1, -DESCRIPTOR_SIZE):
        head = around[offset : offset + HEAD_SIZE]
        descriptor = read_head(head)
        if not descriptor:
            continue
        wrong_bits = distance(head, descriptor * REPEATS)
        if best is None or wrong_bits < fewest_wrong_bits:
            best = RawHead(earliest_start + offset, descriptor)
            fewest_wrong_bits = wrong_bits
        if wrong_bits == 0:
            break
    return best


def _sealed(data: bytes) -> bytes:
    return data + crc32(data).to_bytes(_SEAL_SIZE, "big")


def _is_sealed(data: bytes) -> bool:
    return len(data) > _SEAL_SIZE and data == _sealed(data[:-_SEAL_SIZE])


def _majority(repeats: list[bytes]) -> bytes:
    """The bitwise majority of the five repeats: a bit is set if some three all have it."""
    voted = 0
    for first, second, third in combinations(map(int.from_bytes, repeats), _MAJORITY):
        voted |= first & second & third
    return voted.to_bytes(DESCRIPTOR_SIZE)


def majority_of_three(copies: list[bytes]) -> bytes:
    """The bitwise majority of three copies of equal length."""
    if copies[0] == copies[1]:
        return copies[0]
    first, second, third = map(int.from_bytes, copies)
    voted = (first & second) | (first & third) | (second & third)
    return voted.to_bytes(len(copies[0]))
