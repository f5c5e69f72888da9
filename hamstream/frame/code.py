"""The bit-sliced encoder: parity and syndrome rows for about two XORs a row."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import pairwise
from operator import ixor

from bitarray import bitarray

from hamstream.codes.hamming import cyclic_columns


class FrameCode:
    """Binary Ham(r), with H made systematic so that parity row b has the column 1 << b.

    A frame with fewer data rows uses the code shortened at the front. Every column of an
    extended code has odd weight, so two errors in a lane give a syndrome of even weight.
    """

    def __init__(self, r: int, extended: bool) -> None:
        cyclic = cyclic_columns(r, extended)
        self.r, self.extended = r, extended
        self.length = len(cyclic)
        self.redundancy = r + extended
        self.dimension = self.length - self.redundancy
        in_parity_basis = [0]
        for column in cyclic[self.dimension :]:
            in_parity_basis += [value ^ column for value in in_parity_basis]
        coordinates = {value: index for index, value in enumerate(in_parity_basis)}
        self.columns = [coordinates[column] for column in cyclic]
        # Counted from the end, a row keeps its index however the code is shortened.
        self.row_of = {column: row - self.length for row, column in enumerate(self.columns)}

    def __str__(self) -> str:
        return f"{'extended' if self.extended else 'hamming'} ({self.length},{self.dimension})"

    def bind(self, data: Sequence[bitarray], parity: Sequence[bitarray]) -> XorProgram:
        """An operation that XORs the parity of `data` into `parity`."""
        return XorProgram(self, data, parity)

    def syndrome(self, rows: Sequence[bitarray]) -> list[bitarray]:
        """The syndrome rows of a whole frame: all zero in each lane that is a codeword."""
        split = len(rows) - self.redundancy
        syndrome = [row.copy() for row in rows[split:]]
        self.bind(rows[:split], syndrome)()
        return syndrome


frame_code = cache(FrameCode)


class XorProgram:
    """A fixed list of XORs over fixed rows. Keep it to encode a reused buffer again."""

    def __init__(
        self, code: FrameCode, data: Sequence[bitarray], parity: Sequence[bitarray]
    ) -> None:
        self._running = bitarray(len(parity[0]), endian="big")
        registers = [*data, *parity, self._running].__getitem__
        targets, sources = _program(code, len(data))
        self._targets = list(map(registers, targets))
        self._sources = list(map(registers, sources))

    def __call__(self) -> None:
        self._running.setall(0)
        # The loop runs in C: half the cost of a `for` statement on short rows.
        deque(map(ixor, self._targets, self._sources), 0)


@lru_cache(maxsize=256)
def _program(code: FrameCode, count: int) -> tuple[list[int], list[int]]:
    """Target and source registers: data rows, then parity rows, then the running sum.

    Rows are added to a running sum in the Gray-code order of their columns. Parity row b takes
    the sum whenever bit b changes, and in that order mostly one bit changes at a time.
    """
    parity, running = count, count + code.redundancy
    mask = (1 << code.r) - 1
    columns = [column & mask for column in code.columns[code.dimension - count : code.dimension]]
    order = sorted(range(count), key=lambda row: _gray_rank(columns[row]))
    steps = []
    # The last parity row of an extended code is the sum of all other rows. Folding the others
    # in before and after leaves it just their change, whatever they held at the start.
    fold = [(parity + code.r, parity + bit) for bit in range(code.r)] if code.extended else []
    steps += fold
    for row, following in pairwise([*order, -1]):
        steps.append((running, row))
        changed = columns[row] ^ (columns[following] if following >= 0 else 0)
        steps += [(parity + bit, running) for bit in range(code.r) if changed >> bit & 1]
    if code.extended:
        steps += [*fold, (parity + code.r, running)]
    return [target for target, _ in steps], [source for _, source in steps]


def _gray_rank(value: int) -> int:
    for shift in (1, 2, 4, 8):
        value ^= value >> shift
    return value
