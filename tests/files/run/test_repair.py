"""What `repair` and its undo make of each kind of small file, to the byte and the nanosecond."""

import errno
import os
import re
import shutil
import sys
from pathlib import Path

import pytest

import hamstream
from hamstream.storage import apply, journal, output
from tests.files.trees import LONG_AGO
from tests.support import flip, noise_bytes, overwrite

DATA, LATER = noise_bytes(30_000), LONG_AGO + 12_345_678_901_234
UNDOABLE, NO_RECORD = "`hamstream repair --undo`", "no record was kept"


def state_of(name="a"):
    return Path(name).read_bytes(), os.stat(name).st_mtime_ns


def put(data, time=LONG_AGO, name="a"):
    Path(name).write_bytes(data)
    os.utime(name, ns=(0, time))
    return data, time


@pytest.fixture
def protected(here):
    put(DATA)
    hamstream.protect("a", redundancy=0.3)


@pytest.fixture
def nowhere(monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", os.devnull)


FLIPPED = overwrite(DATA, 9, bytes([DATA[9] ^ 1]))
TYPED = overwrite(DATA, 9000, b"some words")
# The file, its time, whether it takes `force`, and whether its bytes may be somebody's work.
CHANGES = {
    "flip": (FLIPPED, LONG_AGO, False, False),
    "flip, and a time zone": (FLIPPED, LONG_AGO + 3600 * 10**9, False, False),
    "flip in a copy": (FLIPPED, LATER, True, False),
    "hidden edit": (TYPED, LONG_AGO, False, True),
    "edit": (TYPED, LATER, True, True),
    "cut": (DATA[:-100], LATER, True, True),
    "appendix": (DATA + b"more", LONG_AGO, True, True),
    "appendix, and a time zone": (DATA + b"more", LONG_AGO + 3600 * 10**9, True, True),
    "one byte more": (DATA + b"m", LATER, True, True),
    "insertion": (DATA[:9000] + b"more" + DATA[9000:], LONG_AGO, False, True),
}


@pytest.mark.parametrize(("data", "time", "force", "work"), CHANGES.values(), ids=CHANGES)
def test_there_and_back(protected, data, time, force, work):
    before = put(data, time)
    if force:
        assert (hamstream.repair("a").status, state_of()) == ("modified", before)
    report = hamstream.repair("a", force=force)
    assert (report.status, state_of()) == ("repaired", (DATA, LONG_AGO if force else time))
    assert (UNDOABLE in report.message, NO_RECORD in report.message) == (work, False)
    extra = len(data) - len(DATA)
    assert re.findall(r"(\S+) extra bytes", report.message) == [str(extra)] * (extra > 0)
    assert [(each.state, each.terms.discards) for each in journal.all_records()] == [("done", work)]
    undone = hamstream.repair("a", undo=True)
    assert (undone.status, undone.size, state_of()) == ("repaired", len(data), before)
    with pytest.raises(hamstream.FileError, match="nothing to undo"):
        hamstream.repair("a", undo=True)


def test_a_sound_file_is_not_touched_while_its_sidecar_is_mended(protected):
    right, before = state_of("a.hampar"), put(DATA, LATER)
    assert hamstream.repair("a").status == "clean"
    flip("a.hampar")
    hurt, report = state_of("a.hampar"), hamstream.repair("a")
    assert (report.status, report.written_bytes) == ("repaired", 4096)
    assert (state_of(), state_of("a.hampar")) == (before, right)
    assert hamstream.repair("a", undo=True).written_bytes == 4096
    assert (state_of(), state_of("a.hampar")) == (before, hurt)


def test_an_undo_takes_back_one_run_and_spares_a_renewed_sidecar(protected):
    flip("a.hampar")
    hamstream.repair("a")
    mended, before = state_of("a.hampar"), put(FLIPPED)
    hamstream.repair("a")
    hamstream.repair("a", undo=True)
    assert (state_of(), state_of("a.hampar")) == (before, mended)
    flip("a.hampar")
    assert hamstream.repair("a").written_bytes == 8192
    renewed = put(b"another", name="a.hampar")
    hamstream.repair("a", undo=True)
    assert (state_of(), state_of("a.hampar")) == (before, renewed)


def test_an_undo_refuses_a_later_edit_and_follows_a_rename(protected):
    before = put(TYPED)
    hamstream.repair("a")
    later = put(DATA[::-1])
    with pytest.raises(hamstream.FileError, match="changed since"):
        hamstream.repair("a", undo=True)
    assert state_of() == later
    put(DATA)
    put(DATA, name="b")
    put(hamstream.wrap(b"a later repair of another file")[:-1], name="c.ham")
    hamstream.repair("c.ham")
    with pytest.raises(hamstream.FileError, match="nothing to undo"):
        hamstream.repair("b", undo=True)  # it is a copy, since the other is still there
    os.unlink("a")
    os.rename("a.hampar", "b.hampar")
    hamstream.repair("b", undo=True)
    assert state_of("b") == before


def test_a_second_undo_passes_rot_to_reach_an_edit(protected):
    edit = put(TYPED)
    hamstream.repair("a")
    for at in (5, 6):
        flip("a", at)
        hamstream.repair("a")
        hamstream.repair("a", undo=True)
    flip("a", 6)  # which leaves it as the first of those repairs found it
    hamstream.repair("a", undo=True)
    assert state_of() == edit


def test_an_undo_opens_its_record_before_it_writes(protected, monkeypatch):
    put(TYPED)
    hamstream.repair("a")
    monkeypatch.setattr(apply, "write_all", lambda *_: sys.exit())
    with pytest.raises(SystemExit):
        hamstream.repair("a", undo=True)
    assert [each.state for each in journal.all_records()] == ["open"]


def test_an_edit_that_undoes_a_finished_repair_is_not_taken_for_an_unfinished_one(protected):
    put(TYPED)
    hamstream.repair("a")
    again = put(overwrite(DATA, 9000, b"some"), LATER)
    with pytest.raises(hamstream.FileError, match="changed since"):
        hamstream.repair("a", undo=True)
    assert state_of() == again


def test_a_folders_undo_takes_back_its_last_run_alone(here):
    found = {}
    for name in ("t/a", "t/b", "t2/c"):
        Path(name).parent.mkdir(exist_ok=True)
        put(DATA, name=name)
        hamstream.protect(name)
        flip(name + ".hampar" * (name == "t/b"))
        found[name] = state_of(f"{name}.hampar")
        hamstream.repair(name)
    hamstream.repair("t", undo=True)
    assert state_of("t/b.hampar") == found["t/b"]
    assert state_of("t/a")[0] == state_of("t2/c")[0] == DATA
    hamstream.repair("t", undo=True)
    assert state_of("t/a")[0] != DATA


def test_without_a_record_only_plain_damage_is_mended_unasked(protected, nowhere):
    put(FLIPPED)
    assert NO_RECORD in hamstream.repair("a").message
    before = put(TYPED)
    with pytest.raises(hamstream.FileError, match="would discard bytes"):
        hamstream.repair("a")
    assert state_of() == before
    message = hamstream.repair("a", no_undo=True).message
    assert (state_of()[0], NO_RECORD in message, UNDOABLE in message) == (DATA, True, False)


def test_bytes_are_shifted_in_place_only_under_a_record(protected, monkeypatch):
    def full(self):
        if self._path.endswith("/a"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return create(self)

    create = output.NewFile._create
    monkeypatch.setattr(output.NewFile, "_create", full)
    before, inode = put(DATA[:9000] + DATA[9004:]), os.stat("a").st_ino
    with (
        monkeypatch.context() as patch,
        pytest.raises(hamstream.FileError, match=r"No space.*Not a"),
    ):
        patch.setenv("XDG_STATE_HOME", os.devnull)
        hamstream.repair("a", no_undo=True)
    assert state_of() == before
    hamstream.repair("a", no_undo=True)
    assert (state_of(), os.stat("a").st_ino) == ((DATA, LONG_AGO), inode)
    assert [each.state for each in journal.all_records()] == ["done"]


@pytest.mark.parametrize("then", ["repair", "undo"])
@pytest.mark.parametrize("left", [overwrite(FLIPPED, 9000, b"some"), DATA], ids=["part", "all"])
def test_a_repair_that_stopped_on_the_way(protected, left, then):
    before = put(overwrite(FLIPPED, 9000, b"some words"))
    hamstream.repair("a")
    journal.all_records()[0].mark("open")
    put(left, LATER)
    if then == "repair":
        hamstream.repair("a")
        assert state_of() == (DATA, LONG_AGO)
        assert [each.state for each in journal.all_records()] == ["done"]
    hamstream.repair("a", undo=True)
    assert state_of() == before


@pytest.mark.parametrize(
    ("before", "after", "force", "left", "says"),
    [
        (b"", bytes(99), False, b"", "99 extra bytes were cut"),
        (b"", b"notes", False, b"notes", "5 extra bytes follow its end; they were left"),
        (b"", b"notes", True, b"", UNDOABLE),
        (b"#", b"", False, b"", UNDOABLE),
        (b"#", b"notes", False, b"notes", UNDOABLE),
    ],
)
def test_what_surrounds_a_wrapped_file(here, before, after, force, left, says):
    wrapped = hamstream.wrap(DATA)
    hurt = put(before + overwrite(wrapped, 9000, b"?") + after, name="a.ham")
    message = hamstream.repair("a.ham", force=force).message
    assert (state_of("a.ham"), says in message) == ((wrapped + left, LONG_AGO), True)
    assert (UNDOABLE in message) == (says == UNDOABLE)
    hamstream.repair("a.ham", undo=True)
    assert state_of("a.ham") == hurt


def test_another_kind_of_file_with_a_wrapped_one_at_its_end(here):
    before = put(b"#" + (wrapped := hamstream.wrap(DATA)))
    assert hamstream.verify("a").status == "repairable"
    with pytest.raises(hamstream.FileError, match="come before"):
        hamstream.repair("a")
    assert state_of() == before
    hamstream.repair("a", force=True)
    assert state_of() == (wrapped, LONG_AGO)


def test_a_loss_is_left_and_a_copy_fills_it(protected):
    shutil.copy("a", "copy")
    edit = put(overwrite(TYPED, 12_000, noise_bytes(18_000, 1)), LATER)
    assert "too large" in hamstream.repair("a", force=True).message
    assert state_of() == edit
    version = put(edit[0])
    assert hamstream.repair("a").status == "lost"
    assert state_of() == version
    assert hamstream.repair("a", from_="copy").status == "repaired"
    assert state_of() == (DATA, LONG_AGO)


def test_a_wrapped_file_is_mended_from_its_copy(here):
    wrapped = hamstream.wrap(DATA)
    put(overwrite(wrapped, 1000, bytes(12_000)), name="a.ham")
    put(overwrite(wrapped, 16_000, bytes(12_000)), name="b.ham")
    assert hamstream.repair("a.ham", from_="b.ham").status == "repaired"
    assert state_of("a.ham") == (wrapped, LONG_AGO)


@pytest.fixture
def tree(here):
    for folder in ("t/x/y", "t/empty/too"):
        os.makedirs(folder)
    put(DATA, name="t/big")
    put(b"small", name="t/x/y/f")
    for name, mode in ("t/x/y/f", 0o4751), ("t/x/y", 0o751), ("t/x", 0o755), ("t/empty", 0o715):
        os.chmod(name, mode)
        os.utime(name, ns=(0, LONG_AGO))
    hamstream.protect("t", set=True)
    shutil.rmtree("t/x")


@pytest.mark.parametrize("kept", ["t", "t/x", "t/x/y"])
def test_missing_folders_come_back_as_they_were_and_go_again(tree, kept):
    shutil.rmtree("t/empty")
    os.makedirs(kept, exist_ok=True)
    assert hamstream.repair("t").status == "repaired"
    assert (state_of("t/x/y/f"), os.listdir("t/empty")) == ((b"small", LONG_AGO), ["too"])
    for name, mode in ("t/x/y/f", 0o751), ("t/x/y", 0o751), ("t/x", 0o755), ("t/empty", 0o715):
        if not kept.startswith(name):
            assert (os.stat(name).st_mode & 0o7777, os.stat(name).st_mtime_ns) == (mode, LONG_AGO)
    hamstream.repair("t", undo=True)
    assert [each.state for each in journal.all_records()] == ["undone"]
    left = {name for name in ("t/x", "t/x/y", "t/x/y/f") if os.path.exists(name)}
    assert left == {name for name in ("t/x", "t/x/y") if kept.startswith(name)}


@pytest.mark.parametrize("link", ["t/x", "t/x/y", "t/x/y/f"])
def test_nothing_is_restored_through_a_link(tree, link):
    os.mkdir("outside")
    os.makedirs(os.path.dirname(link), exist_ok=True)
    os.symlink(os.path.abspath("outside"), link)
    [report] = [each for each in hamstream.repair("t").files if each.status == "error"]
    assert ("has its name" if link.endswith("f") else "no longer a folder") in report.message
    assert os.listdir("outside") == []
