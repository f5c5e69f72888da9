"""Loads one stripe and checks it; if need be, gathers its rows and has them repaired.

The work rises with the damage. An intact stripe costs two hashes and no copy. Failing that, its
rows are copied from their places and decoded. Only if that fails too, or its heads show that
bytes have moved, is each row searched for.

With a sidecar, the data rows come from the original and the rest from the sidecar. The two can slip
apart, so each has its own window and its own shifts.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from xxhash import xxh3_128

from hamstream.background import Background
from hamstream.buffers import MIB, Chunk, allocate, cut
from hamstream.format.heads import HEAD_SIZE, majority_of_three
from hamstream.format.interface import Piece, Segment, placed
from hamstream.format.v1.align import RowAligner
from hamstream.format.v1.buffer import StripeBuffer, index_of, parity_digest_of, unpack_table
from hamstream.format.v1.header import StripeDescriptor
from hamstream.format.v1.layout import COPIES, LAST_COPY, StripeGeometry
from hamstream.format.v1.locate import LocatedStripe
from hamstream.format.v1.repair import StripeRepair, data_spans, repair_rows, runs_of
from hamstream.format.v1.window import SLACK, StripeWindow
from hamstream.ranges import Span, outside
from hamstream.source import Source

# One part is hashed while the next is read. This is enough to be worth a thread, and makes six or
# seven parts of a usual stripe.
_READ_STEP = 3 * MIB
# A second buffer is spent only on stripes up to this size. That takes in a full one of the default
# settings, of 18.6 MiB, and keeps longer ones within the memory limit.
_MAX_SECOND_BUFFER = 20 * MIB


class _LoadedData(NamedTuple):
    """A stripe's data as it was read, and its digest."""

    chunks: list[Chunk]
    digest: bytes


class _RowShifts(NamedTuple):
    """The shifts at which a stripe's rows were taken, each list with the final one last."""

    stored: list[int]
    original: list[int]

    def same_as(self, other: _RowShifts) -> bool:
        return set(self.stored) == set(other.stored) and set(self.original) == set(other.original)


class _RepairAttempt(NamedTuple):
    """Where the rows were taken from, and what came of repairing them."""

    repair: StripeRepair
    shifts: _RowShifts

    def lost_data_rows(self, geometry: StripeGeometry) -> int:
        return sum(1 for row in self.repair.failed if row < geometry.data_rows)


