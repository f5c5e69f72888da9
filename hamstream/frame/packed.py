"""Frames as runs of bytes: the *body*, which is the data as it is, and then the parity rows.

The body is cut into rows of equal length, the shortest with which it fits the code. The zeros that
complete its last row are not sent, nor are any rows after that one: the code is shortened instead.

A link's rows are often only a few bytes long. Making a bitarray for each then costs more than the
XORs do. So a frame is copied into a buffer whose rows already have their bitarrays, and each thread
keeps the buffers that it used last.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable

from bitarray import bitarray

from hamstream.frame.code import FrameCode, XorProgram
from hamstream.frame.decoder import LaneCorrection, correct_lanes

# These two only bound memory, since a peer may send frames of every code and size. A link in a
# steady state uses a few buffers.
_MAX_BUFFERS = 32
# This is for the rows of all of one buffer's programs. It has room for two of the longest code's.
_MAX_PROGRAM_ROWS = 8192


def row_size(code: FrameCode, body_size: int) -> int:
    """Return the length in bytes of each row of a frame with this body."""
    # This rounds up without `ceiling`, since a link comes here several times for each frame.
    return (body_size + code.dimension - 1) // code.dimension


def parity_size(code: FrameCode, body_size: int) -> int:
    """Return the length in bytes of all its parity rows."""
    return code.redundancy * row_size(code, body_size)


class FrameBuffer:
    """Room for one frame at a time, of one code and with rows of `row_bytes`."""

    def __init__(self, code: FrameCode, row_bytes: int) -> None:
        self._code = code
        self._row_bytes = row_bytes
        self.body = memoryview(bytearray(code.dimension * row_bytes))
        self.parity = memoryview(bytearray(code.redundancy * row_bytes))
        self._parity_bits = bitarray(buffer=self.parity, endian="big")
        self._parity_rows = [self._row_view(self.parity, row) for row in range(code.redundancy)]
        self._body_rows: list[bitarray] = []  # As many as have been needed so far.
        self._programs_by_row_count: dict[int, XorProgram] = {}
        self._zero_row = bytes(row_bytes)

    def fill(self, pieces: Iterable[bytes | memoryview]) -> int:
        """Copy the pieces, end to end, to the start of `body`. Return their length."""
        start = 0
        for piece in pieces:
            end = start + len(piece)
            self.body[start:end] = piece
            start = end
        return start

    def encode(self, length: int) -> None:
        """Set `parity` for the first `length` bytes of `body`."""
        row_count = self._pad_to_whole_rows(length)
        add_parity = self._programs_by_row_count.get(row_count)
        if add_parity is None:
            add_parity = self._add_program(row_count)
        self._parity_bits.setall(0)
        add_parity()

    def correct(self, length: int) -> LaneCorrection:
        """Correct the first `length` bytes of `body`, and `parity`, in place."""
        row_count = self._pad_to_whole_rows(length)
        return correct_lanes(self._code, self._data_rows(row_count) + self._parity_rows)

    def _pad_to_whole_rows(self, length: int) -> int:
        """Complete the last row of a body with zeros, and return the number of its rows."""
        padding = -length % self._row_bytes
        if padding:
            self.body[length : length + padding] = self._zero_row[:padding]
        return (length + padding) // self._row_bytes

    def _add_program(self, row_count: int) -> XorProgram:
        programs = self._programs_by_row_count
        if sum(programs.keys()) > _MAX_PROGRAM_ROWS:
            programs.clear()
        programs[row_count] = self._code.bind(self._data_rows(row_count), self._parity_rows)
        return programs[row_count]

    def _data_rows(self, row_count: int) -> list[bitarray]:
        for row in range(len(self._body_rows), row_count):
            self._body_rows.append(self._row_view(self.body, row))
        return self._body_rows[:row_count]

    def _row_view(self, memory: memoryview, row: int) -> bitarray:
        start = row * self._row_bytes
        return bitarray(buffer=memory[start : start + self._row_bytes], endian="big")


class _RecentBuffers(threading.local):
    """Each thread's buffers by code and row size, with the least recently used first."""

    def __init__(self) -> None:
        self.buffers: dict[tuple[FrameCode, int], FrameBuffer] = {}


_recent = _RecentBuffers()


def buffer_for(code: FrameCode, body_size: int) -> FrameBuffer:
    """Return a buffer that is the caller's until its thread asks for another."""
    buffers = _recent.buffers
    row_bytes = row_size(code, body_size)
    key = (code, row_bytes)
    # Taking it out and putting it back makes it the most recent.
    buffer = buffers.pop(key, None)
    if buffer is None:
        buffer = FrameBuffer(code, row_bytes)
    buffers[key] = buffer
    if len(buffers) > _MAX_BUFFERS:
        oldest_key = next(iter(buffers))
        del buffers[oldest_key]
    return buffer
