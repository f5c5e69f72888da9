"""`verify --scrub` checks a set a part at a time."""

import os
import time
from pathlib import Path

import pytest

import hamstream
from tests.files.sets.scale import TINY_GROUP, TINY_PHOTO
from tests.files.trees import bytes_read_by, contents, everything, put, statuses
from tests.support import MIB, flip, noise_bytes, run, run_json

pytestmark = pytest.mark.usefixtures("here")

VIDEO_SIZE = 9 * TINY_GROUP
PHOTO_SIZE = 5000


def scrubs(count, share=0.1):
    """Yield the paths that each scrub reports. A scrub runs only when it is asked for."""
    for _ in range(count):
        yield set(statuses(hamstream.verify("t", scrub=share)))


def found_by_scrubs(count, share=0.1):
    return list(scrubs(count, share))


def protect_video():
    put("t/video", noise_bytes(VIDEO_SIZE))
    hamstream.protect("t", set=True)


def oldest_check():
    return run_json("info", "t")[0]["oldest_check"]


def test_ten_scrubs_find_rot_in_every_file_and_each_finds_a_tenth_more(library, set_version):
    right = library(version=set_version, size=PHOTO_SIZE)
    for path in right:
        flip(path, at=100)
    found = found_by_scrubs(10)
    assert found[-1] == set(right)
    assert [len(each) for each in found] == list(range(20, 201, 20))


@pytest.mark.parametrize("at", [0, 5 * TINY_GROUP, VIDEO_SIZE - 1], ids=["start", "middle", "end"])
def test_a_file_that_lies_in_every_group_is_scrubbed_in_parts(tiny_groups, reuse, at):
    reuse(protect_video)
    flip("t/video", at)
    assert {"t/video"} in scrubs(10)


def test_the_parity_has_its_turn(tiny_groups, library):
    library(size=TINY_PHOTO)
    flip(next(Path("t/.hamstream").glob("group-*")), at=5000)
    assert {"t/.hamstream"} in scrubs(10)


@pytest.mark.parametrize(
    ("pattern", "at", "to_repair"),
    [("a00/0.jpg", 1000, "t/a00"), (".hamstream/group-*", 3000, "t")],
    ids=["in a file", "in the parity"],
)
def test_damage_is_reported_by_every_scrub_until_it_is_repaired(library, pattern, at, to_repair):
    library(size=PHOTO_SIZE)
    flip(next(Path("t").glob(pattern)), at=at)
    assert all(found_by_scrubs(3))
    hamstream.repair(to_repair)
    assert not any(found_by_scrubs(2))


def test_a_scrub_reads_only_its_share_of_a_large_file(small_groups):
    """Its groups are not tiny, since the manifests would then be much of what is read."""
    put("t/video", noise_bytes(9 * MIB))
    hamstream.protect("t", set=True)
    found_by_scrubs(1)
    assert bytes_read_by(lambda: found_by_scrubs(1)) < 2 * MIB


def test_a_rename_makes_no_file_miss_its_turn(library):
    library(size=PHOTO_SIZE)
    flip("t/a09/1.jpg", at=100)
    found_by_scrubs(5)
    os.rename("t/a09", "t/0-first")
    hamstream.protect("t", update=True)
    assert {"t/0-first/1.jpg"} in scrubs(5)


def test_a_missing_file_does_not_wait_for_its_turn(library):
    library(size=PHOTO_SIZE)
    os.unlink("t/a09/1.jpg")
    assert found_by_scrubs(1) == [{"t/a09/1.jpg"}]


def test_the_oldest_check_moves_on_only_when_all_has_been_checked(library):
    library(size=PHOTO_SIZE)
    at_first = oldest_check()
    time.sleep(0.002)  # The time is shown to the millisecond, and must be seen to move.
    found_by_scrubs(3, share=0.25)
    assert oldest_check() == at_first
    assert "25% of its set was checked" in run("verify", "t", "--scrub", "25%").said
    assert oldest_check() > at_first


def test_a_full_verify_counts_once_scrubbing_has_begun(library, state):
    library(size=PHOTO_SIZE)
    hamstream.verify("t")
    assert not state.exists()
    found_by_scrubs(1)
    before = oldest_check()
    hamstream.verify("t")
    assert oldest_check() > before


def test_a_scrub_writes_nothing_in_the_tree(library):
    library(size=PHOTO_SIZE)
    before = everything("t")
    found_by_scrubs(2)
    assert everything("t") == before


@pytest.mark.parametrize(
    "rubbish", [b"", b"abc", bytes(2400), b"\xff" * 2400], ids=["empty", "short", "zeros", "ones"]
)
def test_a_damaged_note_only_starts_the_round_again(library, state, rubbish):
    library(size=PHOTO_SIZE)
    for path in contents():
        flip(path, at=100)
    [first] = found_by_scrubs(1)
    next((state / "checks").iterdir()).write_bytes(rubbish)
    assert found_by_scrubs(1) == [first]


def test_a_scrub_that_cannot_note_its_progress_fails(library, monkeypatch):
    library(size=PHOTO_SIZE)
    monkeypatch.setenv("XDG_STATE_HOME", os.devnull)
    assert "cannot note its progress" in run("verify", "t", "--scrub", "10%", code=4).said


@pytest.mark.parametrize("share", ["0", "10", "101%", "-1%", "nan", "some"])
def test_a_share_that_makes_no_sense_is_refused(share):
    assert "--scrub" in run("verify", ".", f"--scrub={share}", code=2).said


@pytest.mark.parametrize(("path", "words"), [("t/a00", "whole set"), ("other", "has none")])
def test_a_scrub_needs_a_whole_set(library, path, words):
    library(folders=1, each=2)
    put("other/file", b"data")
    assert words in run("verify", "--scrub", "10%", path, code=2).said
