"""Frames as runs of bytes: the body as it is, then the parity rows.

The body fills rows of equal length; the zeros that complete its last row are not sent.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable

from bitarray import bitarray

from hamstream.frame.code import FrameCode, XorProgram
from hamstream.frame.counts import Counts
from hamstream.frame.decoder import correct_lanes

_MAX_BUFFERS = 32
_MAX_BOUND_ROWS = 8192


def row_size(code: FrameCode, body_size: int) -> int:
    return -(-body_size // code.dimension)


def parity_size(code: FrameCode, body_size: int) -> int:
    return code.redundancy * row_size(code, body_size)


class FrameBuffer:
    """A buffer with its row views already built, which on short rows is most of the cost."""

    def __init__(self, code: FrameCode, size: int) -> None:
        self._code, self._size = code, size
        self.body = memoryview(bytearray(code.dimension * size))
        self.parity = memoryview(bytearray(code.redundancy * size))
        self._all_parity = bitarray(buffer=self.parity, endian="big")
        self._parity_rows = [self._view(self.parity, row) for row in range(code.redundancy)]
        self._rows: list[bitarray] = []
        self._programs: dict[int, XorProgram] = {}
        self._zeros = bytes(size)

    def fill(self, pieces: Iterable[bytes | memoryview]) -> int:
        at, body = 0, self.body
        for piece in pieces:
            end = at + len(piece)
            body[at:end] = piece
            at = end
        return at

    def encode(self, length: int) -> None:
        """Set `parity` for the first `length` bytes of `body`."""
        count = self._pad(length)
        program = self._programs.get(count)
        if program is None:
            if sum(self._programs) > _MAX_BOUND_ROWS:
                self._programs.clear()
            program = self._programs[count] = self._code.bind(self._data(count), self._parity_rows)
        self._all_parity.setall(0)
        program()

    def correct(self, length: int) -> tuple[Counts, int]:
        """Correct `body` and `parity` in place. Returns the counts, and how many lanes erred."""
        return correct_lanes(self._code, self._data(self._pad(length)) + self._parity_rows)

    def _pad(self, length: int) -> int:
        spare = -length % self._size
        if spare:
            self.body[length : length + spare] = self._zeros[:spare]
        return (length + spare) // self._size

    def _data(self, count: int) -> list[bitarray]:
        self._rows += [self._view(self.body, row) for row in range(len(self._rows), count)]
        return self._rows[:count]

    def _view(self, memory: memoryview, row: int) -> bitarray:
        return bitarray(buffer=memory[row * self._size : (row + 1) * self._size], endian="big")


class _RecentBuffers(threading.local):
    def __init__(self) -> None:
        self.recent: dict[tuple[FrameCode, int], FrameBuffer] = {}


_buffers = _RecentBuffers()


def buffer_for(code: FrameCode, body_size: int) -> FrameBuffer:
    """A buffer that is the caller's until its thread asks for another."""
    recent, key = _buffers.recent, (code, row_size(code, body_size))
    buffer = recent[key] = recent.pop(key) if key in recent else FrameBuffer(*key)
    if len(recent) > _MAX_BUFFERS:
        del recent[next(iter(recent))]
    return buffer
