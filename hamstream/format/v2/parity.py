"""Adds rows up, in one pass and in order, holding only the sums."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from operator import ixor

from bitarray import bitarray

from hamstream.buffers import Chunk, allocate, split
from hamstream.format.v2.code import TwoLayerCode, rotations

_BATCH_ROWS = 128


class ParitySum:
    """Fed the data rows, it holds the parity. Fed the parity rows too, it holds the syndrome."""

    def __init__(self, code: TwoLayerCode, slices: int, cell: int) -> None:
        """A row is `slices` cells of `cell` bytes."""
        self._code, self._cell, self._row_size = code, cell, slices * cell
        self._turns = rotations(len(code.places), slices)
        self._sums = split(memoryview(allocate(code.checks * self._row_size, True)), self._row_size)
        # Short rows go in batches, so that the loop over them runs in C.
        self._batch = _BATCH_ROWS if slices == 1 else 1
        self._waiting = memoryview(bytearray(self._batch * self._row_size))
        waiting = _bits_of_rows(split(self._waiting, self._row_size))
        registers = [*_bits_of_rows(self._sums), *waiting * (len(code.places) // self._batch + 1)]
        self._register = registers.__getitem__
        self._rows_added = self.position = 0

    def feed(self, chunk: Chunk) -> None:
        rest, size = memoryview(chunk), len(self._waiting)
        while rest:
            used = self.position % size
            at = (used + self._turns[self.position // self._row_size] * self._cell) % size
            count = min(len(rest), size - used, size - at)
            self._waiting[at : at + count] = rest[:count]
            self.position, rest = self.position + count, rest[count:]
            if used + count == size:
                self._add()

    def pad_to(self, position: int) -> None:
        self.feed(bytes(position - self.position))

    def parity(self) -> Iterator[memoryview]:
        """The parity rows, as they are stored."""
        self.pad_to(self._code.data_rows * self._row_size)
        self._add()
        turns = self._turns[self._code.data_rows :]
        for check, turn in zip(self._code.parity_checks, turns, strict=True):
            yield self._sums[check][turn * self._cell :]
            if turn:
                yield self._sums[check][: turn * self._cell]

    def syndrome(self, index: int) -> list[bitarray]:
        """One slice of each check."""
        self._add()
        return _bits_of_rows([row[index * self._cell :][: self._cell] for row in self._sums])

    def _add(self) -> None:
        (targets, sources, ends), rows = self._code.program, self.position // self._row_size
        if rows > self._rows_added:
            steps = slice(ends[self._rows_added - 1] if self._rows_added else 0, ends[rows - 1])
            register, self._rows_added = self._register, rows
            deque(map(ixor, map(register, targets[steps]), map(register, sources[steps])), 0)


def _bits_of_rows(rows: list[memoryview]) -> list[bitarray]:
    """All in one call: even a tiny file has hundreds of rows."""
    return [bitarray(buffer=row, endian="big") for row in rows]
