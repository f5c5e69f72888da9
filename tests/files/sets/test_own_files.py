"""A set's own files are few, small and private, and are repaired like any others."""

import os
import stat
from pathlib import Path

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.sets.mixed_tree import OWN_FILE_COUNT, plant, snapshot, zeroed
from tests.files.trees import statuses
from tests.support import KIB, rot, run

HARMS = {
    "flipped bits": lambda path: rot(path, Flips(1e-4)),
    "zeroed": lambda path: rot(path, zeroed),
    "deleted": os.unlink,
}


def own_statuses():
    return [path.stat() for path in Path("t/.hamstream").iterdir()]


def test_a_set_takes_no_more_room_than_the_manual_says(tree):
    tree_size = sum(len(file.data) for file in tree.values())
    set_size = sum(status.st_size for status in own_statuses())
    assert set_size <= tree_size * 0.08 + 300 * len(tree) + 64 * KIB


def test_a_set_is_three_files_that_only_their_owner_may_read(tree):
    modes = [stat.S_IMODE(status.st_mode) for status in own_statuses()]
    assert modes == [0o600] * OWN_FILE_COUNT


def test_making_and_reading_a_set_changes_no_file(here):
    plant(folders=2)
    before = snapshot()
    hamstream.protect("t", set=True)
    hamstream.verify("t")
    assert snapshot() == before


def test_a_new_set_has_all_of_its_margin(tree):
    assert "100% of its margin" in run("verify", "t").said


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("pattern", ["manifest.ham", "manifest-copy.ham", "group-*"])
def test_the_set_repairs_itself(tree, pattern, harm):
    [path] = Path("t/.hamstream").glob(pattern)
    HARMS[harm](path)
    assert statuses(hamstream.verify("t")) == {"t/.hamstream": "repairable"}
    assert hamstream.repair("t").status == "repaired"
    os.unlink("t/d1/f1")
    assert statuses(hamstream.repair("t")) == {"t/d1/f1": "repaired"}
