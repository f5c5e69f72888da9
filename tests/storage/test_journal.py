"""Changes run both ways, and the records that keep them."""

import os
import time
from random import Random

import pytest

from hamstream import FileError
from hamstream.storage import journal
from hamstream.storage.change import Change, Move, Patches, windows
from tests.storage.changes import MemorySource, change_of, read
from tests.support import MIB, noise_bytes, overwrite

OLD = noise_bytes(40_000)
# The new content, the shifts at which it lies in the old, and whether it can be patched in place.
CASES = {
    "patched": (overwrite(OLD, 9000, bytes(5000)), [0], True),
    "cut": (overwrite(OLD, 1, b"x")[:30_001], [0], True),
    "grown": (OLD + b"more", [0], True),
    "emptied": (b"", [0], True),
    "deleted": (OLD[:8192] + OLD[8199:], [0, 7], False),
    "inserted": (OLD[:8192] + b"new" + OLD[8192:], [0, -3], False),
    "repeated": (OLD[:20_480] + OLD[12_288:], [0, -8192], False),
    "repeated and deleted": (
        OLD[:16_384] + OLD[8192:20_480] + OLD[32_768:],
        [0, -8192, 4096],
        False,
    ),
    "swapped": (OLD[16_384:32_768] + OLD[:16_384], [16_384, -16_384], False),
}
each_case = pytest.mark.parametrize(("new", "shifts", "in_place"), CASES.values(), ids=CASES)


def keep(old=OLD, new=b"", shifts=(0,), path="/a", run=1, discards=False):
    terms = journal.Terms(path, run, discards, -5, 6, 2)
    return journal.keep(terms, change_of(old, new, shifts), MemorySource(old))


@each_case
def test_a_record_gives_back_both_contents_in_any_pieces(new, shifts, in_place):
    keep(OLD, new, shifts)
    [record], random = journal.records_of("/a"), Random(0)
    assert (record.terms, record.state) == (("/a", 1, False, -5, 6, 2), "open")
    with record.contents() as contents:
        change = contents.change
        assert (change.in_place, change.is_empty, record.new_size) == (in_place, False, len(new))
        assert change.is_result(MemorySource(new))
        assert not any(change.is_result(MemorySource(each)) for each in (OLD, new + b"\0"))
        views = change.applied_to(MemorySource(OLD)), contents.old_content(MemorySource(new))
        for view, right in zip(views, (new, OLD), strict=True):
            assert read(view) == right
            for at in [8191, 8192, 12_287, 39_999, *random.sample(range(45_000), 15)]:
                for size in (1, 2, 5000):
                    into = bytearray(b"?" * size)
                    assert into[: view.read_at(at, memoryview(into))] == right[at : at + size]


@each_case
def test_a_record_fits_the_old_file_and_no_edit_of_it(new, shifts, in_place):
    with keep(OLD, new, shifts).contents() as contents:
        assert contents.fits(MemorySource(OLD))
        assert contents.fits(MemorySource(new)) == in_place
        edits = [overwrite(OLD, at, b"edit") for at in (100, 35_000)]
        for edited in (*edits, OLD + b"x" * 9, OLD[:-1] if new.startswith(OLD) else OLD + b"x"):
            assert not contents.fits(MemorySource(edited))


def test_a_record_fits_a_file_that_has_grown_part_of_the_way():
    with keep(OLD, OLD + b"more").contents() as contents:
        assert contents.fits(MemorySource(OLD + b"mo"))
        assert not contents.fits(MemorySource(OLD + b"\xff\xff"))


def test_patches_across_several_windows():
    old = noise_bytes(2 * MIB + 10)
    new = overwrite(overwrite(old, MIB - 2, b"four"), 2 * MIB, b"end")
    with keep(old, new[::-1]).contents() as contents:  # so its patches pass a MiB too
        assert read(contents.old_content(MemorySource(new[::-1]))) == old
    view = change_of(old, new).applied_to(MemorySource(old))
    assert b"".join(bytes(each) for _, each in windows(view, 5, len(old) + 3)) == new[5:] + bytes(3)


def test_what_a_change_keeps_and_drops():
    change = Change(10, 4, [Move(0, 1, 4)], Patches(), b"", 0)
    assert (list(change.dropped()), change.is_empty) == ([(0, 1), (5, 10)], False)
    assert read(change.keeping(7).applied_to(MemorySource(b"0123456789"))) == b"1234789"
    assert list(change.keeping(7).dropped()) == [(0, 1), (5, 7)]
    assert change_of(OLD, OLD).is_empty


def test_records_are_private_ordered_and_apart(state, monkeypatch):
    first, other = keep(), keep(path="/b")
    monkeypatch.setattr(time, "time_ns", lambda: 5)  # the clock was set back
    second, third = keep(), keep()
    first.mark("done")
    assert (first.state, third.time_ns) == ("done", first.time_ns + 2)
    found = [(each.location, each.state) for each in journal.records_of("/a")]
    assert found == [(each.location, each.state) for each in (third, second, first)]
    assert journal.all_records()[0].location == other.location
    assert {each.stat().st_mode & 0o777 for each in (state, *state.rglob("*"))} == {0o700, 0o600}


def test_strangers_among_the_records_are_passed_over():
    record = keep()
    with open(record.location, "rb") as file:
        whole = file.read()
    for name, data in ("1.done", b"short"), ("2.done", b"x" + whole[1:]), ("3.txt", whole):
        with open(os.path.join(os.path.dirname(record.location), name), "wb") as file:
            file.write(data)
    assert [each.location for each in journal.all_records()] == [record.location]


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
    runs = {"w": (1, True), "u": (2, True), "d": (3, False), "x": (4, True), "o": (9, False)}
    records = {name: keep(path=name, run=run, discards=work) for name, (run, work) in runs.items()}
    records["u"].mark("undone")
    unit = os.path.getsize(records["w"].location) if limit == "MAX_BYTES" else 1
    for room, left in (5, "oxduw"), (4, "oxdw"), (2, "ox"), (0, "o"):
        monkeypatch.setattr(journal, limit, room * unit)
        journal.prune(9)
        assert "".join(each.terms.path for each in journal.all_records()) == left


def test_old_records_go_with_their_folders(state):
    for name, days in ("old", 30.1), ("new", 29.9):
        os.utime(keep(path=name).location, (0, time.time() - days * 86400))
    journal.prune(9)
    assert [each.terms.path for each in journal.all_records()] == ["new"]
    assert len(os.listdir(state / "repairs")) == 1


@pytest.fixture
def expired_among_many(monkeypatch):
    """A record that has expired since many were last pruned."""
    monkeypatch.setattr(journal, "_FEW_RECORDS", 2)
    records = [keep(path=name) for name in "abc"]
    journal.prune(9)
    os.utime(records[0].location, (0, 0))
    return records[0].location


def test_many_records_are_not_gone_through_after_every_repair(expired_among_many):
    keep(path="another")
    journal.prune(9)
    assert os.path.exists(expired_among_many)


def test_many_records_are_pruned_the_next_day(expired_among_many, monkeypatch):
    tomorrow = time.time() + 86401
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    journal.prune(9)
    assert not os.path.exists(expired_among_many)


def test_many_records_are_pruned_once_enough_have_been_added(expired_among_many, monkeypatch):
    monkeypatch.setattr(journal, "_PRUNING_ALLOWANCE", 2)
    keep(path="another")
    keep(path="one more")
    journal.prune(9)
    assert not os.path.exists(expired_among_many)
