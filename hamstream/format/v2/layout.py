"""Where everything lies in a group. Arithmetic only.

A *group* is a run of the data with parity of its own. In a wrapped file its data is cut into
*chunks*, each after a head that checks it, so that a pipe can pass it on before the parity has
come. Heads and chunks together are the *payload*. For a sidecar the payload is the original itself.

    payload | index 0 | half of the parity | index 1 | the other half | index 2

The payload and the two halves are the three *runs*. End to end they make the rows of the code.
An *index* is a head and a table, which has a digest for each *block* (a chunk, or as much parity)
and checks for each *sector*. Sectors are cut where the medium cuts them.

The same *cell* of every row makes a *slice*, which is a problem of its own. In a large group a
cell is a sector, so a bad sector costs one slice one row. In a small one a cell is a whole row,
and a sector has several.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from hamstream.buffers import MIB, ceiling
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.v2.code import TwoLayerCode, columns, rotations, two_layer_code
from hamstream.ranges import Span

WHOLE = 10_000  # a redundancy counts in these parts of the data
MIN_REDUNDANCY, MAX_REDUNDANCY = 200, 5000
COPIES = 3
PIECE = 16384  # of a chunk, with a hash in the chunk's head
DIGEST_SIZE, ENTRY_SIZE = 16, 8

_FOR_CHECKS = 95  # added to the redundancy, to pay for heads and tables
_WIDTHS = range(16, 32)


class Run(NamedTuple):
    offset: int  # in the rows, laid end to end
    length: int
    place: int  # from the start of the group, or of its data in the original
    sector: int  # the size of one
    first: int  # the number of its first sector

    @property
    def sectors(self) -> range:
        return self.sectors_in(0, self.length)

    def sectors_in(self, start: int, end: int) -> range:
        lead, size = self.place % self.sector, self.sector
        if start >= end:
            return range(self.first, self.first)
        return range(self.first + (lead + start) // size, self.first + ceiling(lead + end, size))

    def span(self, sectors: range) -> Span:
        """The bytes of the run that these sectors hold."""
        origin = self.place % self.sector + self.first * self.sector
        start, end = sectors.start * self.sector - origin, sectors.stop * self.sector - origin
        return max(0, start), min(self.length, end)


class Block(NamedTuple):
    """Offsets count from the start of the run."""

    number: int
    run: int
    start: int
    body: int  # where what the digest covers begins: after the head, if there is one
    body_end: int
    end: int  # after any padding


class Geometry:
    def __init__(self, length: int, redundancy: int, chunk: int, sidecar: bool) -> None:
        self.length, self.chunk, self.sidecar = length, chunk, sidecar
        self.chunks = max(1, ceiling(length, chunk))
        self.sector = min(4096, max(128, 1 << max(0, ceiling(length, 32) - 1).bit_length()))
        payload = self._chunk_block(self.chunks - 1).body_end
        self.r, self.width, self.row_size = self._shape(payload, redundancy)
        self.cell = min(self.row_size, self.sector)
        self.slices = self.row_size // self.cell
        self.data_rows = max(1, ceiling(payload, self.row_size))
        self.checks = 2 * self.width * (self.r + 1)
        half = self.checks // 2 * self.row_size
        self._half_blocks = ceiling(half, chunk)
        self.blocks = self.chunks + 2 * self._half_blocks
        stored = 0 if sidecar else payload + -payload % self.cell
        data = Run(0, stored or payload, 0, self.sector, 0)
        half_entries = ceiling(half, self.sector) + 1  # it may start within a sector
        self.entries = len(data.sectors) + 2 * half_entries
        self.table_size = DIGEST_SIZE * self.blocks + ENTRY_SIZE * self.entries
        self.index_size = HEAD_SIZE + self.table_size
        self.index_size += -self.index_size % self.cell
        self.index_places = [stored + copy * (self.index_size + half) for copy in range(COPIES)]
        self.runs = [data] + [
            Run(
                self.data_rows * self.row_size + which * half,
                half,
                self.index_places[which] + self.index_size,
                self.sector,
                len(data.sectors) + which * half_entries,
            )
            for which in range(2)
        ]
        self.size = self.index_places[-1] + self.index_size

    def _shape(self, payload: int, redundancy: int) -> tuple[int, int, int]:
        """The r, width and row size that give the most parity in the room that there is."""
        length, sector = self.length, self.sector
        room = length * (redundancy + _FOR_CHECKS) // WHOLE + (4096 if length < MIB else 0)
        table = DIGEST_SIZE * (self.chunks + 2) + ENTRY_SIZE * (ceiling(payload, sector) + 4)
        padding = 4 * min(sector, max(32, room // 320))
        spare = room - (payload - length) - COPIES * (HEAD_SIZE + table) - padding
        # Parity has checks of its own: 24 bytes a sector, and its digests.
        parity = min(spare * sector // (sector + 25), 4 * payload)
        parity = max(parity, payload * redundancy // WHOLE * 15 // 16, 640)
        r = 9
        while True:
            width, row_size = _fit(max(32, parity // (2 * r + 2)), sector)
            if payload <= width * row_size * len(columns(r)):
                return r, width, row_size
            r += 1

    @property
    def code(self) -> TwoLayerCode:
        return two_layer_code(self.r, self.width, self.data_rows)

    @property
    def longest_hole(self) -> int:
        """A run of bytes that is all but sure to be rebuilt, wherever it lies."""
        return min(self.length, max(0, self.checks * 5 // 8 - 2) * self.row_size)

    def block(self, number: int) -> Block:
        if number < self.chunks - 1:
            return self._chunk_block(number)
        if number == self.chunks - 1:
            return self._chunk_block(number)._replace(end=self.runs[0].length)
        which, index = divmod(number - self.chunks, self._half_blocks)
        start, end = index * self.chunk, min((index + 1) * self.chunk, self.runs[1].length)
        return Block(number, 1 + which, start, start, end, end)

    def half(self, which: int) -> list[Block]:
        first = self.chunks + which * self._half_blocks
        return [self.block(number) for number in range(first, first + self._half_blocks)]

    def _chunk_block(self, number: int) -> Block:
        length = min(self.chunk, self.length - number * self.chunk)
        start = chunk_place(number, self.chunk) if not self.sidecar else number * self.chunk
        body = start + (0 if self.sidecar else head_size(length))
        return Block(number, 0, start, body, body + length, body + length)

    def run_of(self, sector: int) -> int:
        return (sector >= self.runs[1].first) + (sector >= self.runs[2].first)

    def cells(self, sector: int) -> tuple[int, range]:
        """The slice that a sector lies in, and its rows."""
        run = self.runs[self.run_of(sector)]
        start, end = run.span(range(sector, sector + 1))
        row, cell = divmod((run.offset + start) // self.cell, self.slices)
        turn = rotations(self.data_rows + self.checks, self.slices)[row]
        return (cell + turn) % self.slices, range(row, row + ceiling(end - start, self.cell))

    def sectors_of(self, index: int) -> list[int | None]:
        """Each row's sector in this slice, where cells are sectors. None is past the payload."""
        found: list[int | None] = []
        for row, turn in enumerate(rotations(self.data_rows + self.checks, self.slices)):
            offset = row * self.row_size + (index - turn) % self.slices * self.cell
            run = self.runs[(offset >= self.runs[1].offset) + (offset >= self.runs[2].offset)]
            within = offset - run.offset
            found.append(run.first + within // self.cell if within < run.length else None)
        return found


geometry_of = lru_cache(maxsize=16)(Geometry)


def head_size(length: int) -> int:
    """Of what comes before a chunk of this length: its head, and the hashes of its pieces."""
    return HEAD_SIZE + 8 * ceiling(length, PIECE)


def chunk_place(number: int, chunk: int) -> int:
    return number * (head_size(chunk) + chunk)


def _fit(band: int, sector: int) -> tuple[int, int]:
    """A width and a row size whose product comes near to `band` bytes."""
    if band >= 32 * sector:
        width = max(_WIDTHS, key=lambda width: band // (width * sector) * width)
        return width, band // (width * sector) * sector
    # Very short rows are slow, so a small group has fewer frames instead.
    row_size = 1 << max(band // 16, min(32, band // 4)).bit_length() - 1
    return band // row_size, row_size
