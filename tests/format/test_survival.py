"""The damage that each format's defaults promise to survive, from a file and from a pipe."""

from functools import cached_property
from itertools import product
from pathlib import Path
from random import Random
from typing import NamedTuple

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.containers import unwrap
from tests.format.large_files import (
    STRIPE_SIZE,
    THREE_STRIPES,
    assert_unwraps_to,
    holds,
    overwritten,
    rot_into,
    spliced,
)
from tests.support import KIB, MIB, noise_bytes, quick_folder

SECTOR = 4096
# Large enough for three stripes in format 1, and for more than one slice in format 2.
SIZES = {1: THREE_STRIPES, 2: 36 * MIB}

either_version = pytest.mark.parametrize("version", SIZES, ids=["format 1", "format 2"])
file_or_pipe = pytest.mark.parametrize("pipe", [False, True], ids=["file", "pipe"])


def with_sectors_replaced(data, share, replacement):
    """The first sector, the last and others get what `replacement(start, random)` gives."""
    random = Random(3)
    count = len(data) // SECTOR
    chosen = [0, count - 1, *random.sample(range(count), int(share * count) - 2)]
    starts = [sector * SECTOR for sector in chosen]
    return spliced(data, {(start, start + SECTOR): replacement(start, random) for start in starts})


def with_garbage_sectors(data):
    return with_sectors_replaced(data, 0.003, lambda start, random: random.randbytes(SECTOR))


