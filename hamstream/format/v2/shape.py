"""Chooses the shape of a group: the sizes of its sectors, rows and frames.

The shape is not stored. A reader works it out again from the group's length, so every number here
is part of the format, and changing one makes existing files unreadable. The table under "Groups" in
docs/file-format.md gives the same steps.

The aim is as much parity as fits in the redundancy, once heads, tables and padding are paid for.
"""

from __future__ import annotations

from typing import NamedTuple

from hamstream.buffers import MIB, ceiling
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.v2.code import LAYERS, usable_columns

REDUNDANCY_SCALE = 10_000  # A redundancy is a whole number of these parts of the data.
INDEX_COPIES = 3  # The fewest that have a majority.
PARITY_HALVES = 2  # One between each two indexes, so that no hole takes all the copies.
DIGEST_SIZE = 16  # XXH3-128.
ENTRY_SIZE = 8  # A sector's hash and its CRC.

# What disks lose at once.
_MAX_SECTOR_SIZE = 4096
# A small group has less parity than one such sector, so its table tells damage apart more finely.
_SECTORS_IN_A_SMALL_GROUP = 32
# The three entries of a sector of this size already add almost a fifth to it.
_MIN_SECTOR_SIZE = 128

# Heads and tables are paid for on top of the redundancy, but with less than one point more.
_OVERHEAD_ALLOWANCE = 95
# One point of a small group would not pay for its heads, so it may take a disk's sector more.
_SMALL_GROUP = MIB
_SMALL_GROUP_ALLOWANCE = 4096

# A parity sector costs 24 bytes of entries, and less than one more for its share of the digests.
_PARITY_SECTOR_OVERHEAD = 25
# The allowance would otherwise give a few bytes of data some KiB of parity.
_MAX_PARITY_PER_PAYLOAD = 4
# However much the overhead takes, the parity is 15/16 of what was asked for.
_MIN_PARITY_SIXTEENTHS = 15

# The search for r starts here, and goes up until a frame has a column for each band.
_MIN_R = 9
# Frames in a layer. The widths span a factor of two, as row sizes do, so that some pair of the two
# comes within a sixteenth of any size of band.
_MIN_WIDTH = 16
_MAX_WIDTH = 31
# Very short rows are slow, so a small group keeps rows of this size and has fewer frames instead.
_SHORT_ROW_SIZE = 32
# But it keeps this many, since the layers help each other only if frames have different rows.
_MIN_NARROW_WIDTH = 4
# That is four rows of 8 bytes.
_MIN_BAND_SIZE = 32

# The parity is as large as this many bands when r is least: 20.
_MIN_PARITY_BANDS = LAYERS * (_MIN_R + 1)
_MIN_PARITY = _MIN_PARITY_BANDS * _MIN_BAND_SIZE
_USUAL_MIN_PARITY_ROWS = _MIN_PARITY_BANDS * _MIN_WIDTH


class GroupShape(NamedTuple):
    """The sizes from which all of a group's layout follows."""

    sector_size: int
    r: int  # A frame has r + 1 checks.
    width: int  # Frames in each layer, and so rows in each band.
    row_size: int


def choose_shape(
    *, length: int, payload_size: int, chunk_count: int, redundancy: int
) -> GroupShape:
    """The shape of a group with `length` bytes of data."""
    sector_size = _sector_size(length)
    parity_size = _parity_size(length, payload_size, chunk_count, redundancy, sector_size)
    r = _MIN_R
    while True:
        # There is a band's worth of parity for each of a frame's checks, in each layer.
        band_size = max(_MIN_BAND_SIZE, parity_size // (LAYERS * (r + 1)))
        width, row_size = _divide_band(band_size, sector_size)
        if payload_size <= width * row_size * len(usable_columns(r)):
            return GroupShape(sector_size, r, width, row_size)
        r += 1


def _sector_size(length: int) -> int:
    wanted = _power_of_two_at_least(ceiling(length, _SECTORS_IN_A_SMALL_GROUP))
    return min(_MAX_SECTOR_SIZE, max(_MIN_SECTOR_SIZE, wanted))


def _parity_size(
    length: int, payload_size: int, chunk_count: int, redundancy: int, sector_size: int
) -> int:
    """How many bytes of parity there is room for."""
    room = length * (redundancy + _OVERHEAD_ALLOWANCE) // REDUNDANCY_SCALE
    if length < _SMALL_GROUP:
        room += _SMALL_GROUP_ALLOWANCE

    chunk_heads_size = payload_size - length
    # Each half of the parity may end in a short block, and begin and end in short sectors.
    digest_count = chunk_count + PARITY_HALVES
    entry_count = ceiling(payload_size, sector_size) + 2 * PARITY_HALVES
    index_size = HEAD_SIZE + DIGEST_SIZE * digest_count + ENTRY_SIZE * entry_count
    # The payload and each index are padded to a whole cell, whose size can only be guessed yet.
    cell_size = min(sector_size, max(_SHORT_ROW_SIZE, room // _USUAL_MIN_PARITY_ROWS))
    padding = (1 + INDEX_COPIES) * cell_size
    spare = room - chunk_heads_size - INDEX_COPIES * index_size - padding

    affordable = spare * sector_size // (sector_size + _PARITY_SECTOR_OVERHEAD)
    useful = min(affordable, _MAX_PARITY_PER_PAYLOAD * payload_size)
    asked_for = payload_size * redundancy // REDUNDANCY_SCALE
    return max(useful, asked_for * _MIN_PARITY_SIXTEENTHS // 16, _MIN_PARITY)


def _divide_band(band_size: int, sector_size: int) -> tuple[int, int]:
    """A width and a row size whose product comes near to `band_size`, without passing it."""
    band_sectors = band_size // sector_size
    if band_sectors > _MAX_WIDTH:
        # Rows are whole sectors. Take the width that leaves the fewest of those over.
        widths = range(_MIN_WIDTH, _MAX_WIDTH + 1)
        width = min(widths, key=lambda width: band_sectors % width)
        return width, band_sectors // width * sector_size
    short_row_size = min(_SHORT_ROW_SIZE, band_size // _MIN_NARROW_WIDTH)
    # A power of two, so that a sector is a whole number of rows.
    row_size = _power_of_two_at_most(max(band_size // _MIN_WIDTH, short_row_size))
    return band_size // row_size, row_size


def _power_of_two_at_least(value: int) -> int:
    return 1 << max(0, value - 1).bit_length()


def _power_of_two_at_most(value: int) -> int:
    return 1 << (value.bit_length() - 1)
