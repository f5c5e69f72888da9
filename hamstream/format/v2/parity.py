"""Adds rows up, in one pass and in order, holding only the sums.

Bytes are copied into a small buffer, turned as their row is. Whenever that is full, the steps of
the code's program that belong to its rows are run.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from operator import ixor

from bitarray import bitarray

from hamstream.buffers import Chunk, allocate, split
from hamstream.format.v2.code import TwoLayerCode, row_turns

# Rows of one cell are added this many at a time, so that the loop over them runs in C. Such a row
# is at most 4 KiB, and so the buffer at most half a MiB.
_SHORT_ROWS_PER_BATCH = 128


class ParitySum:
    """Fed the data rows, it holds the parity. Fed the parity rows too, it holds the syndrome."""

    def __init__(self, code: TwoLayerCode, slice_count: int, cell_size: int) -> None:
        self.position = 0  # How many bytes have been fed.
        self._code = code
        self._cell_size = cell_size
        self._row_size = slice_count * cell_size
        self._rows_added = 0
        row_count = len(code.memberships)
        self._turns = row_turns(row_count, slice_count)
        memory = allocate(code.check_count * self._row_size, large=True)
        self._sums = split(memoryview(memory), self._row_size)

        # Rows of several cells are turned, which `feed` can do only for one row at a time.
        batch_rows = _SHORT_ROWS_PER_BATCH if slice_count == 1 else 1
        self._batch = memoryview(bytearray(batch_rows * self._row_size))
        # The program has a register for every row, but each batch uses the same buffer again.
        batch_registers = _as_bits(split(self._batch, self._row_size))
        batch_count = row_count // batch_rows + 1
        self._registers = _as_bits(self._sums) + batch_registers * batch_count

    def feed(self, chunk: Chunk) -> None:
        """Take the next bytes of the rows, laid end to end."""
        rest = memoryview(chunk)
        batch_size = len(self._batch)
        while rest:
            filled = self.position % batch_size
            turn = self._turns[self.position // self._row_size]
            target = (filled + turn * self._cell_size) % batch_size
            # Stop where the batch is full, or where a turned row wraps round.
            count = min(len(rest), batch_size - filled, batch_size - target)
            self._batch[target : target + count] = rest[:count]
            self.position += count
            rest = rest[count:]
            if filled + count == batch_size:
                self._add_waiting_rows()

    def pad_to(self, position: int) -> None:
        """Feed zeros up to this position."""
        self.feed(bytes(position - self.position))

    def parity(self) -> Iterator[memoryview]:
        """The bytes of the parity rows, as they are stored: in order, and turned back."""
        self.pad_to(self._code.data_rows * self._row_size)
        self._add_waiting_rows()
        turns = self._turns[self._code.data_rows :]
        for check, turn in zip(self._code.parity_checks, turns, strict=True):
            row = self._sums[check]
            first_cell = turn * self._cell_size
            yield row[first_cell:]
            if turn:
                yield row[:first_cell]

    def syndrome(self, slice_number: int) -> list[bitarray]:
        """This slice's cell of each check. They are views of the sums, not copies."""
        self._add_waiting_rows()
        start = slice_number * self._cell_size
        return _as_bits([row[start : start + self._cell_size] for row in self._sums])

    def _add_waiting_rows(self) -> None:
        rows_fed = self.position // self._row_size
        if rows_fed <= self._rows_added:
            return
        program = self._code.program
        first_step = program.ends[self._rows_added - 1] if self._rows_added else 0
        steps = slice(first_step, program.ends[rows_fed - 1])
        self._rows_added = rows_fed
        register = self._registers.__getitem__
        targets = map(register, program.targets[steps])
        sources = map(register, program.sources[steps])
        # This is `target ^= source` for each step, with no Python code run between them.
        deque(map(ixor, targets, sources), maxlen=0)


def _as_bits(rows: list[memoryview]) -> list[bitarray]:
    """Views of the rows as bits. It takes a list, since even a tiny file has hundreds of rows."""
    return [bitarray(buffer=row, endian="big") for row in rows]
