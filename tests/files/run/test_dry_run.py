"""`repair --dry-run` says what it would do, and writes nothing."""

import os

import pytest

import hamstream
from tests.files.trees import either_kind, everything, protected_library, put
from tests.support import flip, run


@either_kind
@pytest.mark.parametrize("flags", [[], ["--force"]], ids=["plain", "forced"])
def test_a_dry_run_says_what_it_would_repair_and_writes_nothing(here, as_set, flags, state):
    os.makedirs("t/empty")
    protected_library(as_set, folders=1, each=3)
    os.rmdir("t/empty")
    os.rename("t/a00/1.jpg", "t/moved.jpg")
    flip("t/moved.jpg")
    flip("t/.hamstream/manifest.ham" if as_set else "t/a00/2.jpg.hampar")
    before = everything()
    said = run("repair", "--dry-run", "t", *flags, code=1).said
    assert everything() == before
    assert not state.exists()
    [line] = [each for each in said.splitlines() if each.startswith("t/moved.jpg: repairable")]
    assert line.endswith("it would be repaired")


def test_a_dry_run_brings_nothing_back(here):
    protected_library(folders=3)
    os.unlink("t/a00/1.jpg")
    report = hamstream.repair("t/a00/1.jpg", dry_run=True)
    assert report.status == "repairable"
    assert not os.path.exists("t/a00/1.jpg")


def test_a_dry_run_of_an_undo_leaves_the_repair_standing(here):
    put("a", bytes(range(256)) * 9)
    hamstream.protect("a")
    flip("a")
    hamstream.repair("a")
    before = everything()
    assert "would be undone" in run("repair", "--undo", "--dry-run", "a", code=1).said
    assert everything() == before
    assert hamstream.repair("a", undo=True).status == "repaired"
