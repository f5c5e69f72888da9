"""What a repair writes to a file of which a part is lost."""

import os
from random import Random

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.trees import has_content
from tests.files.trials import wrap_small_stripes
from tests.support import MIB, noise_bytes, overwrite, rot, sidecar

DATA = noise_bytes(MIB)
# The shape of a stripe in format 1, with r = 7.
FRAMES = 8
DATA_ROWS = 120
ROW = 512
STRIPE = FRAMES * DATA_ROWS * ROW


@pytest.fixture
def striped(tmp_path):
    """A protected file of several stripes, in format 1."""
    path = tmp_path / "a"
    path.write_bytes(DATA)
    sidecar(path).write_bytes(wrap_small_stripes(DATA, r=7, frames=FRAMES, sidecar=True))
    os.utime(path, (0, 1_700_000_000))  # The time that such a sidecar records.
    return path


@pytest.fixture
def other_version(striped):
    """Changes the first stripe a little, and the second too much to undo. Returns the content."""
    version = overwrite(DATA, 99, b"version 2")
    version = overwrite(version, STRIPE + 99, Random(1).randbytes(99_999))
    rot(striped, lambda _: version)
    return version


def test_another_version_is_not_mixed_with_this_one(striped, other_version):
    report = hamstream.repair(striped)
    assert report.status == "lost"
    assert report.written_bytes == 0
    assert "another version" in report.message
    assert has_content(striped, other_version)


def test_force_repairs_part_of_another_version_and_that_can_be_undone(striped, other_version):
    report = hamstream.repair(striped, force=True)
    assert report.status == "lost"
    assert report.written_bytes == 4096
    assert "4,096 bytes were written" in report.message
    hamstream.repair(striped, undo=True)
    assert has_content(striped, other_version)


def test_an_edit_too_large_to_undo_is_left_whole(photo):
    edited = overwrite(DATA, 0, bytes(MIB // 2))
    photo.write_bytes(edited)
    assert hamstream.repair(photo, force=True).status == "lost"
    assert has_content(photo, edited)


def lost_stripe_then_deletion(data):
    data = overwrite(data, 100_000, bytes(200_000))
    return data[:800_000] + data[800_005:]


def deletion_then_lost_stripe(data):
    data = overwrite(data, 700_000, bytes(200_000))
    return data[:100_000] + data[100_005:]


def lost_frame_and_flips(data):
    for row in range(12):
        data = overwrite(data, 102_400 + FRAMES * ROW * row, Random(row).randbytes(ROW))
    return Flips(1e-5)(data)


@pytest.mark.parametrize("kind", ["wrapped", "protected"])
@pytest.mark.parametrize(
    "damage", [lost_stripe_then_deletion, deletion_then_lost_stripe, lost_frame_and_flips]
)
def test_all_that_can_be_confirmed_is_repaired(striped, kind, damage):
    path = striped
    if kind == "wrapped":
        path = striped.with_name("b.ham")
        path.write_bytes(wrap_small_stripes(DATA, r=7, frames=FRAMES))
    right_size = path.stat().st_size
    rot(path, damage)
    damaged = path.read_bytes()
    before = hamstream.verify(path)
    assert before.damaged_ranges != before.lost_ranges

    report = hamstream.repair(path)
    assert report.status == "lost"
    assert report.lost_ranges == before.lost_ranges
    after = hamstream.verify(path)
    assert after.damaged_ranges == after.lost_ranges == before.lost_ranges
    assert path.stat().st_size == right_size

    hamstream.repair(path, undo=True)
    assert has_content(path, damaged)