def with_stray_sectors(data):
    def another_sector(start, random):
        other = random.randrange(len(data) // SECTOR) * SECTOR
        return data[other : other + SECTOR]

    return with_sectors_replaced(data, 0.001, another_sector)


def with_slips(data):
    """Five insertions and five deletions, with one of them at each end."""
    random = Random(4)
    places = [len(data) - 2000, *random.sample(range(len(data) - 10_000), 8), 0]
    edits = {}
    for turn, start in enumerate(sorted(places, reverse=True)):
        size = random.choice([1, 777, 4096])
        if turn % 2:
            edits[start, start + size] = b""
        else:
            edits[start, start] = random.randbytes(size)
    return spliced(data, edits)


def with_slips_that_cancel(data):
    return spliced(data, {(5_000_000, 5_000_100): b"", (9_000_000, 9_000_000): bytes(100)})


def with_a_hole_and_flips(data):
    return Flips(1e-6, seed=2)(overwritten(data, 30_000_001, bytes(256 * KIB)))


def with_garbage_across_stripes(data):
    return overwritten(data, STRIPE_SIZE - 333_333, Random(1).randbytes(MIB))


DAMAGE = {
    "flips": lambda data: Flips(2e-4, seed=1)(data),
    "zeros first": lambda data: overwritten(data, 0, bytes(MIB)),
    "ones last": lambda data: overwritten(data, len(data) - MIB, b"\xff" * MIB),
    "garbage across stripes": with_garbage_across_stripes,
    "hole over the middle index": lambda data: overwritten(data, 1_234_567, bytes(MIB)),
    "sectors": with_garbage_sectors,
    "hole and flips": with_a_hole_and_flips,
    "tail cut": lambda data: data[: -64 * KIB],
    "slips": with_slips,
    "slips that cancel": with_slips_that_cancel,
    "inserted first": lambda data: Random(2).randbytes(SECTOR) + data,
    "stray sectors": with_stray_sectors,
}


class Specimen:
    """The data for one format, and what tests share of it. Each part is made when first used."""

    def __init__(self, version, folder):
        self._version = version
        self._folder = folder

    @cached_property
    def data(self):
        return noise_bytes(SIZES[self._version])

    @cached_property
    def wrapped(self):
        return hamstream.wrap(self.data, format=self._version)

    @cached_property
    def other_wrapped(self):
        return hamstream.wrap(self.data[::-1], format=self._version)

    @cached_property
    def wrapped_path(self):
        path = self._folder / f"wrapped{self._version}.ham"
        path.touch()
        return path

    @cached_property
    def protected_path(self):
        path = self._folder / f"protected{self._version}"
        path.write_bytes(self.data)
        hamstream.protect(path, format=self._version)
        return path


@pytest.fixture(scope="module")
def specimens():
    with quick_folder() as folder:
        yield {version: Specimen(version, Path(folder)) for version in SIZES}


class Damaged(NamedTuple):
    specimen: Specimen
    stored: bytes


def with_foreign_sectors(specimen):
    def foreign_sector(start, random):
        return specimen.other_wrapped[start : start + SECTOR]

    return with_sectors_replaced(specimen.wrapped, 0.002, foreign_sector)


def with_a_foreign_beginning(specimen):
    return overwritten(specimen.wrapped, 0, specimen.other_wrapped[:MIB])


def with_a_later_stripes_beginning(specimen):
    beginning = specimen.wrapped[2 * STRIPE_SIZE : 2 * STRIPE_SIZE + 64 * KIB]
    return overwritten(specimen.wrapped, STRIPE_SIZE, beginning)


MISPLACED_SECTORS = {
    "foreign sectors": with_foreign_sectors,
    "a foreign beginning": with_a_foreign_beginning,
    "a later stripe's beginning": with_a_later_stripes_beginning,
}


def in_each_format(names):
    """The `params` and `ids` of a fixture that has a case for each format and each name."""
    cases = list(product(SIZES, names))
    return {"params": cases, "ids": [f"format {version}, {name}" for version, name in cases]}


@pytest.fixture(scope="module", **in_each_format(DAMAGE))
def damaged(request, specimens):
    version, name = request.param
    specimen = specimens[version]
    return Damaged(specimen, DAMAGE[name](specimen.wrapped))


@pytest.fixture(scope="module", **in_each_format(MISPLACED_SECTORS))
def misplaced(request, specimens):
    version, name = request.param
    specimen = specimens[version]
    return Damaged(specimen, MISPLACED_SECTORS[name](specimen))


def assert_is_repaired(path, right):
    mtime_ns = path.stat().st_mtime_ns
    assert hamstream.repair(path).status == "repaired"
    assert holds(path, right)
    assert path.stat().st_mtime_ns == mtime_ns


@file_or_pipe
def test_a_damaged_wrapped_file_unwraps(damaged, pipe):
    report = assert_unwraps_to(damaged.stored, damaged.specimen.data, pipe=pipe)
    assert report.status == "repaired"


def test_a_damaged_wrapped_file_is_repaired(damaged):
    path = damaged.specimen.wrapped_path
    rot_into(path, damaged.stored)
    assert_is_repaired(path, damaged.specimen.wrapped)


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@either_version
def test_a_damaged_file_is_repaired_from_its_sidecar(specimens, version, damage):
    specimen = specimens[version]
    rot_into(specimen.protected_path, damage(specimen.data))
    assert_is_repaired(specimen.protected_path, specimen.data)


@either_version
def test_corrections_are_counted(specimens, version):
    specimen = specimens[version]
    flips = Flips(1e-4)
    report = assert_unwraps_to(flips(specimen.wrapped), specimen.data)
    assert report.corrected_bits == flips.count
    assert report.rebuilt_rows == 0
    assert 0.6 < report.margin < 0.95


@file_or_pipe
def test_sectors_from_another_file_or_stripe_are_only_damage(misplaced, pipe):
    assert_unwraps_to(misplaced.stored, misplaced.specimen.data, pipe=pipe)


@either_version
def test_hopeless_flips_name_the_range_and_write_nothing(version):
    wrapped = hamstream.wrap(noise_bytes(5 * MIB), format=version)
    written, report = unwrap(Flips(0.021)(wrapped), pipe=True)
    assert written == b""
    assert report.status == "lost"
    assert report.lost_ranges == [(0, 5 * MIB)]


@either_version
@pytest.mark.parametrize("size", [MIB, 1_500_000, 7 * MIB + 1, 11_304_961, 20 * MIB])
def test_a_smaller_file_survives_a_hole_of_a_twentieth_anywhere(size, version):
    data = noise_bytes(size)
    wrapped = hamstream.wrap(data, format=version)
    hole = b"\xff" * (size // 20)
    for start in (0, 4097, len(wrapped) // 11, len(wrapped) // 2, len(wrapped) - len(hole)):
        assert_unwraps_to(overwritten(wrapped, start, hole), data)
