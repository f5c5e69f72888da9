"""Finds rows again after bytes were lost or inserted before them.

A slip moves every later row by the same shift. So the rows are walked in order, each tried at
the shift of the one before and at a few that are known. Where none fits, some row must still
start within one row's length, and hashing at every offset there shows which, and so the shift.

Nothing here is trusted: a wrong shift only gives rows that fail their checks.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from hamstream.format.v1.buffer import StripeBuffer
from hamstream.format.v1.window import Window
from hamstream.frame.checks import row_hash, row_hashes

_MAX_HASHED = 1 << 31  # bytes that fruitless searches may hash in one stripe


class Aligner:
    """Walks a run of rows, and when they stop matching their hashes, looks for a new shift."""

    def __init__(
        self,
        window: Window,
        buffer: StripeBuffer,
        hashes: Sequence[int],
        salt: int,
        place: Callable[[int], int],
    ) -> None:
        self._window, self._buffer, self._place = window, buffer, place
        self._hashes, self._salt = hashes, salt
        self._size = buffer.geometry.row_size
        self._searches = max(1, min(128, _MAX_HASHED // (2 * self._size**2)))
        self.shifts: dict[int, None] = {}  # those at which rows were taken, in order

    def gather(self, rows: range, shift: int, hints: Iterable[int]) -> int:
        """Copy `rows` into the buffer from wherever they are. Returns the last one's shift."""
        known, missed = list(dict.fromkeys([shift, *hints])), 0
        for row in rows:
            found = next((s for s in (shift, *known) if self._fits(row, s)), None)
            # A slip spoils one row or two, a hole many: try often at first, then ever less.
            if found is None and (missed < 4 or missed.bit_count() == 1):
                found = self._search(row, rows, shift)
            if found is not None and found != shift:
                shift = found
                known = [*known[:4], *known[4:][-3:], shift]
                for earlier in range(max(rows.start, row - missed), row):
                    if self._fits(earlier, shift):
                        self._take(earlier, shift)
            missed = missed + 1 if found is None else 0
            self._take(row, shift)
        return shift

    def _length(self, row: int) -> int:
        geometry = self._buffer.geometry
        last = row == geometry.data_rows - 1
        return geometry.length - row * self._size if last else self._size

    def _fits(self, row: int, shift: int) -> bool:
        length = self._length(row)
        found = self._window.slice(self._place(row) + shift, length)
        if len(found) < length:
            return False
        padded = found if length == self._size else bytes(found).ljust(self._size, b"\0")
        return row_hash(padded, self._salt) == self._hashes[row]

    def _take(self, row: int, shift: int) -> None:
        self.shifts[shift] = None
        self._window.copy(self._place(row) + shift, self._buffer.rows[row][: self._length(row)])

    def _search(self, row: int, rows: range, shift: int) -> int | None:
        """Some row starts within one row's length of here, and its hash says which."""
        size = self._size
        start = max(self._window.start, self._place(row) + shift - size)
        stretch = self._window.slice(start, 3 * size)
        if self._searches <= 0 or len(stretch) < size:
            return None
        self._searches -= 1
        seen = row_hashes(
            (stretch[at : at + size] for at in range(len(stretch) - size + 1)), self._salt
        )
        # A run of one byte value matches everywhere, and shows nothing.
        telling = {value for value, count in Counter(seen).items() if count < size // 2 + 2}
        candidates = [
            (start + at - self._place(other), other)
            for at, value in enumerate(seen)
            if value in self._rows_with and value in telling
            for other in self._nearest(value, row)
            if other in rows
        ]
        # Data that repeats itself fits at many shifts, of which the nearest is the likeliest.
        for found, other in sorted(candidates, key=lambda candidate: abs(candidate[0] - shift)):
            # Swapped sectors match too, so ask for a second witness.
            follows = (
                len(self._rows_with[self._hashes[other]]) == 1
                and other + 1 in rows
                and self._fits(other + 1, found)
            )
            if found != shift and ((follows and other >= row) or self._fits(row, found)):
                self._searches += follows
                return found
        return None

    def _nearest(self, value: int, row: int) -> list[int]:
        """Of the rows with this hash, the last before `row` and the first from it on."""
        alike = self._rows_with[value]
        at = bisect_left(alike, row)
        return alike[max(0, at - 1) : at + 1]

    @cached_property
    def _rows_with(self) -> dict[int, list[int]]:
        rows = defaultdict(list)
        for row, value in enumerate(self._hashes):
            rows[value].append(row)
        return dict(rows)
