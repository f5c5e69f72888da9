"""No write without a way back."""

import os
import time

import pytest

import hamstream
from hamstream.storage import journal
from tests.files.trees import LONG_AGO
from tests.support import MIB, flip, noise_bytes, overwrite, rot, run, run_json, sidecar

DATA = noise_bytes(MIB)
EDITS = {
    "a tag": lambda data: overwrite(data, 100, b"Artist: someone"),
    "an insertion": lambda data: data[:300_000] + b"new words" + data[300_000:],
    "a deletion": lambda data: data[:300_000] + data[300_777:],
    "a shorter end": lambda data: data[:-5000],
}


def records(state):
    return sorted(path for path in state.rglob("*") if path.is_file())


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_an_edit_that_kept_its_time_comes_back(photo, edit, state):
    rot(photo, edit)
    assert hamstream.repair(photo).status == "repaired"
    assert photo.read_bytes() == DATA
    [record] = records(state)
    assert record.stat().st_size < 20_000
    modes = [path.stat().st_mode & 0o777 for path in (record, record.parent, state)]
    assert modes == [0o600, 0o700, 0o700]
    run("repair", "--undo", photo)
    assert (photo.read_bytes(), photo.stat().st_mtime_ns) == (edit(DATA), LONG_AGO)
    assert "nothing to undo" in run("repair", "--undo", photo, code=4).said
    assert hamstream.protect(photo, update=True, force=True).status == "protected"
    assert hamstream.verify(photo).status == "clean"


def test_a_long_appendix_comes_back_with_its_time(photo):
    photo.write_bytes(longer := DATA + noise_bytes(50_000_000, 1))
    edited = photo.stat().st_mtime_ns
    assert "--undo" in run("repair", "--force", photo).said
    assert photo.read_bytes() == DATA
    run("repair", "--undo", photo)
    assert (photo.read_bytes() == longer, photo.stat().st_mtime_ns) == (True, edited)


@pytest.mark.parametrize("change", [lambda d: overwrite(d, 900_000, b"!"), lambda d: d + b"!"])
def test_undo_refuses_a_file_that_has_changed_since(photo, change):
    flip(photo)
    hamstream.repair(photo)
    rot(photo, change)
    assert "has changed since" in run("repair", "--undo", photo, code=4).said
    assert photo.read_bytes() == change(DATA)


def test_a_later_repair_of_rot_does_not_bury_an_erased_edit(photo):
    rot(photo, EDITS["a tag"])
    hamstream.repair(photo)
    flip(photo)
    hamstream.repair(photo)
    for _ in range(2):
        hamstream.repair(photo, undo=True)
    assert photo.read_bytes() == EDITS["a tag"](DATA)


def test_a_second_undo_does_not_trade_the_last_edit_for_an_earlier_one(photo):
    for edit in ("a tag", "an insertion"):
        rot(photo, EDITS[edit])
        hamstream.repair(photo)
    hamstream.repair(photo, undo=True)
    with pytest.raises(hamstream.FileError, match="has changed since"):
        hamstream.repair(photo, undo=True)
    assert photo.read_bytes() == EDITS["an insertion"](DATA)


def test_undo_finds_a_file_that_was_renamed(photo):
    rot(photo, EDITS["a tag"])
    hamstream.repair(photo)
    renamed = photo.rename(photo.with_name("holiday"))
    hamstream.repair(renamed, undo=True)
    assert renamed.read_bytes() == EDITS["a tag"](DATA)


def test_undo_of_a_folder_takes_back_its_last_run(here):
    os.mkdir("t")
    for name in "abc":
        (here / "t" / name).write_bytes(name.encode() * 3000)
    run("protect", "t")
    assert "no repair in it" in run("repair", "--undo", "t", code=4).said
    for names in ("a", "bc"):
        for name in names:
            flip(f"t/{name}")
        run("repair", "t", "--jobs", 2)
    assert [each["path"] for each in run_json("repair", "--undo", "t")] == ["t/b", "t/c"]
    statuses = [each["status"] for each in run_json("verify", "t", code=1)]
    assert statuses == ["clean", "repairable", "repairable"]


def test_with_nowhere_for_a_record_only_plain_damage_is_repaired(photo, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(sidecar(photo) / "not a folder"))
    flip(photo)
    assert "cannot be undone" in run("repair", photo).said
    for edit in (EDITS["a tag"], EDITS["an insertion"]):
        rot(photo, edit)
        assert "--no-undo" in run("repair", photo, code=4).said
        assert photo.read_bytes() == edit(DATA)
        run("repair", "--no-undo", photo)
        assert photo.read_bytes() == DATA


def test_a_damaged_record_is_not_applied(photo, state):
    rot(photo, EDITS["a tag"])
    hamstream.repair(photo)
    flip(records(state)[0], -30)
    assert "itself damaged" in run("repair", "--undo", photo, code=4).said
    assert photo.read_bytes() == DATA


def test_records_are_bounded_by_age_and_size(photo, state, monkeypatch):
    def repair(damage):
        rot(photo, damage)
        hamstream.repair(photo)
        return records(state)[-1]

    def hole(data):
        return overwrite(data, 0, bytes(20_000))

    old = repair(hole)
    os.utime(old, (0, time.time() - 31 * 86400))
    edit = repair(EDITS["a tag"])
    assert records(state) == [edit]
    monkeypatch.setattr(journal, "MAX_BYTES", 50_000)
    holes = [repair(hole) for _ in range(3)]
    assert records(state) == [edit, *holes[1:]]
    photo.write_bytes(DATA + DATA)
    with pytest.raises(hamstream.FileError, match="limit"):
        hamstream.repair(photo, force=True)
    assert photo.stat().st_size == 2 * MIB


@pytest.mark.parametrize(
    "words", ["repair --undo --force", "repair --undo --no-undo", "protect --force"]
)
def test_flags_that_do_not_go_together(photo, words):
    assert "goes with" in run(*words.split(), photo, code=2).said
