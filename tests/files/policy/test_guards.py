"""An update that looks like an accident changes nothing, with sidecars as with a set."""

import os
from pathlib import Path

import pytest

import hamstream
from tests.files.trees import (
    advice_in,
    contents,
    delete_folders,
    either_kind,
    everything,
    follow,
    protected_library,
    put,
    statuses,
)
from tests.support import flip, run, run_json

SMALL = {"each": 2, "size": 5000}  # 20 files, in ten folders.
# As many, for tests that rewrite them: the decoder takes long to give up on a larger file.
TINY = {"each": 2, "size": 500}


def edit_folders(count):
    for folder in range(count):
        for path in Path(f"t/a{folder:02}").glob("*.jpg"):
            path.write_text(f"encrypted: {path}")


@either_kind
def test_a_stopped_update_writes_nothing(here, as_set):
    protected_library(as_set, **SMALL)
    delete_folders(5)
    put("t/new", b"new")
    os.rename("t/a09/1.jpg", "t/a09/renamed.jpg")
    before = everything()
    assert "not mounted" in run("protect", "--update", "t", code=4).said
    assert everything() == before


@either_kind
def test_the_advice_at_the_guard_leaves_rot_repairable(here, as_set):
    right = protected_library(as_set, **SMALL)
    delete_folders(5)
    flip("t/a07/1.jpg")
    stopped = run("protect", "--update", "t", code=4)
    assert "--force" not in stopped.said
    [line] = advice_in(stopped)
    assert line.startswith("hamstream protect --update --max-missing 10 t  # ")
    follow([line])
    assert hamstream.repair("t/a07").status == "repaired"
    assert contents().items() <= right.items()


@either_kind
def test_the_summary_at_the_guard_counts_the_files(here, as_set):
    protected_library(as_set, **SMALL)
    delete_folders(6)
    said = run("protect", "--update", "t", code=4).said
    assert "20 files (97.7 KiB), 12 missing, 8 left as they were\n" in said


@either_kind
def test_a_script_hears_of_the_guard(here, as_set):
    protected_library(as_set, **SMALL)
    delete_folders(5)
    [report] = run_json("protect", "--update", "t", code=4)
    assert report["path"] == "t"
    assert report["status"] == "error"


@either_kind
@pytest.mark.parametrize(
    ("limit", "status"),
    [(4, "protected"), (3, "error"), (0.2, "protected"), (0.19, "error"), (0, "error")],
)
def test_max_missing_is_a_count_or_a_share(here, as_set, limit, status):
    protected_library(as_set, **SMALL)
    delete_folders(2)
    assert hamstream.protect("t", update=True, max_missing=limit).status == status


@either_kind
@pytest.mark.parametrize(
    ("limit", "status"),
    [(None, "protected"), (12, "protected"), (11, "error"), (0.6, "protected"), (0.5, "error")],
)
def test_max_changed_is_off_unless_given(here, as_set, limit, status):
    protected_library(as_set, **TINY)
    edit_folders(6)
    assert hamstream.protect("t", update=True, max_changed=limit).status == status
    assert hamstream.verify("t").status == ("clean" if status == "protected" else "modified")


@either_kind
def test_a_share_counts_bytes_too(here, as_set):
    put("t/video", bytes(range(256)) * 1000)
    protected_library(as_set, **SMALL)
    os.unlink("t/video")
    assert hamstream.protect("t", update=True, max_missing=0.5).status == "error"


@either_kind
def test_one_large_file_does_not_trip_the_default(here, as_set):
    put("t/video", bytes(range(256)) * 1000)
    protected_library(as_set, **SMALL)
    os.unlink("t/video")
    assert hamstream.protect("t", update=True).status == "protected"


@either_kind
def test_no_limit_accepts_rot(here, as_set):
    protected_library(as_set, **SMALL)
    flip("t/a07/1.jpg")
    os.utime("t/a07/1.jpg")
    report = hamstream.protect("t", update=True, max_missing=1.0, max_changed=1.0)
    assert statuses(report) == {"t/a07/1.jpg": "modified"}


@either_kind
def test_force_passes_every_guard(here, as_set):
    protected_library(as_set, **TINY)
    delete_folders(5)
    edit_folders(10)
    report = hamstream.protect("t", update=True, force=True, max_missing=0, max_changed=0)
    assert report.status == "protected"


@either_kind
def test_the_advice_passes_both_guards_at_once(here, as_set):
    protected_library(as_set, **TINY)
    delete_folders(5)
    edit_folders(8)
    [line] = advice_in(run("protect", "--update", "--max-changed", "1", "t", code=4))
    assert line.startswith("hamstream protect --update --max-missing 10 --max-changed 6 t  # ")


def test_plain_protect_goes_on_beside_sidecars_whose_files_are_gone(here):
    protected_library(as_set=False, **SMALL)
    delete_folders(6)
    assert "t/a00: 2 files gone" in run("protect", "t").said


def test_an_unmounted_disk_is_given_up_only_on_purpose(here):
    protected_library(**SMALL)
    delete_folders(10)
    [line] = advice_in(run("protect", "--update", "t", code=4))
    assert line.startswith("# first mount")
    assert "20 files" not in run("protect", "--update", "--max-missing", "100%", "t").said


def test_excluding_files_from_a_set_counts_as_losing_them(here):
    protected_library(**SMALL)
    before = everything()
    assert "20 are excluded" in run("protect", "--update", "--exclude", "*.jpg", "t", code=4).said
    assert everything() == before


@pytest.mark.parametrize("limit", ["150%", "-1", "1.5", "1.000", "1,000", "many", "nan", ""])
def test_a_bad_limit_is_refused(here, limit):
    assert "--max-missing" in run("protect", "--update", f"--max-missing={limit}", ".", code=2).said


@pytest.mark.parametrize("limit", [True, -1, 1.5, "40%", float("nan")])
def test_a_bad_limit_is_refused_by_the_library(here, limit):
    with pytest.raises(hamstream.UsageError, match="max-changed"):
        hamstream.protect(".", update=True, max_changed=limit)
