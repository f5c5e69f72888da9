"""Works out how large groups and extents are, and how much loss a group rebuilds. No I/O."""

from __future__ import annotations

from hamstream.buffers import KIB, MIB
from hamstream.format import choose_settings
from hamstream.ranges import MAX_RANGES

# A repair reads a whole group, and so does an update that adds anything to it.
MAX_GROUP = 1024 * MIB
MIN_EXTENT = KIB  # The format allows no less.

# A set with 7% of parity promises 4%. The rest is for uneven placement, dead bytes and rot.
_PROMISED_PER_PARITY = 4 / 7
# A file's share of a group is right to about an extent, so that must be little beside its parity.
_EXTENTS_PER_PARITY = 32
# Past this many extents, the manifest and a spinning disk's seeks are worth coarser ones.
_MANY_EXTENTS = 1 << 20
_MAX_COARSENING = 4  # An extent is then at most an eighth of its group's parity.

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
    """The share of its tree up to which any one file or folder is promised to come back."""
    return redundancy * _PROMISED_PER_PARITY


def max_group_size(redundancy: float) -> int:
    """The longest stream that a group may have at this redundancy.

    The format would divide a longer one into stretches with separate parity, none of which could
    help another.
    """
    unsized = choose_settings(redundancy=redundancy).identity(0, size=None, stamp=None)
    return min(MAX_GROUP, unsized.summary(None).stripe_length)


def extent_size_for(tree_size: int, redundancy: float) -> int:
    """The extent size for a new set, which is a power of two.

    It is 2 MiB at the default redundancy, and up to 8 MiB in a tree of many TB.
    """
    wanted = int(max_group_size(redundancy) * redundancy / _EXTENTS_PER_PARITY)
    finest = _power_of_two_at_most(max(MIN_EXTENT, wanted))
    size = finest
    while tree_size > size * _MANY_EXTENTS and size < finest * _MAX_COARSENING:
        size *= 2
    return size


def _power_of_two_at_most(number: int) -> int:
    return 1 << (number.bit_length() - 1)


class Capacity:
    """How much loss a group of a given size rebuilds.

    A *hole* is a run of lost bytes. Its *weight* is its length, plus what its ends and its uneven
    fall on the rows cost the decoder. A group rebuilds any holes whose weights add up to no more
    than `total`.
    """

    def __init__(self, group_size: int, redundancy: float) -> None:
        settings = choose_settings(redundancy=redundancy)
        identity = settings.identity(0, group_size, stamp=None, sidecar=True)
        shape = identity.summary(group_size)
        self.total = max(1, shape.parity_rows - _SPARE_ROWS) * shape.row_size
        strip = min(_MAX_STRIP, max(_MIN_STRIP, shape.row_size // _STRIPS_PER_ROW))
        for_both_ends = 2 * strip
        # The decoder keeps track of only so many holes, so each takes at least its part of those.
        self._weight_of_ends = max(for_both_ends, self.total // MAX_RANGES)
        self._max_for_unevenness = int(_UNEVEN_ROWS * shape.row_size)

    def weight_of_hole(self, length: int) -> int:
        if not length:
            return 0
        for_unevenness = min(int(_UNEVEN_SHARE * length), self._max_for_unevenness)
        return length + for_unevenness + self._weight_of_ends
