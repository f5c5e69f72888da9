"""Where everything lies in a stripe. Arithmetic only.

A *stripe* is a run of the data with parity of its own. It is cut into rows, which are interleaved
among its frames, so that a hole takes few rows from any one frame. The parity rows are numbered on
from the data rows. An *index* is a head and a table of row checks, and is stored three times:

    index 0 | the first run of rows | index 1 | the second run of rows | index 2

A sidecar is the same, but stores only the parity rows.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from hamstream.buffers import MIB, ceiling
from hamstream.format.heads import HEAD_SIZE
from hamstream.frame.code import frame_code

# The numbers in this module are part of the format, and docs/file-format-1.md gives them.
ENTRY_SIZE = 8  # A table has a hash and a CRC for each row.
COPIES = 3  # Of the index.
LAST_COPY = COPIES - 1

# These bound the memory that a descriptor can ask a reader for. All apply to a full stripe.
MIN_SECTOR = 512
MAX_SECTOR = 65536
MAX_STRIPE = 544 * MIB
MAX_ROWS = 1 << 18
MAX_PARITY = 40 * MIB

# With fewer frames, rounding rows up to sectors would cost too much parity.
_ALIGNED_FRAMES = 24
# Shorter rows would spend more on checks than they save in parity.
_SHORT_ROW = 256
# The middle index lies this many times the parity's length from the first. That is far enough that
# no repairable hole takes both, and near enough that a reader whose beginning is destroyed finds it
# soon.
_MIDDLE_INDEX_DISTANCE = 1.5


class StripeShape(NamedTuple):
    """What all stripes of a file share."""

    r: int
    extended: bool
    sector: int
    frames: int  # In a full stripe.
    sidecar: bool = False

    @property
    def redundancy(self) -> int:
        """The parity rows of a frame."""
        return self.r + 1 if self.extended else self.r

    @property
    def dimension(self) -> int:
        """The most data rows that a frame can have."""
        return (1 << self.r) - 1 - self.r

    @property
    def stripe_data(self) -> int:
        """Bytes of data in every stripe but the last, which takes up to twice as many."""
        return self.frames * self.dimension * self.sector

    @property
    def stripe_parity(self) -> int:
        """Bytes of parity in a full stripe."""
        return self.frames * self.redundancy * self.sector

    def within_limits(self) -> bool:
        rows = self.frames * (self.dimension + self.redundancy)
        return (
            0 < rows <= MAX_ROWS
            and rows * self.sector <= MAX_STRIPE
            and self.stripe_parity <= MAX_PARITY
        )


class StripeGeometry:
    """A stripe with `length` bytes of data. Row p belongs to frame p mod `frames`."""

    def __init__(self, shape: StripeShape, length: int) -> None:
        self.length = length
        self.code = frame_code(shape.r, extended=shape.extended)
        self.frames = ceiling(length, shape.dimension * shape.sector)

        # In an aligned stripe every row is one sector of the disk, so a bad sector costs one row.
        is_aligned = self.frames >= _ALIGNED_FRAMES or length >= shape.stripe_data
        if is_aligned or length == 0:
            self.row_size = shape.sector
        else:
            most_rows = min(self.frames * shape.dimension, ceiling(length, _SHORT_ROW))
            self.row_size = ceiling(length, most_rows)
        self.data_rows = ceiling(length, self.row_size)
        self.parity_rows = self.frames * shape.redundancy
        self.rows = self.data_rows + self.parity_rows

        self.table_size = ENTRY_SIZE * self.rows
        self.index_size = HEAD_SIZE + self.table_size
        if is_aligned:
            self.index_size = ceiling(self.index_size, shape.sector) * shape.sector

        first_stored = self.data_rows if shape.sidecar else 0
        self.stored_rows = range(first_stored, self.rows)
        in_first_run = min(
            len(self.stored_rows) // 2, int(_MIDDLE_INDEX_DISTANCE * self.parity_rows)
        )
        self.first_run = self.stored_rows[:in_first_run]
        self.second_run = self.stored_rows[in_first_run:]

        # Where each copy of the index starts, in the stripe as it is stored.
        middle_index = self.index_size + len(self.first_run) * self.row_size
        last_index = middle_index + self.index_size + len(self.second_run) * self.row_size
        self.index_offsets = (0, middle_index, last_index)
        self.size = last_index + self.index_size

    def row_offset(self, row: int) -> int:
        """Where this row starts, in the stripe as it is stored."""
        indexes_before = 1 if row < self.second_run.start else 2
        rows_before = row - self.stored_rows.start
        return indexes_before * self.index_size + rows_before * self.row_size

    @property
    def longest_hole(self) -> int:
        """The longest run of bytes that can be rebuilt wherever it lies in the stripe."""
        # A hole that starts in the middle of a row touches one row more than its length makes.
        return min(self.length, max(0, self.parity_rows - 1) * self.row_size)


# A file needs two, for its full stripes and its last. The rest serve files that are open with it.
geometry_of = lru_cache(maxsize=8)(StripeGeometry)


class StripeCount(NamedTuple):
    """How data is cut up: into so many full stripes, and then a last one with the rest."""

    full: int
    last_length: int


def count_stripes(shape: StripeShape, size: int) -> StripeCount:
    """A short last stripe would have little parity, so a remainder joins the stripe before it."""
    full = max(0, size // shape.stripe_data - 1)
    return StripeCount(full, last_length=size - full * shape.stripe_data)


def stored_size(shape: StripeShape, size: int) -> int:
    """The size of the wrapped file, or the sidecar, for `size` bytes of data."""
    full, last_length = count_stripes(shape, size)
    return full * geometry_of(shape, shape.stripe_data).size + geometry_of(shape, last_length).size
