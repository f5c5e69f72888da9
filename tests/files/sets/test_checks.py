"""`verify --scrub` checks a set a part at a time."""

import os
import time
from pathlib import Path

import pytest

import hamstream
from tests.files.trees import bytes_read_by, contents, everything, protected_library, put, statuses
from tests.support import MIB, flip, noise_bytes, run, run_json

pytestmark = pytest.mark.usefixtures("here")


def found_by_scrubs(count, share=0.1):
    return [set(statuses(hamstream.verify("t", scrub=share))) for _ in range(count)]


def oldest_check():
    return run_json("info", "t")[0]["oldest_check"]


def test_ten_scrubs_find_rot_in_every_file_and_each_finds_a_tenth_more(set_version):
    right = protected_library(version=set_version, size=5000)
    for path in right:
        flip(path, 100)
    found = found_by_scrubs(10)
    assert found[-1] == set(right)
    assert [len(each) for each in found] == list(range(20, 201, 20))


@pytest.mark.parametrize("at", [0, 5 * MIB, 9 * MIB - 1])
def test_a_file_that_lies_in_every_group_is_scrubbed_in_parts(small_groups, at):
    put("t/video", noise_bytes(9 * MIB))
    hamstream.protect("t", set=True)
    flip("t/video", at)
    assert {"t/video"} in found_by_scrubs(10)


def test_the_parity_has_its_turn(small_groups):
    protected_library()
    flip(next(Path("t/.hamstream").glob("group-*")), 5000)
    assert {"t/.hamstream"} in found_by_scrubs(10)


@pytest.mark.parametrize("pattern", ["a00/0.jpg", ".hamstream/group-*"])
def test_damage_is_reported_by_every_scrub_until_it_is_repaired(pattern):
    protected_library(size=5000)
    flip(next(Path("t").glob(pattern)), 3000)
    assert all(found_by_scrubs(3))
    hamstream.repair("t/a00" if pattern.startswith("a") else "t")
    assert not any(found_by_scrubs(2))


def test_a_scrub_reads_only_its_share_of_a_large_file(small_groups):
    put("t/video", noise_bytes(9 * MIB))
    hamstream.protect("t", set=True)
    found_by_scrubs(1)
    assert bytes_read_by(lambda: found_by_scrubs(1)) < 2 * MIB


def test_a_rename_makes_no_file_miss_its_turn():
    protected_library(size=5000)
    flip("t/a09/1.jpg", 100)
    found_by_scrubs(5)
    os.rename("t/a09", "t/0-first")
    hamstream.protect("t", update=True)
    assert {"t/0-first/1.jpg"} in found_by_scrubs(5)


def test_a_missing_file_does_not_wait_for_its_turn():
    protected_library(size=5000)
    os.unlink("t/a09/1.jpg")
    assert found_by_scrubs(1) == [{"t/a09/1.jpg"}]


def test_the_oldest_check_moves_on_only_when_all_has_been_checked():
    protected_library(size=5000)
    at_first = oldest_check()
    time.sleep(0.002)
    found_by_scrubs(3, share=0.25)
    assert oldest_check() == at_first
    assert "25% of its set was checked" in run("verify", "t", "--scrub", "25%").said
    assert oldest_check() > at_first


def test_a_full_verify_counts_once_scrubbing_has_begun(state):
    protected_library(size=5000)
    hamstream.verify("t")
    assert not state.exists()
    found_by_scrubs(1)
    before = oldest_check()
    hamstream.verify("t")
    assert oldest_check() > before


def test_a_scrub_writes_nothing_in_the_tree():
    protected_library(size=5000)
    before = everything("t")
    found_by_scrubs(2)
    assert everything("t") == before


@pytest.mark.parametrize("rubbish", [b"", b"abc", bytes(2400), b"\xff" * 2400])
def test_a_damaged_note_only_starts_the_round_again(state, rubbish):
    protected_library(size=5000)
    for path in contents():
        flip(path, 100)
    [first] = found_by_scrubs(1)
    next((state / "checks").iterdir()).write_bytes(rubbish)
    assert found_by_scrubs(1) == [first]


def test_a_scrub_that_cannot_note_its_progress_fails(monkeypatch):
    protected_library(size=5000)
    monkeypatch.setenv("XDG_STATE_HOME", os.devnull)
    assert "cannot note its progress" in run("verify", "t", "--scrub", "10%", code=4).said


@pytest.mark.parametrize("share", ["0", "10", "101%", "-1%", "nan", "some"])
def test_a_share_that_makes_no_sense_is_refused(share):
    assert "--scrub" in run("verify", ".", f"--scrub={share}", code=2).said


@pytest.mark.parametrize(("path", "words"), [("t/a00", "whole set"), ("other", "has none")])
def test_a_scrub_needs_a_whole_set(path, words):
    protected_library(folders=1, each=2)
    put("other/file", b"data")
    assert words in run("verify", "--scrub", "10%", path, code=2).said
