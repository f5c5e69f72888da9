"""How many random bit flips a group takes.

Two wrong bits in one lane that share both their frames are stuck: each frame sees a double error.
They link their two sectors. A sector with one link is freed by its CRC, which frees the other end,
so all is well until there is about one link for each sector. Past that, the links that form rings
soon take in more sectors than can be solved for.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import erfc, expm1, log1p, sqrt

from hamstream.format.v2.layout import Geometry


def critical_rate(geometry: Geometry) -> float:
    """The bit error rate at which each sector has one link."""
    frame = (2 * geometry.data_rows + geometry.checks) / (2 * geometry.width)
    # In a very small group, the lanes themselves are overrun first.
    return min(sqrt(geometry.width / (8 * geometry.sector * frame)), 0.45 / frame, 0.01)


def chance_of_loss(groups: Iterable[tuple[Geometry, int]], ber: float) -> float:
    """For so many groups of each geometry. Its two constants are set to err on the safe side."""
    log_survival = 0.0
    for geometry, count in groups if ber else ():
        sectors = geometry.entries / geometry.slices
        # The number of links varies by about its square root.
        distance = (0.92 - ber / critical_rate(geometry)) * sqrt(sectors) / 1.1
        loss = erfc(distance / sqrt(2)) / 2
        log_survival += count * geometry.slices * log1p(-min(loss, 1 - 1e-15))
    return abs(expm1(log_survival))
