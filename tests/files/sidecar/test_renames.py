"""A sidecar follows its file to a new name, and is never given to another file."""

import os
import subprocess
from pathlib import Path

import pytest

import hamstream
from tests.files.trees import SECOND, has_content, names_in, plant_files, put
from tests.support import flip, run, run_json, sidecar

pytestmark = pytest.mark.usefixtures("here")


def protect_files(*names, **shape):
    plant_files(*names, **shape)
    assert hamstream.protect("t").status == "protected"


@pytest.mark.parametrize("size", [2000, 200_000])
@pytest.mark.parametrize("new", ["t/b", "t/sub/a", "t/sub/b"])
def test_a_sidecar_follows_its_file(new, size):
    protect_files("t/a", "t/sub/other", size=size)
    right = Path("t/a").read_bytes()
    os.rename("t/a", new)
    flip(new)

    before = names_in("t")
    [report] = [each for each in run_json("verify", "t", code=1) if each["status"] != "clean"]
    assert report["path"] == new
    assert report["renamed_from"] == "t/a"
    assert names_in("t") == before

    assert hamstream.protect("t", update=True).status == "repairable"
    assert sidecar(new).exists()
    assert not sidecar("t/a").exists()

    assert hamstream.repair(new).status == "repaired"
    assert has_content(new, right)
    assert hamstream.verify("t").status == "clean"


def test_a_file_named_alone_finds_its_sidecar_beside_it():
    plant_files("a")
    hamstream.protect("a")
    os.rename("a", "b")
    flip("b")
    assert hamstream.protect("b", update=True).status == "repairable"
    assert hamstream.repair("b").status == "repaired"


def test_renames_are_found_in_a_plain_copy_among_files_of_one_size():
    protect_files(*(f"t/{number}" for number in range(100)), size=5000)
    subprocess.run(["cp", "-r", "t", "copy"], check=True)
    old_names = {f"copy/photo {99 - number}": f"copy/{number}" for number in range(100)}
    for new, old in old_names.items():
        os.rename(old, new)
    flip("copy/photo 7", at=0)
    reports = run_json("protect", "--update", "copy", code=4)
    assert {each["path"]: each["renamed_from"] for each in reports} == old_names
    assert [each["path"] for each in reports if each["status"] != "protected"] == ["copy/photo 7"]


MOVES = {
    "a swap": [("a", "x"), ("b", "a"), ("x", "b")],
    "a chain": [("b", "c"), ("a", "b")],
    "one replaces the other": [("a", "b")],
}


@pytest.mark.parametrize("moves", MOVES.values(), ids=MOVES)
def test_a_file_that_takes_anothers_name_keeps_its_own_parity(moves):
    protect_files("t/a", "t/b")
    right = Path("t/a").read_bytes()
    for old, new in moves:
        os.rename(f"t/{old}", f"t/{new}")
    flip("t/b")
    run("protect", "--update", "t", code=4)
    assert hamstream.repair("t").status == "repaired"
    assert has_content("t/b", right)
    assert hamstream.verify("t").status == "clean"


def test_a_new_file_does_not_inherit_the_sidecar_of_a_deleted_one():
    """That sidecar could turn it into the other, as both are small and have one size and time."""
    put("old", b"the old file", 10**9 * SECOND)
    put("new", b"another text", 10**9 * SECOND)
    hamstream.protect("old")
    os.unlink("old")
    assert [each["status"] for each in run_json("repair", ".", code=3)] == ["unprotected", "lost"]
    assert has_content("new", b"another text")


def test_a_backup_does_not_take_the_sidecar_of_a_file_that_was_emptied():
    protect_files("t/a")
    subprocess.run(["cp", "-p", "t/a", "t/a.bak"], check=True)
    Path("t/a").write_bytes(b"")
    statuses = [each["status"] for each in run_json("protect", "--update", "t", code=4)]
    assert statuses == ["modified", "protected"]
