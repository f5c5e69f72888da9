"""One group as it lies in the input. Its table and its mender are made only if they are needed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from hamstream.buffers import MIB
from hamstream.format.heads import HEAD_SIZE
from hamstream.format.interface import Segment
from hamstream.format.v2.header import Group, Head
from hamstream.format.v2.layout import COPIES, Block
from hamstream.format.v2.locate import SLACK, Located, Locator
from hamstream.format.v2.parity import ParitySum
from hamstream.format.v2.placement import Placement
from hamstream.format.v2.repair import Clues, Mender, add_up
from hamstream.format.v2.table import Table, cut_sectors
from hamstream.source import Scratch, Source

_KEPT = 48 * MIB  # of a pipe's sound bytes; those before are added up and let go


class Context(NamedTuple):
    """What all the groups of a file share."""

    locator: Locator
    origin: int
    original: Source | None
    scratch: Callable[[], Scratch]


class GroupInput:
    def __init__(self, group: Group, context: Context, shift: int, original_shift: int) -> None:
        self.group, self.geometry, self.context = group, group.geometry, context
        self.source, self._shift = context.locator.source, shift
        runs = self.geometry.runs
        self.runs = [Placement(run, self.source, group.place + run.place, shift) for run in runs]
        if context.original:
            self.runs[0] = Placement(runs[0], context.original, group.start, original_shift)
        self.head: Head | None = None  # of an index, once the table has been read
        self._located: Located | None = None
        self._mender: Mender | None = None
        self._scratch: Scratch | None = None
        self._passed: ParitySum | None = None
        longest = max(self.geometry.block(0).end, min(self.geometry.chunk, runs[1].length))
        self.memory = memoryview(bytearray(longest + 3 * self.geometry.sector))

    def close(self) -> None:
        if self._scratch:
            self._scratch.close()

    @property
    def original_shift(self) -> int:
        """At the group's end."""
        return self.runs[0].shifts[-1] if self.context.original else 0

    @property
    def is_mending(self) -> bool:
        return self._mender is not None

    def index_place(self, copy: int) -> int:
        return self.group.place + self.geometry.index_places[copy]

    def index_shift(self, copy: int) -> int:
        if self._located and copy in self._located.indexes:
            return self._located.indexes[copy].shift
        return self._shift if copy == 0 and self.geometry.sidecar else self.runs[copy].shifts[-1]

    def has_index(self, copy: int) -> bool:
        head = self.context.locator.head_at(self.index_place(copy), self.index_shift(copy))
        return head is not None

    def locate(self) -> Located:
        """Find the heads, and put the parity where they say."""
        if self._located is None:
            self._located = located = self.context.locator.locate(self.group, self._shift)
            shift = located.chunks[max(located.chunks)].shift if located.chunks else self._shift
            for copy in range(COPIES - 1):
                shift = located.indexes[copy].shift if copy in located.indexes else shift
                self.runs[1 + copy].shifts = [shift]
        return self._located

    @cached_property
    def table(self) -> Table:
        self.head = self.context.locator.head_at(self.index_place(0), self._shift)
        if self.head and xxh3_64_intdigest(first := self._table_copy(0)) == self.head.guard:
            return Table(self.group, [first], self.head.guard)
        self.head = next((hit.head for hit in self.locate().indexes.values()), None)
        copies = [self._table_copy(copy) for copy in range(COPIES)]
        return Table(self.group, copies, self.head.guard if self.head else None)

    def _table_copy(self, copy: int) -> bytes:
        table = bytearray(self.geometry.table_size)
        shift = self.index_shift(copy)
        if copy == 0 and self._located and 0 not in self._located.indexes:
            shift = self.runs[1].shifts[0]
        self.source.fill(self.index_place(copy) + shift + HEAD_SIZE, memoryview(table))
        return bytes(table)

    @property
    def mender(self) -> Mender:
        if self._mender is None:
            self._scratch, table, clues = self.context.scratch(), self.table, self._clues()
            self._mender = Mender(
                self.geometry, table, self.runs, clues, self._scratch, self._passed
            )
            self._passed = None
        return self._mender

    def _clues(self) -> Clues:
        chunks, indexes = self.locate()
        starts = [self.runs[1].shifts[0], self.runs[2].shifts[0]]
        ends = [*starts, indexes[2].shift if 2 in indexes else starts[1]]
        if original := self.context.original:
            ends[0] = original.measure() - (self.group.identity.size or 0)
        anchors = {self.geometry.block(part).start: hit.shift for part, hit in chunks.items()}
        has_parity = bool(indexes or self.source.peek(self.runs[1].base + starts[0], 1))
        return Clues(anchors, ends, has_parity)

    def read_mended(self, run: int, start: int, end: int) -> tuple[int, memoryview]:
        """The whole sectors around this range, mended if they can be, and where they start."""
        placement = self.runs[run]
        sectors = placement.run.sectors_in(start, end)
        self.mender.mend(run, sectors)
        first, last = placement.run.span(sectors) if sectors else (start, start)
        self.mender.read(placement, first, data := self.memory[: last - first])
        return first, data

    def sound_spans(self, run: int, start: int, data: memoryview) -> list[tuple[int, int]]:
        """Those sectors of `data`, as `read_mended` gave it, that the table vouches for."""
        of_run = self.runs[run].run
        sectors, views = (
            of_run.sectors_in(start, start + len(data)),
            cut_sectors(of_run, start, data),
        )
        failing = set(self.table.failing(sectors.start, views))
        return [
            of_run.span(range(sector, sector + 1))
            for sector, view in zip(sectors, views, strict=True)
            if sector not in failing and self.table.vouches_for(sector, view)
        ]

    def let_go(self, block: Block) -> None:
        """On a pipe, add up sound rows that lie well before this block, so that they can go."""
        run, sector = self.runs[block.run].run, self.geometry.sector
        end = (run.offset + block.start - _KEPT) // sector * sector
        if self.source.seekable or self._mender or end <= 0:
            return
        geometry = self.geometry
        self._passed = self._passed or ParitySum(geometry.code, geometry.slices, geometry.cell)
        add_up(self._passed, self.runs, end, Placement.read)
        # Index 0 has been read by the time that this reaches it.
        self.source.release(self.group.place + self._shift + min(end, geometry.size) - SLACK)

    def shifts(self, block: Block) -> list[int]:
        return [shift for _, _, shift in self.runs[block.run].parts(block.start, block.end)]

    def segment(self, start: int, end: int, shifts: Sequence[int], of_data: bool) -> Segment:
        """A segment with nothing in it yet. `of_data` says that the shifts are the payload's."""
        stored, original = shifts, [self.original_shift]
        if of_data and self.context.original:
            stored, original = [self.index_shift(0)], list(shifts)
        return Segment(
            self.group.start + start,
            self.group.start + end,
            last=False,
            margin=self._mender.margin if self._mender else 1.0,
            shifts=stored,
            original_shifts=original,
            moved=set(stored) != {self.context.origin} or any(original),
        )
