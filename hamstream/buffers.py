"""Handling bytes without copying them."""

from __future__ import annotations

import mmap
from collections.abc import Iterable
from contextlib import suppress
from typing import TypeAlias

KIB = 1 << 10
MIB = 1 << 20

Chunk: TypeAlias = bytes | bytearray | memoryview


def allocate(size: int, large: bool = False) -> mmap.mmap:
    """Zeroed memory that costs nothing until it is touched. `large` says much of it will be."""
    memory = mmap.mmap(-1, max(size, 1), access=mmap.ACCESS_COPY)
    if large and size > 4 * MIB and hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


def cut(chunks: Iterable[Chunk], start: int, end: int) -> list[Chunk]:
    """Bytes `start` to `end` of the chunks laid end to end."""
    pieces: list[Chunk] = []
    for chunk in chunks:
        if start < len(chunk) and end > max(start, 0):
            pieces.append(memoryview(chunk)[max(start, 0) : end])
        start, end = start - len(chunk), end - len(chunk)
    return pieces


def split(view: memoryview, size: int) -> list[memoryview]:
    return [view[at : at + size] for at in range(0, len(view), size)]


def distance(a: Chunk, b: Chunk) -> int:
    """How many bits differ; what the shorter lacks counts as zeros."""
    return (int.from_bytes(a, "little") ^ int.from_bytes(b, "little")).bit_count()


def ceiling(a: int, b: int) -> int:
    """a / b, rounded up."""
    return -(-a // b)
