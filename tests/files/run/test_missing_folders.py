"""A repair brings back the missing folders of a set as they were, and an undo removes them.

These tests call the library and are quick, so mutation testing uses them.
"""

import os
import shutil
import stat

import pytest

import hamstream
from tests.files.run.small_file import DATA, OnDisk, on_disk, record_states, write
from tests.files.trees import LONG_AGO

MODES = {"t/x/y/f": 0o4751, "t/x/y": 0o751, "t/x": 0o755, "t/empty": 0o715}


@pytest.fixture(autouse=True)
def tree(here):
    """A set that has lost the folder t/x."""
    os.makedirs("t/empty/too")
    write(DATA, name="t/big")
    write(b"small", name="t/x/y/f")
    for name, mode in MODES.items():
        os.chmod(name, mode)
        os.utime(name, ns=(0, LONG_AGO))
    hamstream.protect("t", set=True)
    shutil.rmtree("t/x")


@pytest.fixture(params=["t", "t/x", "t/x/y"])
def kept(request):
    """The deepest folder that is there before the repair. The empty ones are gone too."""
    shutil.rmtree("t/empty")
    os.makedirs(request.param, exist_ok=True)
    return request.param


def test_missing_folders_come_back_as_they_were(kept):
    assert hamstream.repair("t").status == "repaired"
    assert on_disk("t/x/y/f") == OnDisk(b"small")
    assert os.listdir("t/empty") == ["too"]
    for name, mode in MODES.items():
        if not kept.startswith(name):
            status = os.stat(name)
            assert stat.S_IMODE(status.st_mode) == mode & ~stat.S_ISUID
            assert status.st_mtime_ns == LONG_AGO


def test_an_undo_removes_only_the_folders_that_the_repair_made(kept):
    hamstream.repair("t")
    hamstream.repair("t", undo=True)
    assert record_states() == ["undone"]
    assert not os.path.exists("t/x/y/f")
    for folder in ("t/x", "t/x/y"):
        assert os.path.exists(folder) == kept.startswith(folder)


@pytest.mark.parametrize(
    ("link", "reason"),
    [("t/x", "no longer a folder"), ("t/x/y", "no longer a folder"), ("t/x/y/f", "has its name")],
)
def test_nothing_is_restored_through_a_link(link, reason):
    os.mkdir("outside")
    os.makedirs(os.path.dirname(link), exist_ok=True)
    os.symlink(os.path.abspath("outside"), link)
    [report] = [each for each in hamstream.repair("t").files if each.status == "error"]
    assert reason in report.message
    assert os.listdir("outside") == []
