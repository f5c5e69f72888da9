"""How many random bit flips a group takes.

Two wrong bits in one lane that share both their frames are stuck: each frame sees a double error.
They *link* their two sectors. A sector with one link is freed by its CRC, which frees the other
end, so all is well until there is about one link for each sector. Past that, the links that form
rings soon take in more sectors than can be solved for.

This is an estimate, for `plan` and for the margin. tests/frame/test_model.py holds it against the
real decoder.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import erfc, expm1, log1p, sqrt

from hamstream.format.v2.code import LAYERS
from hamstream.format.v2.layout import Geometry

# A very small group has few lanes in a sector, and so few links. There the codewords themselves
# are overrun first, at about this many flips in each.
_MAX_FLIPS_PER_CODEWORD = 0.45
# The smallest groups have frames so short that neither limit means much. No more is claimed.
_MAX_CRITICAL_RATE = 0.01

# The chance of loss is a normal curve. These two are set so that it errs on the safe side: its
# middle is a little short of the critical rate, and it is a little wider than the links' spread.
_MIDDLE_OF_CURVE = 0.92
_WIDTH_OF_CURVE = 1.1
# Certain loss has no logarithm.
_MAX_LOSS = 1 - 1e-15


def critical_rate(geometry: Geometry) -> float:
    """The bit error rate past which flips can no longer be corrected."""
    frame_rows = (LAYERS * geometry.data_rows + geometry.check_count) / (LAYERS * geometry.width)
    # A bit shares both its frames with about frame_rows / width others. So a sector expects
    # sector_bits * rate**2 * frame_rows / width links.
    sector_bits = 8 * geometry.sector_size
    one_link_per_sector = sqrt(geometry.width / (sector_bits * frame_rows))
    return min(one_link_per_sector, _MAX_FLIPS_PER_CODEWORD / frame_rows, _MAX_CRITICAL_RATE)


def chance_of_loss(groups: Iterable[tuple[Geometry, int]], ber: float) -> float:
    """The chance that flips at this rate cost any data, given how many groups have each shape."""
    if not ber:
        return 0.0
    log_survival = 0.0
    for geometry, count in groups:
        slice_loss = min(_chance_of_losing_a_slice(geometry, ber), _MAX_LOSS)
        log_survival += count * geometry.slice_count * log1p(-slice_loss)
    return abs(expm1(log_survival))


def _chance_of_losing_a_slice(geometry: Geometry, ber: float) -> float:
    sectors = geometry.entry_count / geometry.slice_count
    headroom = _MIDDLE_OF_CURVE - ber / critical_rate(geometry)
    # There is about a link for each sector, and their number varies by about its square root.
    deviations = headroom * sqrt(sectors) / _WIDTH_OF_CURVE
    return erfc(deviations / sqrt(2)) / 2
