"""The two-layer code: which frames each row lies in, and its column of H in each.

A frame alone is lost to a few unlucky rows, while its neighbours' parity sits idle. So every data
row lies in two frames, one of each layer. The frames then form one connected system of equations,
and almost any set of lost rows that is a little smaller than all the parity can be solved for.

A layer has `width` frames. Data rows come in *bands* of `width`, and each frame takes one row of
every band. Its rows get their columns in a fixed order, the *tour*. Three things keep damage from
piling up in one place, and each was found to matter:

- The rows of a band are shuffled, or damage at a regular stride would fall in one frame.
- Within `width` bands, no two rows share both their frames.
- Each frame starts at its own place in the tour.

A frame has r + 1 checks, and check `frame * (r + 1) + bit` belongs to that bit of its columns. The
top bit, number r, gives every column an odd weight. A column without it is a *short column*.

Adding each row to each of its checks would take about r / 2 XORs in each frame. Instead a frame
keeps a running sum of its rows, in its top check. The rows between two moments add up to the XOR of
the running sum at those moments, so it is enough to add that sum to a check whenever the check's
bit turns on or off. Neighbours in the tour mostly differ in one bit, which makes it about two XORs.

All of this but the running sums is fixed by the format: see "The code" in docs/file-format.md.
"""

from __future__ import annotations

from functools import cache, lru_cache
from threading import Lock
from typing import NamedTuple, TypeAlias

from xxhash import xxh3_64_intdigest

from hamstream.buffers import ceiling

Memberships: TypeAlias = tuple[tuple[int, int], ...]
"""The frames that hold a row, first layer first, as pairs of a frame and the row's column in it."""

LAYERS = 2

# What a random number is drawn for. The format fixes these values.
_FOR_TOUR_STARTS = 0
_FOR_LAYER_OFFSETS = 1
_FOR_BAND_ORDER = 2
_FOR_TURNS = 3

# A hole in the parity takes neighbouring checks from every frame. So that a row still shows in
# those that are left, no column has this many zeros together.
_FORBIDDEN_ZEROS = "0000"

# A file has groups of at most two shapes, so these hold what a few files need at once.
_CACHED_TURNS = 4
_CACHED_CODES = 8
# Small files differ in size, but share their bands if they have the same r and width. This is
# room for the 16 usual widths, and for some narrower ones.
_CACHED_BANDS = 24


class SumProgram(NamedTuple):
    """The XORs that add rows into the checks: step i is `targets[i] ^= sources[i]`.

    Both are numbers of registers. The checks are the first registers, and the rows follow.
    """

    targets: list[int]
    sources: list[int]
    ends: list[int]  # For each row, how many steps have been taken once it has been added.


def _draw(purpose: int, number: int) -> int:
    """A random number that is the same for every reader and writer."""
    return xxh3_64_intdigest((256 * number + purpose).to_bytes(8, "little"))


def _shuffled(purpose: int, repetition: int, count: int) -> list[int]:
    """The numbers below `count`, in an order that differs for each purpose and repetition."""
    return sorted(range(count), key=lambda each: _draw(purpose, repetition * count + each))


@lru_cache(maxsize=_CACHED_TURNS)
def row_turns(row_count: int, slice_count: int) -> list[int]:
    """By how many cells each row is turned: its cell i lies in slice i + turn, counting round."""
    if slice_count == 1:
        return [0] * row_count
    return [_draw(_FOR_TURNS, row) % slice_count for row in range(row_count)]


@cache
def usable_columns(r: int) -> frozenset[int]:
    """The short columns that data rows may have."""
    return frozenset(short for short in range(1 << r) if _is_usable(short, r))


def _is_usable(short_column: int, r: int) -> bool:
    if short_column.bit_count() <= 1:  # Those belong to the parity rows.
        return False
    bits = f"{_with_top_bit(short_column, r):0{r + 1}b}"
    # Doubled, so that zeros at its end and at its start count as together.
    return _FORBIDDEN_ZEROS not in bits + bits


def _with_top_bit(short_column: int, r: int) -> int:
    """The whole column. Its weight is odd, so two errors in a frame never look like one."""
    if short_column.bit_count() % 2 == 1:
        return short_column
    return short_column | (1 << r)


@cache
def _tour(r: int) -> list[int]:
    """The usable short columns, in an order in which neighbours differ in few bits.

    Each step flips the bit that has gone unchanged longest, so that columns that follow one
    another are independent. Where no flip gives a new column, it jumps to the nearest.
    """
    unused = set(usable_columns(r))
    bit_queue = list(range(r))
    tour = [min(unused)]
    while len(unused) > 1:
        current = tour[-1]
        unused.remove(current)
        bit = next((bit for bit in bit_queue if current ^ (1 << bit) in unused), None)
        if bit is None:
            tour.append(min(unused, key=lambda column: ((column ^ current).bit_count(), column)))
        else:
            bit_queue.remove(bit)
            bit_queue.append(bit)
            tour.append(current ^ (1 << bit))
    return tour


class _SetBits(dict[int, list[int]]):
    """Maps a number to the bits that are set in it, working each out when it is first asked for."""

    def __missing__(self, value: int) -> list[int]:
        self[value] = [bit for bit in range(value.bit_length()) if (value >> bit) & 1]
        return self[value]


bits_of = _SetBits().__getitem__
"""The numbers of the bits that are set in a column. Inner loops call it, so it is a lookup."""


