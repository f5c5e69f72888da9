"""Names that are too long to take a suffix, and names with wildcards in them."""

import os
from pathlib import Path

import pytest

import hamstream
from tests.files.trees import names_in, plant_files
from tests.support import flip, run, run_json

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    "stem",
    ["n" * 254, "é" * 127, "n" * 248],
    ids=["the longest", "the longest in bytes", "just too long for the suffix"],
)
def test_files_with_the_longest_names_keep_their_sidecars(stem):
    first = f"t/{stem}1"
    second = f"t/{stem}2"
    plant_files(first, second)
    assert hamstream.protect("t").status == "protected"
    flip(first)
    assert hamstream.verify(first).status == "repairable"
    run("repair", *Path("t").iterdir())
    os.rename(second, "t/short")
    assert hamstream.protect("t").status == "protected"
    assert hamstream.verify("t").status == "clean"
    assert len(names_in("t")) == 4


@pytest.fixture
def four_files():
    plant_files("a.jpg", "b.jpg", "c.txt", "[x].jpg")


def test_a_wildcard_that_the_shell_did_not_expand_names_its_files(four_files):
    assert [each["path"] for each in run_json("protect", "*.jpg")] == ["[x].jpg", "a.jpg", "b.jpg"]


def test_a_wildcard_for_wrap_must_match_one_file(four_files):
    run("wrap", "*.txt")
    assert "matches 3 files" in run("wrap", "*.jpg", code=2).said


def test_a_wildcard_that_matches_nothing_is_an_error(four_files):
    assert "No such file" in run("verify", "*.png", code=4).said
