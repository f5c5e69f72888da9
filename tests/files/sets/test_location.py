"""Which paths get a set, and how a command finds it."""

import os
import shutil
from pathlib import Path

import pytest

import hamstream
from tests.files.sets.mixed_tree import plant
from tests.files.trees import statuses
from tests.support import flip, run


@pytest.fixture
def set_elsewhere(here):
    plant(each=8)
    Path("t/d1/junk.tmp").touch()
    hamstream.protect("t", parity="elsewhere", exclude=["*.tmp"], redundancy=0.2)


def test_a_set_that_is_kept_elsewhere_writes_nothing_in_the_tree(here):
    plant(folders=1)
    os.utime("t", (0, 0))
    run("protect", "t", "--parity", "elsewhere", "--exclude", "*.tmp", "--redundancy", "20%")
    assert os.stat("t").st_mtime == 0


def test_a_set_that_is_kept_elsewhere_is_found_without_being_named(set_elsewhere):
    shutil.rmtree("t/d3")
    run("repair", "t/d3")


def test_a_copy_of_the_tree_names_the_set_until_it_has_updated_it(set_elsewhere):
    shutil.copytree("t", "copy", copy_function=shutil.copy)  # This gives each file a new time.
    run("verify", "copy/d1", "--parity", "elsewhere")
    run("protect", "--update", "copy", "--parity", "elsewhere")
    shutil.rmtree("copy/d3")
    run("repair", "copy")


def test_a_set_that_is_not_where_it_was_put_may_be_on_an_unmounted_disk(set_elsewhere):
    os.rename("elsewhere", "unmounted")
    assert "is its disk mounted" in run("verify", "t", code=4).said


def test_a_repair_finds_a_set_from_above(tree):
    flip("t/big")
    assert statuses(hamstream.repair(".")) == {"./t/big": "repaired"}


def test_protecting_from_above_gives_the_files_of_a_set_no_sidecars(tree):
    hamstream.protect(".")
    assert not list(Path().rglob("big.hampar"))


def test_many_small_files_suggest_a_set(here):
    plant(folders=2)
    assert "--set" in run("protect", "t").said


def test_a_single_file_cannot_have_a_set(here):
    plant(folders=1, each=1)
    assert "is not one" in run("protect", "--set", "t/d0/f0", code=2).said
