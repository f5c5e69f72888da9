"""Remembers what was wrong with each repaired sector of a group.

A reader never changes its input, and a group is too large to hold. So a repair is kept as a *mask*
of the sector's wrong bits, in scratch space, and is made again whenever the sector is read.
"""

from __future__ import annotations

from array import array
from itertools import compress

from bitarray import bitarray

from hamstream.buffers import Chunk
from hamstream.format.v2 import model
from hamstream.format.v2.layout import Geometry, SectorRun
from hamstream.frame.counts import Counts
from hamstream.masks import pack_mask, unpack_mask
from hamstream.source import Scratch

# Lost rows start to depend on each other before there are as many as checks. So the margin counts
# a slice as used up at this many rows for each check, which is 6% of the data by default. That is
# on the safe side for one hole: docs/benchmarks.md has one of 6.4% rebuilt.
_USABLE_SHARE_OF_CHECKS = 0.85


class SectorCorrections:
    """The masks of a group's repaired sectors, and how much of the parity's power they took."""

    def __init__(self, geometry: Geometry, scratch: Scratch) -> None:
        self._geometry = geometry
        self._scratch = scratch
        # By sector, in arrays, since each of half a million sectors may have a flip.
        self._mask_positions = array("Q", [0]) * geometry.entry_count
        self._mask_sizes = array("H", [0]) * geometry.entry_count  # 0 if there is no mask.
        self._uncounted_bits = array("H", [0]) * geometry.entry_count

        # For each slice, the share of its power that has been used.
        self._loads = [0.0] * geometry.slice_count
        self._row_capacity = _USABLE_SHARE_OF_CHECKS * geometry.check_count
        self._flip_capacity = (
            model.critical_rate(geometry) * 8 * geometry.cell_size * geometry.row_count
        )

    @property
    def margin(self) -> float:
        """The share of its power that the worst slice has left."""
        return max(0.0, 1 - max(self._loads))

    def record(self, sector: int, found: bytes, right: Chunk) -> None:
        """Note that a sector that reads as `found` should be `right`."""
        mask = bitarray(buffer=found, endian="big") ^ bitarray(buffer=right, endian="big")
        wrong_bits = mask.count()
        if not wrong_bits:
            return
        packed = pack_mask(mask)
        self._mask_positions[sector] = self._scratch.measure()
        self._mask_sizes[sector] = len(packed)
        self._scratch.append(packed)
        self._uncounted_bits[sector] = wrong_bits

        slice_number, rows = self._geometry.cells(sector)
        counts_as_rebuilt = Counts().add_row(wrong_bits, len(mask))
        if counts_as_rebuilt:
            self._loads[slice_number] += len(rows) / self._row_capacity
        else:
            self._loads[slice_number] += wrong_bits / self._flip_capacity

    def among(self, sectors: range) -> list[int]:
        """Those of these sectors that have been corrected."""
        sizes = self._mask_sizes[sectors.start : sectors.stop]
        if not any(sizes):
            return []
        return list(compress(sectors, sizes))

    def apply(self, run: SectorRun, start: int, data: memoryview) -> None:
        """Correct `data`, which was read from `start` of the run. It may cut through sectors."""
        for sector in self.among(run.sectors_in(start, start + len(data))):
            packed = self._scratch.peek(self._mask_positions[sector], self._mask_sizes[sector])
            mask = unpack_mask(packed)
            sector_start, sector_end = run.sector_span(sector)
            overlap_start = max(start, sector_start)
            overlap = bitarray(
                buffer=data[overlap_start - start : sector_end - start], endian="big"
            )
            first_bit = 8 * (overlap_start - sector_start)
            overlap ^= mask[first_bit : first_bit + len(overlap)]

    def take_counts(self, run: SectorRun, sectors: range) -> Counts:
        """Count the corrections to these sectors. Two blocks may share one, and it counts once."""
        counts = Counts()
        for sector in self.among(sectors):
            start, end = run.sector_span(sector)
            counts.add_row(self._uncounted_bits[sector], 8 * (end - start))
            self._uncounted_bits[sector] = 0
        return counts
