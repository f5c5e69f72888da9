"""What is still given back when the damage is beyond repair."""

import io
from typing import NamedTuple

import pytest

import hamstream
from hamstream.faults import Flips
from hamstream.format import v2
from tests.files.containers import unwrap
from tests.files.trials import wrap_small_groups
from tests.format.v2.samples import assert_same, large_noise, spliced, zeroed
from tests.support import KIB, MIB

CHUNK = 256 * KIB
GROUP_CHUNKS = 8
GROUP = GROUP_CHUNKS * CHUNK

from_file_and_pipe = pytest.mark.parametrize("pipe", [False, True], ids=["file", "pipe"])


def assert_only_one_range_is_lost(damaged, data, *, size, pipe):
    out, report = unwrap(damaged, pipe=pipe, salvage=True)
    [(start, end)] = report.lost_ranges
    assert end - start == pytest.approx(size, abs=40 * KIB)
    assert_same(out, zeroed(data, start, end - start))


@from_file_and_pipe
def test_beside_too_long_a_hole_lone_flips_are_still_corrected(one_slice, pipe):
    damaged = zeroed(Flips(1e-7)(one_slice.wrapped), 9 * MIB, 5 * MIB)
    assert_only_one_range_is_lost(damaged, one_slice.data, size=5 * MIB, pipe=pipe)


@from_file_and_pipe
def test_a_file_that_is_cut_short_gives_all_that_is_left(one_slice, pipe):
    damaged = one_slice.wrapped[: 20 * MIB]
    assert_only_one_range_is_lost(damaged, one_slice.data, size=12 * MIB, pipe=pipe)


class GroupsGone(NamedTuple):
    data: bytes
    damaged: bytes


@pytest.fixture(scope="module", params=[True, False], ids=["sized", "unsized"])
def six_groups(request):
    data = large_noise(6 * GROUP)
    return data, wrap_small_groups(data, chunk=CHUNK, chunks=GROUP_CHUNKS, sized=request.param)


@pytest.fixture(scope="module", params=["zeroed", "deleted"])
def groups_gone(request, six_groups):
    """Groups 1 and 2 are gone."""
    data, wrapped = six_groups
    identity = v2.V2Settings(chunk=CHUNK, chunks=GROUP_CHUNKS).identity(0, size=None, stamp=None)
    stored_size = identity.full_stored_size
    if request.param == "zeroed":
        return GroupsGone(data, zeroed(wrapped, stored_size, 2 * stored_size))
    return GroupsGone(data, spliced(wrapped, stored_size, removed=2 * stored_size))


@from_file_and_pipe
def test_groups_that_are_gone_cost_no_others(groups_gone, pipe):
    out, report = unwrap(groups_gone.damaged, pipe=pipe, salvage=True)
    assert report.lost_ranges == [(GROUP, 3 * GROUP)]
    assert_same(out[3 * GROUP :], groups_gone.data[3 * GROUP :])


def test_a_seek_finds_every_group_but_those_that_are_gone(groups_gone):
    data, damaged = groups_gone
    with hamstream.open(io.BytesIO(damaged)) as file:
        for position in (5 * GROUP + 7, 3 * GROUP, len(data) - 100, 9):
            file.seek(position)
            assert file.read(100) == data[position : position + 100]
        file.seek(2 * GROUP)
        with pytest.raises(hamstream.DamageError):
            file.read(1)
