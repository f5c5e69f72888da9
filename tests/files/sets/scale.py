"""Sizes at which a small tree has many groups, and each of its files lies in several."""

from tests.support import KIB

# The `tiny_groups` fixture sets this. Extents are then of 1 KiB.
TINY_GROUP = 256 * KIB
# The usual library of 200 photos then fills ten groups.
TINY_PHOTO = 12_500
