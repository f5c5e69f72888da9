"""A change to a file, in a form that can be run forwards or backwards.

The new content is made from the old in two steps. *Moves* bring runs of the old bytes to their new
offsets, and *patches* then put right what still differs. So a change is about as large as the
damage, even where one inserted byte has shifted a gigabyte.

A patch names the bits to clear and the bits to set. Applying it twice does no harm, and swapping
the two masks undoes it. A file that a crash left half patched, even within one write, therefore
gives the same new content as the old file did, and the same old content as the new file would.
"""

from __future__ import annotations

import struct
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

from bitarray import bitarray
from xxhash import xxh3_64_intdigest, xxh3_128

from hamstream.buffers import MIB, Chunk
from hamstream.masks import pack_mask, unpack_mask
from hamstream.ranges import Span, outside
from hamstream.source import Source
from hamstream.storage.spool import Spool

_PATCH = struct.Struct("<QIQII")
_PATCH_MEMORY = 16 * MIB


class Move(NamedTuple):
    new: int
    old: int
    length: int


class Patch(NamedTuple):
    offset: int
    length: int
    check: int  # a hash of the bytes as they should become
    clear_size: int
    set_size: int
    position: int  # of its two masks, in the store


class Patches:
    """Patches in ascending order, each of at most a MiB. Their masks are compressed in `store`."""

    def __init__(self, store: Source | None = None, span: Span = (0, 0)) -> None:
        """With a `store`, these are the patches that `encoded` once wrote to `span` of it."""
        self._store = store or Spool(_PATCH_MEMORY)
        self._start, self._end = span
        self._decoded: tuple[Patch, bitarray, bitarray] | None = None
        self.entries: list[Patch] = []
        at = self._start
        while at < self._end:
            self.entries.append(
                Patch._make((*_PATCH.unpack(self._store.peek(at, _PATCH.size)), at + _PATCH.size))
            )
            at += _PATCH.size + self.entries[-1].clear_size + self.entries[-1].set_size

    @property
    def size(self) -> int:
        return self._end - self._start

    def add(self, offset: int, found: Chunk, right: Chunk) -> None:
        assert isinstance(self._store, Spool)
        old, new = _bits(found), _bits(right)
        wrong = old ^ new
        clear, set_ = pack_mask(wrong & old), pack_mask(wrong & new)
        fields = offset, len(right), xxh3_64_intdigest(right), len(clear), len(set_)
        self.entries.append(Patch(*fields, self._end + _PATCH.size))
        for part in _PATCH.pack(*fields), clear, set_:
            self._store.append(part)
        self._end = self._store.length

    def encoded(self) -> Iterator[bytes]:
        for at in range(self._start, self._end, MIB):
            yield self._store.peek(at, min(MIB, self._end - at))

    def apply(self, position: int, data: memoryview, undo: bool = False) -> None:
        """Patch `data`, which holds the bytes from `position` on."""
        end = position + len(data)
        first = max(0, bisect_right(self.entries, position, key=attrgetter("offset")) - 1)
        for index in range(first, len(self.entries)):
            patch = self.entries[index]
            if patch.offset >= end:
                break
            low, high = max(position, patch.offset), min(end, patch.offset + patch.length)
            if low < high:
                part = slice(8 * (low - patch.offset), 8 * (high - patch.offset))
                clear, set_ = self._masks(patch)[:: -1 if undo else 1]
                bits = _bits(data[low - position : high - position])
                bits &= ~clear[part]
                bits |= set_[part]

    def release_memory(self) -> None:
        """Of the last patch that was applied."""
        self._decoded = None

    def close(self) -> None:
        if isinstance(self._store, Spool):
            self._store.close()

    def _masks(self, patch: Patch) -> tuple[bitarray, bitarray]:
        if self._decoded is None or self._decoded[0] != patch:
            clear = self._store.peek(patch.position, patch.clear_size)
            set_ = self._store.peek(patch.position + patch.clear_size, patch.set_size)
            self._decoded = patch, unpack_mask(clear), unpack_mask(set_)
        return self._decoded[1:]


