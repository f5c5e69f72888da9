"""Heads: the headers by which a container is recognised, in every version.

A head is one sealed descriptor, repeated five times. Any repeat will do, and if all are damaged
their bitwise majority usually does. A descriptor's first 14 bytes, the *prelude*, keep their
meaning for ever, so that a newer file is never mistaken for a damaged one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import TypeVar

from hamstream.buffers import MIB, distance
from hamstream.errors import FormatError, NewerFormatError
from hamstream.frame.checks import crc32
from hamstream.source import Source

T = TypeVar("T")

MAGIC = b"\x89HAM\r\n\x1a\xd7"
NEWEST_VERSION = 2
MAX_SIZE = 1 << 50  # of the data

PRELUDE_SIZE, DESCRIPTOR_SIZE, REPEATS = 14, 84, 5
HEAD_SIZE = REPEATS * DESCRIPTOR_SIZE
FILE_ID = slice(22, 30)

_MAX_FALSE_STARTS = 256  # in each block that is searched
_BLOCK = 2 * MIB


def make_head(version: int, body: bytes) -> bytes:
    return _sealed(_sealed(MAGIC + bytes([version, 0])) + body) * REPEATS


def body_of(descriptor: bytes) -> bytes:
    return descriptor[PRELUDE_SIZE:-4]


def repeats_of(head: bytes) -> list[bytes]:
    return [head[at : at + DESCRIPTOR_SIZE] for at in range(0, HEAD_SIZE, DESCRIPTOR_SIZE)]


def read_head(head: bytes) -> bytes | None:
    """The sound descriptor in these bytes, or None. Of a newer one, only the prelude is sound."""
    repeats = repeats_of(head)
    if not _is_sealed(repeats[0]) and len(head) >= HEAD_SIZE:
        repeats.append(_majority(repeats))
    for raw in repeats:
        if not (raw.startswith(MAGIC) and _is_sealed(raw[:PRELUDE_SIZE])):
            continue
        if is_newer(raw) or (len(raw) == DESCRIPTOR_SIZE and _is_sealed(raw)):
            return raw
    return None


def parsed_if_own(
    raw: bytes | None, version: int, file_id: int, parse: Callable[[bytes], T]
) -> T | None:
    """Data may hold other files, so a head that is not this file's is no error."""
    if raw is None or raw[8] != version or is_newer(raw):
        return None
    if int.from_bytes(raw[FILE_ID], "little") != file_id:
        return None
    try:
        return parse(raw)
    except FormatError:
        return None


def is_newer(descriptor: bytes) -> bool:
    return not 1 <= descriptor[8] <= NEWEST_VERSION or descriptor[9] != 0


def newer(descriptor: bytes) -> NewerFormatError:
    return NewerFormatError(
        f"written by a newer hamstream (format {descriptor[8]}, flags {descriptor[9]}); this one "
        f"reads up to format {NEWEST_VERSION}: upgrade hamstream"
    )


def impossible() -> FormatError:
    return FormatError("its header asks for sizes that no hamstream writes, so it is refused")


def find_heads(source: Source, start: int, end: int) -> Iterator[tuple[int, bytes]]:
    """The position and descriptor of each head with a magic number in this range, in order."""
    position = max(0, start)
    if source.size is not None:
        end = min(end, source.size)
    block = bytearray(max(0, min(_BLOCK, end - position)) + len(MAGIC) - 1)
    while position < end:
        first, false_starts = position, 0
        count = source.read_at(first, memoryview(block)[: end - first + len(MAGIC) - 1])
        while false_starts < _MAX_FALSE_STARTS:
            if (at := block.find(MAGIC, position - first, count)) < 0:
                break
            position = first + at + 1
            if found := _head_around(source, first + at):
                yield found
                position = max(position, found[0] + HEAD_SIZE - DESCRIPTOR_SIZE + 1)
            else:
                false_starts += 1
        if count < len(block):
            return
        position = max(position, first + count - len(MAGIC) + 1)


def _head_around(source: Source, position: int) -> tuple[int, bytes] | None:
    """The magic at `position` may begin any of the five repeats: take the best fit."""
    before = HEAD_SIZE - DESCRIPTOR_SIZE
    around = source.peek(position - before, before + HEAD_SIZE).ljust(before + HEAD_SIZE, b"\0")
    best: tuple[int, int, bytes] | None = None
    for start in range(before, -1, -DESCRIPTOR_SIZE):
        head = around[start : start + HEAD_SIZE]
        if descriptor := read_head(head):
            wrong = distance(head, descriptor * REPEATS)
            if best is None or wrong < best[0]:
                best = wrong, position - before + start, descriptor
            if not wrong:
                break
    return best[1:] if best else None


def _sealed(data: bytes) -> bytes:
    return data + crc32(data).to_bytes(4, "big")


def _is_sealed(data: bytes) -> bool:
    return len(data) > 4 and data == _sealed(data[:-4])


def _majority(repeats: list[bytes]) -> bytes:
    voted = 0
    for a, b, c in combinations(map(int.from_bytes, repeats), 3):
        voted |= a & b & c
    return voted.to_bytes(DESCRIPTOR_SIZE)


def majority_of_three(copies: list[bytes]) -> bytes:
    """The bitwise majority of three copies of equal length."""
    if copies[0] == copies[1]:
        return copies[0]
    a, b, c = map(int.from_bytes, copies)
    return (a & b | a & c | b & c).to_bytes(len(copies[0]))
