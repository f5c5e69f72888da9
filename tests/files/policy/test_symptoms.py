"""Parity is never replaced over rot, and an edit is never taken for rot by its time alone."""

import os
import sqlite3
from pathlib import Path
from random import Random

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.trees import LONG_AGO
from tests.files.trials import wrap_small_stripes
from tests.support import MIB, flip, noise_bytes, overwrite, rot, run, sidecar

DATA = noise_bytes(MIB)
SECOND, HOUR = 10**9, 3600 * 10**9
TEXT = b"".join(b"line %d of the text\n" % number for number in range(20_000))


def flipped(data, at):
    return overwrite(data, at, bytes([data[at] ^ 1]))


ROT = {
    "one flip": lambda data: flipped(data, len(data) // 2),
    "a flip in the last byte": lambda data: flipped(data, len(data) - 1),
    "many flips": lambda data: Flips(1e-3)(flipped(data, 0)),
    "a zeroed sector": lambda data: overwrite(data, 0, bytes(min(len(data), 4096))),
    "a zeroed end": lambda data: data[: len(data) // 1024 * 512].ljust(len(data), b"\0"),
    "erased flash": lambda data: b"\xff" * len(data),
    "emptied": lambda data: b"",
    "a flip and an appendix": lambda data: flipped(data, 20) + b"more",
    "a flip and an edit": lambda data: overwrite(flipped(data, 20), 70, b"EDITED"),
}


@pytest.mark.parametrize("size", [100, 5000, MIB])
@pytest.mark.parametrize("damage", ROT.values(), ids=ROT)
def test_rot_with_a_new_time_is_refused(tmp_path, damage, size):
    path = tmp_path / "a"
    path.write_bytes(DATA[:size])
    hamstream.protect(path)
    parity = sidecar(path).read_bytes()
    path.write_bytes(damage(DATA[:size]))
    report = hamstream.protect(path, update=True)
    assert (report.status, report.looks_like_rot) == ("modified", True)
    assert sidecar(path).read_bytes() == parity
    assert hamstream.protect(path, update=True, force=True).status == "protected"
    assert hamstream.verify(path).status == "clean"


EDITS = {
    "a word": lambda text: text.replace(b"line 3 ", b"LINE 3 "),
    "many words": lambda text: text.replace(b"text", b"book"),
    "a longer word": lambda text: text.replace(b"line 3 ", b"sentence 3 "),
    "many longer words": lambda text: text.replace(b"line", b"sentence"),
    "appended": lambda text: text + b"the end\n",
    "zeros appended": lambda text: text + bytes(9000),
    "shortened": lambda text: text[: len(text) // 3],
    "a line deleted": lambda text: text.replace(b"line 2 of the text\n", b""),
    "replaced": lambda text: noise_bytes(len(text)),
    "replaced by less": lambda text: b"gone\n",
    "a page rewritten": lambda text: overwrite(text, 0, noise_bytes(4096)),
}


@pytest.mark.parametrize("size", [100, 5000, len(TEXT)])
@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_ordinary_edits_are_accepted(tmp_path, edit, size):
    path = tmp_path / "a"
    path.write_bytes(TEXT[:size])
    hamstream.protect(path)
    path.write_bytes(edit(TEXT[:size]))
    assert hamstream.repair(path).status == "modified"
    assert hamstream.protect(path, update=True).status == "protected"
    assert hamstream.verify(path).status == "clean"


def test_a_database_at_work_is_accepted(tmp_path):
    """Its header has counters, which often change by one bit."""
    path = tmp_path / "a.db"
    database = sqlite3.connect(path, isolation_level=None)
    database.execute("create table notes (text)")
    hamstream.protect(path)
    for turn in range(8):
        database.execute("insert into notes values (?)", [f"note {turn}"])
        assert hamstream.protect(path, update=True).status == "protected"
    database.close()


def test_a_plain_copy_with_a_flip_in_it(here):
    os.mkdir("t")
    for name in "abc":
        Path("t", name).write_bytes(TEXT + name.encode())
    run("protect", "t")
    os.system("cp -r t copy")
    flip("copy/a")
    Path("copy/c").write_bytes(b"rewritten")
    said = run("protect", "--update", "copy", code=4).said
    assert "repair --force" in said
    assert "protect --update --force" in said
    assert said.splitlines()[-1].startswith("  hamstream repair --force copy/a  # ")
    run("repair", "--force", "copy/a")
    assert Path("copy/a").read_bytes() == TEXT + b"a"
    run("verify", "copy")


@pytest.mark.parametrize(
    ("time", "status"),
    [
        (LONG_AGO + HOUR, "repairable"),
        (LONG_AGO - HOUR, "repairable"),
        (LONG_AGO + 23 * HOUR // 4, "repairable"),  # Nepal
        (LONG_AGO // 100 * 100, "repairable"),  # NTFS
        (LONG_AGO // SECOND * SECOND, "repairable"),  # tar
        (LONG_AGO // SECOND * SECOND + 2 * SECOND, "repairable"),  # FAT rounds up
        (LONG_AGO // SECOND * SECOND + 2 * SECOND - HOUR, "repairable"),
        (LONG_AGO + SECOND, "modified"),
        (LONG_AGO + HOUR + 1, "modified"),
        (LONG_AGO + 48 * HOUR, "modified"),
    ],
)
def test_a_shifted_or_rounded_time_is_no_edit(photo, time, status):
    os.utime(photo, ns=(0, time))
    flip(photo)
    assert hamstream.verify(photo).status == status
    if status == "repairable":
        assert hamstream.repair(photo).status == "repaired"
        assert (photo.read_bytes(), photo.stat().st_mtime_ns) == (DATA, time)


def test_on_a_coarse_clock_an_edit_may_fall_an_hour_later_by_chance(photo):
    photo.write_bytes(overwrite(DATA, 9, b"edit"))
    os.utime(photo, ns=(0, LONG_AGO // SECOND * SECOND + HOUR))
    assert hamstream.repair(photo).status == "modified"


STRIPE = 8 * 120 * 512


@pytest.fixture
def striped(tmp_path):
    """A protected file of two stripes, in format 1."""
    path = tmp_path / "a"
    path.write_bytes(DATA)
    sidecar(path).write_bytes(wrap_small_stripes(DATA, r=7, frames=8, sidecar=True))
    os.utime(path, (0, 1_700_000_000))
    return path


def test_another_version_is_not_mixed_with_this_one(striped):
    version = overwrite(overwrite(DATA, 99, b"version 2"), STRIPE + 99, Random(1).randbytes(99_999))
    rot(striped, lambda _: version)
    report = hamstream.repair(striped)
    assert (report.status, report.written_bytes, striped.read_bytes()) == ("lost", 0, version)
    assert "another version" in report.message
    report = hamstream.repair(striped, force=True)
    assert (report.status, report.written_bytes) == ("lost", 4096)
    assert "4,096 bytes were written" in report.message
    hamstream.repair(striped, undo=True)
    assert striped.read_bytes() == version


def lose_a_frame(data, start):
    for row in range(12):
        data = overwrite(data, start + 8 * 512 * row, Random(row).randbytes(512))
    return Flips(1e-5)(data)


@pytest.mark.parametrize("kind", ["wrapped", "protected"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: overwrite(data, 100_000, bytes(200_000))[:800_000] + data[800_005:],
        lambda data: (
            overwrite(data, 700_000, bytes(200_000))[:100_000]
            + overwrite(data, 700_000, bytes(200_000))[100_005:]
        ),
        lambda data: lose_a_frame(data, 102_400),
    ],
    ids=["a stripe, then a deletion", "a deletion, then a stripe", "a frame"],
)
def test_all_that_can_be_confirmed_is_mended(striped, kind, damage):
    if kind == "wrapped":
        striped = striped.with_name("b.ham")
        striped.write_bytes(wrap_small_stripes(DATA, r=7, frames=8))
    right = striped.read_bytes()
    rot(striped, damage)
    hurt, before = striped.read_bytes(), hamstream.verify(striped)
    assert before.damaged_ranges != before.lost_ranges
    report = hamstream.repair(striped)
    assert (report.status, report.lost_ranges) == ("lost", before.lost_ranges)
    after = hamstream.verify(striped)
    assert after.damaged_ranges == after.lost_ranges == before.lost_ranges
    assert striped.stat().st_size == len(right)
    hamstream.repair(striped, undo=True)
    assert striped.read_bytes() == hurt
