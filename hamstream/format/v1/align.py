"""Finds rows again after bytes were lost or inserted before them.

Such a *slip* moves every later row by the same shift. So the rows are walked in order, each tried
at the shift of the one before and at a few that are known. Where none fits, some row must still
start within one row's length, and hashing at every offset there shows which, and so the shift.

Nothing here is trusted: a wrong shift only gives rows that fail their checks.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from hamstream.format.v1.buffer import StripeBuffer
from hamstream.format.v1.window import StripeWindow
from hamstream.frame.checks import row_hash, row_hashes

# A search hashes a row's length at each offset over two rows. So that a stripe which is beyond
# repair is given up soon, fruitless searches are limited in number and in the bytes that they hash.
_MAX_SEARCHES = 128
_MAX_HASHED = 1 << 31
# A slip spoils one row or two, and a hole many. So each of the first few rows that fit nowhere gets
# a search, and after that only the 4th, 8th, 16th and so on.
_EAGER_SEARCHES = 4
# Each known shift costs a hash for every row that does not fit. The first ones stay, since they
# come from the stripe's three heads and from the row before; and so do the latest that were found.
_FIRST_SHIFTS_KEPT = 4
_LATEST_SHIFTS_KEPT = 4


class _RowMatch(NamedTuple):
    """A row whose hash was met in a search, and the shift at which it would then lie."""

    row: int
    shift: int


class RowAligner:
    """Walks a run of rows, and when they stop matching their hashes, looks for a new shift."""

    def __init__(
        self,
        window: StripeWindow,
        buffer: StripeBuffer,
        hashes: Sequence[int],
        salt: int,
        place_of: Callable[[int], int],
    ) -> None:
        """`place_of` says where each row would lie in the window's source if nothing had moved."""
        self._window = window
        self._buffer = buffer
        self._hashes = hashes
        self._salt = salt
        self._place_of = place_of
        self._row_size = buffer.geometry.row_size
        hashed_by_a_search = 2 * self._row_size**2
        self._searches_left = max(1, min(_MAX_SEARCHES, _MAX_HASHED // hashed_by_a_search))
        self.shifts: dict[int, None] = {}  # An ordered set of those at which rows were taken.

    def gather(self, rows: range, shift: int, hints: Iterable[int]) -> int:
        """Copy `rows` into the buffer from wherever they are, and return the last one's shift.

        `shift` is that of the bytes just before them, and `hints` are others that are likely.
        """
        known = list(dict.fromkeys([shift, *hints]))
        missed = 0  # How many rows just before this one fitted nowhere.
        for row in rows:
            found = self._first_fit(row, [shift, *known])
            if found is None and _is_time_to_search(missed):
                found = self._search(row, rows, shift)
            if found is not None and found != shift:
                shift = found
                known = _remembering(shift, known)
                # The slip may lie before the rows that were missed.
                for earlier in range(max(rows.start, row - missed), row):
                    if self._fits(earlier, shift):
                        self._take(earlier, shift)
            missed = missed + 1 if found is None else 0
            self._take(row, shift)
        return shift

    def _length(self, row: int) -> int:
        """The bytes of this row, less the zeros that pad the last row of data."""
        geometry = self._buffer.geometry
        if row == geometry.data_rows - 1:
            return geometry.length - row * self._row_size
        return self._row_size

    def _first_fit(self, row: int, shifts: list[int]) -> int | None:
        for shift in shifts:
            if self._fits(row, shift):
                return shift
        return None

    def _fits(self, row: int, shift: int) -> bool:
        length = self._length(row)
        found = self._window.slice(self._place_of(row) + shift, length)
        if len(found) < length:
            return False
        padded = found if length == self._row_size else bytes(found).ljust(self._row_size, b"\0")
        return row_hash(padded, self._salt) == self._hashes[row]

    def _take(self, row: int, shift: int) -> None:
        self.shifts[shift] = None
        into = self._buffer.rows[row][: self._length(row)]
        self._window.copy(self._place_of(row) + shift, into)

    def _search(self, row: int, rows: range, shift: int) -> int | None:
        """A new shift, from any of `rows` that starts within a row's length of this one."""
        row_size = self._row_size
        start = max(self._window.start, self._place_of(row) + shift - row_size)
        stretch = self._window.slice(start, 3 * row_size)  # This row, and one on each side.
        if self._searches_left <= 0 or len(stretch) < row_size:
            return None
        self._searches_left -= 1
        matches = [match for match in self._matches(stretch, start, row) if match.row in rows]
        # Data that repeats itself fits at many shifts, of which the nearest is the likeliest.
        matches.sort(key=lambda match: abs(match.shift - shift))
        for match in matches:
            if match.shift == shift:
                continue
            is_confirmed = self._is_confirmed(match, rows)
            if (is_confirmed and match.row >= row) or self._fits(row, match.shift):
                if is_confirmed:
                    self._searches_left += 1  # Only fruitless searches count.
                return match.shift
        return None

    def _matches(self, stretch: memoryview, start: int, row: int) -> list[_RowMatch]:
        """The rows whose hashes are met at any offset in `stretch`, which lies at `start`."""
        row_size = self._row_size
        offsets = range(len(stretch) - row_size + 1)
        seen = row_hashes((stretch[offset : offset + row_size] for offset in offsets), self._salt)
        # A run of one byte value has the same hash at offset after offset, and shows nothing. This
        # count is just over a quarter of all the offsets.
        too_common = row_size // 2 + 2
        occurrences = Counter(seen)
        matches = []
        for offset, value in enumerate(seen):
            if value in self._rows_by_hash and occurrences[value] < too_common:
                for other in self._nearest_rows_with(value, row):
                    matches.append(_RowMatch(other, shift=start + offset - self._place_of(other)))
        return matches

    def _is_confirmed(self, match: _RowMatch, rows: range) -> bool:
        """Whether the row is unique and the next lies behind it. A swapped sector matches alone."""
        is_unique = len(self._rows_by_hash[self._hashes[match.row]]) == 1
        next_row = match.row + 1
        return is_unique and next_row in rows and self._fits(next_row, match.shift)

    def _nearest_rows_with(self, value: int, row: int) -> list[int]:
        """Of the rows with this hash, the last before `row` and the first from it on."""
        alike = self._rows_by_hash[value]
        index = bisect_left(alike, row)
        return alike[max(0, index - 1) : index + 1]

    @cached_property
    def _rows_by_hash(self) -> dict[int, list[int]]:
        rows = defaultdict(list)
        for row, value in enumerate(self._hashes):
            rows[value].append(row)
        return dict(rows)


def _is_time_to_search(missed: int) -> bool:
    is_power_of_two = missed.bit_count() == 1
    return missed < _EAGER_SEARCHES or is_power_of_two


def _remembering(shift: int, known: list[int]) -> list[int]:
    """The known shifts with this one added, less any that is neither early nor recent."""
    first = known[:_FIRST_SHIFTS_KEPT]
    later = [*known[_FIRST_SHIFTS_KEPT:], shift]
    return first + later[-_LATEST_SHIFTS_KEPT:]
