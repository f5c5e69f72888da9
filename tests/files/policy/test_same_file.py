"""Whether a file is a protected one under a new name has one answer, whatever protects it."""

import os
import time
from pathlib import Path

import pytest

import hamstream
from hamstream.storage.access import wait_for_next_tick
from tests.files.trees import LONG_AGO, either_kind, put
from tests.support import flip, noise_bytes, overwrite

PHOTO = noise_bytes(100_000)
OTHER = noise_bytes(100_000, 1)
NOTE = b"Dear Ann, the meeting is on Monday. " * 3
WHOLE_SECOND = 10**18
LATER = LONG_AGO + 12_345_678_901_234


def flipped(data):
    return overwrite(data, 0, bytes([data[0] ^ 1]))


# The content and time that were protected; those of the file with the new name; the answer.
CASES = {
    "intact, with a new time": (PHOTO, LONG_AGO, PHOTO, LATER, True),
    "a flip, with a new time": (PHOTO, LONG_AGO, flipped(PHOTO), LATER, True),
    "a small edit": (PHOTO, LONG_AGO, overwrite(PHOTO, 9000, b"a caption"), LATER, True),
    "blank, to the nanosecond": (PHOTO, LONG_AGO, bytes(100_000), LONG_AGO, True),
    "garbage, to the nanosecond": (PHOTO, LONG_AGO, OTHER, LONG_AGO, True),
    "half garbage": (PHOTO, WHOLE_SECOND, PHOTO[:50_000] + OTHER[50_000:], WHOLE_SECOND, True),
    "blank, to the second": (PHOTO, WHOLE_SECOND, bytes(100_000), WHOLE_SECOND, False),
    "another file, to the second": (PHOTO, WHOLE_SECOND, OTHER, WHOLE_SECOND, False),
    "another file of its size": (PHOTO, LONG_AGO, OTHER, LATER, False),
    "from one template": (NOTE, LONG_AGO, NOTE.replace(b"Ann", b"Bob"), LATER, False),
    "tiny, and a flip apart": (b"1", LONG_AGO, b"3", LONG_AGO, False),
    "empty, with its time": (b"", LONG_AGO, b"", LONG_AGO, True),
    "empty, with another": (b"", LONG_AGO, b"", LATER, False),
}


def protect_as_old(data, mtime_ns, as_set):
    put("t/old", data, mtime_ns)
    put("t/rest", noise_bytes(20_000, 2))
    hamstream.protect("t", set=as_set)


def renames():
    return {
        each.path: each.renamed_from for each in hamstream.verify("t").files if each.renamed_from
    }


@either_kind
@pytest.mark.parametrize("case", CASES)
def test_a_file_under_a_new_name(here, as_set, case):
    old, old_time, new, new_time, is_same = CASES[case]
    protect_as_old(old, old_time, as_set)
    os.unlink("t/old")
    put("t/new", new, new_time)
    assert renames() == ({"t/new": "t/old"} if is_same else {})


@either_kind
def test_a_renamed_file_is_known_though_a_new_one_has_its_old_name(here, as_set):
    protect_as_old(PHOTO, LONG_AGO, as_set)
    os.rename("t/old", "t/new")
    flip("t/new")
    Path("t/old").write_bytes(OTHER[:7000])
    hamstream.protect("t", update=True)
    hamstream.repair("t")
    assert (Path("t/new").read_bytes(), Path("t/old").read_bytes()) == (PHOTO, OTHER[:7000])


@either_kind
def test_a_blank_file_is_known_by_its_time_though_names_have_changed_hands(here, as_set):
    put("t/other", OTHER)
    protect_as_old(PHOTO, LONG_AGO, as_set)
    os.rename("t/other", "t/new")
    os.unlink("t/old")
    put("t/other", bytes(100_000), LONG_AGO)
    assert renames() == {"t/new": "t/other", "t/other": "t/old"}


@either_kind
@pytest.mark.parametrize("now", [b"", overwrite(PHOTO, 0, OTHER[:4500])], ids=["emptied", "edited"])
def test_a_backup_does_not_take_the_place_of_its_original(here, as_set, now):
    protect_as_old(PHOTO, LONG_AGO, as_set)
    put("t/old.bak", PHOTO, LONG_AGO)
    Path("t/old").write_bytes(now)
    assert renames() == {}


@either_kind
def test_a_file_named_alone_is_not_judged_by_the_parity_of_one_it_swapped_with(here, as_set):
    put("t/a", PHOTO)
    put("t/b", OTHER)
    hamstream.protect("t", set=as_set)
    for old, new in ("a", "x"), ("b", "a"), ("x", "b"):
        os.rename(f"t/{old}", f"t/{new}")
    flip("t/a")
    flip("t/b")
    assert hamstream.protect("t/a", update=True).status == "repairable"
    hamstream.repair("t")
    assert (Path("t/a").read_bytes(), Path("t/b").read_bytes()) == (OTHER, PHOTO)


@pytest.fixture
def lookalikes(here, as_set):
    """Four photos of one size and time, as an archive leaves them."""
    for number in range(1, 5):
        put(f"t/{number}", noise_bytes(20_000, number), WHOLE_SECOND)
    hamstream.protect("t", set=as_set)
    wait_for_next_tick(time.time_ns())


@either_kind
def test_lookalikes_that_are_numbered_anew(lookalikes):
    for number in (4, 3, 2, 1):
        os.rename(f"t/{number}", f"t/{number + 1}")
    assert renames() == {f"t/{number + 1}": f"t/{number}" for number in range(1, 5)}
    assert hamstream.protect("t", update=True).message == "4 renamed"
    assert hamstream.verify("t").files == []


@either_kind
def test_a_lookalike_that_has_moved_and_rotted_while_others_went(lookalikes):
    os.unlink("t/1")
    os.rename("t/3", "t/moved")
    flip("t/moved", 10_000)
    assert renames() == {"t/moved": "t/3"}
