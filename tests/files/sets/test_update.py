"""`protect` of a tree that has a set accepts only what it should, and never leaves half a set."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

import hamstream
from tests.files.crash import killed_at
from tests.files.sets.mixed_tree import (
    OWN_FILE_COUNT,
    edit,
    own_file_count,
    plant,
    snapshot,
    zeroed,
)
from tests.files.trees import statuses
from tests.support import HAMSTREAM, MIB, flip, noise_bytes, rot, run

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


def own_contents():
    return {path: path.read_bytes() for path in Path("t/.hamstream").iterdir()}


def test_an_update_never_builds_on_a_rotten_neighbour(tree):
    flip("t/big")
    edit("t/d1/f1", b"")
    edit("t/d2/f1")
    report = hamstream.protect("t", update=True)
    assert statuses(report) == {"t/big": "repairable", "t/d1/f1": "modified"}
    assert hamstream.repair("t", force=True).status == "repaired"
    after = snapshot()
    assert after == tree | {"d2/f1": after["d2/f1"]}
    assert after["d2/f1"].data == b"an edit"


def test_a_group_with_a_loss_stays_while_its_edits_move_on(tree):
    rot(Path("t/big"), zeroed)
    edit("t/d2/f1")
    assert statuses(hamstream.protect("t", update=True)) == {"t/big": "lost"}
    rot(Path("t/big"), lambda _: tree["big"].data)
    assert hamstream.verify("t").status == "clean"
    hamstream.protect("t", update=True)
    assert own_file_count() == OWN_FILE_COUNT


def test_force_accepts_rot_in_the_file_that_is_named(tree):
    flip("t/big")
    assert hamstream.protect("t/big", update=True, force=True).status == "protected"
    assert hamstream.verify("t").status == "clean"


def test_plain_protect_adds_files_and_accepts_nothing(tree):
    edit("t/d2/f1")
    os.unlink("t/d2/f2")
    Path("t/new").write_text("new")
    expected = {"t/d2/f1": "modified", "t/d2/f2": "repairable"}
    assert statuses(hamstream.protect("t")) == expected
    assert statuses(hamstream.verify("t")) == expected
    assert not list(Path("t").rglob("new.hampar"))


@pytest.fixture
def mostly_gone(tree):
    for folder in range(6):
        shutil.rmtree(f"t/d{folder}")


def test_an_update_changes_nothing_when_most_files_are_gone(mostly_gone):
    before = own_contents()
    assert "not mounted" in run("protect", "--update", "t", code=4).said
    assert own_contents() == before


def test_force_passes_the_guard_on_missing_files(mostly_gone):
    run("protect", "--update", "--force", "t")
    run("verify", "t")


@pytest.mark.parametrize("is_first", [True, False], ids=["first set", "later update"])
def test_an_update_killed_at_each_write_leaves_one_set_or_the_other(here, is_first):
    def update():
        hamstream.protect("t", set=True, update=True)

    plant(folders=2, each=10)
    if not is_first:
        hamstream.protect("t", set=True)
    status_with_old_set = "unprotected" if is_first else "modified"
    for step in range(100):
        if is_first:
            shutil.rmtree("t/.hamstream", ignore_errors=True)
        edit("t/d1/f1", noise_bytes(100 + step, seed=step))
        was_killed = killed_at(step, update)
        seen = set(statuses(hamstream.verify("t")).values())
        assert seen in (set(), {status_with_old_set})
        update()
        assert hamstream.verify("t").files == []
        assert own_file_count() == OWN_FILE_COUNT
        if not was_killed:
            break
    assert 10 < step < 99


def test_updates_that_run_at_once_take_turns(tree):
    for number in range(3):
        Path(f"t/new{number}").write_bytes(noise_bytes(MIB, seed=number))
        os.utime(f"t/new{number}", (0, 0))
    updates = [subprocess.Popen([HAMSTREAM, "protect", "--update", "t"]) for _ in range(3)]
    assert [update.wait() for update in updates] == [0, 0, 0]
    assert hamstream.verify("t").files == []
    assert own_file_count() == OWN_FILE_COUNT
