"""The bit-sliced encoder, which makes parity and syndrome rows for about two XORs a row.

Each row of a frame has a column of H, held as an integer. Parity row b is the XOR of the data rows
whose columns have bit b set. Done just so, each data row would go into about r / 2 parity rows.

Instead the data rows are added, one by one, to a *running sum*. The XOR of two values of that sum
is the XOR of the rows added between them. So parity row b need only take the sum wherever bit b
changes from one row's column to the next. The rows are taken in the Gray-code order of their
columns, in which mostly one bit changes at a time: one XOR into the sum, and one out of it.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from functools import cache, lru_cache
from operator import ixor
from typing import NamedTuple

from bitarray import bitarray

from hamstream.codes.hamming import cyclic_columns

# There is a schedule for each code and number of data rows. A file needs a few, but a link's peer
# can ask for any of thousands, so only the recent ones are kept.
_CACHED_SCHEDULES = 256


class FrameCode:
    """Binary Ham(r), with H made systematic so that parity row b has the column 1 << b.

    A frame with fewer data rows uses the code shortened at the front. Every column of an
    extended code has odd weight, so two errors in a lane give a syndrome of even weight.
    """

    def __init__(self, r: int, *, extended: bool) -> None:
        cyclic = cyclic_columns(r, extended=extended)
        self.r = r
        self.extended = extended
        self.length = len(cyclic)
        self.redundancy = r + 1 if extended else r
        self.dimension = self.length - self.redundancy
        self.columns = _in_basis(cyclic, basis=cyclic[self.dimension :])
        # These indexes are negative. Counted from the end, they hold however the code is shortened.
        self.row_by_column = {column: row - self.length for row, column in enumerate(self.columns)}

    def __str__(self) -> str:
        kind = "extended" if self.extended else "hamming"
        return f"{kind} ({self.length},{self.dimension})"

    def shortened_columns(self, row_count: int) -> list[int]:
        """Return the column of each row in a frame of so many rows, parity included."""
        return self.columns[-row_count:]

    def bind(self, data: Sequence[bitarray], parity: Sequence[bitarray]) -> XorProgram:
        """Return an operation that XORs the parity of `data` into `parity`."""
        return XorProgram(self, data, parity)

    def syndrome(self, rows: Sequence[bitarray]) -> list[bitarray]:
        """Return the syndrome rows of a whole frame: all zero in each lane that is a codeword."""
        data_row_count = len(rows) - self.redundancy
        syndrome = [row.copy() for row in rows[data_row_count:]]
        add_parity = self.bind(rows[:data_row_count], syndrome)
        add_parity()
        return syndrome


def frame_code(r: int, *, extended: bool) -> FrameCode:
    """Return the one shared instance of this code. Codes are compared and cached by identity."""
    # A cache tells arguments by keyword from those by position, so callers cannot use it directly.
    return _shared_code(r, extended=extended)


_shared_code = cache(FrameCode)


def _in_basis(vectors: list[int], basis: list[int]) -> list[int]:
    """Return each vector's coordinates: bit b says whether `basis[b]` is in its sum."""
    # Entry i is the sum of the basis vectors that the bits of i choose.
    span = [0]
    for basis_vector in basis:
        span += [vector ^ basis_vector for vector in span]
    coordinates_of = {vector: coordinates for coordinates, vector in enumerate(span)}
    return [coordinates_of[vector] for vector in vectors]


class XorProgram:
    """A fixed list of XORs over fixed rows. Keep it to encode a reused buffer again."""

    def __init__(
        self, code: FrameCode, data: Sequence[bitarray], parity: Sequence[bitarray]
    ) -> None:
        self._running_sum = bitarray(len(parity[0]), endian="big")
        registers = [*data, *parity, self._running_sum]
        schedule = _xor_schedule(code, len(data))
        self._targets = [registers[number] for number in schedule.targets]
        self._sources = [registers[number] for number in schedule.sources]

    def __call__(self) -> None:
        self._running_sum.setall(0)
        # This does `target ^= source` for each pair. The loop runs in C, at half the cost of a
        # `for` statement on short rows.
        deque(map(ixor, self._targets, self._sources), maxlen=0)


class _XorSchedule(NamedTuple):
    """The XORs of a program, in order, by the numbers of their *registers*.

    The registers are the data rows, then the parity rows, then the running sum.
    """

    targets: list[int]
    sources: list[int]

    def add(self, *, target: int, source: int) -> None:
        self.targets.append(target)
        self.sources.append(source)


@lru_cache(maxsize=_CACHED_SCHEDULES)
def _xor_schedule(code: FrameCode, data_row_count: int) -> _XorSchedule:
    parity_rows = range(data_row_count, data_row_count + code.r)
    last_parity_row = data_row_count + code.r  # Only an extended code has it.
    running_sum = data_row_count + code.redundancy
    low_bits = (1 << code.r) - 1
    data_columns = code.columns[code.dimension - data_row_count : code.dimension]
    columns = [column & low_bits for column in data_columns]
    order = sorted(range(data_row_count), key=lambda row: _gray_rank(columns[row]))
    # A zero column after the last row ends every run of a set bit.
    ordered_columns = [columns[row] for row in order] + [0]
    schedule = _XorSchedule(targets=[], sources=[])

    # The last parity row of an extended code is the sum of all other rows. Adding the other parity
    # rows to it both before and after leaves it just their change, whatever they held at the start.
    if code.extended:
        for parity_row in parity_rows:
            schedule.add(target=last_parity_row, source=parity_row)

    for step, row in enumerate(order):
        schedule.add(target=running_sum, source=row)
        changed_bits = ordered_columns[step] ^ ordered_columns[step + 1]
        for bit, parity_row in enumerate(parity_rows):
            if (changed_bits >> bit) & 1:
                schedule.add(target=parity_row, source=running_sum)

    if code.extended:
        for parity_row in parity_rows:
            schedule.add(target=last_parity_row, source=parity_row)
        schedule.add(target=last_parity_row, source=running_sum)
    return schedule


def _gray_rank(value: int) -> int:
    """Return the place of a 16-bit value in the Gray code: each bit XOR all those above it."""
    for shift in (1, 2, 4, 8):
        value ^= value >> shift
    return value