def _bits(data: Chunk) -> bitarray:
    return bitarray(buffer=data, endian="big")


@dataclass(frozen=True)
class Change:
    old_size: int
    new_size: int
    moves: Sequence[Move]  # ascending in `new`; what none covers starts as zeros
    patches: Patches
    digest: bytes  # of the first `digested` bytes of the new content
    digested: int

    @property
    def in_place(self) -> bool:
        """Whether no byte moves, so that the file can be patched where it lies."""
        unmoved = all(move.new == move.old for move in self.moves)
        return unmoved and sum(move.length for move in self.moves) == min(
            self.old_size, self.new_size
        )

    @property
    def is_empty(self) -> bool:
        return self.in_place and not self.patches.entries and self.old_size == self.new_size

    def keeping(self, start: int) -> Change:
        """The same, with the old bytes from `start` on left after the new content."""
        tail = Move(self.new_size, start, self.old_size - start)
        return replace(self, new_size=self.new_size + tail.length, moves=[*self.moves, tail])

    def dropped(self) -> Iterator[Span]:
        """The old bytes that no move carries over."""
        kept = sorted((move.old, move.old + move.length) for move in self.moves)
        return outside(kept, 0, self.old_size)

    def applied_to(self, old: Source) -> Source:
        """In place, `old` may be partly changed already."""
        moves = [Move(0, 0, self.new_size)] if self.in_place else self.moves
        return _Patched(_Moved(old, moves, self.new_size), self.patches)

    def undone_on(self, new: Source, dropped: Patches) -> Source:
        """`dropped` holds the bytes that `dropped()` names, as patches on zeros."""
        moves, reached = [], 0
        for new_offset, old, length in sorted(self.moves, key=attrgetter("old")):
            twice = max(0, reached - old)  # bytes that an earlier move has already brought back
            if length > twice:
                moves.append(Move(old + twice, new_offset + twice, length - twice))
                reached = old + length
        whole = _Moved(new, [Move(0, 0, self.new_size)], self.new_size)
        unpatched = _Patched(whole, self.patches, undo=True)
        return _Patched(_Moved(unpatched, moves, self.old_size), dropped)

    def is_result(self, source: Source) -> bool:
        """Whether `source` holds the new content."""
        digest = xxh3_128()
        for _, window in windows(source, 0, self.digested):
            digest.update(window)
        return source.size == self.new_size and digest.digest() == self.digest


def windows(source: Source, start: int, end: int) -> Iterator[tuple[int, memoryview]]:
    """This range a MiB at a time, with zeros past the end. Each lasts until the next."""
    memory = memoryview(bytearray(max(0, min(MIB, end - start))))
    for at in range(start, end, MIB):
        window = memory[: end - at]
        source.fill(at, window)
        yield at, window


class _Moved(Source):
    def __init__(self, old: Source, moves: Sequence[Move], size: int) -> None:
        super().__init__(size)
        self._old, self._moves = old, moves

    def read_at(self, position: int, into: memoryview) -> int:
        into = into[: max(0, (self.size or 0) - position)]
        into[:], end = bytes(len(into)), position + len(into)
        first = max(0, bisect_right(self._moves, position, key=attrgetter("new")) - 1)
        for index in range(first, len(self._moves)):
            new, old, length = self._moves[index]
            if new >= end:
                break
            low, high = max(position, new), min(end, new + length)
            if low < high:
                self._old.fill(old + low - new, into[low - position : high - position])
        return len(into)


class _Patched(Source):
    def __init__(self, base: Source, patches: Patches, undo: bool = False) -> None:
        super().__init__(base.size)
        self._base, self._patches, self._undo = base, patches, undo

    def read_at(self, position: int, into: memoryview) -> int:
        count = self._base.read_at(position, into)
        self._patches.apply(position, into[:count], self._undo)
        return count
