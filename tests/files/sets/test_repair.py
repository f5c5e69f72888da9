"""`verify` and `repair` of a tree with a set, from end to end."""

import os
import shutil
from pathlib import Path
from random import Random

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.sets.mixed_tree import damage, edit, files_read, plant, snapshot, zeroed
from tests.files.trees import LONG_AGO, statuses
from tests.support import flip, overwrite, run, run_json


@pytest.fixture
def changed_tree(tree):
    """The tree after every kind of change at once. Gives its snapshot from before them."""
    damage("t/d1/f1", Flips(1e-3))
    damage("t/d1/f2", zeroed)
    damage("t/big", lambda data: data[:99_999] + data[100_002:])
    edit("t/d2/f1")
    shutil.rmtree("t/d3")
    os.rmdir("t/empty")
    os.rename("t/d4", "t/holiday")
    damage("t/holiday/f1", zeroed)
    os.unlink("t/holiday/f2")
    os.rename("t/d5/f1", "t/moved")
    damage("t/moved", lambda data: overwrite(data, 5, b"rot"))
    Path("t/new").write_text("new")
    return tree


def test_every_kind_of_change_is_told_apart(changed_tree):
    reports = {each["path"].removeprefix("t/"): each for each in run_json("verify", "t", code=4)}

    def check(name, status, *, missing=False, renamed_from=None):
        assert reports[name]["status"] == status
        assert reports[name]["missing"] == missing
        assert reports[name]["renamed_from"] == renamed_from

    for name in "d1/f1", "d1/f2", "big":
        check(name, "repairable")
    for name in "d3/f7", "empty", "holiday/f2":
        check(name, "repairable", missing=True)
    check("holiday/f0", "clean", renamed_from="t/d4/f0")
    check("moved", "repairable", renamed_from="t/d5/f1")
    assert reports["d2/f1"]["status"] == "modified"
    assert reports["new"]["status"] == "unprotected"
    assert 0.3 < reports["d3/f7"]["margin"] < 0.8


def test_a_repair_undoes_all_damage_and_keeps_edits_and_renames(changed_tree):
    before = snapshot()
    run("repair", "t", code=4)
    expected = {name.replace("d4/", "holiday/"): file for name, file in changed_tree.items()}
    expected["moved"] = expected.pop("d5/f1")
    expected["d2/f1"] = before["d2/f1"]
    expected["new"] = before["new"]
    assert snapshot() == expected
    assert os.stat("t/d3").st_mtime_ns == LONG_AGO
    assert os.path.isdir("t/empty")


def test_a_repair_of_every_kind_of_change_can_be_undone_and_done_again(changed_tree):
    before = snapshot()
    hamstream.repair("t")
    run("repair", "--undo", "t")
    assert snapshot() == before
    assert not os.path.exists("t/d3")
    run("repair", "t", code=4)
    run("protect", "--update", "t")
    assert run("verify", "t").said.endswith(" clean\n")


@pytest.mark.parametrize(("count", "size"), [(5000, 4000), (3000, 500)])
def test_scattered_small_files_come_back_up_to_4_percent(here, count, size):
    """They touch far more than 4% of the sectors."""
    plant(folders=count // 100, each=100, size=size)
    hamstream.protect("t", set=True)
    right = snapshot()
    for name in Random(1).sample(sorted(right), count * 38 // 1000):
        os.unlink(f"t/{name}")
    assert hamstream.repair("t", no_undo=True).status == "repaired"
    assert snapshot() == right


def test_past_the_margin_nothing_wrong_is_made(tree):
    os.unlink("t/big")
    damage("t/d1/f1", lambda data: overwrite(data, 0, bytes([data[0] ^ 1])))
    assert statuses(hamstream.repair("t")) == {"t/big": "lost", "t/d1/f1": "repaired"}
    del tree["big"]
    assert snapshot() == tree


def test_an_intact_file_or_folder_is_checked_without_reading_the_rest(tree):
    flip("t/big")
    with files_read() as read:
        assert hamstream.verify("t/d1").status == "clean"
        assert hamstream.verify("t/d2/f3").status == "clean"
    assert read == {"t/d2/f3", *(f"t/d1/f{number}" for number in range(20))}


def test_a_missing_file_is_told_from_a_mistyped_name(tree):
    os.unlink("t/d2/f3")
    os.chdir("t/d2")
    assert "missing" in run("verify", "f3", code=1).said
    assert "No such file" in run("verify", "typo", code=4).said


def test_a_repair_within_a_folder_leaves_the_rest_alone(tree):
    flip("t/big")
    os.unlink("t/d2/f3")
    os.unlink("t/d1/f3")
    os.chdir("t/d2")
    run("repair", ".")
    assert statuses(hamstream.verify("..")) == {"../big": "repairable", "../d1/f3": "repairable"}
