"""Bytes kept for later: in memory up to a budget, and past that in a temporary file.

A spool is cut into numbered *blocks* of equal size. Each lies in memory or in a *slot* of the file.
The block that is being filled is always in memory. Once the budget is spent, each full block is
written to a slot, and its memory serves the next.
"""

from __future__ import annotations

from contextlib import suppress
from typing import BinaryIO

from hamstream.buffers import MIB, Chunk, allocate
from hamstream.errors import FileError
from hamstream.source import Scratch

_BLOCK = MIB
# A decoder's corrections are about as large as the damage, so most fit in this much memory.
_SCRATCH_MEMORY = 16 * MIB
# They can hardly outgrow the parity, of which a group has at most 80 MiB.
_SCRATCH_CEILING = 128 * MIB


class Spool(Scratch):
    """A run of bytes that grows at its end, and can be released from its start."""

    def __init__(self, budget: int, ceiling: int = 0, *, folder: str | None = None) -> None:
        """`budget` bytes stay in memory, or up to `ceiling` if no temporary file can be had.

        That file goes in `folder` if it may, and otherwise where the system keeps such files.
        """
        super().__init__(0)
        self.length = 0
        self._budget = budget
        self._ceiling = ceiling
        self._blocks: dict[int, memoryview | int] = {}  # An int is a slot in the file.
        self._first_block = 0  # Those before it have been released.
        self._allocated_bytes = 0
        self._slot_count = 0
        self._free_memory: list[memoryview] = []
        self._free_slots: list[int] = []
        self._folder = folder
        self._file: BinaryIO | None = None

    def space(self) -> memoryview:
        """Where the next bytes go; say how many with `advance`."""
        number, used = divmod(self.length, _BLOCK)
        if number not in self._blocks:
            self._blocks[number] = self._new_block(number)
        block = self._blocks[number]
        assert isinstance(block, memoryview)
        return block[used:]

    def advance(self, count: int) -> None:
        self.length += count
        if self.size is not None:
            self.size = self.length

    def append(self, data: Chunk) -> None:
        rest = memoryview(data)
        while rest:
            space = self.space()[: len(rest)]
            space[:] = rest[: len(space)]
            self.advance(len(space))
            rest = rest[len(space) :]

    def read_at(self, position: int, into: memoryview) -> int:
        """What has been released reads as zeros."""
        count = max(0, min(len(into), self.length - position))
        done = 0
        while done < count:
            number, offset = divmod(position + done, _BLOCK)
            part = into[done : min(count, done + _BLOCK - offset)]
            self._read_block(number, offset, part)
            done += len(part)
        return count

    def release(self, position: int) -> None:
        while self._first_block < min(position, self.length) // _BLOCK:
            block = self._blocks.pop(self._first_block)
            if isinstance(block, int):
                self._free_slots.append(block)
            else:
                self._free_memory.append(block)
            self._first_block += 1

    def close(self) -> None:
        self._blocks = {}
        self._free_memory = []
        if self._file:
            self._file.close()

    def __del__(self) -> None:
        self.close()

    def _read_block(self, number: int, offset: int, into: memoryview) -> None:
        block = self._blocks.get(number)
        if block is None:
            into[:] = bytes(len(into))
        elif isinstance(block, int):
            assert self._file
            self._file.seek(block * _BLOCK + offset)
            self._file.readinto(into)  # type: ignore[attr-defined]
        else:
            into[:] = block[offset : offset + len(into)]

    def _new_block(self, number: int) -> memoryview:
        """Memory for the next block: some that is free, or the previous block's, or else new."""
        if self._free_memory:
            return self._free_memory.pop()
        previous = self._blocks.get(number - 1)
        if self._allocated_bytes >= self._budget and isinstance(previous, memoryview):
            try:
                self._blocks[number - 1] = self._write_to_a_slot(previous)
                return previous
            except OSError as error:
                if self._allocated_bytes >= self._ceiling:
                    raise self._no_temporary_file(error) from None
        self._allocated_bytes += _BLOCK
        return memoryview(allocate(_BLOCK))

    def _write_to_a_slot(self, block: memoryview) -> int:
        """Returns the slot. If the write fails, the slot stays free."""
        if self._file is None:
            self._file = temporary_file(self._folder)
        if not self._free_slots:
            self._free_slots.append(self._slot_count)
            self._slot_count += 1
        self._file.seek(self._free_slots[-1] * _BLOCK)
        while block:
            written = self._file.write(block)
            block = block[written:]
        return self._free_slots.pop()

    def _no_temporary_file(self, error: OSError) -> FileError:
        if self._folder:
            remedy = f"make room in {self._folder}, or name fewer files at a time"
        else:
            remedy = "set TMPDIR to a folder with room"
        return FileError(
            f"a temporary file is needed, and cannot be written ({error.strerror}): {remedy}"
        )


def temporary_file(folder: str | None) -> BinaryIO:
    """A nameless file: in `folder` if it may be, and otherwise where the system keeps them."""
    import tempfile

    if folder is not None:
        with suppress(OSError):
            return tempfile.TemporaryFile(buffering=0, dir=folder)
    return tempfile.TemporaryFile(buffering=0)


def scratch() -> Spool:
    """A spool for a decoder's corrections."""
    return Spool(budget=_SCRATCH_MEMORY, ceiling=_SCRATCH_CEILING)
