"""What `repair` makes of each kind of small file, to the byte and the nanosecond.

These tests call the library and are quick, so mutation testing uses them.
"""

import errno
import os
import re
import shutil
from typing import NamedTuple

import pytest

import hamstream
from hamstream.storage import journal, output
from tests.files.run.small_file import DATA, FLIPPED, TYPED, OnDisk, on_disk, record_states, write
from tests.files.trees import HOUR, LATER, LONG_AGO
from tests.support import flip, noise_bytes, overwrite

UNDOABLE = "`hamstream repair --undo`"
NO_RECORD = "no record was kept"


class Change(NamedTuple):
    """The file as a repair finds it, and how the repair must treat that."""

    data: bytes
    mtime_ns: int = LONG_AGO
    needs_force: bool = False
    may_be_work: bool = False  # The bytes that the repair replaces may be somebody's.


CHANGES = {
    "flip": Change(FLIPPED),
    "flip, and a time zone": Change(FLIPPED, LONG_AGO + HOUR),
    "flip in a copy": Change(FLIPPED, LATER, needs_force=True),
    "hidden edit": Change(TYPED, may_be_work=True),
    "edit": Change(TYPED, LATER, needs_force=True, may_be_work=True),
    "cut": Change(DATA[:-100], LATER, needs_force=True, may_be_work=True),
    "appendix": Change(DATA + b"more", needs_force=True, may_be_work=True),
    "appendix, and a time zone": Change(
        DATA + b"more", LONG_AGO + HOUR, needs_force=True, may_be_work=True
    ),
    "one byte more": Change(DATA + b"m", LATER, needs_force=True, may_be_work=True),
    "insertion": Change(DATA[:9000] + b"more" + DATA[9000:], may_be_work=True),
}
FORCED_CHANGES = {name: change for name, change in CHANGES.items() if change.needs_force}

each_change = pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)


@pytest.mark.parametrize("change", FORCED_CHANGES.values(), ids=FORCED_CHANGES)
def test_what_may_be_an_edit_is_left_without_force(small_file, change):
    before = write(change.data, change.mtime_ns)
    assert hamstream.repair("a").status == "modified"
    assert on_disk() == before
    assert record_states() == []


@each_change
def test_a_repair_restores_the_bytes_and_the_time(small_file, change):
    write(change.data, change.mtime_ns)
    assert hamstream.repair("a", force=change.needs_force).status == "repaired"
    assert on_disk() == OnDisk(DATA, LONG_AGO if change.needs_force else change.mtime_ns)


@each_change
def test_a_repair_says_and_records_what_it_has_discarded(small_file, change):
    write(change.data, change.mtime_ns)
    message = hamstream.repair("a", force=change.needs_force).message
    assert (UNDOABLE in message) == change.may_be_work
    assert NO_RECORD not in message
    extra = len(change.data) - len(DATA)
    assert re.findall(r"(\S+) extra bytes", message) == ([str(extra)] if extra > 0 else [])
    [record] = journal.all_records()
    assert record.state == "done"
    assert record.terms.discards == change.may_be_work


@each_change
def test_a_repair_can_be_undone_once(small_file, change):
    before = write(change.data, change.mtime_ns)
    hamstream.repair("a", force=change.needs_force)
    report = hamstream.repair("a", undo=True)
    assert report.status == "repaired"
    assert report.size == len(change.data)
    assert on_disk() == before
    with pytest.raises(hamstream.FileError, match="nothing to undo"):
        hamstream.repair("a", undo=True)


def test_an_intact_file_is_not_touched_while_its_sidecar_is_repaired(small_file):
    intact_sidecar = on_disk("a.hampar")
    before = write(DATA, LATER)
    assert hamstream.repair("a").status == "clean"
    flip("a.hampar")
    damaged_sidecar = on_disk("a.hampar")

    report = hamstream.repair("a")
    assert report.status == "repaired"
    assert report.written_bytes == 4096
    assert on_disk() == before
    assert on_disk("a.hampar") == intact_sidecar

    assert hamstream.repair("a", undo=True).written_bytes == 4096
    assert on_disk() == before
    assert on_disk("a.hampar") == damaged_sidecar


@pytest.fixture
def no_records(monkeypatch):
    """No record of a repair can be kept."""
    monkeypatch.setenv("XDG_STATE_HOME", os.devnull)


def test_without_a_record_plain_damage_is_still_repaired(small_file, no_records):
    write(FLIPPED)
    assert NO_RECORD in hamstream.repair("a").message


def test_without_a_record_no_work_is_discarded_unasked(small_file, no_records):
    before = write(TYPED)
    with pytest.raises(hamstream.FileError, match="would discard bytes"):
        hamstream.repair("a")
    assert on_disk() == before


def test_no_undo_discards_work_without_a_record(small_file, no_records):
    write(TYPED)
    message = hamstream.repair("a", no_undo=True).message
    assert on_disk().data == DATA
    assert NO_RECORD in message
    assert UNDOABLE not in message