class _Bands:
    """The rows of every code with this r and width. Data rows are worked out as they are needed."""

    def __init__(self, r: int, width: int) -> None:
        self._r = r
        self._width = width
        self._tour = _tour(r)
        self._tour_starts = _shuffled(_FOR_TOUR_STARTS, repetition=0, count=len(self._tour))
        # For each of `width` bands, how far a row's second frame is from its first. They all
        # differ, which is why no two rows of those bands share both frames.
        self._layer_offsets: list[int] = []
        self.memberships: list[Memberships] = []
        self.program = SumProgram(targets=[], sources=[], ends=[])

        self.parity_memberships: list[Memberships] = []
        self.parity_checks: list[int] = []
        # Parity rows are interleaved by frame, so that a hole takes a little from each.
        for bit in range(r + 1):
            for frame in range(LAYERS * width):
                self.parity_memberships.append(((frame, 1 << bit),))
                self.parity_checks.append(frame * (r + 1) + bit)

    def grow(self, row_count: int) -> None:
        """Work out whole bands until there are at least this many rows."""
        width = self._width
        for band in range(len(self.memberships) // width, ceiling(row_count, width)):
            if band % width == 0:
                self._layer_offsets = _shuffled(_FOR_LAYER_OFFSETS, band // width, width)
            offset = self._layer_offsets[band % width]
            for first_frame in _shuffled(_FOR_BAND_ORDER, band, width):
                second_frame = width + (first_frame + offset) % width
                self._add_row(band, (first_frame, second_frame))

    def _short_column(self, frame: int, band: int) -> int:
        return self._tour[(self._tour_starts[frame] + band) % len(self._tour)]

    def _add_row(self, band: int, frames: tuple[int, int]) -> None:
        r = self._r
        targets, sources, ends = self.program
        check_count = LAYERS * self._width * (r + 1)
        row_register = check_count + len(self.memberships)
        memberships = []
        for frame in frames:
            column = self._short_column(frame, band)
            first_check = frame * (r + 1)
            running_sum = first_check + r
            if band > 0:  # Before that the running sum is zero.
                for changed_bit in bits_of(column ^ self._short_column(frame, band - 1)):
                    targets.append(first_check + changed_bit)
                    sources.append(running_sum)
            targets.append(running_sum)
            sources.append(row_register)
            memberships.append((frame, _with_top_bit(column, r)))
        self.memberships.append(tuple(memberships))
        ends.append(len(targets))


_shared_bands = lru_cache(maxsize=_CACHED_BANDS)(_Bands)
_growing_bands = Lock()


class TwoLayerCode:
    """The code for `data_rows` rows, which are followed by a parity row for each check."""

    def __init__(self, r: int, width: int, data_rows: int) -> None:
        self.width = width
        self.data_rows = data_rows
        self.checks_per_frame = r + 1
        self.frame_count = LAYERS * width
        self.check_count = self.frame_count * self.checks_per_frame
        with _growing_bands:
            bands = _shared_bands(r, width)
            bands.grow(data_rows)

        self.memberships = bands.memberships[:data_rows] + bands.parity_memberships  # By row.
        self.parity_checks = bands.parity_checks  # The check of each parity row.
        ends = bands.program.ends[:data_rows]
        self.program = SumProgram(
            targets=bands.program.targets[: ends[-1]],
            sources=bands.program.sources[: ends[-1]],
            ends=ends,
        )
        self._close_running_sums()
        self._add_parity_rows()

    def column(self, row: int) -> int:
        """The row's column of the whole H, with a bit for each check."""
        memberships = self.memberships[row]
        return sum(column << (frame * self.checks_per_frame) for frame, column in memberships)

    def other_frame(self, data_row: int, frame: int) -> int:
        """The frame of the other layer that holds this row."""
        (first, _), (second, _) = self.memberships[data_row]
        return second if frame == first else first

    def _close_running_sums(self) -> None:
        """Add the steps that follow the last data row, after which the checks hold the parity."""
        r = self.checks_per_frame - 1
        targets, sources, ends = self.program
        for frame, column in self._last_columns().items():
            first_check = frame * self.checks_per_frame
            running_sum = first_check + r
            # The bits that are still on turn off.
            open_bits = bits_of(column & ~(1 << r))
            targets += [first_check + bit for bit in open_bits]
            sources += [running_sum] * len(open_bits)
            # Columns have odd weight, so all of a frame's checks add up to the sum of its rows.
            # Taking the others from that sum leaves the top check.
            targets += [running_sum] * r
            sources += range(first_check, running_sum)
        ends[-1] = len(targets)

    def _last_columns(self) -> dict[int, int]:
        """The column of the last data row in each frame that has any."""
        # The last band may be short, but two bands' worth of rows takes in a whole one.
        first_row = max(0, self.data_rows - 2 * self.width)
        columns: dict[int, int] = {}
        for memberships in self.memberships[first_row : self.data_rows]:
            columns.update(memberships)
        return columns

    def _add_parity_rows(self) -> None:
        """Add one step for each parity row, after which the checks hold the syndrome."""
        targets, sources, ends = self.program
        first_register = self.check_count + self.data_rows
        ends += range(len(targets) + 1, len(targets) + 1 + self.check_count)
        targets += self.parity_checks
        sources += range(first_register, first_register + self.check_count)


two_layer_code = lru_cache(maxsize=_CACHED_CODES)(TwoLayerCode)
