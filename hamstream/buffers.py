"""Allocates, cuts and compares runs of bytes, without copying them where that can be avoided."""

from __future__ import annotations

import mmap
from collections.abc import Iterable
from contextlib import suppress
from typing import TypeAlias

KIB = 1 << 10
MIB = 1 << 20

Chunk: TypeAlias = bytes | bytearray | memoryview

# A huge page is usually 2 MiB and must be aligned, so a smaller buffer may not contain one.
_HUGE_PAGE_THRESHOLD = 4 * MIB


def allocate(size: int, *, large: bool = False) -> mmap.mmap:
    """Return zeroed memory that costs nothing until it is touched.

    `large` says that much of it will be touched, so that huge pages would save page faults.
    """
    # A mapping cannot be empty.
    memory = mmap.mmap(-1, max(size, 1), access=mmap.ACCESS_COPY)
    if large and size > _HUGE_PAGE_THRESHOLD and hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


def cut(chunks: Iterable[Chunk], start: int, end: int) -> list[Chunk]:
    """Return views of bytes `start` to `end` of the chunks laid end to end."""
    pieces: list[Chunk] = []
    for chunk in chunks:
        # Both offsets count from the start of this chunk.
        first = max(start, 0)
        if start < len(chunk) and first < end:
            pieces.append(memoryview(chunk)[first:end])
        start -= len(chunk)
        end -= len(chunk)
    return pieces


def split(view: memoryview, size: int) -> list[memoryview]:
    """Return views of `size` bytes each. The last may be shorter."""
    return [view[start : start + size] for start in range(0, len(view), size)]


def distance(a: Chunk, b: Chunk) -> int:
    """Count the bits that differ. What the shorter of the two lacks counts as zeros."""
    return (int.from_bytes(a, "little") ^ int.from_bytes(b, "little")).bit_count()


def ceiling(a: int, b: int) -> int:
    """Return a / b, rounded up."""
    return -(-a // b)
