"""The two-layer code: which frames each row lies in, and its column of H in each.

A frame alone is lost to a few unlucky rows, while its neighbours' parity sits idle. So every data
row lies in two frames, one of each layer. The frames then form one connected system of equations,
and almost any set of lost rows that is a little smaller than all the parity can be solved for.

Rows come in *bands* of `width`, and each frame takes one row of every band. Three things keep
damage from piling up in one place, and each was found to matter:

- The rows of a band are shuffled, or damage at a regular stride would fall in one frame.
- Within `width` bands, no two rows share both their frames.
- Each frame starts at its own place in the order of columns.

A *check* is one bit of one frame's syndrome, and has one parity row.
"""

from __future__ import annotations

from functools import cache, lru_cache
from threading import Lock
from typing import NamedTuple, TypeAlias

from xxhash import xxh3_64_intdigest

Places: TypeAlias = tuple[tuple[int, int], ...]
"""The frames that hold a row, each with the row's column there."""

_STARTS, _OFFSETS, _ORDER, _TURNS = range(4)  # what a random number is drawn for


class Program(NamedTuple):
    """XORs over registers: first the checks, then the rows. Row p needs those up to `ends[p]`."""

    targets: list[int]
    sources: list[int]
    ends: list[int]


def _draw(purpose: int, number: int) -> int:
    return xxh3_64_intdigest((number << 8 | purpose).to_bytes(8, "little"))


def _shuffled(purpose: int, turn: int, count: int) -> list[int]:
    return sorted(range(count), key=lambda each: _draw(purpose, turn * count + each))


@lru_cache(maxsize=4)
def rotations(rows: int, slices: int) -> list[int]:
    """By how many slices each row is turned, so that a regular stride hits all slices alike."""
    return [_draw(_TURNS, row) % slices for row in range(rows)] if slices > 1 else [0] * rows


@cache
def columns(r: int) -> frozenset[int]:
    """The low r bits of each column that data rows may have.

    A hole in the parity takes neighbouring checks from every frame. So that a row shows in those
    that are left, no column has four zeros together, counting round from its end to its start.
    """
    spelled = {low: f"{_whole(low, r):0{r + 1}b}" for low in range(1 << r)}
    return frozenset(
        low for low, bits in spelled.items() if low.bit_count() > 1 and "0000" not in bits * 2
    )


def _whole(low: int, r: int) -> int:
    """Every column has odd weight, so two errors in a frame never look like one."""
    return low | (~low.bit_count() & 1) << r


@cache
def _tour(r: int) -> list[int]:
    """The columns, in an order in which neighbours differ in few bits.

    Each step changes the bit that has rested longest, so that a run of columns is independent.
    """
    unused = set(columns(r))
    rested, tour = list(range(r)), [min(unused)]
    while len(unused) > 1:
        unused.remove(here := tour[-1])
        bit = next((bit for bit in rested if here ^ 1 << bit in unused), None)
        if bit is None:
            tour.append(min(unused, key=lambda column: ((column ^ here).bit_count(), column)))
        else:
            rested.remove(bit)
            rested.append(bit)
            tour.append(here ^ 1 << bit)
    return tour


class _Bands:
    """The data rows of every code with this r and width, worked out as far as they are needed."""

    def __init__(self, r: int, width: int) -> None:
        self._r, self._width, self._tour = r, width, _tour(r)
        self._starts = _shuffled(_STARTS, 0, len(self._tour))
        self._offsets: list[int] = []
        self.places: list[Places] = []
        self.program = Program([], [], [])

    def grow(self, rows: int) -> None:
        width = self._width
        for band in range(len(self.places) // width, -(-rows // width)):
            if band % width == 0:
                self._offsets = _shuffled(_OFFSETS, band // width, width)
            for first in _shuffled(_ORDER, band, width):
                self._add_row(band, (first, width + (first + self._offsets[band % width]) % width))

    def column(self, frame: int, band: int) -> int:
        """Its low r bits."""
        return self._tour[(self._starts[frame] + band) % len(self._tour)]

    def _add_row(self, band: int, frames: tuple[int, int]) -> None:
        """A frame keeps a running sum, and adds it to a check as that bit of its column changes."""
        r, (targets, sources, ends) = self._r, self.program
        row, places = 2 * self._width * (r + 1) + len(self.places), []
        for frame in frames:
            column, base = self.column(frame, band), frame * (r + 1)
            for bit in _BITS[column ^ self.column(frame, band - 1)] if band else ():
                targets.append(base + bit)
                sources.append(base + r)
            targets.append(base + r)
            sources.append(row)
            places.append((frame, _whole(column, r)))
        self.places.append(tuple(places))
        ends.append(len(targets))


class _SetBits(dict[int, list[int]]):
    def __missing__(self, value: int) -> list[int]:
        self[value] = [bit for bit in range(value.bit_length()) if value >> bit & 1]
        return self[value]


_BITS = _SetBits()
bits_of = _BITS.__getitem__
"""The numbers of the bits that are set in a column."""

_bands = lru_cache(maxsize=24)(_Bands)
_growing = Lock()


class TwoLayerCode:
    """`data_rows` rows, and then a parity row for each check. Those take turns by frame."""

    def __init__(self, r: int, width: int, data_rows: int) -> None:
        self.height, self.frames, self.data_rows = r + 1, 2 * width, data_rows
        self.checks = self.frames * self.height
        with _growing:
            bands = _bands(r, width)
            bands.grow(data_rows)
        parity = [(frame, bit) for bit in range(self.height) for frame in range(self.frames)]
        self.parity_checks = [frame * self.height + bit for frame, bit in parity]
        self.places = bands.places[:data_rows] + [((frame, 1 << bit),) for frame, bit in parity]
        self.program = self._complete(bands.program)

    def column(self, row: int) -> int:
        """The row's column of the whole H, with a bit for each check."""
        return sum(column << frame * self.height for frame, column in self.places[row])

    def _complete(self, data: Program) -> Program:
        """Close the sums after the last data row. Parity rows, if given, then make a syndrome."""
        r, ends = self.height - 1, data.ends[: self.data_rows]
        targets, sources = data.targets[: ends[-1]], data.sources[: ends[-1]]
        recent = self.places[max(0, self.data_rows - self.frames) : self.data_rows]
        for frame, column in dict(place for places in recent for place in places).items():
            base, open_bits = frame * self.height, bits_of(column & ~(1 << r))
            targets += [base + bit for bit in open_bits] + [base + r] * r
            sources += [base + r] * len(open_bits) + list(range(base, base + r))
        ends[-1] = len(targets)
        ends += range(len(targets) + 1, len(targets) + 1 + self.checks)
        first = self.checks + self.data_rows
        return Program(
            targets + self.parity_checks, sources + list(range(first, first + self.checks)), ends
        )


two_layer_code = lru_cache(maxsize=8)(TwoLayerCode)
