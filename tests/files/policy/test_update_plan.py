"""What an update may accept has one answer, whatever protects the file."""

import os
from pathlib import Path

import pytest

import hamstream
from tests.files.trees import (
    either_kind,
    everything,
    flip_in_a_copy,
    protected_library,
    put,
    statuses,
    swap_names,
)
from tests.support import flip, run, run_json

SMALL = {"folders": 2, "each": 3}
PATH = "t/a00/1.jpg"
CONSENTS = {"plain": {}, "update": {"update": True}, "force": {"update": True, "force": True}}


def edit(path):
    with open(path, "ab") as file:
        file.write(b"a caption")


@either_kind
@pytest.mark.parametrize(
    ("change", "consent", "afterwards"),
    [
        (edit, "plain", "modified"),
        (edit, "update", "clean"),
        (flip, "plain", "repairable"),
        (flip, "update", "repairable"),
        (flip, "force", "clean"),
        (flip_in_a_copy, "update", "modified"),
        (flip_in_a_copy, "force", "clean"),
    ],
)
def test_a_change_is_accepted_only_with_enough_consent(here, as_set, change, consent, afterwards):
    protected_library(as_set, **SMALL)
    change(PATH)
    hamstream.protect("t", **CONSENTS[consent])
    assert hamstream.verify("t").status == afterwards


@either_kind
def test_force_names_each_file_whose_rot_it_takes_in(here, as_set):
    protected_library(as_set, **SMALL)
    flip(PATH)
    flip_in_a_copy("t/a01/2.jpg")
    said = run("protect", "--update", "--force", "-q", "t").said
    assert f"{PATH}: protected: --force took in rot" in said
    assert "t/a01/2.jpg: protected: --force took in a change that looks like rot" in said


@either_kind
def test_force_reaches_only_what_was_named(here, as_set):
    protected_library(as_set, **SMALL)
    flip(PATH)
    flip("t/a00/2.jpg")
    hamstream.protect(PATH, update=True, force=True)
    assert statuses(hamstream.verify("t")) == {"t/a00/2.jpg": "repairable"}


@either_kind
def test_force_does_not_reach_the_file_that_had_the_name_before(here, as_set):
    protected_library(as_set, **SMALL)
    swap_names("t/a00/1.jpg", "t/a00/2.jpg")
    flip("t/a00/2.jpg")
    hamstream.protect(PATH, update=True, force=True)
    assert statuses(hamstream.verify("t")) == {"t/a00/2.jpg": "repairable"}


def change_in_every_way():
    put("t/new", b"new")
    edit(PATH)
    os.rename("t/a00/2.jpg", "t/renamed.jpg")
    os.unlink("t/a01/0.jpg")


@either_kind
@pytest.mark.parametrize(
    "flags",
    [[], ["--update"], ["--update", "--force", "--redundancy=9%"]],
    ids=["plain", "update", "force"],
)
def test_a_dry_run_writes_nothing_and_exits_as_the_update_would(here, as_set, flags, state):
    protected_library(as_set, **SMALL)
    change_in_every_way()
    Path("t/a01/1.jpg").chmod(0o600)
    before = everything()
    dry = run("protect", "t", "--dry-run", *flags, code=None)
    assert everything() == before
    assert not state.exists()
    run("protect", "t", *flags, code=dry.returncode)


@pytest.mark.parametrize(
    "flags", [[], ["--set"], ["--parity", "elsewhere"]], ids=["sidecars", "set", "set elsewhere"]
)
def test_a_dry_run_of_a_first_protect_makes_no_folder(here, flags, state):
    put("t/a", b"a")
    before = everything()
    assert "t/a: would be added" in run("protect", "t", "--dry-run", *flags).said
    assert everything() == before
    assert not state.exists()


def test_a_script_gets_the_whole_plan_from_a_dry_run(here):
    protected_library(**SMALL)
    change_in_every_way()
    reports = run_json("protect", "--update", "--dry-run", "t")
    assert {each["path"]: each["message"] for each in reports if each["message"]} == {
        "t/new": "it would be added",
        PATH: "it would be taken in as edited",
        "t/renamed.jpg": "it was t/a00/2.jpg",
        "t/a01/0.jpg": "it would be dropped",
    }


def test_the_library_counts_what_an_update_did(here):
    protected_library(**SMALL)
    change_in_every_way()
    assert hamstream.protect("t", update=True).message == "1 added, 1 changed, 1 renamed, 1 dropped"


def test_an_update_deletes_no_sidecar_and_says_so(here):
    protected_library(as_set=False, **SMALL)
    os.unlink(PATH)
    assert f"{PATH}: gone" in run("protect", "--update", "t").said
    assert os.path.exists(f"{PATH}.hampar")
