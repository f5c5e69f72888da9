"""Repairing the rows of a stripe, and never trusting one that is wrong."""

import pytest
import xxhash

import hamstream
from tests.files.trials import wrap_small_stripes
from tests.format.outcomes import HEAD_SIZE, head_positions, outcome
from tests.support import noise_bytes, overwrite


@pytest.fixture(scope="module")
def data():
    return noise_bytes(200_000)


@pytest.mark.parametrize("extended", [False, True], ids=["plain", "extended"])
@pytest.mark.parametrize("r", range(2, 13))
class TestEveryCode:
    def test_repairs_a_short_hole(self, data, r, extended):
        wrapped = hamstream.wrap(data, r=r, extended=extended)
        assert hamstream.unwrap(overwrite(wrapped, 70_000, bytes(100))) == data

    def test_names_the_range_that_a_long_hole_costs(self, data, r, extended):
        wrapped = hamstream.wrap(data, r=r, extended=extended)
        damaged = overwrite(wrapped, len(wrapped) // 20, bytes(len(wrapped) * 9 // 10))
        with pytest.raises(hamstream.DamageError, match=r"bytes [\d,]+ to [\d,]+"):
            hamstream.unwrap(damaged)


def rows_with_one_hash():
    """Two rows whose 32-bit hashes collide, found as shared birthdays are."""
    seen = {}
    for number in range(1 << 20):
        row = number.to_bytes(256)
        twin = seen.setdefault(xxhash.xxh3_64_intdigest(row) % 2**32, row)
        if twin != row:
            return row, twin
    raise AssertionError("no two rows collide")


def test_salvage_is_not_fooled_by_a_row_with_the_right_hash():
    row, twin = rows_with_one_hash()
    wrapped = hamstream.wrap(row + noise_bytes(99 * 256), format=1)
    damaged = overwrite(wrapped.replace(row, twin, 1), 10_000, bytes(10_000))
    with pytest.raises(hamstream.DamageError) as caught:
        hamstream.unwrap(damaged)
    assert caught.value.lost_ranges[0] == (0, 256)


def swap_neighbours(stored, start, size):
    first = slice(start, start + size)
    second = slice(start + size, start + 2 * size)
    stored[first], stored[second] = stored[second], stored[first]


def test_rows_that_have_swapped_along_with_their_checks_are_not_called_intact():
    data = noise_bytes(22 * 512)
    rows = 22 + 10  # One stripe, with its data and its parity.
    wrapped = bytearray(wrap_small_stripes(data))
    for head in head_positions(bytes(wrapped)):
        hashes = head + HEAD_SIZE
        crcs = hashes + 4 * rows
        swap_neighbours(wrapped, hashes, size=4)
        swap_neighbours(wrapped, crcs, size=4)
    first_row = wrapped.index(data[:512])
    swap_neighbours(wrapped, first_row, size=512)
    beyond_repair = overwrite(wrapped, first_row + 2 * 512, bytes(12 * 512))
    assert outcome(beyond_repair, data) == "salvaged"
