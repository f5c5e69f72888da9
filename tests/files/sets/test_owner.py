"""A set that lies outside its tree is not used on another."""

import os
import shutil
from pathlib import Path
from random import Random

import pytest

import hamstream
from tests.files.trees import advice_in, begin_version_1, everything, follow, put
from tests.support import flip, run


def plant(top, seed):
    """Every such tree has the same names, sizes and times, as cameras make them."""
    for number in range(10):
        data = Random(f"{seed} {number}").randbytes(9000)
        put(f"{top}/IMG_{number}.jpg", data, time=10**18)


@pytest.fixture
def first(here):
    """The tree "first", with its set in the folder "p"."""
    plant("first", seed=1)
    hamstream.protect("first", parity="p")


@pytest.mark.parametrize(
    "flags", [[], ["--update"], ["--update", "--force"], ["--rebuild"]], ids=str
)
def test_another_tree_is_refused_and_the_first_is_named(first, flags):
    plant("second", seed=2)
    before = everything("p")
    result = run("protect", "second", "--parity", "p", *flags, code=4)
    assert f"belongs to {os.path.realpath('first')}" in result.said
    follow(advice_in(result))
    assert everything("p") == before


def test_the_first_tree_keeps_its_set_while_its_disk_is_away(first):
    os.rename("first", "away")
    put("second/other", b"other")
    said = run("protect", "second", "--parity", "p", "--update", "--force", code=4).said
    assert os.path.realpath("first") in said


def test_nothing_is_repaired_into_another_tree(first):
    put("second/IMG_1.jpg", b"another photo")
    assert "belongs to" in run("repair", "second", "--parity", "p", "--force", code=4).said
    assert Path("second/IMG_1.jpg").read_bytes() == b"another photo"


def test_the_set_within_another_tree_is_refused_too(here):
    plant("first", seed=1)
    plant("second", seed=2)
    hamstream.protect("first", set=True)
    result = run("protect", "second", "--parity", "first/.hamstream", "--update", "--force", code=4)
    assert os.path.realpath("first") in result.said


def test_a_set_of_version_1_is_guarded_by_its_files(here):
    plant("first", seed=1)
    begin_version_1("p")
    hamstream.protect("first", parity="p")
    put("second/other", b"other")
    said = run("protect", "second", "--parity", "p", "--update", "--force", code=4).said
    assert "belongs to another tree" in said


def test_a_tree_that_has_moved_keeps_its_set(first):
    os.rename("first", "moved")
    put("moved/IMG_1.jpg", b"edited")
    run("protect", "moved", "--parity", "p", "--update")
    assert hamstream.verify("moved").status == "clean"


def test_a_damaged_copy_is_repaired_by_the_set_of_the_original(first):
    shutil.copytree("first", "copy")
    flip("copy/IMG_1.jpg", at=100)
    assert hamstream.repair("copy", parity="p").status == "repaired"


def test_a_copy_that_takes_the_set_over_says_so_and_so_does_the_original(first):
    shutil.copytree("first", "copy")
    assert "takes it over" in run("protect", "copy", "--parity", "p").said
    assert f"follows {os.path.realpath('copy')}" in run("verify", "first").said


def test_a_folder_of_the_tree_is_not_given_up_to_hold_its_set(here):
    plant("first/photos", seed=1)
    assert "has other files" in run("protect", "first", "--parity", "first/photos", code=2).said
