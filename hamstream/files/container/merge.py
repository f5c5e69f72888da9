"""Makes one better copy of two that are each beyond repair.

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

# The shifts of a copy in which no byte has moved.
_IN_PLACE = (0,)


class Sources(NamedTuple):
    """One copy to decode: a wrapped file, or a sidecar and its original."""

    container: Source
    original: Source | None
    shifts: Sequence[int] = _IN_PLACE  # How far from their places the first copy's bytes lay.

    def reader(self, known: Identity | None = None) -> Reader:
        return Reader(self.container, scratch, self.original, known=known)


def merge(
    first: Sources,
    *,
    container: Source | None,
    original: Source | None,
    known: Identity | None = None,
) -> Sources:
    """Lay a second copy over `first`, and return a view of the result.

    `container` and `original` are the second copy's. A protected file may lack its parity.
    """
    first_reader = first.reader(known)
    identity = first_reader.identity
    merged = _overlay(first, first_reader, is_own=True)

    def add(second: Sources) -> bool:
        """Lay it over what has been merged so far. False if it is of another file."""
        nonlocal merged
        reader = second.reader(known)
        if reader.identity != identity:
            return False
        merged = _overlay(merged, reader, is_own=False)
        return True

    if container is not None and original is None:
        if not add(Sources(container, original=None)):
            raise UsageError("--from must name a copy of this very file, not another wrapped file")
        return merged
    if container is not None:
        with suppress(DamageError, FormatError):
            add(Sources(container, original))
    # The parity of both together may confirm more of the second original than its own did.
    add(Sources(merged.container, original))
    return merged


def _overlay(base: Sources, reader: Reader, *, is_own: bool) -> Sources:
    """A view of `base`, with all that the reader confirms laid over it.

    `is_own` says that the reader is of `base` itself, and so knows where its bytes have moved.
    """
    container = Comparison(base.container, digest=False)
    original = Comparison(base.original, digest=False) if base.original else None
    shifts = dict.fromkeys(base.shifts)
    for segment in reader.segments():
        container_shifts = segment.shifts if is_own else _IN_PLACE
        original_shifts = segment.original_shifts if is_own else _IN_PLACE
        _lay(container, segment.stored, container_shifts)
        if original:
            _lay(original, segment.intact_pieces(), original_shifts)
        shifts.update(dict.fromkeys([*container_shifts, *original_shifts]))
    return Sources(
        container=_view(container, base.container),
        original=_view(original, base.original) if original and base.original else None,
        shifts=list(shifts),
    )


def _lay(comparison: Comparison, pieces: Iterable[Piece], shifts: Sequence[int]) -> None:
    for place, right in pieces:
        comparison.should_be(place, right, shifts)


def _view(comparison: Comparison, base: Source) -> Source:
    comparison.skip_to(base.measure() - comparison.shift, comparison.shift)
    return comparison.change().applied_to(base)
