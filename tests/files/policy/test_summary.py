"""What a run says: everything that matters, in few lines."""

import os
import shutil

import pytest

import hamstream
from tests.files.trees import either_kind, plant_library, protected_library, put
from tests.support import flip, run

# A folder of twelve files is summed up in one line.
SMALL = {"folders": 4, "each": 12, "size": 100}
TINY = {"folders": 1, "each": 3, "size": 100}


@either_kind
def test_an_update_names_a_few_changes(here, as_set):
    protected_library(as_set, **SMALL)
    put("t/new", b"new")
    put("t/a00/1.jpg", b"edited")
    os.rename("t/a00/2.jpg", "t/moved.jpg")
    lines = run("protect", "--update", "t").said.splitlines()
    assert lines[:3] == [
        "t/new: added",
        "t/a00/1.jpg: changed",
        "t/moved.jpg: renamed from t/a00/2.jpg",
    ]


def test_an_update_gives_many_changes_by_folder(here):
    protected_library(**SMALL)
    plant_library("t/import", folders=2, each=30, size=99)
    for number in range(12):
        put(f"t/a00/{number}.jpg", b"edited %d" % number)
    os.rename("t/a01", "t/holiday")
    shutil.rmtree("t/a02")
    assert run("protect", "--update", "t").said.splitlines()[:-2] == [
        "t/import/a00: 30 files added",
        "t/import/a01: 30 files added",
        "t/a00: 12 files changed",
        "t/holiday: 12 files renamed from t/a01",
        "t/a02: 12 files dropped (deleted)",
    ]


def test_a_renamed_folder_of_a_thousand_files_gets_one_line(here):
    plant_library("t/old", folders=50, each=20, size=20)
    hamstream.protect("t", set=True)
    os.rename("t/old", "t/new")
    lines = run("verify", "t").said.splitlines()
    assert [line for line in lines if "t/new" in line] == [
        "t/new: clean: 1,000 files renamed from t/old",
        "  hamstream protect t/new  # renamed",
    ]


def test_files_moved_away_from_their_sidecars_get_one_line(here):
    protected_library(as_set=False, **SMALL)
    for number in range(12):
        os.renames(f"t/a00/{number}.jpg", f"t/new/{number}.jpg")
    assert run("verify", "t").said.splitlines()[0] == "t/new: clean: 12 files renamed from t/a00"


@pytest.mark.parametrize("verb", ["protect", "verify", "repair"])
@either_kind
def test_nothing_is_left_out_without_a_word(here, as_set, verb):
    for name in ("t/a", "t/cache/a", "t/x.tmp", "t/.git/a", "t/x.hamtmp", "other/a"):
        put(name, b"some data")
    os.symlink("a", "t/link")
    hamstream.protect("other", parity="t/other-parity")
    hamstream.protect("t", set=as_set, exclude=["cache/", "*.tmp"])
    # A set remembers its patterns.
    flags = [] if as_set else ["--exclude", "cache/", "--exclude", "*.tmp"]
    lines = run(verb, "t", *flags).said.splitlines()
    skipped = set()
    for line in lines:
        paths, marker, _ = line.partition(": skipped: ")
        if marker:
            skipped.update(paths.split(", "))
    assert skipped == {"t/cache", "t/x.tmp", "t/link", "t/.git", "t/x.hamtmp", "t/other-parity"}


def test_a_set_says_that_it_holds_no_sidecars(here):
    put("t/mine.hampar", b"not what its name says")
    assert "t/mine.hampar: skipped" in run("protect", "t", "--set").said


@pytest.mark.parametrize("path", ["t/x.tmp", "t/cache/a"])
def test_a_named_file_that_a_set_leaves_out_gets_a_word(here, path):
    for name in ("t/a", "t/cache/a", "t/x.tmp"):
        put(name, b"some data")
    hamstream.protect("t", set=True, exclude=["cache/", "*.tmp"])
    assert "skipped" in run("protect", path).said


@either_kind
@pytest.mark.parametrize("words", ["verify", "repair", "protect --update", "verify --json"])
def test_quiet_prints_nothing_when_all_is_well(here, as_set, words):
    protected_library(as_set, **TINY)
    os.rename("t/a00/2.jpg", "t/moved.jpg")
    os.symlink("a00", "t/link")
    result = run(*words.split(), "-q", "t")
    assert result.stdout == b""
    assert result.said == ""


@either_kind
@pytest.mark.parametrize(("verb", "code"), [("verify", 1), ("repair", 0)])
def test_quiet_still_speaks_of_damage(here, as_set, verb, code):
    protected_library(as_set, **TINY)
    flip("t/a00/1.jpg", 9)
    assert run(verb, "-q", "t", code=code).said.startswith("t/a00/1.jpg: repair")


def test_quiet_still_says_that_nothing_was_checked(here):
    assert "nothing was checked" in run("verify", "-q", ".", code=4).said
