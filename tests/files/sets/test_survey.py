"""Which files a set answers for: excluded ones, and those of a set within it."""

import os
import shutil
from pathlib import Path

import pytest

import hamstream
from tests.files.sets.assertions import assert_repair_restores
from tests.files.trees import (
    advice_in,
    contents,
    follow,
    plant_library,
    put,
    statuses,
)
from tests.support import flip, run

SMALL = {"each": 4, "size": 9000}


@pytest.mark.parametrize("pattern", ["a00/", "/a00/*.jpg"])
def test_an_excluded_file_stays_protected_until_an_update(library, pattern):
    right = library(**SMALL)
    assert "still in the set" in run("protect", "t", "--exclude", pattern).said
    assert hamstream.verify("t").status == "clean"
    assert hamstream.verify("t/a00").status == "clean"
    flip("t/a00/1.jpg")
    assert_repair_restores(right)


def test_an_update_drops_excluded_files_and_says_so(library):
    library(**SMALL)
    hamstream.protect("t", exclude=["a00/"])
    assert "t/a00/1.jpg: dropped (excluded)" in run("protect", "--update", "t").said
    shutil.rmtree("t/a00")
    assert hamstream.verify("t").status == "clean"


def test_a_pattern_is_taken_back_by_its_opposite(library):
    library(**SMALL)
    hamstream.protect("t", exclude=["*.jpg"])
    assert hamstream.protect("t", update=True, exclude=["!*.jpg"]).message == ""


def test_an_excluded_file_is_not_repaired_through_a_link(library):
    library(**SMALL)
    hamstream.protect("t", exclude=["a00"])
    shutil.move("t/a00", "outside")
    os.symlink("../outside", "t/a00")
    flip("outside/1.jpg")
    before = contents("outside")
    hamstream.repair("t")
    assert contents("outside") == before


def test_only_photos_are_protected_in_every_folder(here):
    for name in ("t/a.jpg", "t/b.txt", "t/sub/deep/c.jpg", "t/sub/d.txt"):
        put(name, b"some data")
    report = hamstream.protect("t", set=True, exclude=["*", "!*/", "!*.jpg"])
    for name in ("t/b.txt", "t/sub/d.txt", "t/sub/deep/c.jpg"):
        os.unlink(name)
    assert report.message == "2 added"
    assert list(statuses(hamstream.verify("t"))) == ["t/sub/deep/c.jpg"]


def protect_nested():
    plant_library(**SMALL)
    hamstream.protect("t/a00", set=True)
    assert "t/a00: its own set was left alone" in run("protect", "t", "--set").said


@pytest.fixture
def nested(reuse):
    """A tree with a set, whose folder t/a00 has one too."""
    reuse(protect_nested)
    return contents()


def test_the_outer_set_holds_the_files_of_an_inner_one(nested):
    os.unlink("t/a00/1.jpg")
    assert hamstream.verify("t/a00").status == "lost"
    assert_repair_restores(nested)


def test_a_command_reaches_only_the_nearest_set(nested):
    put("t/a00/1.jpg", b"edited")
    assert "the set of t lies around it" in run("protect", "--update", "t/a00/1.jpg").said
    assert hamstream.verify("t/a00").status == "clean"
    assert statuses(hamstream.verify("t")) == {"t/a00/1.jpg": "modified"}


def test_the_advice_of_the_outer_set_reaches_the_outer_set(nested, state):
    os.unlink("t/a00/1.jpg")
    put("t/a00/new", b"new")
    inner = {path: path.read_bytes() for path in Path("t/a00/.hamstream").iterdir()}
    follow(advice_in(run("verify", "t", code=4)))
    assert hamstream.verify("t").files == []
    assert {path: path.read_bytes() for path in Path("t/a00/.hamstream").iterdir()} == inner
    assert not (state / "sets").exists()
