"""Loads one stripe and checks it; if need be, gathers its rows and has them mended.

The work rises with the damage. A sound stripe costs two hashes and no copy. Failing that, its
rows are copied from their places and decoded. Only if that fails too, or its heads show that
bytes have moved, is each row searched for.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from xxhash import xxh3_128

from hamstream.background import Background
from hamstream.buffers import MIB, Chunk, allocate, cut
from hamstream.format.heads import HEAD_SIZE, majority_of_three
from hamstream.format.interface import Piece, Segment, placed
from hamstream.format.v1.align import Aligner
from hamstream.format.v1.buffer import StripeBuffer, guard_of, index_of, unpack_table
from hamstream.format.v1.header import Descriptor
from hamstream.format.v1.layout import COPIES, Geometry
from hamstream.format.v1.locate import Located
from hamstream.format.v1.repair import Outcome, data_spans, mend_rows, runs_of
from hamstream.format.v1.window import SLACK, Window
from hamstream.ranges import Span, outside
from hamstream.source import Source

_PART = 3 * MIB
_MAX_SPARE = 20 * MIB


class _Attempt(NamedTuple):
    outcome: Outcome
    shifts: Sequence[int]
    original_shifts: Sequence[int]


class StripeDecoder:
    """Reads stripes from a wrapped file, or from a sidecar and the `original` beside it."""

    def __init__(self, source: Source, origin: int, original: Source | None, lasting: bool) -> None:
        """`lasting` spends a second buffer, so that a mended stripe outlasts the next."""
        self._window, self._origin, self._lasting = Window(source), origin, lasting
        self._original = Window(original) if original else None
        self._buffer: StripeBuffer | None = None
        self._other_buffer: StripeBuffer | None = None
        self.original_shift = 0  # at the end of the stripe last read

    def decode(self, located: Located) -> Segment:
        unmoved = len(set(located.shifts.values())) == 1
        segment = (self._as_written(located) if unmoved else None) or self._mended(located)
        self.original_shift = segment.original_shifts[-1]
        return segment

    def _as_written(self, located: Located) -> Segment | None:
        """Load the stripe, and return it if it is undamaged."""
        descriptor, shift = located.descriptor, max(located.shifts.values())
        geometry, start = descriptor.geometry, descriptor.place + shift
        a, b, c = (geometry.index_offset(copy) for copy in range(COPIES))
        runs = [(a + geometry.index_size, b), (b + geometry.index_size, c)]
        self._window.aim(start, start + geometry.size)
        if self._original:
            at, length = descriptor.start + self.original_shift, descriptor.length
            self._original.aim(at, at + length)
            data, digest = _load_data(self._original, at, [(0, length)], length)
            if self._original.source.unreadable.touches(at, at + length):
                digest = b""
        else:
            data, digest = _load_data(self._window, start, runs, descriptor.length)
        self._window.read_to(start + geometry.size)
        stored = self._window.slice(start, geometry.size)
        unreadable = self._window.source.unreadable.touches(start, start + geometry.size)
        if digest != descriptor.digest or unreadable:
            return None
        table = bytes(stored[HEAD_SIZE : HEAD_SIZE + geometry.table_size])
        for copy, at in enumerate((a, b, c)):
            if bytes(stored[at : at + geometry.index_size]) != index_of(descriptor, copy, table):
                return None
        rows = [stored[low:high] for low, high in runs]
        parity_at = (geometry.data_rows - geometry.first_stored) * geometry.row_size
        padding, parity = cut(rows, descriptor.length, parity_at), cut(rows, parity_at, len(stored))
        if any(b"".join(padding)) or guard_of(parity, table) != descriptor.guard:
            return None
        return Segment(
            descriptor.start,
            descriptor.start + descriptor.length,
            descriptor.last,
            data,
            [(descriptor.place, stored)],
            clean=True,
            shifts=[shift],
            original_shifts=[self.original_shift],
            moved=shift != self._origin or self.original_shift != 0,
        )

    def _mended(self, located: Located) -> Segment:
        descriptor, geometry = located.descriptor, located.descriptor.geometry
        if len(set(located.shifts.values())) > 1:
            self._load_around(located)
        indexes = self._indexes(located)
        tables = [index[HEAD_SIZE : HEAD_SIZE + geometry.table_size] for index in indexes]
        alone = len(located.shifts) == 1
        table = tables[min(located.shifts)] if alone else majority_of_three(tables)
        lasting = self._lasting and geometry.size <= _MAX_SPARE
        buffer = self._buffer_for(geometry, lasting)
        outcome, shifts, original_shifts = self._best_attempt(located, buffer, table, tables)
        if outcome.failed:
            stored = _confirmed_part(descriptor, buffer, outcome.failed)
        else:
            if guard_of([buffer.parity], table) != descriptor.guard:
                table = buffer.encode(descriptor.salt)
            stored = placed(descriptor.place, buffer.stored(descriptor, table))
            for copy, index in enumerate(indexes):
                outcome.counts.add_difference(index, index_of(descriptor, copy, table))
        return Segment(
            descriptor.start,
            descriptor.start + descriptor.length,
            descriptor.last,
            [buffer.data[: descriptor.length]],
            stored,
            data_spans(descriptor, outcome.failed),
            data_spans(descriptor, outcome.damaged),
            outcome.counts,
            outcome.margin,
            shifts=shifts,
            original_shifts=original_shifts,
            moved=set(shifts) != {self._origin} or any(original_shifts),
            flipped=outcome.flipped,
            lasting=lasting,
        )

    def _best_attempt(
        self, located: Located, buffer: StripeBuffer, table: bytes, tables: list[bytes]
    ) -> _Attempt:
        descriptor, shift = located.descriptor, max(located.shifts.values())

        def in_place() -> _Attempt:
            self._place(descriptor, buffer, shift)
            outcome = mend_rows(descriptor, buffer, table, tables)
            return _Attempt(outcome, [shift], [self.original_shift])

        # Looking for moved rows is slow where every row has a flip, so it comes second.
        first = in_place() if len(set(located.shifts.values())) == 1 else None
        if first and not first.outcome.failed:
            return first
        shifts = self._realign(located, buffer, unpack_table(table)[0])
        second = _Attempt(mend_rows(descriptor, buffer, table, tables), *shifts)
        # Data that repeats itself can make rows seem to have moved when they have not.
        if first and list(map(set, first[1:])) != list(map(set, shifts)):
            lost = [
                sum(row < buffer.geometry.data_rows for row in each.outcome.failed)
                for each in (first, second)
            ]
            if lost[0] <= lost[1]:
                return in_place()
        return second

    def _load_around(self, located: Located) -> None:
        start, shifts = located.descriptor.place, located.shifts.values()
        end = start + located.descriptor.geometry.size
        self._window.load(max(self._origin, start + min(shifts) - SLACK), end + max(shifts) + SLACK)

    def _indexes(self, located: Located) -> list[bytes]:
        descriptor, shifts = located
        indexes, shift = [], shifts[min(shifts)]
        for copy in range(COPIES):
            shift = shifts.get(copy, shift)
            index = bytearray(descriptor.geometry.index_size)
            at = descriptor.place + descriptor.geometry.index_offset(copy) + shift
            self._window.copy(at, memoryview(index))
            indexes.append(bytes(index))
        return indexes

    def _buffer_for(self, geometry: Geometry, alternate: bool) -> StripeBuffer:
        if alternate:
            self._buffer, self._other_buffer = self._other_buffer, self._buffer
        else:
            self._other_buffer = None
        if self._buffer is None or self._buffer.geometry.length != geometry.length:
            self._buffer = None
            memory = memoryview(allocate(geometry.rows * geometry.row_size, large=True))
            parity = memory[geometry.data_rows * geometry.row_size :]
            self._buffer = StripeBuffer(geometry, memory, parity)
        return self._buffer

    def _place(self, descriptor: Descriptor, buffer: StripeBuffer, shift: int) -> None:
        """Copy the rows from where they should be."""
        geometry, size = buffer.geometry, buffer.geometry.row_size
        if self._original:
            at = descriptor.start + self.original_shift
            self._original.copy(at, buffer.data[: geometry.length])
            buffer.data[geometry.length :] = bytes(len(buffer.data) - geometry.length)
        for first, end in (geometry.first_stored, geometry.split), (geometry.split, geometry.rows):
            at = descriptor.place + shift + geometry.row_offset(first)
            for piece in cut((buffer.data, buffer.parity), first * size, end * size):
                self._window.copy(at, memoryview(piece))
                at += len(piece)

    def _realign(
        self, located: Located, buffer: StripeBuffer, hashes: list[int]
    ) -> tuple[list[int], list[int]]:
        """Copy the rows from where they are. Returns the shifts of stored and original rows."""
        (descriptor, heads), geometry = located, buffer.geometry
        buffer.data[geometry.length :] = bytes(len(buffer.data) - geometry.length)
        self._load_around(located)
        stored = Aligner(
            self._window,
            buffer,
            hashes,
            descriptor.salt,
            lambda row: descriptor.place + geometry.row_offset(row),
        )
        rows = range(geometry.first_stored, geometry.rows)
        shift = stored.gather(rows, heads[min(heads)], heads.values())
        shifts = [heads[min(heads)], *stored.shifts, *heads.values(), heads.get(COPIES - 1, shift)]
        if not self._original:
            return shifts, [0]
        start = descriptor.start + self.original_shift
        self._original.load(start - SLACK, start + descriptor.length + SLACK)
        data = Aligner(
            self._original,
            buffer,
            hashes,
            descriptor.salt,
            lambda row: descriptor.start + row * geometry.row_size,
        )
        growth = self._original.source.measure() - (descriptor.identity.size or 0)
        shift = data.gather(range(geometry.data_rows), self.original_shift, (0, growth))
        return shifts, [self.original_shift, *data.shifts, shift]


def _confirmed_part(descriptor: Descriptor, buffer: StripeBuffer, failed: list[int]) -> list[Piece]:
    """Of a stripe that is partly lost, the heads and the stored rows that pass their checks."""
    geometry, size = buffer.geometry, buffer.geometry.row_size
    pieces: list[Piece] = [
        (descriptor.place + geometry.index_offset(copy), descriptor.head(copy))
        for copy in range(COPIES)
    ]
    for low, high in (geometry.first_stored, geometry.split), (geometry.split, geometry.rows):
        for first, end in outside(runs_of(failed), low, high):
            rows = cut((buffer.data, buffer.parity), first * size, end * size)
            pieces += placed(descriptor.place + geometry.row_offset(first), rows)
    return sorted(pieces, key=lambda piece: piece[0])


def _load_data(
    window: Window, start: int, runs: list[Span], length: int
) -> tuple[list[Chunk], bytes]:
    """The first `length` bytes of these runs, and their digest, worked out as they are read."""
    digest, hashing = xxh3_128(), Background(lambda: None, 0)
    parts: list[Chunk] = []
    for low, high in runs:
        high = min(high, low + length)
        length -= high - low
        for at in range(start + low, start + high, _PART):
            size = min(_PART, start + high - at)
            window.read_to(at + size)
            parts.append(window.slice(at, size))
            hashing.result()
            hashing = Background(partial(digest.update, parts[-1]), size)
    hashing.result()
    return parts, digest.digest()
