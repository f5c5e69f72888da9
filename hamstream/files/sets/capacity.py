"""How large groups and extents are, and how much loss a group rebuilds. Arithmetic only."""

from __future__ import annotations

from hamstream.buffers import KIB, MIB
from hamstream.format import choose_settings
from hamstream.ranges import MAX_RANGES

# A repair reads a whole group, and so does an update that adds anything to it.
MAX_GROUP = 1024 * MIB
MIN_EXTENT = KIB

# A set with 7% of parity promises 4%. The rest is for uneven placement, dead bytes and rot.
_PROMISED_PER_PARITY = 4 / 7
# A file's share of a group is right to about an extent, so that must be little beside its parity.
_EXTENTS_PER_PARITY = 32
# Past this many extents, the manifest and a spinning disk's seeks are worth coarser ones.
_MANY_EXTENTS = 1 << 20
_MAX_COARSENING = 4

# Lost rows can be solved for until they are nearly as many as the parity rows. In trials of eleven
# shapes of group, with losses from single rows to one long hole, all but 1 in 400 came this near.
_SPARE_ROWS = 20
# Short holes do not fall evenly on the bit positions of a row, and the worst position decides.
# These allow five standard deviations: a share of a short hole, and at most part of a row.
_UNEVEN_SHARE = 0.3
_UNEVEN_ROWS = 0.5
# The decoder rounds each end of a hole out to a strip, which is at most this wide.
_STRIPS_PER_ROW = 32
_MIN_STRIP = 8
_MAX_STRIP = 128


def promised_share(redundancy: float) -> float:
    """Any one file or folder comes back that is no more than this much of its tree."""
    return redundancy * _PROMISED_PER_PARITY


def max_group_size(redundancy: float) -> int:
    """Past its own limit the format would divide a group's parity, and no part helps another."""
    unsized = choose_settings(redundancy=redundancy).identity(0, size=None, stamp=None)
    return min(MAX_GROUP, unsized.summary(None).stripe_length)


def extent_size_for(tree_size: int, redundancy: float) -> int:
    """A power of two: 2 MiB at the default redundancy, and up to 8 MiB in a tree of many TB."""
    wanted = int(max_group_size(redundancy) * redundancy / _EXTENTS_PER_PARITY)
    finest = 1 << (max(MIN_EXTENT, wanted).bit_length() - 1)
    size = finest
    while tree_size > size * _MANY_EXTENTS and size < finest * _MAX_COARSENING:
        size *= 2
    return size


class Capacity:
    """A group rebuilds any holes whose *weights* add up to no more than `total`."""

    def __init__(self, group_size: int, redundancy: float) -> None:
        settings = choose_settings(redundancy=redundancy)
        identity = settings.identity(0, group_size, stamp=None, sidecar=True)
        shape = identity.summary(group_size)
        self.total = max(1, shape.parity_rows - _SPARE_ROWS) * shape.row_size
        strip = min(_MAX_STRIP, max(_MIN_STRIP, shape.row_size // _STRIPS_PER_ROW))
        # The decoder keeps track of only so many holes, so each takes at least its part of those.
        self._for_edges = max(2 * strip, self.total // MAX_RANGES)
        self._most_for_unevenness = int(_UNEVEN_ROWS * shape.row_size)

    def weight_of_hole(self, length: int) -> int:
        for_unevenness = min(int(_UNEVEN_SHARE * length), self._most_for_unevenness)
        return length + for_unevenness + self._for_edges if length else 0
