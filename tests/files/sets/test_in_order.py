"""An update of a set of version 1 reads only what it must."""

import os
from pathlib import Path

import pytest

import hamstream
from hamstream.files.sets import capacity, in_order
from tests.files.sets.mixed_tree import files_read, own_file_count, plant
from tests.files.trees import begin_version_1
from tests.support import KIB


def protect_with_a_group_for_each_folder():
    plant(size=5 * KIB)
    begin_version_1()
    hamstream.protect("t", set=True)


@pytest.fixture(autouse=True)
def ten_groups(reuse, monkeypatch):
    monkeypatch.setattr(capacity, "MAX_GROUP", 100 * KIB)
    monkeypatch.setattr(in_order, "SMALL_GROUP", 20 * KIB)
    reuse(protect_with_a_group_for_each_folder)


def read_by_update():
    with files_read() as read:
        assert hamstream.protect("t", update=True).status == "protected"
    assert hamstream.verify("t").files == []
    return read


def add(name):
    Path("t", name).write_text(name)
    return read_by_update()


def test_without_a_change_nothing_is_read():
    assert read_by_update() == set()


def test_a_new_file_is_read_alone():
    assert add("new") == {"t/new"}


def test_a_small_group_is_merged_with_the_next_new_file():
    add("new")
    assert add("newer") == {"t/new", "t/newer"}


def test_a_renamed_file_is_read_alone():
    add("new")
    os.rename("t/d1/f1", "t/moved")
    assert read_by_update() == {"t/moved"}


def test_a_deletion_renews_its_group_and_merges_the_small_one_into_that():
    add("new")
    add("newer")
    os.unlink("t/d2/f1")
    rest_of_group = {f"t/d2/{name}" for name in os.listdir("t/d2")}
    assert read_by_update() == {"t/new", "t/newer", *rest_of_group}
    assert own_file_count() == 12
