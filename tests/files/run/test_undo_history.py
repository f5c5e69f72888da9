"""Which repair an undo takes back, when a small file has had several or has changed since.

These tests call the library and are quick, so mutation testing uses them.
"""

import os
import sys

import pytest

import hamstream
from hamstream.storage import apply
from tests.files.run.small_file import DATA, FLIPPED, TYPED, on_disk, record_states, write
from tests.files.trees import LATER
from tests.support import flip, overwrite


def test_an_undo_takes_back_one_run(small_file):
    flip("a.hampar")
    hamstream.repair("a")
    repaired_sidecar = on_disk("a.hampar")
    before = write(FLIPPED)
    hamstream.repair("a")
    hamstream.repair("a", undo=True)
    assert on_disk() == before
    assert on_disk("a.hampar") == repaired_sidecar


def test_an_undo_spares_a_sidecar_that_was_renewed(small_file):
    before = write(FLIPPED)
    flip("a.hampar")
    assert hamstream.repair("a").written_bytes == 2 * 4096
    renewed = write(b"another", name="a.hampar")
    hamstream.repair("a", undo=True)
    assert on_disk() == before
    assert on_disk("a.hampar") == renewed


@pytest.fixture
def erased_edit(small_file):
    """A repair has taken an edit of `a` for rot. Returns the file as it was edited."""
    edited = write(TYPED)
    hamstream.repair("a")
    return edited


def test_an_undo_refuses_a_later_edit(erased_edit):
    later = write(DATA[::-1])
    with pytest.raises(hamstream.FileError, match="changed since"):
        hamstream.repair("a", undo=True)
    assert on_disk() == later


def test_an_edit_that_undoes_a_finished_repair_is_not_taken_for_an_unfinished_one(erased_edit):
    partly_typed_again = write(overwrite(DATA, 9000, b"some"), LATER)
    with pytest.raises(hamstream.FileError, match="changed since"):
        hamstream.repair("a", undo=True)
    assert on_disk() == partly_typed_again


def test_an_undo_follows_a_rename_but_not_a_copy(erased_edit):
    write(DATA, name="b")
    write(hamstream.wrap(b"a later repair of another file")[:-1], name="c.ham")
    hamstream.repair("c.ham")
    with pytest.raises(hamstream.FileError, match="nothing to undo"):
        hamstream.repair("b", undo=True)

    os.unlink("a")
    os.rename("a.hampar", "b.hampar")
    hamstream.repair("b", undo=True)
    assert on_disk("b") == erased_edit


def test_a_second_undo_passes_rot_to_reach_an_edit(erased_edit):
    for at in (5, 6):
        flip("a", at)
        hamstream.repair("a")
        hamstream.repair("a", undo=True)
    flip("a", 6)  # This leaves it as the first of those two repairs found it.
    hamstream.repair("a", undo=True)
    assert on_disk() == erased_edit


def test_an_undo_opens_its_record_before_it_writes(erased_edit, monkeypatch):
    monkeypatch.setattr(apply, "write_all", lambda *_: sys.exit())
    with pytest.raises(SystemExit):
        hamstream.repair("a", undo=True)
    assert record_states() == ["open"]


def test_a_folders_undo_takes_back_its_last_run_alone(here):
    for name in ("t/a", "t/b", "t2/c"):
        write(DATA, name=name)
        hamstream.protect(name)
    flip("t/a")
    flip("t/b.hampar")
    flip("t2/c")
    damaged_sidecar = on_disk("t/b.hampar")
    for name in ("t/a", "t/b", "t2/c"):
        hamstream.repair(name)

    hamstream.repair("t", undo=True)
    assert on_disk("t/b.hampar") == damaged_sidecar
    assert on_disk("t/a").data == DATA
    assert on_disk("t2/c").data == DATA

    hamstream.repair("t", undo=True)
    assert on_disk("t/a").data != DATA
