"""Runs the frame decoder over the rows of a stripe, and says what came of it.

The row checks can be damaged too, so the stripe's digest has the last word. If it holds, the data
is right whatever the checks say. If it does not, only rows that pass both their checks are trusted.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import compress, count
from operator import and_, ne
from typing import NamedTuple

from bitarray import bitarray

from hamstream.format.v1.buffer import RowTable, StripeBuffer, unpack_table
from hamstream.format.v1.header import StripeDescriptor
from hamstream.frame.checks import RowChecks, row_crcs, row_hashes
from hamstream.frame.counts import Counts
from hamstream.frame.decoder import repair_frame, shows_scattered_flips
from hamstream.frame.model import flip_capacity
from hamstream.ranges import Span


class StripeRepair(NamedTuple):
    """What came of repairing a stripe. Rows are given by number, in ascending order."""

    damaged: list[int]  # Wrong as they were read.
    failed: list[int]  # Empty if the digest confirms the data; otherwise all that are not trusted.
    counts: Counts
    margin: float  # What the worst frame had to spare.
    flipped: bool  # The first frame that failed was lost to scattered bit flips.


def repair_rows(
    descriptor: StripeDescriptor, buffer: StripeBuffer, table: bytes, copies: list[bytes]
) -> StripeRepair:
    """Repair the rows in the buffer.

    `table` is the best guess at the row checks. A row that fits any of `copies` is right too.
    """
    geometry = buffer.geometry
    code = geometry.code
    best_table = unpack_table(table)
    tables = [best_table, *map(unpack_table, set(copies) - {table})]
    damaged: list[int] = []
    failed: set[int] = set()
    totals = Counts()
    margin = 1.0
    flipped = False

    for frame, rows in enumerate(buffer.frames):
        in_frame = slice(frame, None, geometry.frames)
        seen = row_hashes(rows, descriptor.salt)
        bad = _mismatches(seen, [each.hashes[in_frame] for each in tables])
        if not bad:
            continue
        checks = RowChecks(best_table.hashes[in_frame], best_table.crcs[in_frame], descriptor.salt)
        counts, still_bad = repair_frame(code, rows, checks, bad)
        if still_bad and not failed:
            flipped = shows_scattered_flips(code.syndrome(rows))
        row_numbers = range(geometry.rows)[in_frame]
        damaged += [row_numbers[index] for index in bad]
        failed.update(row_numbers[index] for index in still_bad)
        totals.add(counts)
        margin = min(margin, _margin_of(rows, counts, code.redundancy))

    damaged.sort()
    if buffer.data_digest() == descriptor.digest:
        return StripeRepair(damaged, failed=[], counts=totals, margin=margin, flipped=False)
    untrusted = _untrusted_rows(buffer, tables, failed)
    return StripeRepair(damaged, failed=untrusted, counts=totals, margin=0.0, flipped=flipped)


def _mismatches(seen: list[int], copies: list[list[int]]) -> list[int]:
    """The indexes at which `seen` differs from every one of the copies."""
    # This runs for every row, and `map` keeps the loop out of the interpreter.
    first, *others = copies
    differs = map(ne, seen, first)
    for other in others:
        differs = map(and_, differs, map(ne, seen, other))
    return list(compress(count(), differs))


def _margin_of(rows: Sequence[bitarray], counts: Counts, redundancy: int) -> float:
    """The share of a frame's power to repair that these corrections left unused."""
    used_by_rows = counts.rebuilt_rows / redundancy
    used_by_flips = counts.corrected_bits / flip_capacity(len(rows), lanes=len(rows[0]))
    return max(0.0, 1 - (used_by_rows + used_by_flips))


def _untrusted_rows(buffer: StripeBuffer, tables: list[RowTable], failed: set[int]) -> list[int]:
    """Where the digest fails: the rows that failed their hash, and those that fail their CRC."""
    geometry = buffer.geometry
    untrusted = failed.union(_mismatches(row_crcs(buffer.rows), [each.crcs for each in tables]))
    if any(row < geometry.data_rows for row in untrusted):
        return sorted(untrusted)
    # The data is wrong though every row of it passes, so some check has lied.
    return list(range(geometry.rows))


def runs_of(rows: Iterable[int]) -> list[Span]:
    """Ascending numbers as ranges.

    >>> runs_of([0, 1, 2, 5, 7, 8])
    [(0, 3), (5, 6), (7, 9)]
    """
    starts: list[int] = []
    ends: list[int] = []
    for row in rows:
        if ends and ends[-1] == row:
            ends[-1] = row + 1
        else:
            starts.append(row)
            ends.append(row + 1)
    return list(zip(starts, ends, strict=True))


def data_spans(descriptor: StripeDescriptor, rows: list[int]) -> list[Span]:
    """The ranges of the data that these rows hold. Parity rows hold none."""
    row_size = descriptor.geometry.row_size
    spans = []
    for first_row, end_row in runs_of(rows):
        start = descriptor.start + first_row * row_size
        end = descriptor.start + end_row * row_size
        if start < descriptor.end:
            spans.append((start, min(end, descriptor.end)))
    return spans
