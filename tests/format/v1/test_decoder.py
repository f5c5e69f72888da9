"""Reading stripe after stripe, when some of them are cut short or gone."""

import io
from itertools import chain

import pytest

import hamstream
from tests.files.containers import unwrap
from tests.files.trials import wrap_small_stripes
from tests.format.large_files import (
    STRIPE_DATA,
    STRIPE_SIZE,
    THREE_STRIPES,
    assert_unwraps_to,
    overwritten,
    spliced,
)
from tests.support import KIB, MIB, noise_bytes

sized_or_not = pytest.mark.parametrize("sized", [True, False], ids=["sized", "from a pipe"])

# What is done to the wrapped file, and about how much of the data that costs.
LOSSES = {
    "hole": (lambda stored: overwritten(stored, 25 * MIB, bytes(3 * MIB)), 3 * MIB),
    "first stripe": (lambda stored: overwritten(stored, 0, bytes(STRIPE_SIZE)), STRIPE_DATA),
    "second stripe": (
        lambda stored: overwritten(stored, STRIPE_SIZE, bytes(STRIPE_SIZE)),
        STRIPE_DATA,
    ),
    "deleted": (lambda stored: spliced(stored, {(5 * MIB, 10 * MIB): b""}), 5 * MIB),
    "stripe deleted": (
        lambda stored: spliced(stored, {(STRIPE_SIZE, 2 * STRIPE_SIZE): b""}),
        STRIPE_DATA,
    ),
    "cut at a boundary": (
        lambda stored: stored[: 2 * STRIPE_SIZE],
        THREE_STRIPES - 2 * STRIPE_DATA,
    ),
}


@pytest.fixture(scope="module")
def data():
    return noise_bytes(THREE_STRIPES)


@pytest.fixture(scope="module")
def wrapped(data):
    return hamstream.wrap(data, format=1)


@pytest.mark.parametrize(("damage", "lost_bytes"), LOSSES.values(), ids=LOSSES)
def test_salvage_keeps_all_the_rest_in_place_from_a_file_and_a_pipe(
    data, wrapped, damage, lost_bytes
):
    damaged = damage(wrapped)
    for pipe in (False, True):
        salvaged, report = unwrap(damaged, pipe=pipe, salvage=True)
        [(start, end)] = report.lost_ranges
        assert end - start == pytest.approx(lost_bytes, abs=64 * KIB)
        assert is_all_but_a_gap(salvaged, data, start, end)


def is_all_but_a_gap(salvaged, data, start, end):
    """Whether `salvaged` is the data with zeros from `start` to `end`."""
    view = memoryview(data)
    return (
        len(salvaged) == len(data)
        and salvaged.startswith(view[:start])
        and salvaged.startswith(bytes(end - start), start)
        and salvaged.startswith(view[end:], end)
    )


def test_burst_buys_a_longer_hole(data):
    wrapped = hamstream.wrap(data, burst=3 * MIB)
    assert_unwraps_to(overwritten(wrapped, 1, bytes(3 * MIB)), data)


@sized_or_not
def test_a_file_cut_at_any_length_is_right_or_refused(sized):
    data = noise_bytes(1600)
    wrapped = wrap_small_stripes(data, r=2, frames=1, sized=sized)
    refused = 0
    for length in chain(range(500), range(500, len(wrapped), 13)):
        try:
            assert hamstream.unwrap(wrapped[:length]) == data
        except hamstream.DamageError:
            refused += 1
    assert refused > 650


@sized_or_not
def test_a_seek_passes_stripes_that_were_deleted(sized):
    data = noise_bytes(12 * MIB)
    stripe_data = 3 * 120 * 4096
    wrapped = wrap_small_stripes(data, r=7, frames=3, sector=4096, sized=sized)
    stripe_size = wrapped.index(wrapped[:30] + b"\1\0\0\0")  # The head of stripe number 1.
    without_two = spliced(wrapped, {(stripe_size, 3 * stripe_size): b""})
    with hamstream.open(io.BytesIO(without_two)) as file:
        for position in (5 * stripe_data + 7, 3 * stripe_data, len(data) - 100, 9):
            file.seek(position)
            assert file.read(100) == data[position : position + 100]
        file.seek(2 * stripe_data)
        with pytest.raises(hamstream.DamageError):
            file.read(1)
