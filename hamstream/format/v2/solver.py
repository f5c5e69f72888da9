"""Repairs the bad sectors of one slice, given its syndrome.

A slice is one *cell* of each row of a group, and a *lane* is the same bit of all those cells. The
rows are gathered into *frames*, each a Hamming codeword in every lane, and every slice has the same
frames. The syndrome has a row of bits for each *check* of each frame, and a row's *column* is the
checks that it takes part in. `__init__` has all the terms.

The table of hashes says which sectors are bad. These steps are tried in order, until none is left:

1. Solve for all the rows of the bad sectors, as erasures. That works if their columns are
   independent, and is all that a hole needs.
2. *Narrow* the suspects, and solve again. If the source can say which bytes are *doubtful*, as a
   recovery set can of a missing file, a row is suspect only in those lanes. And if the table cannot
   say just which rows are bad, those that the syndrome shows to be intact are ruled out.
3. If many lanes have no error at all, the damage may be flips: a few bits in each of very many
   sectors. They are corrected in rounds. After each, a sector with one wrong bit left is corrected
   by its CRC, and step 1 is tried on the rest, with step 2 if the round gained nothing.

The invariant: as long as any sector is bad, the syndrome is that of the sectors as they now stand.
A sector is given back only if its hash holds, or if the whole syndrome is explained. Even then the
digests have the last word.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bitarray import bitarray
from bitarray.util import zeros

from hamstream.buffers import ceiling, split
from hamstream.format.v2 import erasures, flips
from hamstream.format.v2.erasures import SolvedRows
from hamstream.format.v2.layout import Geometry
from hamstream.format.v2.table import Table
from hamstream.frame.decoder import shows_scattered_flips
from hamstream.ranges import Span

# With more bad rows than checks, some depend on each other, but others may still be solved for.
# With this many for each check the elimination would only take time: of 870 random rows against
# 580 checks, fewer than one on average could be solved for.
_MAX_BAD_ROWS_PER_CHECK = 1.5

# A cell is cut into this many strips of lanes, each of which costs an elimination. A recovery set
# works out what it can rebuild from both numbers: see `files/sets/capacity`.
_STRIPS_PER_CELL = 32
_MIN_STRIP_BYTES = 8

# Random flips spoil this share of a frame's lanes when there are -ln(1 - 0.6) = 0.9 to a lane. That
# is twice what `v2/model` says can be corrected. Overwritten bytes spoil nearly every lane.
_MAX_WRONG_LANE_SHARE = 0.6
# Flips fall on all frames alike, so a couple are enough to show their pattern.
_FRAMES_SAMPLED = 2

# This only bounds the time. Trials near the most flips that can be corrected took at most 16.
_MAX_ROUNDS = 40
# The first round that gains nothing brings in narrowing, so one more is allowed to build on that.
_MAX_STALLED_ROUNDS = 2


def is_overloaded(geometry: Geometry, bad_rows: int) -> bool:
    """Whether a slice has so many bad rows that it is not worth trying to solve for any."""
    return bad_rows > _MAX_BAD_ROWS_PER_CHECK * geometry.check_count


class BadSector(NamedTuple):
    """A sector that fails its hash. If the table is damaged, it may be intact nonetheless."""

    rows: range
    doubtful: list[Span]  # Offsets in it of the bytes that may be wrong. If empty, any may be.


class WorkingSector:
    """A copy of a bad sector, to be corrected. `content` and `cells` are views of one buffer."""

    def __init__(self, rows: range, found: bytes, cell_size: int) -> None:
        self.found = found  # As it was read.
        padded = memoryview(bytearray(found.ljust(len(rows) * cell_size, b"\0")))
        self.content = padded[: len(found)]
        self.cells = {
            row: bitarray(buffer=cell, endian="big")
            for row, cell in zip(rows, split(padded, cell_size), strict=True)
        }

    def flip(self, errors: dict[int, bitarray]) -> None:
        """Flip these lanes of these rows. Doing so again takes it back."""
        for row, error in errors.items():
            self.cells[row] ^= error


class SliceSolver:
    """Makes one attempt at one slice. It changes the syndrome that it is given."""

    def __init__(
        self,
        geometry: Geometry,
        table: Table,
        syndrome: Sequence[bitarray],
        bad: dict[int, BadSector],
        read_sector: Callable[[int], bytes],
    ) -> None:
        self.bad = dict(bad)  # By number. A sector is taken out once it is right.
        # The next three are worked out only if solving for erasures is not enough.
        self.double_errors = 0  # Codewords that the extended code flagged, for the report.
        self.may_be_flips = False  # Enough lanes are right for step 3 to be worth trying.
        # The errors are scattered as flips are, however many. If the slice is lost, that tells
        # the caller that it was rot and not an edit.
        self.has_pattern_of_flips = False
        self._geometry = geometry
        self._code = geometry.code
        self._table = table
        self._syndrome = syndrome
        self._read_sector = read_sector
        self._has_doubtful_bytes = any(sector.doubtful for sector in bad.values())
        self._loaded: dict[int, WorkingSector] = {}

    def run(self) -> dict[int, WorkingSector]:
        """Repair what can be repaired, and return the sectors that were changed and are right.

        A sector that is neither returned nor left in `bad` was intact all along.
        """
        self._solve_erasures()
        self._narrow_and_solve()
        if self.bad:
            self._look_for_flips()
            if self.may_be_flips:
                self._correct_flips()
        return {number: sector for number, sector in self._loaded.items() if number not in self.bad}

    def _load(self, number: int) -> WorkingSector:
        if number not in self._loaded:
            found = self._read_sector(number)
            rows = self.bad[number].rows
            self._loaded[number] = WorkingSector(rows, found, self._geometry.cell_size)
        return self._loaded[number]

    def _bad_rows(self) -> list[int]:
        return [row for sector in self.bad.values() for row in sector.rows]

    # Step 1: erasures.

    def _solve_erasures(self) -> None:
        self._solve_for(self._bad_rows())

    def _solve_for(self, rows: list[int]) -> None:
        if not is_overloaded(self._geometry, len(rows)):
            self._apply(erasures.solve(self._code, rows, self._syndrome))

    def _apply(self, solved: SolvedRows) -> None:
        """Take all of a complete solution, and of any other the parts that the hashes confirm.

        A solution is *complete* if it is the only one, and explains the whole syndrome. It needs no
        hashes, which is what lets a group with a damaged table be repaired.
        """
        for number, bad in list(self.bad.items()):
            errors = {
                row: solved.errors[row]
                for row in bad.rows
                if row in solved.errors and solved.errors[row].any()
            }
            if solved.is_complete:
                # No sector will be left, so the syndrome need not be kept up.
                if errors:
                    self._load(number).flip(errors)
                del self.bad[number]
            elif errors:
                self._apply_if_confirmed(number, errors)

    def _apply_if_confirmed(self, number: int, errors: dict[int, bitarray]) -> None:
        sector = self._load(number)
        sector.flip(errors)
        if not self._table.hash_holds(number, sector.content):
            sector.flip(errors)
            return
        del self.bad[number]
        for row, error in errors.items():
            flips.update_syndrome(self._code, self._syndrome, row, error)

    # Step 2: narrowing.

    def _narrow_and_solve(self) -> None:
        if self.bad and self._has_doubtful_bytes:
            self._solve_in_strips()
        # One wrong row fails a sector of several, and a damaged table fails intact sectors.
        sector_has_several_rows = self._geometry.cell_size < self._geometry.sector_size
        is_table_damaged = not self._table.exact
        if self.bad and (sector_has_several_rows or is_table_damaged):
            rows = self._bad_rows()
            suspects = erasures.still_suspect(self._code, rows, self._syndrome)
            if len(suspects) < len(rows):
                self._solve_for(suspects)

    def _solve_in_strips(self) -> None:
        """Solve each *strip* of neighbouring lanes for just the rows that are in doubt there.

        Lanes are independent. So a short file that is missing costs only the lanes that it lay in.
        """
        cell_size = self._geometry.cell_size
        strip_size = max(_MIN_STRIP_BYTES, cell_size // _STRIPS_PER_CELL)
        suspects_by_strip = self._suspects_by_strip(strip_size)
        if is_overloaded(self._geometry, max(map(len, suspects_by_strip))):
            return
        errors = {row: zeros(8 * cell_size, "big") for rows in suspects_by_strip for row in rows}
        is_complete = True
        for strip, suspects in enumerate(suspects_by_strip):
            lanes = slice(8 * strip_size * strip, 8 * strip_size * (strip + 1))
            syndrome = [check[lanes] for check in self._syndrome]
            solved = erasures.solve(self._code, suspects, syndrome)
            is_complete = is_complete and solved.is_complete
            for row, error in solved.errors.items():
                errors[row][lanes] = error
        self._apply(SolvedRows(errors, is_complete))

    def _suspects_by_strip(self, strip_size: int) -> list[list[int]]:
        """For each strip, the rows that have doubtful bytes in it."""
        cell_size = self._geometry.cell_size
        strip_count = cell_size // strip_size
        suspects: list[list[int]] = [[] for _ in range(strip_count)]
        for sector in self.bad.values():
            whole_sector = (0, len(sector.rows) * cell_size)
            # These are numbered on through all of the sector's cells.
            touched: set[int] = set()
            for start, end in sector.doubtful or [whole_sector]:
                touched.update(range(start // strip_size, ceiling(end, strip_size)))
            for strip_of_sector in touched:
                cell, strip = divmod(strip_of_sector, strip_count)
                suspects[strip].append(sector.rows[cell])
        return suspects

    # Step 3: flips.

    def _look_for_flips(self) -> None:
        wrong = flips.wrong_lanes(self._code, self._syndrome)
        shares = sorted(lanes.count() / len(lanes) for lanes in wrong)
        # The median, since a few lost sectors among the flips spoil their own frames entirely.
        self.may_be_flips = shares[len(shares) // 2] < _MAX_WRONG_LANE_SHARE
        self.has_pattern_of_flips = all(
            shows_scattered_flips(flips.checks_of(self._code, frame, self._syndrome))
            for frame in range(_FRAMES_SAMPLED)
        )

    def _correct_flips(self) -> None:
        self.double_errors = flips.count_double_errors(self._code, self._syndrome)
        least_damage = None
        stalled_rounds = 0
        for round_number in range(_MAX_ROUNDS):
            # Three errors can pass for one, most often in the first round. So that round flips a
            # bit only where both of its frames are wrong. Doing so always would correct less.
            self._correct_one_round(cautious=round_number == 0)
            # A round *stalls* if its flips leave no less damage than the best round so far. What
            # the erasures below gain counts towards the next round.
            damage = self._damage_left()
            if least_damage is None or damage < least_damage:
                least_damage = damage
                stalled_rounds = 0
            else:
                stalled_rounds += 1
            self._solve_erasures()
            if stalled_rounds > 0:
                self._narrow_and_solve()
            if not self.bad or stalled_rounds >= _MAX_STALLED_ROUNDS:
                return

    def _damage_left(self) -> tuple[int, int]:
        """A measure that falls with progress: bad sectors first, and then failing checks."""
        return len(self.bad), sum(check.count() for check in self._syndrome)

    def _correct_one_round(self, *, cautious: bool) -> None:
        sectors = {number: self._load(number) for number in self.bad}
        cells: dict[int, bitarray] = {}
        for sector in sectors.values():
            cells.update(sector.cells)
        # This changes the cells, and so the sectors, and keeps the syndrome in step.
        flips.correct(self._code, self._syndrome, cells, cautious=cautious)
        for number, sector in sectors.items():
            is_right = self._table.hash_holds(number, sector.content)
            if is_right or self._correct_one_bit(number, sector):
                del self.bad[number]

    def _correct_one_bit(self, number: int, sector: WorkingSector) -> bool:
        """Flip the bit that the sector's CRC points to, if its hash then holds. Says if it did."""
        bit = self._table.correct_one_bit(number, sector.content)
        if bit is None:
            return False
        lane_count = 8 * self._geometry.cell_size
        cell, lane = divmod(bit, lane_count)
        row = self.bad[number].rows[cell]
        flips.update_syndrome(self._code, self._syndrome, row, flips.one_lane(lane, lane_count))
        return True
