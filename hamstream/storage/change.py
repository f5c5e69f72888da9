"""A change to a file, in a form that can be run forwards or backwards.

The new content is made from the old in two steps. *Moves* bring runs of the old bytes to their new
offsets, and *patches* then correct what still differs. So a change is about as large as the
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

# A stored patch begins with its offset, length, hash and the sizes of its two masks.
_PATCH_HEADER = struct.Struct("<QIQII")
# Masks past this wait in a temporary file, so that memory does not grow with the damage.
_PATCH_MEMORY = 16 * MIB


class Move(NamedTuple):
    """A run of bytes that lies at the offset `old` before the change, and at `new` after it."""

    new: int
    old: int
    length: int

    @property
    def new_end(self) -> int:
        return self.new + self.length

    @property
    def old_end(self) -> int:
        return self.old + self.length


class Patch(NamedTuple):
    """A run of the new content that has bits to correct, and where the masks for it are kept."""

    offset: int
    length: int
    right_hash: int  # Of the bytes as they should become.
    clear_size: int
    set_size: int
    masks_position: int  # In the store. The mask of bits to clear comes first.

    @property
    def end(self) -> int:
        return self.offset + self.length


class _PatchMasks(NamedTuple):
    """The masks of one patch, uncompressed."""

    patch: Patch
    to_clear: bitarray
    to_set: bitarray


class Patches:
    """Patches in ascending order, each of at most a MiB. Their masks are compressed in `store`."""

    def __init__(self, store: Source | None = None, span: Span = (0, 0)) -> None:
        """With a `store`, these are the patches that `encoded` once wrote to `span` of it."""
        self._store = store or Spool(_PATCH_MEMORY)
        self._start, self._end = span
        self._latest_masks: _PatchMasks | None = None
        self.entries = list(self._stored_patches())

    @property
    def size(self) -> int:
        """How many bytes `encoded` gives."""
        return self._end - self._start

    def add(self, offset: int, found: Chunk, right: Chunk) -> None:
        """Add the patch that turns `found` into `right`. It must lie after all the others."""
        assert isinstance(self._store, Spool)
        found_bits = _bits(found)
        right_bits = _bits(right)
        wrong_bits = found_bits ^ right_bits
        clear_mask = pack_mask(wrong_bits & found_bits)
        set_mask = pack_mask(wrong_bits & right_bits)
        patch = Patch(
            offset=offset,
            length=len(right),
            right_hash=xxh3_64_intdigest(right),
            clear_size=len(clear_mask),
            set_size=len(set_mask),
            masks_position=self._end + _PATCH_HEADER.size,
        )
        self.entries.append(patch)
        header = _PATCH_HEADER.pack(
            patch.offset, patch.length, patch.right_hash, patch.clear_size, patch.set_size
        )
        self._store.append(header)
        self._store.append(clear_mask)
        self._store.append(set_mask)
        self._end = self._store.length

    def encoded(self) -> Iterator[bytes]:
        """The patches as a record of a repair stores them, a MiB at a time."""
        for position in range(self._start, self._end, MIB):
            yield self._store.peek(position, min(MIB, self._end - position))

    def apply(self, position: int, data: memoryview, *, undo: bool = False) -> None:
        """Patch `data`, which holds the bytes from `position` on."""
        end = position + len(data)
        first = max(0, bisect_right(self.entries, position, key=attrgetter("offset")) - 1)
        for index in range(first, len(self.entries)):
            patch = self.entries[index]
            if patch.offset >= end:
                break
            low = max(position, patch.offset)
            high = min(end, patch.end)
            if low >= high:
                continue
            _, to_clear, to_set = self._masks_of(patch)
            if undo:
                to_clear, to_set = to_set, to_clear
            overlap = slice(8 * (low - patch.offset), 8 * (high - patch.offset))
            bits = _bits(data[low - position : high - position])
            bits &= ~to_clear[overlap]
            bits |= to_set[overlap]

    def release_memory(self) -> None:
        """Forget the uncompressed masks of the last patch that was applied."""
        self._latest_masks = None

    def close(self) -> None:
        if isinstance(self._store, Spool):
            self._store.close()

    def _stored_patches(self) -> Iterator[Patch]:
        position = self._start
        while position < self._end:
            header = self._store.peek(position, _PATCH_HEADER.size)
            offset, length, right_hash, clear_size, set_size = _PATCH_HEADER.unpack(header)
            masks_position = position + _PATCH_HEADER.size
            yield Patch(offset, length, right_hash, clear_size, set_size, masks_position)
            position = masks_position + clear_size + set_size

    def _masks_of(self, patch: Patch) -> _PatchMasks:
        # Small reads meet the same patch many times over, so the latest stays uncompressed.
        if self._latest_masks is None or self._latest_masks.patch != patch:
            clear_mask = self._store.peek(patch.masks_position, patch.clear_size)
            set_mask = self._store.peek(patch.masks_position + patch.clear_size, patch.set_size)
            self._latest_masks = _PatchMasks(patch, unpack_mask(clear_mask), unpack_mask(set_mask))
        return self._latest_masks


def _bits(data: Chunk) -> bitarray:
    """A view of the same memory, so that changing the bits changes `data`."""
    return bitarray(buffer=data, endian="big")


@dataclass(frozen=True)
class Change:
    """All that turns a file's old content into its new, with a digest to check the result by."""

    old_size: int
    new_size: int
    moves: Sequence[Move]  # Ascending in `new`. What none of them covers starts as zeros.
    patches: Patches
    digest: bytes  # Of the first `digested` bytes of the new content.
    digested: int

    @property
    def in_place(self) -> bool:
        """Whether no byte moves, so that the file can be patched where it lies."""
        is_unmoved = all(move.new == move.old for move in self.moves)
        carried_over = sum(move.length for move in self.moves)
        return is_unmoved and carried_over == min(self.old_size, self.new_size)

    @property
    def is_empty(self) -> bool:
        return self.in_place and not self.patches.entries and self.old_size == self.new_size

    def keeping(self, start: int) -> Change:
        """The same change, with the old bytes from `start` on left after the new content."""
        tail = Move(new=self.new_size, old=start, length=self.old_size - start)
        return replace(self, new_size=self.new_size + tail.length, moves=[*self.moves, tail])

    def dropped(self) -> Iterator[Span]:
        """The old bytes that no move carries over."""
        kept = sorted((move.old, move.old_end) for move in self.moves)
        return outside(kept, 0, self.old_size)

    def applied_to(self, old: Source) -> Source:
        """A view of the new content. For a change in place, `old` may be partly changed already."""
        moves = self._all_unmoved() if self.in_place else self.moves
        return _PatchedView(_MovedView(old, moves, self.new_size), self.patches)

    def undone_on(self, new: Source, dropped: Patches) -> Source:
        """A view of the old content.

        `dropped` holds the bytes that `dropped()` names, as patches on zeros.
        """
        at_full_size = _MovedView(new, self._all_unmoved(), self.new_size)
        unpatched = _PatchedView(at_full_size, self.patches, undo=True)
        moved_back = _MovedView(unpatched, self._moves_back(), self.old_size)
        return _PatchedView(moved_back, dropped)

    def is_result(self, source: Source) -> bool:
        """Whether `source` holds the new content."""
        digest = xxh3_128()
        for _, window in windows(source, 0, self.digested):
            digest.update(window)
        return source.size == self.new_size and digest.digest() == self.digest

    def _all_unmoved(self) -> list[Move]:
        """The move that only cuts a file to the new size, or pads it with zeros."""
        return [Move(new=0, old=0, length=self.new_size)]

    def _moves_back(self) -> list[Move]:
        """The moves reversed. Old bytes that went to two places come back from only one."""
        moves_back = []
        restored_to = 0
        for move in sorted(self.moves, key=attrgetter("old")):
            overlap = max(0, restored_to - move.old)
            if move.length > overlap:
                moves_back.append(
                    Move(
                        new=move.old + overlap,
                        old=move.new + overlap,
                        length=move.length - overlap,
                    )
                )
                restored_to = move.old_end
        return moves_back


