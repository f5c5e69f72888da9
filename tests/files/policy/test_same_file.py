"""Whether a file is a protected one under a new name has one answer, whatever protects it."""

import os
import time
from pathlib import Path
from typing import NamedTuple

import pytest

import hamstream
from hamstream.storage.access import wait_for_next_tick
from tests.files.trees import LATER, LONG_AGO, either_kind, flipped, has_content, put, swap_names
from tests.support import flip, noise_bytes, overwrite

PHOTO = noise_bytes(100_000)
OTHER = noise_bytes(100_000, 1)
BLANK = bytes(100_000)
HALF_GARBAGE = PHOTO[:50_000] + OTHER[50_000:]
NOTE = b"Dear Ann, the meeting is on Monday. " * 3
WHOLE_SECOND = 10**18


class Version(NamedTuple):
    data: bytes
    mtime_ns: int = LONG_AGO


# Each pair is the file that was protected, and the file that is found under a new name.
SAME_FILES = {
    "intact, with a new time": (Version(PHOTO), Version(PHOTO, LATER)),
    "a flip, with a new time": (Version(PHOTO), Version(flipped(PHOTO, 0), LATER)),
    "a small edit": (Version(PHOTO), Version(overwrite(PHOTO, 9000, b"a caption"), LATER)),
    "blank, to the nanosecond": (Version(PHOTO), Version(BLANK)),
    "garbage, to the nanosecond": (Version(PHOTO), Version(OTHER)),
    "half garbage": (Version(PHOTO, WHOLE_SECOND), Version(HALF_GARBAGE, WHOLE_SECOND)),
    "empty, with its time": (Version(b""), Version(b"")),
}
OTHER_FILES = {
    "blank, to the second": (Version(PHOTO, WHOLE_SECOND), Version(BLANK, WHOLE_SECOND)),
    "another file, to the second": (Version(PHOTO, WHOLE_SECOND), Version(OTHER, WHOLE_SECOND)),
    "another file of its size": (Version(PHOTO), Version(OTHER, LATER)),
    "from one template": (Version(NOTE), Version(NOTE.replace(b"Ann", b"Bob"), LATER)),
    "tiny, and a flip apart": (Version(b"1"), Version(b"3")),
    "empty, with another time": (Version(b""), Version(b"", LATER)),
}


def protect_as_old(version, as_set):
    put("t/old", version.data, version.mtime_ns)
    put("t/rest", noise_bytes(20_000, 2))
    hamstream.protect("t", set=as_set)


def renames():
    return {
        each.path: each.renamed_from for each in hamstream.verify("t").files if each.renamed_from
    }


@either_kind
@pytest.mark.parametrize(("old", "new"), SAME_FILES.values(), ids=SAME_FILES)
def test_a_file_is_known_under_a_new_name(here, as_set, old, new):
    protect_as_old(old, as_set)
    os.unlink("t/old")
    put("t/new", new.data, new.mtime_ns)
    assert renames() == {"t/new": "t/old"}


@either_kind
@pytest.mark.parametrize(("old", "new"), OTHER_FILES.values(), ids=OTHER_FILES)
def test_another_file_is_not_taken_for_one_that_is_gone(here, as_set, old, new):
    protect_as_old(old, as_set)
    os.unlink("t/old")
    put("t/new", new.data, new.mtime_ns)
    assert renames() == {}


@either_kind
def test_a_renamed_file_is_known_though_a_new_one_has_its_old_name(here, as_set):
    protect_as_old(Version(PHOTO), as_set)
    os.rename("t/old", "t/new")
    flip("t/new")
    Path("t/old").write_bytes(OTHER[:7000])
    hamstream.protect("t", update=True)
    hamstream.repair("t")
    assert has_content("t/new", PHOTO)
    assert has_content("t/old", OTHER[:7000])


@either_kind
def test_a_blank_file_is_known_by_its_time_though_names_have_changed_hands(here, as_set):
    put("t/other", OTHER)
    protect_as_old(Version(PHOTO), as_set)
    os.rename("t/other", "t/new")
    os.unlink("t/old")
    put("t/other", BLANK, LONG_AGO)
    assert renames() == {"t/new": "t/other", "t/other": "t/old"}


@either_kind
@pytest.mark.parametrize("now", [b"", overwrite(PHOTO, 0, OTHER[:4500])], ids=["emptied", "edited"])
def test_a_backup_does_not_take_the_place_of_its_original(here, as_set, now):
    protect_as_old(Version(PHOTO), as_set)
    put("t/old.bak", PHOTO, LONG_AGO)
    Path("t/old").write_bytes(now)
    assert renames() == {}


@either_kind
def test_a_file_named_alone_is_not_judged_by_the_parity_of_one_it_swapped_with(here, as_set):
    put("t/a", PHOTO)
    put("t/b", OTHER)
    hamstream.protect("t", set=as_set)
    swap_names("t/a", "t/b")
    flip("t/a")
    flip("t/b")
    assert hamstream.protect("t/a", update=True).status == "repairable"
    hamstream.repair("t")
    assert has_content("t/a", OTHER)
    assert has_content("t/b", PHOTO)


@pytest.fixture
def lookalikes(here, as_set):
    """Four photos of one size and time, as an archive leaves them."""
    for number in range(1, 5):
        put(f"t/{number}", noise_bytes(20_000, number), WHOLE_SECOND)
    hamstream.protect("t", set=as_set)
    wait_for_next_tick(time.time_ns())


@either_kind
def test_lookalikes_that_are_numbered_anew_are_told_apart(lookalikes):
    for number in (4, 3, 2, 1):
        os.rename(f"t/{number}", f"t/{number + 1}")
    assert renames() == {f"t/{number + 1}": f"t/{number}" for number in range(1, 5)}
    assert hamstream.protect("t", update=True).message == "4 renamed"
    assert hamstream.verify("t").files == []


@either_kind
def test_a_lookalike_is_known_though_it_has_rotted_and_another_is_gone(lookalikes):
    os.unlink("t/1")
    os.rename("t/3", "t/moved")
    flip("t/moved", 10_000)
    assert renames() == {"t/moved": "t/3"}
