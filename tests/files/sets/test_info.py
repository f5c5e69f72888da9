"""`info` of a tree with a set."""

import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest

import hamstream
from tests.files.trees import begin_version_1, plant_library, protected_library, put
from tests.support import KIB, MIB, flip, noise_bytes, run, run_json


@pytest.fixture
def photos(here, set_version):
    plant_library(folders=2, each=10)
    put("t/odd\x1b[31m\nname", b"12345", time=1_700_000_000 * 10**9)
    if set_version == 1:
        begin_version_1()
    hamstream.protect("t", set=True, exclude=["*.tmp"], redundancy=0.1)


@pytest.mark.parametrize("path", ["t", "t/a01", "t/a01/1.jpg"])
def test_its_json_describes_the_whole_set_from_any_path_within(photos, set_version, path):
    [facts] = run_json("info", path)
    stored_size = sum(each.stat().st_size for each in Path("t/.hamstream").iterdir())
    expected = {
        "kind": "set",
        "format_version": set_version,
        "file_count": 21,
        "size": 1_000_005,
        "stored_size": stored_size,
        "redundancy": 0.1,
        "excludes": ["*.tmp"],
    }
    assert {key: facts[key] for key in expected} == expected
    assert 57_000 < facts["survives"] < 100_000
    age = datetime.now(UTC) - datetime.fromisoformat(facts["updated"])
    assert 0 <= age.total_seconds() < 600
    assert (facts["oldest_check"] is None) == (set_version == 1)


def test_it_needs_only_the_manifest(photos):
    before = run_json("info", "t")
    shutil.rmtree("t/a00")
    next(Path("t/.hamstream").glob("group-*")).unlink()
    assert run_json("info", "t") == before


def test_only_an_old_set_is_told_to_rebuild(photos, set_version):
    mentions = 1 if set_version == 1 else 0
    assert run("info", "t").stdout.count(b"--rebuild") == mentions
    for verb in ("verify", "repair", "protect"):
        assert run(verb, "t").said.count("--rebuild") == mentions


def test_the_list_has_a_line_for_each_file_whatever_its_name(photos):
    listing = run("info", "t", "--list").stdout
    assert len(listing.splitlines()) == 21
    assert b"\x1b" not in listing


def test_the_list_has_an_object_for_each_file(photos):
    assert run_json("info", "t", "--list")[-1] == {
        "path": "t/odd\x1b[31m\nname",
        "size": 5,
        "modified": "2023-11-14T22:13:20.000+00:00",
    }


def test_a_folder_that_is_gone_is_still_listed(photos):
    shutil.rmtree("t/a01")
    listed = [each["path"] for each in run_json("info", "t/a01", "--list")]
    assert listed == [f"t/a01/{number}.jpg" for number in range(10)]


@pytest.mark.parametrize("name", ["t/a.ham", "t/no-suffix"])
def test_a_wrapped_file_in_the_tree_speaks_for_itself(photos, name):
    put(name, hamstream.wrap(b"data"))
    hamstream.protect("t")
    assert run_json("info", name)[0]["kind"] == "wrapped"


@pytest.mark.parametrize(("path", "words"), [("t/new", "not in the set"), ("t/typo", "No such")])
def test_a_path_that_the_set_does_not_hold_is_an_error(photos, path, words):
    put("t/new", b"new")
    assert words in run("info", path, code=4).said


def test_a_set_that_lies_elsewhere_is_described_when_it_is_named(here):
    plant_library(folders=1, size=1000)
    hamstream.protect("t", parity="p")
    os.rename("t", "moved")
    assert run_json("info", "moved", "--parity", "p")[0]["file_count"] == 20


def test_the_size_that_is_shown_is_never_rounded_up(here):
    put("t/rest", noise_bytes(14_900 * KIB, seed=1))
    put("t/video", noise_bytes(1125 * KIB, seed=2))
    hamstream.protect("t", set=True)
    assert 1.05 * MIB < run_json("info", "t")[0]["survives"] < 1125 * KIB
    assert b"up to 1.0 MiB" in run("info", "t").stdout


def test_a_file_that_awaits_its_repair_does_not_change_what_the_rest_survive(here):
    protected_library(folders=5)
    flip("t/a00/1.jpg")
    put("t/new", b"new")
    hamstream.protect("t")
    assert 0.06 < run_json("info", "t")[0]["survives"] / 5_000_000 < 0.07
