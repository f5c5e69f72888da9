"""The sizes at which the layout of a stripe changes."""

from random import Random

import pytest

import hamstream
from hamstream.format import choose_settings
from tests.files.trials import wrap_small_stripes
from tests.format.large_files import assert_unwraps_to
from tests.support import MIB, noise_bytes

FRAME_DATA = 120 * 4096  # With the defaults.
DEFAULT_BOUNDARIES = {
    "a sector": 4096,
    "a frame of the shortest rows": 120 * 256,
    "a frame": FRAME_DATA,
    "rows become sectors": 23 * FRAME_DATA,
    "a stripe": 37 * FRAME_DATA,
    "two stripes": 74 * FRAME_DATA,
}
IDENTITY = choose_settings(version=1).identity(0, size=None, stamp=None)


@pytest.mark.parametrize("sized", [True, False], ids=["sized", "from a pipe"])
def test_sizes_around_every_boundary_of_small_stripes_come_back(sized):
    stripe = 2 * 11 * 512
    boundaries = [0, 256, 512, 11 * 256, 11 * 512, stripe, 2 * stripe, 3 * stripe, 4 * stripe]
    for size in {max(0, boundary + step) for boundary in boundaries for step in (-1, 0, 1)}:
        data = noise_bytes(size)
        assert hamstream.unwrap(wrap_small_stripes(data, sized=sized)) == data


@pytest.mark.parametrize("boundary", DEFAULT_BOUNDARIES.values(), ids=DEFAULT_BOUNDARIES)
def test_sizes_around_the_default_boundaries_come_back(boundary):
    for size in (boundary - 1, boundary, boundary + 1):
        data = noise_bytes(boundary + 1)[:size]
        wrapped = hamstream.wrap(data, format=1)
        assert len(wrapped) == IDENTITY.stored_size(size)
        assert_unwraps_to(wrapped, data)


def test_the_overhead_is_at_most_8_percent_and_a_sector_for_any_size():
    around_frames = [frames * FRAME_DATA + step for frames in range(1, 150) for step in (-1, 0, 1)]
    at_random = Random(0).sample(range(100 * MIB), 3000)
    for size in [*range(70_000), *around_frames, *at_random, 1 << 45]:
        assert IDENTITY.stored_size(size) <= size * 1.08 + 4096, size
