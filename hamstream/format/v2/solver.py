"""Mends the bad sectors of one slice, given its syndrome.

1. If the bad rows' columns are independent, they are solved for. That is all that holes need.
2. If not, and the table cannot say just which rows are bad, the syndrome clears what it can.
   If the source can say which bytes are, narrow strips of lanes are solved one by one.
3. If the syndrome is thin, the damage is flips. They are corrected lane by lane, a sector with one
   left is freed by its CRC, and step 1 is tried again on the rest.

The invariant: the syndrome is always that of the sectors as they now stand. A sector is given back
only if its hash holds, or if the whole syndrome is explained; the digests have the last word.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from bitarray import bitarray
from bitarray.util import zeros

from hamstream.buffers import ceiling, split
from hamstream.format.v2 import erasures, flips
from hamstream.format.v2.layout import Geometry
from hamstream.format.v2.table import Table
from hamstream.frame.decoder import shows_scattered_flips
from hamstream.ranges import Span

_STRIPS = 32
_HOPELESS = 0.6  # the share of wrong lanes past which flips cannot be the trouble
_MAX_ROUNDS = 40


def is_overloaded(geometry: Geometry, bad_rows: int) -> bool:
    """Whether there are so many that not one of them could be solved for."""
    return 2 * bad_rows > 3 * geometry.checks


class _Sector:
    def __init__(self, rows: range, found: bytes, cell: int) -> None:
        self.rows, self.found = rows, found
        padded = memoryview(bytearray(found.ljust(len(rows) * cell, b"\0")))
        self.content = padded[: len(found)]
        self.cells = [bitarray(buffer=view, endian="big") for view in split(padded, cell)]


class SliceSolver:
    def __init__(
        self,
        geometry: Geometry,
        table: Table,
        syndrome: Sequence[bitarray],
        bad: dict[int, range],
        read: Callable[[int], bytes],
        doubts: dict[int, list[Span]],
    ) -> None:
        """`bad` has the rows of each sector that fails its hash, and `read` reads one.

        For some, `doubts` says which of their bytes are thought to be the wrong ones.
        """
        self._doubts = doubts
        self._geometry, self._code, self._table = geometry, geometry.code, table
        self._syndrome, self._read, self.bad = syndrome, read, bad
        self._loaded: dict[int, _Sector] = {}
        self.double_errors = 0
        self.thin = self.flipped = False  # whether the damage may be flips; and plainly is

    def run(self) -> list[tuple[int, bytes, memoryview]]:
        """Each sector that was changed and is now right, as it was and as it is."""
        if not self._solve():
            wrong = flips.wrong_lanes(self._code, self._syndrome)
            shares = sorted(lanes.count() / len(lanes) for lanes in wrong)
            self.thin = shares[len(shares) // 2] < _HOPELESS
            self.flipped = all(
                shows_scattered_flips(flips.checks_of(self._code, frame, self._syndrome))
                for frame in range(2)
            )
            if self.thin:
                self._correct_flips()
        loaded = self._loaded.items()
        return [(n, each.found, each.content) for n, each in loaded if n not in self.bad]

    def _sector(self, number: int) -> _Sector:
        if number not in self._loaded:
            found = self._read(number)
            self._loaded[number] = _Sector(self.bad[number], found, self._geometry.cell)
        return self._loaded[number]

    def _solve(self, narrowing: bool = True) -> bool:
        """Says whether nothing is left to do."""
        geometry, rows = self._geometry, [row for each in self.bad.values() for row in each]
        if not is_overloaded(geometry, len(rows)):
            self._apply(*erasures.solve(self._code, rows, self._syndrome))
        if self.bad and self._doubts and narrowing:
            self._solve_in_strips()
        vague = geometry.cell < geometry.sector or not self._table.exact
        if self.bad and vague and narrowing:
            rows = [row for each in self.bad.values() for row in each]
            fewer = erasures.still_suspect(self._code, rows, self._syndrome)
            if len(fewer) < len(rows) and not is_overloaded(geometry, len(fewer)):
                self._apply(*erasures.solve(self._code, fewer, self._syndrome))
        return not self.bad

    def _solve_in_strips(self) -> None:
        """Lanes are independent. So a short file that is missing costs only the lanes it lay in."""
        cell = self._geometry.cell
        strip = max(8, cell // _STRIPS)
        doubted: list[list[int]] = [[] for _ in range(cell // strip)]
        for number, rows in self.bad.items():
            spans = self._doubts.get(number, [(0, len(rows) * cell)])
            for each in {at for a, b in spans for at in range(a // strip, ceiling(b, strip))}:
                doubted[each % len(doubted)].append(rows[each // len(doubted)])
        if is_overloaded(self._geometry, max(map(len, doubted))):
            return
        errors = {row: zeros(8 * cell, "big") for rows in doubted for row in rows}
        complete = True
        for index, suspects in enumerate(doubted):
            lanes = slice(8 * strip * index, 8 * strip * (index + 1))
            part, whole = erasures.solve(self._code, suspects, [s[lanes] for s in self._syndrome])
            complete &= whole
            for row, error in part.items():
                errors[row][lanes] = error
        self._apply(errors, complete)

    def _apply(self, errors: dict[int, bitarray], complete: bool) -> None:
        for number, rows in list(self.bad.items()):
            changes = [(row, errors[row]) for row in rows if row in errors and errors[row].any()]
            if changes:
                sector = self._sector(number)
                self._change(sector, changes)
            if complete or (changes and self._table.fits(number, sector.content)):
                del self.bad[number]
                for row, error in () if complete else changes:
                    flips.add_error(self._code, self._syndrome, row, error)
            elif changes:
                self._change(sector, changes)  # back again

    def _change(self, sector: _Sector, changes: list[tuple[int, bitarray]]) -> None:
        for row, error in changes:
            sector.cells[row - sector.rows.start] ^= error

    def _correct_flips(self) -> None:
        self.double_errors = flips.double_errors(self._code, self._syndrome)
        least, stalled = (len(self.bad) + 1, 0), 0
        for round_number in range(_MAX_ROUNDS):
            sectors = {number: self._sector(number) for number in self.bad}
            cells = {
                row: cell
                for sector in sectors.values()
                for row, cell in zip(sector.rows, sector.cells, strict=True)
            }
            flips.correct(self._code, self._syndrome, cells, wary=round_number == 0)
            for number, sector in sectors.items():
                if self._table.fits(number, sector.content) or self._correct_one_bit(
                    number, sector
                ):
                    del self.bad[number]
            left = len(self.bad), sum(check.count() for check in self._syndrome)
            least, stalled = min(least, left), 0 if left < least else stalled + 1
            if self._solve(narrowing=stalled > 0) or stalled > 1:
                return

    def _correct_one_bit(self, number: int, sector: _Sector) -> bool:
        if (bit := self._table.correct_one_bit(number, sector.content)) is None:
            return False
        lanes = 8 * self._geometry.cell
        error = flips.one_lane(bit % lanes, lanes)
        flips.add_error(self._code, self._syndrome, sector.rows[bit // lanes], error)
        return True
