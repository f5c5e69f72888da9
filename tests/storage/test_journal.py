"""The records that keep changes, so that they can be run both ways."""

import os
import stat
import time
from pathlib import Path
from random import Random
from typing import NamedTuple

import pytest

from hamstream import FileError
from hamstream.storage import journal
from tests.storage.changes import MemorySource, change_of, read
from tests.support import MIB, noise_bytes, overwrite

OLD = noise_bytes(40_000)
THIS_RUN = 9
DAY_SECONDS = 86400


class Case(NamedTuple):
    new: bytes
    shifts: list[int]  # At which the new content lies in the old.
    in_place: bool


CASES = {
    "patched": Case(overwrite(OLD, 9000, bytes(5000)), [0], in_place=True),
    "cut": Case(overwrite(OLD, 1, b"x")[:30_001], [0], in_place=True),
    "grown": Case(OLD + b"more", [0], in_place=True),
    "emptied": Case(b"", [0], in_place=True),
    "deleted": Case(OLD[:8192] + OLD[8199:], [0, 7], in_place=False),
    "inserted": Case(OLD[:8192] + b"new" + OLD[8192:], [0, -3], in_place=False),
    "repeated": Case(OLD[:20_480] + OLD[12_288:], [0, -8192], in_place=False),
    "repeated and deleted": Case(
        OLD[:16_384] + OLD[8192:20_480] + OLD[32_768:], [0, -8192, 4096], in_place=False
    ),
    "swapped": Case(OLD[16_384:32_768] + OLD[:16_384], [16_384, -16_384], in_place=False),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def keep(*, old=OLD, new=b"", shifts=(0,), path="/a", run=1, discards=False):
    terms = journal.Terms(path, run, discards, old_mtime_ns=-5, new_mtime_ns=6, created=2)
    return journal.keep(terms, change_of(old, new, shifts), MemorySource(old))


def assert_reads_as(view, right, random):
    """Whole, and in pieces of any size at any position."""
    assert read(view) == right
    for position in [8191, 8192, 12_287, 39_999, *random.sample(range(45_000), 15)]:
        for size in (1, 2, 5000):
            into = bytearray(b"?" * size)
            count = view.read_at(position, memoryview(into))
            assert into[:count] == right[position : position + size]


@each_case
def test_a_new_record_is_open_and_gives_back_its_terms(case):
    keep(new=case.new, shifts=case.shifts)
    [record] = journal.records_of("/a")
    assert record.terms == journal.Terms(
        "/a", run=1, discards=False, old_mtime_ns=-5, new_mtime_ns=6, created=2
    )
    assert record.state == "open"
    assert record.new_size == len(case.new)


@each_case
def test_a_recorded_change_knows_its_kind_and_its_result(case):
    with keep(new=case.new, shifts=case.shifts).contents() as contents:
        change = contents.change
        assert change.in_place == case.in_place
        assert not change.is_empty
        assert change.is_result(MemorySource(case.new))
        assert not change.is_result(MemorySource(OLD))
        assert not change.is_result(MemorySource(case.new + b"\0"))


@each_case
def test_a_record_gives_back_both_contents_in_any_pieces(case):
    random = Random(0)
    with keep(new=case.new, shifts=case.shifts).contents() as contents:
        assert_reads_as(contents.change.applied_to(MemorySource(OLD)), case.new, random)
        assert_reads_as(contents.old_content(MemorySource(case.new)), OLD, random)


@each_case
def test_a_record_fits_the_old_file_and_no_edit_of_it(case):
    # A file that was to grow may have got part of the way, but never shrinks.
    one_byte_off = OLD[:-1] if case.new.startswith(OLD) else OLD + b"x"
    edits = [
        overwrite(OLD, 100, b"edit"),
        overwrite(OLD, 35_000, b"edit"),
        OLD + b"x" * 9,
        one_byte_off,
    ]
    with keep(new=case.new, shifts=case.shifts).contents() as contents:
        assert contents.fits(MemorySource(OLD))
        assert contents.fits(MemorySource(case.new)) == case.in_place
        for edited in edits:
            assert not contents.fits(MemorySource(edited))


def test_a_record_fits_a_file_that_has_grown_part_of_the_way():
    with keep(new=OLD + b"more").contents() as contents:
        assert contents.fits(MemorySource(OLD + b"mo"))
        assert not contents.fits(MemorySource(OLD + b"\xff\xff"))


def test_a_record_holds_several_mib_of_patches():
    old = noise_bytes(2 * MIB + 10)
    new = old[::-1]
    with keep(old=old, new=new).contents() as contents:
        assert read(contents.old_content(MemorySource(new))) == old


def test_records_stay_in_order_and_apart_when_the_clock_is_set_back(monkeypatch):
    first = keep()
    other = keep(path="/b")
    monkeypatch.setattr(time, "time_ns", lambda: 5)
    second = keep()
    third = keep()
    first.mark("done")
    assert first.state == "done"
    assert third.time_ns == first.time_ns + 2
    found = [(each.location, each.state) for each in journal.records_of("/a")]
    assert found == [(each.location, each.state) for each in (third, second, first)]
    assert journal.all_records()[0].location == other.location


def test_records_are_private(state):
    keep().mark("done")
    keep(path="/b")
    modes = {stat.S_IMODE(each.stat().st_mode) for each in (state, *state.rglob("*"))}
    assert modes == {0o700, 0o600}


def test_foreign_files_among_the_records_are_passed_over():
    record = Path(keep().location)
    whole = record.read_bytes()
    record.with_name("1.done").write_bytes(b"short")
    record.with_name("2.done").write_bytes(overwrite(whole, 0, b"x"))
    record.with_name("3.txt").write_bytes(whole)
    assert [each.location for each in journal.all_records()] == [str(record)]


@pytest.mark.parametrize(
    "new", [b"", OLD[::-1], OLD[:-15_000:-1]], ids=["dropped", "patched", "both"]
)
def test_a_record_past_the_limit_is_refused(new, monkeypatch):
    monkeypatch.setattr(journal, "MAX_BYTES", len(OLD))
    with pytest.raises(FileError, match="limit"):
        keep(new=new)
    assert not journal.all_records()


@pytest.mark.parametrize("limit", ["MAX_RECORDS", "MAX_BYTES"])
def test_records_of_somebodys_work_are_the_last_to_go(limit, monkeypatch):
    first = keep(path="work 1", run=1, discards=True)
    keep(path="undone", run=2, discards=True).mark("undone")
    keep(path="damage", run=3)
    keep(path="work 2", run=4, discards=True)
    keep(path="latest", run=THIS_RUN)
    # The paths are of one length, so the records are of one size.
    unit = os.path.getsize(first.location) if limit == "MAX_BYTES" else 1
    left_by_room = {
        5: ["latest", "work 2", "damage", "undone", "work 1"],
        4: ["latest", "work 2", "damage", "work 1"],
        2: ["latest", "work 2"],
        0: ["latest"],
    }
    for room, left in left_by_room.items():
        monkeypatch.setattr(journal, limit, room * unit)
        journal.prune(THIS_RUN)
        assert [each.terms.path for each in journal.all_records()] == left


def test_old_records_go_with_their_folders(state):
    for name, days in ("old", 30.1), ("new", 29.9):
        os.utime(keep(path=name).location, (0, time.time() - days * DAY_SECONDS))
    journal.prune(THIS_RUN)
    assert [each.terms.path for each in journal.all_records()] == ["new"]
    assert len(os.listdir(state / "repairs")) == 1


@pytest.fixture
def expired_among_many(monkeypatch):
    """A record that has expired since many were last pruned."""
    monkeypatch.setattr(journal, "_FEW_RECORDS", 2)
    records = [keep(path=name) for name in "abc"]
    journal.prune(THIS_RUN)
    os.utime(records[0].location, (0, 0))
    return records[0].location


def test_many_records_are_not_gone_through_after_every_repair(expired_among_many):
    keep(path="another")
    journal.prune(THIS_RUN)
    assert os.path.exists(expired_among_many)


def test_many_records_are_pruned_the_next_day(expired_among_many, monkeypatch):
    tomorrow = time.time() + DAY_SECONDS + 1
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    journal.prune(THIS_RUN)
    assert not os.path.exists(expired_among_many)


def test_many_records_are_pruned_once_enough_have_been_added(expired_among_many, monkeypatch):
    monkeypatch.setattr(journal, "_PRUNING_ALLOWANCE", 2)
    keep(path="another")
    keep(path="one more")
    journal.prune(THIS_RUN)
    assert not os.path.exists(expired_among_many)
