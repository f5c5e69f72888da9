"""Bytes kept for later: in memory up to a budget, and past that in a temporary file."""

from __future__ import annotations

from contextlib import suppress
from typing import BinaryIO

from hamstream.buffers import MIB, Chunk, allocate
from hamstream.errors import FileError
from hamstream.source import Scratch

_BLOCK = MIB


class Spool(Scratch):
    """Grows at its end, and can be released from its start."""

    def __init__(self, budget: int, ceiling: int = 0, *, folder: str | None = None) -> None:
        """Up to `ceiling` bytes stay in memory if no temporary file can be had.

        That file goes in `folder` if it may, and otherwise where the system keeps such files.
        """
        super().__init__(0)
        self.length = 0
        self._budget, self._ceiling = budget, ceiling
        self._blocks: dict[int, memoryview | int] = {}  # a number is a slot in the file
        self._first = self._allocated = self._slots = 0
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
        done, count = 0, max(0, min(len(into), self.length - position))
        while done < count:
            number, at = divmod(position + done, _BLOCK)
            part, block = into[done : min(count, done + _BLOCK - at)], self._blocks.get(number)
            if isinstance(block, int):
                assert self._file
                self._file.seek(block * _BLOCK + at)
                self._file.readinto(part)  # type: ignore[attr-defined]
            else:
                part[:] = bytes(len(part)) if block is None else block[at : at + len(part)]
            done += len(part)
        return count

    def release(self, position: int) -> None:
        while self._first < min(position, self.length) // _BLOCK:
            block = self._blocks.pop(self._first)
            if isinstance(block, int):
                self._free_slots.append(block)
            else:
                self._free_memory.append(block)
            self._first += 1

    def close(self) -> None:
        self._blocks, self._free_memory = {}, []
        if self._file:
            self._file.close()

    def __del__(self) -> None:
        self.close()

    def _new_block(self, number: int) -> memoryview:
        if self._free_memory:
            return self._free_memory.pop()
        latest = self._blocks.get(number - 1)
        if self._allocated >= self._budget and isinstance(latest, memoryview):
            try:
                self._blocks[number - 1] = self._write_out(latest)
                return latest
            except OSError as error:
                if self._allocated >= self._ceiling:
                    remedy = "set TMPDIR to a folder with room"
                    if self._folder:
                        remedy = f"make room in {self._folder}, or name fewer files at a time"
                    raise FileError(
                        f"a temporary file is needed, and cannot be written ({error.strerror}): "
                        f"{remedy}"
                    ) from None
        self._allocated += _BLOCK
        return memoryview(allocate(_BLOCK))

    def _write_out(self, block: memoryview) -> int:
        if self._file is None:
            self._file = temporary_file(self._folder)
        if not self._free_slots:
            self._free_slots.append(self._slots)
            self._slots += 1
        self._file.seek(self._free_slots[-1] * _BLOCK)
        while block:
            block = block[self._file.write(block) :]
        return self._free_slots.pop()


def temporary_file(folder: str | None) -> BinaryIO:
    """In `folder` if it may be, and otherwise where the system keeps such files."""
    import tempfile

    if folder is not None:
        with suppress(OSError):
            return tempfile.TemporaryFile(buffering=0, dir=folder)
    return tempfile.TemporaryFile(buffering=0)


def scratch() -> Spool:
    """For a decoder's corrections."""
    return Spool(16 * MIB, 128 * MIB)