def windows(source: Source, start: int, end: int) -> Iterator[tuple[int, memoryview]]:
    """This range a MiB at a time, each with its position, and with zeros past the source's end.

    The windows share their memory, so each lasts only until the next.
    """
    memory = memoryview(bytearray(max(0, min(MIB, end - start))))
    for position in range(start, end, MIB):
        window = memory[: end - position]
        source.fill(position, window)
        yield position, window


class _MovedView(Source):
    """`size` zeros, overlaid with the runs that `moves` bring from `old`."""

    def __init__(self, old: Source, moves: Sequence[Move], size: int) -> None:
        super().__init__(size)
        self._old = old
        self._moves = moves

    def read_at(self, position: int, into: memoryview) -> int:
        into = into[: max(0, (self.size or 0) - position)]
        into[:] = bytes(len(into))
        end = position + len(into)
        first = max(0, bisect_right(self._moves, position, key=attrgetter("new")) - 1)
        for index in range(first, len(self._moves)):
            move = self._moves[index]
            if move.new >= end:
                break
            low = max(position, move.new)
            high = min(end, move.new_end)
            if low < high:
                self._old.fill(move.old + low - move.new, into[low - position : high - position])
        return len(into)


class _PatchedView(Source):
    """`base` with the patches applied, or with `undo`, taken back."""

    def __init__(self, base: Source, patches: Patches, *, undo: bool = False) -> None:
        super().__init__(base.size)
        self._base = base
        self._patches = patches
        self._undo = undo

    def read_at(self, position: int, into: memoryview) -> int:
        count = self._base.read_at(position, into)
        self._patches.apply(position, into[:count], undo=self._undo)
        return count
