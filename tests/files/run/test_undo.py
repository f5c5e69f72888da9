"""Whatever a repair writes can be taken back, from a record that is private and bounded."""

import os
import time

import pytest

import hamstream
from hamstream.storage import journal
from tests.files.trees import LONG_AGO, has_content, permissions, put
from tests.support import MIB, flip, noise_bytes, overwrite, rot, run, run_json, sidecar

DATA = noise_bytes(MIB)
DAY = 24 * 3600
EDITS = {
    "a tag": lambda data: overwrite(data, 100, b"Artist: someone"),
    "an insertion": lambda data: data[:300_000] + b"new words" + data[300_000:],
    "a deletion": lambda data: data[:300_000] + data[300_777:],
    "a shorter end": lambda data: data[:-5000],
}
add_tag = EDITS["a tag"]
insert_words = EDITS["an insertion"]

each_edit = pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)


def records(state):
    """The oldest first."""
    return sorted(path for path in state.rglob("*") if path.is_file())


def rot_and_repair(path, change):
    rot(path, change)
    return hamstream.repair(path)


@each_edit
def test_an_edit_that_kept_its_time_comes_back_and_can_be_accepted(photo, edit):
    assert rot_and_repair(photo, edit).status == "repaired"
    assert has_content(photo, DATA)

    run("repair", "--undo", photo)
    assert has_content(photo, edit(DATA))
    assert photo.stat().st_mtime_ns == LONG_AGO
    assert "nothing to undo" in run("repair", "--undo", photo, code=4).said

    assert hamstream.protect(photo, update=True, force=True).status == "protected"
    assert hamstream.verify(photo).status == "clean"


@each_edit
def test_a_record_is_small_and_private(photo, edit, state):
    rot_and_repair(photo, edit)
    [record] = records(state)
    assert record.stat().st_size < 20_000
    assert permissions(record) == 0o600
    assert permissions(record.parent) == 0o700
    assert permissions(state) == 0o700


def test_a_long_appendix_comes_back_with_its_time(photo):
    longer = DATA + noise_bytes(50_000_000, seed=1)
    photo.write_bytes(longer)
    edited_ns = photo.stat().st_mtime_ns
    assert "--undo" in run("repair", "--force", photo).said
    assert has_content(photo, DATA)
    run("repair", "--undo", photo)
    assert has_content(photo, longer)
    assert photo.stat().st_mtime_ns == edited_ns


@pytest.mark.parametrize(
    "change",
    [lambda data: overwrite(data, 900_000, b"!"), lambda data: data + b"!"],
    ids=["overwritten", "appended"],
)
def test_an_undo_refuses_a_file_that_has_changed_since(photo, change):
    flip(photo)
    hamstream.repair(photo)
    rot(photo, change)
    assert "has changed since" in run("repair", "--undo", photo, code=4).said
    assert has_content(photo, change(DATA))


def test_a_later_repair_of_rot_does_not_bury_an_erased_edit(photo):
    rot_and_repair(photo, add_tag)
    flip(photo)
    hamstream.repair(photo)
    hamstream.repair(photo, undo=True)
    hamstream.repair(photo, undo=True)
    assert has_content(photo, add_tag(DATA))


def test_a_second_undo_does_not_trade_the_last_edit_for_an_earlier_one(photo):
    rot_and_repair(photo, add_tag)
    rot_and_repair(photo, insert_words)
    hamstream.repair(photo, undo=True)
    with pytest.raises(hamstream.FileError, match="has changed since"):
        hamstream.repair(photo, undo=True)
    assert has_content(photo, insert_words(DATA))


def test_an_undo_finds_a_file_that_was_renamed(photo):
    rot_and_repair(photo, add_tag)
    renamed = photo.rename(photo.with_name("holiday"))
    hamstream.repair(renamed, undo=True)
    assert has_content(renamed, add_tag(DATA))


@pytest.fixture
def three_files(here):
    for name in "abc":
        put(f"t/{name}", name.encode() * 3000)
    assert hamstream.protect("t").status == "protected"


def test_an_undo_of_a_folder_that_had_no_repair_is_an_error(three_files):
    assert "no repair in it" in run("repair", "--undo", "t", code=4).said


def test_an_undo_of_a_folder_takes_back_its_last_run_of_several_processes(three_files):
    flip("t/a")
    run("repair", "t", "--jobs", 2)
    flip("t/b")
    flip("t/c")
    run("repair", "t", "--jobs", 2)
    assert [each["path"] for each in run_json("repair", "--undo", "t")] == ["t/b", "t/c"]
    statuses = [each["status"] for each in run_json("verify", "t", code=1)]
    assert statuses == ["clean", "repairable", "repairable"]


@pytest.fixture
def nowhere_for_records(photo, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(sidecar(photo) / "not a folder"))


def test_with_nowhere_for_a_record_plain_damage_is_repaired(photo, nowhere_for_records):
    flip(photo)
    assert "cannot be undone" in run("repair", photo).said


@pytest.mark.parametrize("edit", [add_tag, insert_words], ids=["a tag", "an insertion"])
def test_with_nowhere_for_a_record_erasing_an_edit_takes_no_undo(photo, nowhere_for_records, edit):
    rot(photo, edit)
    assert "--no-undo" in run("repair", photo, code=4).said
    assert has_content(photo, edit(DATA))
    run("repair", "--no-undo", photo)
    assert has_content(photo, DATA)


def test_a_damaged_record_is_not_applied(photo, state):
    rot_and_repair(photo, add_tag)
    [record] = records(state)
    flip(record, at=-30)
    assert "itself damaged" in run("repair", "--undo", photo, code=4).said
    assert has_content(photo, DATA)


def make_hole(data):
    return overwrite(data, 0, bytes(20_000))


def record_of_repair(path, change, state):
    rot_and_repair(path, change)
    return records(state)[-1]


def test_a_record_goes_after_a_month(photo, state):
    old = record_of_repair(photo, make_hole, state)
    os.utime(old, (0, time.time() - 31 * DAY))
    new = record_of_repair(photo, add_tag, state)
    assert records(state) == [new]


def test_past_the_limit_of_size_the_oldest_record_of_plain_damage_goes(photo, state, monkeypatch):
    of_edit = record_of_repair(photo, add_tag, state)
    monkeypatch.setattr(journal, "MAX_BYTES", 50_000)
    of_holes = [record_of_repair(photo, make_hole, state) for _ in range(3)]
    assert records(state) == [of_edit, *of_holes[1:]]


def test_a_repair_that_would_discard_more_than_the_limit_is_refused(photo, monkeypatch):
    monkeypatch.setattr(journal, "MAX_BYTES", 50_000)
    photo.write_bytes(DATA + DATA)
    with pytest.raises(hamstream.FileError, match="limit"):
        hamstream.repair(photo, force=True)
    assert photo.stat().st_size == 2 * MIB
