"""Where everything lies in a stripe. Arithmetic only.

A *stripe* is a run of the data with parity of its own. It is cut into rows, which are dealt out
to its frames in turn, so that a hole takes few rows from any one frame. Three copies of an
*index*, a head and a table of row checks, lie before, among and after the rows.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from hamstream.buffers import MIB, ceiling
from hamstream.format.heads import HEAD_SIZE
from hamstream.frame.code import frame_code

ENTRY_SIZE = 8  # a hash and a CRC for each row
COPIES = 3

MIN_SECTOR, MAX_SECTOR = 512, 65536
MAX_STRIPE = 544 * MIB
MAX_ROWS = 1 << 18
MAX_PARITY = 40 * MIB
_ALIGNED_FRAMES = 24  # with fewer, rounding rows up to sectors would cost too much parity
_SHORT_ROW = 256  # shorter rows would spend more on checks than they save in parity


class Shape(NamedTuple):
    """What all stripes of a file share."""

    r: int
    extended: bool
    sector: int
    frames: int  # in a full stripe
    sidecar: bool = False

    @property
    def redundancy(self) -> int:
        return self.r + self.extended

    @property
    def dimension(self) -> int:
        return (1 << self.r) - 1 - self.r

    @property
    def stripe_data(self) -> int:
        """Bytes of data in every stripe but the last, which takes up to twice as many."""
        return self.frames * self.dimension * self.sector

    def within_limits(self) -> bool:
        rows = self.frames * (self.dimension + self.redundancy)
        return (
            0 < rows <= MAX_ROWS
            and rows * self.sector <= MAX_STRIPE
            and self.frames * self.redundancy * self.sector <= MAX_PARITY
        )


class Geometry:
    """A stripe with `length` bytes of data. Row p belongs to frame p mod `frames`."""

    def __init__(self, shape: Shape, length: int) -> None:
        self.shape, self.length = shape, length
        self.code = frame_code(shape.r, shape.extended)
        self.frames = ceiling(length, shape.dimension * shape.sector)
        aligned = self.frames >= _ALIGNED_FRAMES or length >= shape.stripe_data
        if aligned or not length:
            self.row_size = shape.sector
        else:
            rows = min(self.frames * shape.dimension, ceiling(length, _SHORT_ROW))
            self.row_size = ceiling(length, rows)
        self.data_rows = ceiling(length, self.row_size)
        self.parity_rows = self.frames * shape.redundancy
        self.rows = self.data_rows + self.parity_rows
        self.table_size = ENTRY_SIZE * self.rows
        self.index_size = HEAD_SIZE + self.table_size
        if aligned:
            self.index_size += -self.index_size % shape.sector
        self.first_stored = self.data_rows if shape.sidecar else 0
        stored = self.rows - self.first_stored
        # Far enough from the first index that no repairable hole takes both, and near enough
        # that a reader whose beginning is destroyed finds it soon.
        self.split = self.first_stored + min(stored // 2, 3 * self.parity_rows // 2)
        self.size = COPIES * self.index_size + stored * self.row_size

    def index_offset(self, copy: int) -> int:
        rows_before = (self.first_stored, self.split, self.rows)[copy] - self.first_stored
        return copy * self.index_size + rows_before * self.row_size

    def row_offset(self, row: int) -> int:
        indexes_before = 1 if row < self.split else 2
        return indexes_before * self.index_size + (row - self.first_stored) * self.row_size

    @property
    def longest_hole(self) -> int:
        """The longest run of bytes that can be rebuilt wherever it lies in the stripe."""
        return min(self.length, max(0, self.parity_rows - 1) * self.row_size)


geometry_of = lru_cache(maxsize=8)(Geometry)


def stripe_lengths(shape: Shape, size: int) -> tuple[int, int]:
    """How many full stripes `size` bytes make, and the length of the last one after them."""
    full = max(0, size // shape.stripe_data - 1)
    return full, size - full * shape.stripe_data


def stored_size(shape: Shape, size: int) -> int:
    """The size of the wrapped file, or the sidecar, for `size` bytes of data."""
    full, last = stripe_lengths(shape, size)
    return full * geometry_of(shape, shape.stripe_data).size + geometry_of(shape, last).size
