"""A set and its files stay their owner's, whoever looks after them."""

import os
from pathlib import Path

import pytest

import hamstream
from tests.files.trees import NOBODY, as_nobody, either_kind, plant_library, put, statuses

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

SOMEBODY = 65533


def all_of(top):
    return [Path(top), *Path(top).rglob("*")]


def give(top, owner):
    for path in all_of(top):
        os.chown(path, owner, NOBODY)


def owners(top):
    return {path.stat().st_uid for path in all_of(top)}


@pytest.fixture
def their_tree(here, monkeypatch):
    """A library that belongs to the user `nobody`, who can reach it."""
    if os.geteuid():
        pytest.skip("only root can be another user")
    here.chmod(0o777)
    monkeypatch.setenv("XDG_STATE_HOME", os.devnull)
    plant_library(each=4, size=9000)
    hamstream.verify("t")  # It loads modules that nobody may be able to read.
    give("t", NOBODY)


def check_that_the_set_is_usable():
    put("t/mine", b"mine")
    assert hamstream.protect("t", update=True).status == "protected"
    assert hamstream.verify("t").status == "clean"


def test_a_set_that_root_updates_stays_its_owners(their_tree):
    as_nobody(lambda: hamstream.protect("t", set=True))
    os.unlink("t/a00/1.jpg")
    hamstream.protect("t", update=True)
    assert {path.stat().st_mode & 0o777 for path in Path("t/.hamstream").iterdir()} == {0o600}
    as_nobody(check_that_the_set_is_usable)


def test_what_root_repairs_stays_the_owners(their_tree):
    put("t/deep/er/note", b"a note")
    give("t", NOBODY)
    as_nobody(lambda: hamstream.protect("t", set=True))
    os.unlink("t/.hamstream/manifest.ham")
    os.unlink("t/deep/er/note")
    os.removedirs("t/deep/er")
    assert hamstream.repair("t").status == "repaired"
    assert owners("t") == {NOBODY}


def test_root_makes_a_set_for_the_trees_owner(their_tree):
    hamstream.protect("t", set=True)
    as_nobody(check_that_the_set_is_usable)


def test_root_keeps_a_set_that_would_give_away_files_of_others(their_tree):
    put("t/secret", b"root's own")
    hamstream.protect("t", set=True)
    assert owners("t/.hamstream") == {0}


def test_a_shared_set_stays_shared_when_another_member_updates_it(their_tree):
    hamstream.protect("t", set=True)
    give("t", SOMEBODY)
    for path in all_of("t"):
        path.chmod(0o770 if path.is_dir() else 0o660)
    as_nobody(check_that_the_set_is_usable)
    own = [path.stat() for path in Path("t/.hamstream").iterdir()]
    assert {(each.st_gid, each.st_mode & 0o777) for each in own} == {(NOBODY, 0o660)}


@either_kind
@pytest.mark.parametrize("path", ["t/a00/1.jpg", "t/video", "t/a00"])
def test_an_update_skips_what_it_may_not_read(their_tree, as_set, path):
    def update():
        assert statuses(hamstream.protect("t", update=True)) == {path: "error"}

    put("t/video", os.urandom(500_000))
    give("t", NOBODY)
    as_nobody(lambda: hamstream.protect("t", set=as_set))
    put("t/a05/1.jpg", b"edited")
    mode = os.stat(path).st_mode
    os.chmod(path, 0)
    as_nobody(update)
    os.chmod(path, mode)
    assert hamstream.verify("t").files == []
