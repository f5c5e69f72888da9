"""What the decoder repairs, and how it counts it."""

from itertools import combinations

import pytest

from hamstream.frame.decoder import correct_lanes
from tests.frame.frames import RandomFrame

several_codes = pytest.mark.parametrize("r", [2, 3, 4, 5, 9])


def small_frame(r):
    """Return a frame with few enough rows to try every pair of them."""
    dimension = 2**r - 1 - r
    return RandomFrame(r=r, row_bytes=1, data_rows=min(dimension, 26))


@several_codes
def test_one_error_in_a_lane_is_corrected(r):
    frame = small_frame(r)
    for index, row in enumerate(frame.rows):
        row.invert(index % 8)
        counts, _ = correct_lanes(frame.code, frame.rows)
        assert counts.corrected_bits == 1
        assert frame.rows == frame.sent


@several_codes
def test_two_errors_in_a_lane_are_flagged(r):
    frame = small_frame(r)
    lane = 3
    for first, second in combinations(range(len(frame.rows)), 2):
        rows = [row.copy() for row in frame.sent]
        rows[first].invert(lane)
        rows[second].invert(lane)
        counts, _ = correct_lanes(frame.code, rows)
        assert counts.corrected_bits == 0
        assert counts.double_errors == 1


def test_any_run_as_long_as_the_redundancy_is_rebuilt():
    for start in range(121):
        frame = RandomFrame(row_bytes=32)
        frame.destroy(range(start, start + 8))
        counts, still_bad = frame.repair()
        assert counts.rebuilt_rows == 8
        assert counts.corrected_bits == 0
        assert counts.double_errors == 0
        assert still_bad == []
        assert frame.rows == frame.sent


def test_any_three_rows_are_rebuilt():
    for indexes in combinations(range(16), 3):
        frame = RandomFrame(r=4, row_bytes=16)
        frame.destroy(indexes)
        frame.repair()
        assert frame.rows == frame.sent


@pytest.mark.parametrize(("row_bytes", "ber"), [(4096, 1e-5), (4096, 3e-4), (512, 7e-4)])
def test_heavy_flips_are_counted_exactly(row_bytes, ber):
    for seed in range(10):
        frame = RandomFrame(row_bytes=row_bytes, seed=seed)
        flipped = frame.flip(ber)
        counts, still_bad = frame.repair()
        assert counts.corrected_bits == flipped
        assert counts.rebuilt_rows == 0
        assert still_bad == []
        assert frame.rows == frame.sent


def test_double_errors_are_counted_exactly():
    frame = RandomFrame()
    for lane in range(20):
        frame.rows[lane].invert(lane)
        frame.rows[lane + 50].invert(lane)
    frame.destroy([100])
    counts, _ = frame.repair()
    assert counts.corrected_bits == 40
    assert counts.double_errors == 20
    assert counts.rebuilt_rows == 1


@pytest.mark.parametrize(("destroyed", "ber"), [(3, 1e-6), (1, 1e-4)])
def test_destroyed_rows_and_flips_are_repaired_together(destroyed, ber):
    for seed in range(10):
        frame = RandomFrame(seed=seed)
        frame.flip(ber)
        frame.destroy(range(40, 40 + destroyed))
        frame.repair()
        assert frame.rows == frame.sent


@pytest.mark.parametrize("extended", [False, True], ids=["plain", "extended"])
@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda frame: frame.destroy(range(9)), id="nine destroyed rows"),
        pytest.param(lambda frame: frame.flip(2e-3), id="too many flips"),
        pytest.param(lambda frame: frame.flip(0.2), id="noise"),
    ],
)
def test_past_the_limit_exactly_the_wrong_rows_are_named(damage, extended):
    frame = RandomFrame(extended=extended, row_bytes=1024)
    damage(frame)
    _, still_bad = frame.repair()
    assert still_bad
    assert still_bad == [index for index, row in enumerate(frame.rows) if row != frame.sent[index]]
