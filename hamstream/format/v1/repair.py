"""Runs the frame decoder over the rows of a stripe, and says what came of it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import compress, count
from operator import and_, ne
from typing import NamedTuple

from hamstream.format.v1.buffer import StripeBuffer, digest_of, unpack_table
from hamstream.format.v1.header import Descriptor
from hamstream.frame.checks import RowChecks, row_crcs, row_hashes
from hamstream.frame.counts import Counts
from hamstream.frame.decoder import repair_frame, shows_scattered_flips
from hamstream.frame.model import flip_capacity
from hamstream.ranges import Span


class Outcome(NamedTuple):
    """Rows are given by number, in ascending order."""

    damaged: list[int]
    failed: list[int]  # empty if the digest confirms the data; otherwise all that cannot be trusted
    counts: Counts
    margin: float
    flipped: bool


def mend_rows(
    descriptor: Descriptor, buffer: StripeBuffer, table: bytes, copies: list[bytes]
) -> Outcome:
    """`table` is the best guess at the row checks; a row that fits any of `copies` is right too."""
    geometry, code = buffer.geometry, buffer.geometry.code
    hashes, crcs = unpack_table(table)
    others = [unpack_table(copy) for copy in set(copies) - {table}]
    damaged: list[int] = []
    failed: set[int] = set()
    totals, margin, flipped = Counts(), 1.0, False
    for frame, rows in enumerate(buffer.frames):
        numbers = range(frame, geometry.rows, geometry.frames)
        seen, wanted = row_hashes(rows, descriptor.salt), hashes[frame :: geometry.frames]
        wrong = map(ne, seen, wanted)
        for other, _ in others:
            wrong = map(and_, wrong, map(ne, seen, other[frame :: geometry.frames]))
        if not (bad := list(compress(count(), wrong))):
            continue
        checks = RowChecks(wanted, crcs[frame :: geometry.frames], descriptor.salt)
        counts, left = repair_frame(code, rows, checks, bad)
        if left and not failed:
            flipped = shows_scattered_flips(code.syndrome(rows))
        damaged += map(numbers.__getitem__, bad)
        failed.update(map(numbers.__getitem__, left))
        totals.add(counts)
        used = counts.rebuilt_rows / code.redundancy
        used += counts.corrected_bits / flip_capacity(len(rows), len(rows[0]))
        margin = min(margin, max(0.0, 1 - used))
    # The digest has the last word, both ways: a row can fail only because its check is damaged.
    if digest_of([buffer.data[: descriptor.length]]) == descriptor.digest:
        return Outcome(sorted(damaged), [], totals, margin, False)
    # No digest stands behind these rows, so each must pass its CRC as well as its hash.
    known = zip(crcs, *(other for _, other in others), strict=True)
    pairs = zip(row_crcs(buffer.rows), known, strict=True)
    failed.update(row for row, (crc, wanted_crcs) in enumerate(pairs) if crc not in wanted_crcs)
    if min(failed, default=geometry.rows) >= geometry.data_rows:  # some check has lied
        failed = set(range(geometry.rows))
    return Outcome(sorted(damaged), sorted(failed), totals, 0.0, flipped)


def runs_of(rows: Iterable[int]) -> Iterator[Span]:
    """Ascending numbers as ranges."""
    first = previous = -2
    for row in (*rows, -2):
        if row != previous + 1:
            if first >= 0:
                yield first, previous + 1
            first = row
        previous = row


def data_spans(descriptor: Descriptor, rows: list[int]) -> list[Span]:
    """The data that these rows hold."""
    size, start, length = descriptor.geometry.row_size, descriptor.start, descriptor.length
    return [
        (start + first * size, start + min(end * size, length))
        for first, end in runs_of(rows)
        if first * size < length
    ]