class StripeDecoder:
    """Reads stripes from a wrapped file, or from a sidecar and the `original` beside it."""

    def __init__(
        self, source: Source, origin: int, original: Source | None, *, lasting: bool
    ) -> None:
        """`lasting` spends a second buffer, so that a repaired stripe outlasts the next."""
        self._window = StripeWindow(source)
        self._origin = origin
        self._lasting = lasting
        self._original = StripeWindow(original) if original else None
        self._buffer: StripeBuffer | None = None
        self._other_buffer: StripeBuffer | None = None
        self.original_shift = 0  # At the end of the stripe that was read last.

    def decode(self, located: LocatedStripe) -> Segment:
        segment = None
        if located.has_one_shift:
            segment = self._load_if_intact(located.descriptor, located.first_shift)
        else:
            self._load_around(located)
        if segment is None:
            segment = self._repair(located)
        self.original_shift = segment.original_shifts[-1]
        return segment

    def _load_if_intact(self, descriptor: StripeDescriptor, shift: int) -> Segment | None:
        """Load the stripe, and return it if every byte is as it was written."""
        geometry = descriptor.geometry
        start = descriptor.place + shift
        end = start + geometry.size
        self._window.aim(start, end)
        data = self._load_data(descriptor, start)
        self._window.read_to(end)
        if data is None or data.digest != descriptor.digest:
            return None
        if self._window.source.unreadable.touches(start, end):
            return None
        stored = self._window.slice(start, geometry.size)
        if not _is_intact_around_the_data(descriptor, stored):
            return None
        return Segment(
            start=descriptor.start,
            end=descriptor.end,
            last=descriptor.last,
            data=data.chunks,
            stored=[(descriptor.place, stored)],
            clean=True,
            shifts=[shift],
            original_shifts=[self.original_shift],
            moved=shift != self._origin or self.original_shift != 0,
        )

    def _load_data(self, descriptor: StripeDescriptor, stripe_start: int) -> _LoadedData | None:
        """Read the data from wherever it is kept. None if the original has bad sectors in it."""
        length = descriptor.length
        if not self._original:
            return _read_and_hash(
                self._window, stripe_start, _row_spans(descriptor.geometry), length
            )
        start = descriptor.start + self.original_shift
        self._original.aim(start, start + length)
        data = _read_and_hash(self._original, start, [(0, length)], length)
        return None if self._original.source.unreadable.touches(start, start + length) else data

    def _load_around(self, located: LocatedStripe) -> None:
        """Load the stripe at all the shifts of its heads, and as far around as rows may lie."""
        descriptor = located.descriptor
        shifts = located.shifts.values()
        start = descriptor.place + min(shifts) - SLACK
        end = descriptor.place + descriptor.geometry.size + max(shifts) + SLACK
        self._window.load(max(self._origin, start), end)

    def _repair(self, located: LocatedStripe) -> Segment:
        """Repair a stripe that has been loaded, as far as that can be done."""
        descriptor = located.descriptor
        geometry = descriptor.geometry
        indexes = self._indexes(located)
        tables = [index[HEAD_SIZE : HEAD_SIZE + geometry.table_size] for index in indexes]
        # Where two heads are gone, their tables probably are too, and would outvote the third.
        has_one_head = len(located.shifts) == 1
        table = tables[located.first_copy] if has_one_head else majority_of_three(tables)
        lasting = self._lasting and geometry.size <= _MAX_SECOND_BUFFER
        buffer = self._buffer_for(geometry, alternate=lasting)

        repair, shifts = self._best_attempt(located, buffer, table, tables)
        if repair.failed:
            stored = _confirmed_part(descriptor, buffer, repair.failed)
        else:
            # The data is right, so whatever is still wrong in the parity or the table is made anew.
            if parity_digest_of([buffer.parity], table) != descriptor.parity_digest:
                table = buffer.encode(descriptor.salt)
            stored = placed(descriptor.place, buffer.stored(descriptor, table))
            for copy, index in enumerate(indexes):
                repair.counts.add_difference(index, index_of(descriptor, copy, table))
        return Segment(
            start=descriptor.start,
            end=descriptor.end,
            last=descriptor.last,
            data=[buffer.data[: descriptor.length]],
            stored=stored,
            lost=data_spans(descriptor, repair.failed),
            damaged=data_spans(descriptor, repair.damaged),
            counts=repair.counts,
            margin=repair.margin,
            shifts=shifts.stored,
            original_shifts=shifts.original,
            moved=set(shifts.stored) != {self._origin} or any(shifts.original),
            flipped=repair.flipped,
            lasting=lasting,
        )

    def _indexes(self, located: LocatedStripe) -> list[bytes]:
        """The three copies of the index. One without a head is read at its neighbour's shift."""
        descriptor = located.descriptor
        indexes = []
        shift = located.first_shift
        for copy in range(COPIES):
            shift = located.shifts.get(copy, shift)
            index = bytearray(descriptor.geometry.index_size)
            self._window.copy(descriptor.index_place(copy) + shift, memoryview(index))
            indexes.append(bytes(index))
        return indexes

    def _buffer_for(self, geometry: StripeGeometry, *, alternate: bool) -> StripeBuffer:
        """A buffer for the next stripe: with `alternate`, not the one that the last stripe used."""
        if alternate:
            self._buffer, self._other_buffer = self._other_buffer, self._buffer
        else:
            self._other_buffer = None
        if self._buffer is None or self._buffer.geometry.length != geometry.length:
            self._buffer = None  # This frees the old memory before the new is taken.
            memory = memoryview(allocate(geometry.rows * geometry.row_size, large=True))
            parity = memory[geometry.data_rows * geometry.row_size :]
            self._buffer = StripeBuffer(geometry, data=memory, parity=parity)
        return self._buffer

    def _best_attempt(
        self, located: LocatedStripe, buffer: StripeBuffer, table: bytes, tables: list[bytes]
    ) -> _RepairAttempt:
        """Repair the rows as they lie, or after aligning them. The buffer holds the better."""
        descriptor = located.descriptor
        geometry = buffer.geometry

        def attempt_in_place() -> _RepairAttempt:
            shifts = self._copy_rows_in_place(descriptor, buffer, located.first_shift)
            return _RepairAttempt(repair_rows(descriptor, buffer, table, tables), shifts)

        def attempt_aligned() -> _RepairAttempt:
            shifts = self._copy_rows_aligned(located, buffer, unpack_table(table).hashes)
            return _RepairAttempt(repair_rows(descriptor, buffer, table, tables), shifts)

        if not located.has_one_shift:
            return attempt_aligned()
        # Looking for moved rows is slow where every row has a flip, so it comes second.
        in_place = attempt_in_place()
        if not in_place.repair.failed:
            return in_place
        aligned = attempt_aligned()
        # Data that repeats itself can make rows seem to have moved when they have not.
        is_better = aligned.lost_data_rows(geometry) < in_place.lost_data_rows(geometry)
        if is_better or aligned.shifts.same_as(in_place.shifts):
            return aligned
        return attempt_in_place()  # Again, since the buffer has been overwritten.

    def _copy_rows_in_place(
        self, descriptor: StripeDescriptor, buffer: StripeBuffer, shift: int
    ) -> _RowShifts:
        """Copy the rows from where they should be, if no byte has slipped within the stripe."""
        geometry = buffer.geometry
        if self._original:
            start = descriptor.start + self.original_shift
            self._original.copy(start, buffer.data[: geometry.length])
            buffer.clear_padding()
        for run in geometry.first_run, geometry.second_run:
            position = descriptor.place + shift + geometry.row_offset(run.start)
            for chunk in buffer.chunks_of(run):
                self._window.copy(position, memoryview(chunk))
                position += len(chunk)
        return _RowShifts(stored=[shift], original=[self.original_shift])

    def _copy_rows_aligned(
        self, located: LocatedStripe, buffer: StripeBuffer, hashes: list[int]
    ) -> _RowShifts:
        """Copy each row from wherever its hash shows it to be."""
        buffer.clear_padding()
        stored = self._align_stored_rows(located, buffer, hashes)
        original = self._align_original_rows(located.descriptor, buffer, hashes)
        return _RowShifts(stored, original)

    def _align_stored_rows(
        self, located: LocatedStripe, buffer: StripeBuffer, hashes: list[int]
    ) -> list[int]:
        descriptor = located.descriptor
        geometry = buffer.geometry
        self._load_around(located)
        aligner = RowAligner(
            self._window,
            buffer,
            hashes,
            descriptor.salt,
            place_of=lambda row: descriptor.place + geometry.row_offset(row),
        )
        head_shifts = located.shifts.values()
        last_row_shift = aligner.gather(
            geometry.stored_rows, located.first_shift, hints=head_shifts
        )
        final_shift = located.shifts.get(LAST_COPY, last_row_shift)
        return [located.first_shift, *aligner.shifts, *head_shifts, final_shift]

    def _align_original_rows(
        self, descriptor: StripeDescriptor, buffer: StripeBuffer, hashes: list[int]
    ) -> list[int]:
        if not self._original:
            return [0]
        geometry = buffer.geometry
        start = descriptor.start + self.original_shift
        self._original.load(start - SLACK, start + descriptor.length + SLACK)
        aligner = RowAligner(
            self._original,
            buffer,
            hashes,
            descriptor.salt,
            place_of=lambda row: descriptor.start + row * geometry.row_size,
        )
        # After the last slip, the rows have moved by as much as the file has grown.
        growth = self._original.source.measure() - (descriptor.identity.size or 0)
        data_rows = range(geometry.data_rows)
        final_shift = aligner.gather(data_rows, self.original_shift, hints=(0, growth))
        return [self.original_shift, *aligner.shifts, final_shift]


