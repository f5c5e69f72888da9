"""The damage that format 2 promises to survive."""

import os
from functools import cache
from random import Random
from typing import NamedTuple

import pytest

import hamstream
from hamstream.buffers import ceiling
from hamstream.faults import Flips
from tests.files import patterns
from tests.files.containers import unwrap
from tests.format.v2.samples import assert_same, geometry_for, wrapped_sample, zeroed
from tests.support import KIB, MIB, noise_bytes, sidecar

SECTOR = 4096
# About the least data whose cells are whole sectors, as they are in any larger file. `make bench`
# does the same damage at full size.
LARGE = 20 * MIB
WRAPPED_SEED = 1
SIDECAR_SEED = 2


class ProtectedSample(NamedTuple):
    data: bytes
    wrapped: bytes
    parity: bytes
    mtime_ns: int


@pytest.fixture(scope="module")
def protected_sample(tmp_path_factory):
    """Gives data of any size with its wrapped file and its sidecar, making each only once."""

    @cache
    def make(size):
        data, wrapped = wrapped_sample(size)
        path = tmp_path_factory.mktemp("sample") / "a"
        path.write_bytes(data)
        hamstream.protect(path)
        return ProtectedSample(data, wrapped, sidecar(path).read_bytes(), path.stat().st_mtime_ns)

    yield make
    make.cache_clear()


class DiskDamage:
    """One kind of damage, and the sample that it is done to."""

    def __init__(self, name, protected_sample):
        size, self.apply = patterns.TABLE[name]
        self.sample = protected_sample(min(size, LARGE))
        self.damaged_wrapped = self.apply(self.sample.wrapped, WRAPPED_SEED)


@pytest.fixture(scope="module", params=patterns.TABLE)
def disk_damage(request, protected_sample):
    return DiskDamage(request.param, protected_sample)


def test_the_large_sample_has_cells_of_whole_sectors():
    assert geometry_for(LARGE).cell_size == SECTOR


@pytest.mark.parametrize("pipe", [False, True], ids=["file", "pipe"])
def test_a_wrapped_file_survives_the_damage_that_disks_do(disk_damage, pipe):
    out, report = unwrap(disk_damage.damaged_wrapped, pipe=pipe)
    assert report.status == "repaired"
    assert_same(out, disk_damage.sample.data)


def test_a_file_and_its_sidecar_survive_the_damage_that_disks_do(disk_damage, in_memory):
    sample = disk_damage.sample
    both = memoryview(disk_damage.apply(sample.data + sample.parity, SIDECAR_SEED))
    path = in_memory / "a"
    path.write_bytes(both[: len(sample.data)])
    os.utime(path, ns=(sample.mtime_ns, sample.mtime_ns))
    sidecar(path).write_bytes(both[len(sample.data) :])

    assert hamstream.repair(path).status == "repaired"
    assert_same(path.read_bytes(), sample.data)
    assert_same(sidecar(path).read_bytes(), sample.parity)


class Promise:
    """A wrapped file, and the share of its sectors that it may lose."""

    def __init__(self, size, redundancy, share, trials):
        self.data = noise_bytes(size)
        self.wrapped = hamstream.wrap(self.data, redundancy=redundancy)
        self.share = share
        self.trials = trials


PROMISES = {
    "4% of 512 KiB": {"size": 512 * KIB, "redundancy": 0.07, "share": 0.04, "trials": 10},
    "4% of 1.3 MB": {"size": 1_300_000, "redundancy": 0.07, "share": 0.04, "trials": 10},
    "8% of 1 MiB": {"size": MIB, "redundancy": 0.15, "share": 0.08, "trials": 10},
    "20% of 9 MiB": {"size": 9 * MIB, "redundancy": 0.5, "share": 0.2, "trials": 1},
}


@pytest.fixture(scope="module", params=PROMISES)
def promise(request):
    return Promise(**PROMISES[request.param])


@pytest.mark.parametrize("pattern", patterns.PATTERNS)
def test_any_sectors_up_to_the_promise_are_rebuilt(promise, pattern):
    random = Random(len(promise.data))
    sector_count = ceiling(len(promise.wrapped), SECTOR)
    for _ in range(promise.trials):
        lost = pattern(random, sector_count, int(promise.share * sector_count))
        damaged = patterns.spoil(promise.wrapped, lost, random)
        assert_same(hamstream.unwrap(damaged), promise.data)


def test_damage_at_a_stride_that_matches_the_rows_is_rebuilt(several_slices):
    data, wrapped = several_slices
    cells_in_a_row = geometry_for(len(data)).slice_count
    assert cells_in_a_row > 1
    # Whole rows, and more than 25 sectors, so that less than the promised 4% is lost.
    stride = cells_in_a_row * (25 // cells_in_a_row + 1)
    lost = range(0, len(wrapped) // SECTOR, stride)
    assert_same(hamstream.unwrap(patterns.spoil(wrapped, lost, Random(0))), data)


def test_flips_at_one_in_a_thousand_are_corrected_and_counted(one_slice):
    flips = Flips(1e-3)
    out, report = unwrap(flips(one_slice.wrapped))
    assert_same(out, one_slice.data)
    assert report.corrected_bits == flips.count
    assert report.rebuilt_rows == 0
    assert report.double_errors > 10_000
    assert 0.1 < report.margin < 0.4


@pytest.mark.parametrize("size", [2 * MIB, 40 * MIB], ids=["short rows", "two slices"])
def test_a_hole_is_rebuilt_with_every_copy_of_the_table_gone(size):
    data, wrapped = wrapped_sample(size)
    geometry = geometry_for(size)
    damaged = bytearray(zeroed(wrapped, 9999, size // 50))
    for place in geometry.index_places:
        damaged[place : place + geometry.index_size] = bytes(geometry.index_size)
    assert_same(hamstream.unwrap(damaged), data)