@pytest.fixture
def shifted_on_a_full_disk(small_file, monkeypatch):
    """Bytes have moved in `a`, and there is no room for a file to replace it."""
    create = output.NewFile._create

    def create_unless_it_is_a(self):
        if self._path.endswith("/a"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return create(self)

    monkeypatch.setattr(output.NewFile, "_create", create_unless_it_is_a)
    return write(DATA[:9000] + DATA[9004:])


def test_bytes_are_not_shifted_in_place_without_a_record(shifted_on_a_full_disk, no_records):
    with pytest.raises(hamstream.FileError, match=r"No space.*Not a"):
        hamstream.repair("a", no_undo=True)
    assert on_disk() == shifted_on_a_full_disk


def test_a_shift_in_place_is_recorded_even_with_no_undo(shifted_on_a_full_disk):
    inode = os.stat("a").st_ino
    hamstream.repair("a", no_undo=True)
    assert on_disk() == OnDisk(DATA)
    assert os.stat("a").st_ino == inode
    assert record_states() == ["done"]


@pytest.fixture(params=[overwrite(FLIPPED, 9000, b"some"), DATA], ids=["part", "all"])
def unfinished(small_file, request):
    """A repair wrote part or all of its bytes, and stopped. Returns the file as it was found."""
    before = write(overwrite(FLIPPED, 9000, b"some words"))
    hamstream.repair("a")
    [record] = journal.all_records()
    record.mark("open")
    write(request.param, LATER)
    return before


def test_an_unfinished_repair_is_finished_under_its_own_record(unfinished):
    hamstream.repair("a")
    assert on_disk() == OnDisk(DATA)
    assert record_states() == ["done"]
    hamstream.repair("a", undo=True)
    assert on_disk() == unfinished


def test_an_unfinished_repair_can_be_undone(unfinished):
    hamstream.repair("a", undo=True)
    assert on_disk() == unfinished


class Surroundings(NamedTuple):
    """Bytes around a damaged wrapped file, and what a repair does about them."""

    says: str
    lead: bytes = b""
    tail: bytes = b""
    force: bool = False
    kept_tail: bytes = b""


SURROUNDINGS = {
    "padding": Surroundings("99 extra bytes were cut", tail=bytes(99)),
    "notes": Surroundings(
        "5 extra bytes follow its end; they were left", tail=b"notes", kept_tail=b"notes"
    ),
    "notes, by force": Surroundings(UNDOABLE, tail=b"notes", force=True),
    "a lead": Surroundings(UNDOABLE, lead=b"#"),
    "a lead and notes": Surroundings(UNDOABLE, lead=b"#", tail=b"notes", kept_tail=b"notes"),
}


@pytest.mark.parametrize("case", SURROUNDINGS.values(), ids=SURROUNDINGS)
def test_what_surrounds_a_wrapped_file_is_kept_or_can_be_had_back(here, case):
    wrapped = hamstream.wrap(DATA)
    before = write(case.lead + overwrite(wrapped, 9000, b"?") + case.tail, name="a.ham")
    message = hamstream.repair("a.ham", force=case.force).message
    assert on_disk("a.ham") == OnDisk(wrapped + case.kept_tail)
    assert case.says in message
    assert (UNDOABLE in message) == (case.says == UNDOABLE)
    hamstream.repair("a.ham", undo=True)
    assert on_disk("a.ham") == before


def test_another_kind_of_file_that_ends_with_a_wrapped_one_takes_force(here):
    wrapped = hamstream.wrap(DATA)
    before = write(b"#" + wrapped)
    assert hamstream.verify("a").status == "repairable"
    with pytest.raises(hamstream.FileError, match="come before"):
        hamstream.repair("a")
    assert on_disk() == before
    hamstream.repair("a", force=True)
    assert on_disk() == OnDisk(wrapped)


BEYOND_REPAIR = overwrite(TYPED, 12_000, noise_bytes(18_000, seed=1))


def test_an_edit_that_is_too_large_is_left_even_by_force(small_file):
    before = write(BEYOND_REPAIR, LATER)
    assert "too large" in hamstream.repair("a", force=True).message
    assert on_disk() == before


def test_a_loss_is_left_until_a_copy_fills_it(small_file):
    shutil.copy("a", "copy")
    before = write(BEYOND_REPAIR)
    assert hamstream.repair("a").status == "lost"
    assert on_disk() == before
    assert hamstream.repair("a", from_="copy").status == "repaired"
    assert on_disk() == OnDisk(DATA)


def test_a_wrapped_file_is_repaired_from_its_copy(here):
    wrapped = hamstream.wrap(DATA)
    write(overwrite(wrapped, 1000, bytes(12_000)), name="a.ham")
    write(overwrite(wrapped, 16_000, bytes(12_000)), name="b.ham")
    assert hamstream.repair("a.ham", from_="b.ham").status == "repaired"
    assert on_disk("a.ham") == OnDisk(wrapped)