def _row_spans(geometry: StripeGeometry) -> list[Span]:
    """Where the two runs of rows lie in the stripe as it is stored: between its indexes."""
    first, middle, last = geometry.index_offsets
    return [(first + geometry.index_size, middle), (middle + geometry.index_size, last)]


def _read_and_hash(window: StripeWindow, start: int, spans: list[Span], length: int) -> _LoadedData:
    """The first `length` bytes of these spans, which count from `start`, hashed as they come."""
    digest = xxh3_128()
    hashing = Background(lambda: None, size=0)
    chunks: list[Chunk] = []
    remaining = length
    for low, high in spans:
        wanted = min(high - low, remaining)
        remaining -= wanted
        end = start + low + wanted
        for position in range(start + low, end, _READ_STEP):
            size = min(_READ_STEP, end - position)
            window.read_to(position + size)
            chunk = window.slice(position, size)
            chunks.append(chunk)
            hashing.result()
            hashing = Background(partial(digest.update, chunk), size=size)
    hashing.result()
    return _LoadedData(chunks, digest.digest())


def _is_intact_around_the_data(descriptor: StripeDescriptor, stored: memoryview) -> bool:
    """Whether the indexes, the last row's padding and the parity are as they were written."""
    geometry = descriptor.geometry
    table = bytes(stored[HEAD_SIZE : HEAD_SIZE + geometry.table_size])
    for copy, offset in enumerate(geometry.index_offsets):
        index = bytes(stored[offset : offset + geometry.index_size])
        if index != index_of(descriptor, copy, table):
            return False
    rows = [stored[low:high] for low, high in _row_spans(geometry)]
    parity_start = (geometry.data_rows - geometry.stored_rows.start) * geometry.row_size
    padding = b"".join(cut(rows, descriptor.length, parity_start))
    parity = cut(rows, parity_start, len(stored))
    return not any(padding) and parity_digest_of(parity, table) == descriptor.parity_digest


def _confirmed_part(
    descriptor: StripeDescriptor, buffer: StripeBuffer, failed: list[int]
) -> list[Piece]:
    """Of a stripe that is partly lost, the heads and the stored rows that pass their checks."""
    geometry = buffer.geometry
    pieces: list[Piece] = [
        (descriptor.index_place(copy), descriptor.head(copy)) for copy in range(COPIES)
    ]
    failed_runs = runs_of(failed)
    for run in geometry.first_run, geometry.second_run:
        for first_row, end_row in outside(failed_runs, run.start, run.stop):
            chunks = buffer.chunks_of(range(first_row, end_row))
            pieces += placed(descriptor.place + geometry.row_offset(first_row), chunks)
    return sorted(pieces, key=_place_of)


def _place_of(piece: Piece) -> int:
    place, _ = piece
    return place
