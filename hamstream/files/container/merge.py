"""`repair --from`: makes one better copy of two that are each beyond repair.

All that can be confirmed of the first is put in its place, and then all that can be confirmed of
the second is laid over it. What is left is only what both have lost, which the parity may well
manage. Nothing is written: the result is a view, to be scanned like any file.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from hamstream.errors import DamageError, FormatError, UsageError
from hamstream.format import Identity, Piece, Reader
from hamstream.source import Source
from hamstream.storage.compare import Comparison
from hamstream.storage.spool import scratch


class Sources(NamedTuple):
    container: Source
    original: Source | None
    shifts: Sequence[int] = (0,)  # at which bytes of the first copy were found


def merge(mine: Sources, container: Source | None, original: Source | None) -> Sources:
    """`container` and `original` are the other copy's. A protected file may come without parity."""
    identity = Reader(mine.container, scratch, mine.original).identity
    merged = _overlay(mine, mine, identity, is_own=True)
    if container is not None and original is None:
        if Reader(container, scratch).identity != identity:
            raise UsageError("--from must name a copy of this very file, not another wrapped file")
        return _overlay(merged, Sources(container, None), identity)
    if container is not None:
        with suppress(DamageError, FormatError):
            merged = _overlay(merged, Sources(container, original), identity)
    return _overlay(merged, Sources(merged.container, original), identity)


def _overlay(base: Sources, read: Sources, identity: Identity, is_own: bool = False) -> Sources:
    reader = Reader(read.container, scratch, read.original)
    if reader.identity != identity:
        return base
    stored = Comparison(base.container, digest=False)
    data = Comparison(base.original, digest=False) if base.original else None
    shifts = dict.fromkeys(base.shifts)
    for segment in reader.segments():
        _lay(stored, segment.stored, segment.shifts if is_own else [0])
        if data:
            _lay(data, segment.sound(), segment.original_shifts if is_own else [0])
        if is_own:
            shifts.update(dict.fromkeys([*segment.shifts, *segment.original_shifts]))
    original = _view(data, base.original) if data and base.original else None
    return Sources(_view(stored, base.container), original, list(shifts))


def _lay(comparison: Comparison, pieces: Iterable[Piece], shifts: Sequence[int]) -> None:
    for place, right in pieces:
        comparison.should_be(place, right, shifts)


def _view(comparison: Comparison, base: Source) -> Source:
    comparison.skip_to(base.measure() - comparison.shift, comparison.shift)
    return comparison.change().applied_to(base)
