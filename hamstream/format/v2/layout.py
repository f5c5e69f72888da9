"""Where everything lies in a group. It is arithmetic only; the package's map defines the terms.

    payload | index 0 | half of the parity | index 1 | the other half | index 2

In a wrapped file each chunk of the payload comes after a head that checks it, so that a pipe can
pass it on before the parity has come. The payload and each index are padded to a whole cell, so a
cell never straddles two sectors.

A byte of a run has three addresses: its offset in the run, its *place* in the group as stored, and
its offset in the rows of the code, which are the three runs end to end without the indexes. Blocks
and sectors are numbered on through the three runs, in the order of the table.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from hamstream.buffers import ceiling
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.v2.code import LAYERS, TwoLayerCode, row_turns, two_layer_code
from hamstream.format.v2.shape import (
    DIGEST_SIZE,
    ENTRY_SIZE,
    INDEX_COPIES,
    PARITY_HALVES,
    choose_shape,
)
from hamstream.ranges import Span

# The numbers of the runs. Index n lies just after run n.
PAYLOAD = 0
FIRST_HALF = 1
SECOND_HALF = 2
LAST_INDEX = INDEX_COPIES - 1

# Both are fixed by the format. The hashes of pieces say what is intact even if every table is gone.
PIECE_SIZE = 16384
PIECE_HASH_SIZE = 8

# A hole of up to this share of the parity rows is all but sure to be rebuilt. At the default
# redundancy that is about 4.4% of the data, between the 4% that is promised and the 5% that came
# back in every trial of docs/benchmarks.md.
_SURE_SHARE_OF_PARITY = 5 / 8
# A hole spoils the rows at both its ends, however little of them it covers.
_ROWS_AT_HOLE_ENDS = 2

# A file has groups of at most two lengths, so this holds what several files need at once.
_CACHED_GEOMETRIES = 16


class SectorRun(NamedTuple):
    """A run: the payload, or one half of the parity. Its first and last sectors may be short."""

    offset: int  # In the rows of the code.
    length: int
    place: int  # From the start of the group, or of its data in the original.
    sector_size: int
    first_sector: int

    @property
    def end_offset(self) -> int:
        return self.offset + self.length

    @property
    def sectors(self) -> range:
        return self.sectors_in(0, self.length)

    def sector_at(self, start: int) -> int:
        """The sector that holds this byte of the run."""
        lead = self.place % self.sector_size
        return self.first_sector + (lead + start) // self.sector_size

    def sectors_in(self, start: int, end: int) -> range:
        """The sectors that hold any of these bytes of the run."""
        if start >= end:
            return range(self.first_sector, self.first_sector)
        return range(self.sector_at(start), self.sector_at(end - 1) + 1)

    def span(self, sectors: range) -> Span:
        """The bytes of the run that these sectors hold."""
        lead = self.place % self.sector_size
        start = (sectors.start - self.first_sector) * self.sector_size - lead
        end = (sectors.stop - self.first_sector) * self.sector_size - lead
        return max(0, start), min(self.length, end)

    def sector_span(self, sector: int) -> Span:
        """The bytes of the run that this sector holds."""
        return self.span(range(sector, sector + 1))


class Block(NamedTuple):
    """A chunk with its head, or as much of the parity. Offsets count from the start of its run."""

    number: int
    run_number: int
    start: int
    body_start: int  # The *body* is what the digest covers: all but the head and the padding.
    body_end: int
    end: int

    @property
    def size(self) -> int:
        return self.end - self.start


class Geometry:
    """The layout of any group with `length` bytes of data, in chunks of `chunk` bytes."""

    def __init__(self, length: int, redundancy: int, chunk: int, *, sidecar: bool) -> None:
        self.length = length
        self.chunk_size = chunk
        self.sidecar = sidecar
        self.chunk_count = max(1, ceiling(length, chunk))
        payload_size = self._chunk_block(self.chunk_count - 1).body_end
        self.sector_size, self.r, self.width, self.row_size = choose_shape(
            length=length,
            payload_size=payload_size,
            chunk_count=self.chunk_count,
            redundancy=redundancy,
        )

        self.cell_size = min(self.row_size, self.sector_size)
        self.slice_count = self.row_size // self.cell_size
        self.data_rows = max(1, ceiling(payload_size, self.row_size))
        self.check_count = LAYERS * self.width * (self.r + 1)
        self.row_count = self.data_rows + self.check_count
        self.half_size = self.check_count // PARITY_HALVES * self.row_size

        payload = SectorRun(
            offset=0,
            length=payload_size if sidecar else self._padded(payload_size),
            place=0,
            sector_size=self.sector_size,
            first_sector=0,
        )
        payload_sectors = len(payload.sectors)
        self._blocks_per_half = ceiling(self.half_size, chunk)
        self.block_count = self.chunk_count + PARITY_HALVES * self._blocks_per_half
        # One more, since a half may start within a sector. If it does not, that entry is unused.
        entries_per_half = ceiling(self.half_size, self.sector_size) + 1
        self.entry_count = payload_sectors + PARITY_HALVES * entries_per_half
        self.table_size = DIGEST_SIZE * self.block_count + ENTRY_SIZE * self.entry_count
        self.index_size = self._padded(HEAD_SIZE + self.table_size)

        section_place = 0 if sidecar else payload.length
        index_stride = self.index_size + self.half_size
        self.index_places = [section_place + copy * index_stride for copy in range(INDEX_COPIES)]
        self.stored_size = self.index_places[LAST_INDEX] + self.index_size
        self.runs = [payload]
        for half in range(PARITY_HALVES):
            run = SectorRun(
                offset=self.data_rows * self.row_size + half * self.half_size,
                length=self.half_size,
                place=self.index_places[half] + self.index_size,
                sector_size=self.sector_size,
                first_sector=payload_sectors + half * entries_per_half,
            )
            self.runs.append(run)

    def _padded(self, size: int) -> int:
        return ceiling(size, self.cell_size) * self.cell_size

    @property
    def code(self) -> TwoLayerCode:
        return two_layer_code(self.r, self.width, self.data_rows)

    @property
    def longest_hole(self) -> int:
        """The length of a hole that is all but sure to be rebuilt, wherever it lies."""
        rows = int(self.check_count * _SURE_SHARE_OF_PARITY) - _ROWS_AT_HOLE_ENDS
        return min(self.length, max(0, rows) * self.row_size)

    def block(self, number: int) -> Block:
        last_chunk = self.chunk_count - 1
        if number < last_chunk:
            return self._chunk_block(number)
        if number == last_chunk:  # It takes in the payload's padding.
            return self._chunk_block(number)._replace(end=self.runs[PAYLOAD].length)
        half, number_in_half = divmod(number - self.chunk_count, self._blocks_per_half)
        start = number_in_half * self.chunk_size
        end = min(start + self.chunk_size, self.half_size)
        return Block(number, FIRST_HALF + half, start, body_start=start, body_end=end, end=end)

    def parity_blocks(self, half: int) -> list[Block]:
        """The blocks of half 0 or half 1."""
        first = self.chunk_count + half * self._blocks_per_half
        return [self.block(number) for number in range(first, first + self._blocks_per_half)]

    def _chunk_block(self, number: int) -> Block:
        length = min(self.chunk_size, self.length - number * self.chunk_size)
        if self.sidecar:
            start = number * self.chunk_size
            body_start = start
        else:
            start = chunk_place(number, self.chunk_size)
            body_start = start + chunk_head_size(length)
        body_end = body_start + length
        return Block(number, PAYLOAD, start, body_start, body_end, end=body_end)

    def run_number_of(self, sector: int) -> int:
        if sector < self.runs[FIRST_HALF].first_sector:
            return PAYLOAD
        if sector < self.runs[SECOND_HALF].first_sector:
            return FIRST_HALF
        return SECOND_HALF

    def cells(self, sector: int) -> tuple[int, range]:
        """Where a sector's cells lie: the number of their slice, and their rows."""
        run = self.runs[self.run_number_of(sector)]
        start, end = run.sector_span(sector)
        row, cell = divmod((run.offset + start) // self.cell_size, self.slice_count)
        turn = row_turns(self.row_count, self.slice_count)[row]
        slice_number = (cell + turn) % self.slice_count
        return slice_number, range(row, row + ceiling(end - start, self.cell_size))

    def sectors_of_slice(self, slice_number: int) -> list[int | None]:
        """Each row's sector in this slice, for a group whose cells are sectors.

        The last data row may be filled out with zeros that are not stored. Those cells give None.
        """
        sectors = []
        for row, turn in enumerate(row_turns(self.row_count, self.slice_count)):
            cell = (slice_number - turn) % self.slice_count
            sectors.append(self._sector_at(row * self.row_size + cell * self.cell_size))
        return sectors

    def _sector_at(self, offset_in_rows: int) -> int | None:
        for run in self.runs:
            if run.offset <= offset_in_rows < run.end_offset:
                return run.sector_at(offset_in_rows - run.offset)
        return None


geometry_of = lru_cache(maxsize=_CACHED_GEOMETRIES)(Geometry)


def chunk_head_size(length: int) -> int:
    """The size of what comes before a chunk of this length: its head, and its pieces' hashes."""
    return HEAD_SIZE + PIECE_HASH_SIZE * ceiling(length, PIECE_SIZE)


def chunk_place(number: int, chunk_size: int) -> int:
    """Where a chunk's head lies in a group of a wrapped file, whatever the group's length."""
    return number * (chunk_head_size(chunk_size) + chunk_size)
