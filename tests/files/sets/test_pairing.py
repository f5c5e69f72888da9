"""A set knows its files under new names, and takes no other file for one of them."""

import os
import shutil
import unicodedata
from pathlib import Path

import hamstream
from hamstream.faults import Flips
from tests.files.sets.mixed_tree import damage, plant, snapshot
from tests.files.trees import LONG_AGO, either_kind, put, statuses
from tests.support import noise_bytes, rot


def swap(first, second):
    os.rename(first, "t/d1/x")
    os.rename(second, first)
    os.rename("t/d1/x", second)


def test_files_that_swap_names_are_repaired_where_they_are(tree):
    swap("t/d1/f1", "t/d1/f2")
    damage("t/d1/f1", Flips(1e-3))
    assert statuses(hamstream.repair("t")) == {"t/d1/f1": "repaired", "t/d1/f2": "clean"}
    assert snapshot() == tree | {"d1/f1": tree["d1/f2"], "d1/f2": tree["d1/f1"]}


def test_an_update_records_names_that_have_passed_to_other_files(tree):
    swap("t/d1/f1", "t/d1/f2")
    os.rename("t/d1/f3", "t/d1/f4")
    assert hamstream.protect("t", update=True).status == "protected"
    assert hamstream.verify("t").files == []


def test_a_new_file_is_not_taken_for_a_missing_one_of_its_size(tree):
    other = noise_bytes(len(tree["d1/f1"].data), seed=9)
    Path("t/other").write_bytes(other)
    os.unlink("t/d1/f1")
    report = hamstream.repair("t", force=True)
    assert statuses(report) == {"t/d1/f1": "repaired", "t/other": "unprotected"}
    assert Path("t/other").read_bytes() == other


@either_kind
def test_a_tiny_file_is_not_taken_for_another_that_is_a_bit_away(here, as_set):
    Path("t").mkdir()
    Path("t/one").write_text("1")
    hamstream.protect("t", set=as_set)
    os.rename("t/one", "t/three")
    rot(Path("t/three"), lambda _: b"3")
    hamstream.repair("t")
    assert Path("t/three").read_text() == "3"
    assert Path("t/one").exists() == as_set


def test_a_blank_file_is_not_taken_for_a_missing_one_against_its_name(here):
    put("t/zeros", bytes(95), time=LONG_AGO)
    gone = put("t/gone", noise_bytes(38), time=LONG_AGO)
    put("t/rest", noise_bytes(9000), time=LONG_AGO)
    hamstream.protect("t", set=True)
    os.unlink("t/gone")
    rot(Path("t/zeros"), lambda data: data[: len(gone)])
    hamstream.repair("t")
    assert not any(Path("t/zeros").read_bytes())
    assert Path("t/gone").read_bytes() == gone


def test_files_with_odd_names_come_back_though_accents_have_been_decomposed(here):
    not_utf_8 = "t/" + os.fsdecode(b"\xff\x1b\n")
    longest = "t/" + "n" * 255
    composed = "t/caf\u00e9/na\u00efve"
    decomposed = Path(unicodedata.normalize("NFD", composed))
    plant(folders=1)
    os.mkdir("t/caf\u00e9")
    for path in not_utf_8, longest, composed, "t/caf\u00e9/gone":
        Path(path).write_text("some text " + ascii(path))
    hamstream.protect("t", set=True)

    os.renames(composed, decomposed)
    shutil.rmtree("t/caf\u00e9")
    os.unlink(not_utf_8)
    os.unlink(longest)
    report = hamstream.repair("t")
    assert [each.status for each in report.files] == ["repaired"] * 3
    assert sorted(os.listdir(decomposed.parent)) == ["gone", decomposed.name]
