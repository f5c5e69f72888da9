"""What a file system or a copy does to a modification time is not taken for an edit."""

import os

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.trees import HOUR, LONG_AGO, SECOND, has_content, put
from tests.support import MIB, flip, noise_bytes, overwrite, rot

DATA = noise_bytes(MIB)
WHOLE_SECOND = LONG_AGO // SECOND * SECOND

SAME_TIMES = {
    "a zone to the east": LONG_AGO + HOUR,
    "a zone to the west": LONG_AGO - HOUR,
    "Nepal": LONG_AGO + 23 * HOUR // 4,
    "NTFS": LONG_AGO // 100 * 100,
    "tar": WHOLE_SECOND,
    "FAT, which rounds up": WHOLE_SECOND + 2 * SECOND,
    "FAT in another zone": WHOLE_SECOND + 2 * SECOND - HOUR,
}
NEW_TIMES = {
    "a second later": LONG_AGO + SECOND,
    "an hour and a nanosecond later": LONG_AGO + HOUR + 1,
    "further than any zone": LONG_AGO + 48 * HOUR,
}


@pytest.mark.parametrize("mtime_ns", SAME_TIMES.values(), ids=SAME_TIMES)
def test_a_shifted_or_rounded_time_is_no_edit(photo, mtime_ns):
    os.utime(photo, ns=(0, mtime_ns))
    flip(photo)
    assert hamstream.verify(photo).status == "repairable"
    assert hamstream.repair(photo).status == "repaired"
    assert has_content(photo, DATA)
    assert photo.stat().st_mtime_ns == mtime_ns


@pytest.mark.parametrize("mtime_ns", NEW_TIMES.values(), ids=NEW_TIMES)
def test_any_other_time_may_be_an_edit(photo, mtime_ns):
    os.utime(photo, ns=(0, mtime_ns))
    flip(photo)
    assert hamstream.verify(photo).status == "modified"


def test_on_a_coarse_clock_an_edit_may_fall_an_hour_later_by_chance(photo):
    put(photo, overwrite(DATA, 9, b"edit"), WHOLE_SECOND + HOUR)
    assert hamstream.repair(photo).status == "modified"


def test_a_time_rounded_by_a_copy_still_shows_rot(tmp_path):
    path = tmp_path / "a"
    path.write_bytes(DATA)
    hamstream.protect(path)
    os.utime(path, (0, path.stat().st_mtime_ns // SECOND))
    rot(path, Flips(1e-6))
    assert hamstream.protect(path, update=True).status == "repairable"


def test_an_edit_straight_after_protect_is_not_rot(tmp_path):
    # It takes several tries to be sure that one falls within a tick of the clock.
    for turn in range(10):
        path = tmp_path / str(turn)
        path.write_bytes(b"before")
        hamstream.protect(path)
        path.write_bytes(b"after!")
        assert hamstream.repair(path).status == "modified"
