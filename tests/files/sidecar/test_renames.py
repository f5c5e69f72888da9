"""Renames, excludes, and what else a tree may hold."""

import os
import re
import subprocess
from pathlib import Path

import pytest

import hamstream
from tests.support import HAMSTREAM, flip, noise_bytes, run, run_json, sidecar, tool


def make(*names, size=200_000):
    for seed, name in enumerate(names):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(noise_bytes(size, seed))


def listing(top="t"):
    return sorted(str(path.relative_to(top)) for path in Path(top).rglob("*") if path.is_file())


@pytest.mark.parametrize("size", [2000, 200_000])
@pytest.mark.parametrize("new", ["t/b", "t/sub/a", "t/sub/b"])
def test_a_sidecar_follows_its_file(here, new, size):
    make("t/a", "t/sub/other", size=size)
    run("protect", "t")
    right = Path("t/a").read_bytes()
    os.rename("t/a", new)
    flip(new)
    before = listing()
    [report] = [each for each in run_json("verify", "t", code=1) if each["status"] != "clean"]
    assert (report["path"], report["renamed_from"], listing()) == (new, "t/a", before)
    run("protect", "--update", "t", code=4)
    assert sidecar(new).exists()
    assert not sidecar("t/a").exists()
    run("repair", new)
    assert Path(new).read_bytes() == right
    run("verify", "t")


def test_a_file_named_alone_finds_its_sidecar_beside_it(here):
    make("a")
    hamstream.protect("a")
    os.rename("a", "b")
    flip("b")
    assert hamstream.protect("b", update=True).status == "repairable"
    assert hamstream.repair("b").status == "repaired"


def test_renames_in_a_plain_copy_among_files_of_one_size(here):
    names = [f"t/{number}" for number in range(100)]
    make(*names, size=5000)
    run("protect", "t")
    subprocess.run(["cp", "-r", "t", "copy"], check=True)
    for number in range(100):
        os.rename(f"copy/{number}", f"copy/photo {99 - number}")
    flip("copy/photo 7", 0)
    reports = run_json("protect", "--update", "copy", code=4)
    assert all(int(each["path"][11:]) + int(each["renamed_from"][5:]) == 99 for each in reports)
    assert [each["path"] for each in reports if each["status"] != "protected"] == ["copy/photo 7"]


@pytest.mark.parametrize("moves", [["ax", "ba", "xb"], ["bc", "ab"], ["ab"]], ids=str)
def test_files_that_take_each_others_names(here, moves):
    make("t/a", "t/b")
    run("protect", "t")
    right = Path("t/a").read_bytes()
    for old, new in moves:
        os.rename(f"t/{old}", f"t/{new}")
    flip("t/b")
    run("protect", "--update", "t", code=4)
    run("repair", "t")
    assert Path("t/b").read_bytes() == right
    run("verify", "t")


def test_a_new_file_does_not_inherit_the_sidecar_of_a_deleted_one(here):
    """That sidecar could turn it into the other, as both are small and have one size and time."""
    for name, text in ("old", "the old file"), ("new", "another text"):
        Path(name).write_text(text)
        os.utime(name, (0, 10**9))
    hamstream.protect("old")
    os.unlink("old")
    assert [each["status"] for each in run_json("repair", ".", code=3)] == ["unprotected", "lost"]
    assert Path("new").read_text() == "another text"


def test_a_backup_does_not_take_the_sidecar_of_a_file_that_was_emptied(here):
    make("t/a")
    run("protect", "t")
    subprocess.run(["cp", "-p", "t/a", "t/a.bak"], check=True)
    Path("t/a").write_bytes(b"")
    statuses = [each["status"] for each in run_json("protect", "--update", "t", code=4)]
    assert statuses == ["modified", "protected"]


def test_version_control_is_left_alone(here):
    def git(*words):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.run([tool("git"), *identity, *words], check=True, capture_output=True)

    make("t/a", "t/.hg/store/a")
    git("init", "t")
    git("-C", "t", "add", "a")
    git("-C", "t", "commit", "-m", "a")
    git("clone", "--bare", "t", "t/bare")
    run("protect", "t", "t/.git", "t/.git/HEAD")
    assert [name for name in listing() if name.endswith(".hampar")] == ["a.hampar"]
    assert git("-C", "t", "fsck").stderr == b""
    run("verify", "t")


def test_excludes_are_gitignore_patterns(here):
    make("t/a.tmp", "t/keep.tmp", "t/cache/a", "t/sub/cache", "t/top", "t/sub/top", size=2000)
    flags = [f"--exclude={each}" for each in ("*.tmp", "!keep.tmp", "cache/", "/top")]
    kept = ["t/keep.tmp", "t/sub/cache", "t/sub/top"]
    for command in ("protect", "verify", "repair"):
        assert [each["path"] for each in run_json(command, "t", *flags)] == kept
    os.unlink("t/sub/top")
    assert hamstream.verify("t", exclude=["*.tmp", "cache/", "top"]).status == "clean"
    report = hamstream.verify("t", exclude=["*.tmp", "cache/"])
    assert (report.status, [each.path for each in report.files]) == ("lost", ["t/top", "t/sub/top"])
    assert "not a pattern" in run("verify", "t", "--exclude", "a\\", code=2).said


@pytest.mark.parametrize("command", ["verify", "repair"])
def test_nothing_checked_is_no_success(here, command):
    make("t/a")
    run("protect", "t")
    os.makedirs("mount/lost+found")
    for words in (["mount"], ["t", "mount"], ["t", "--exclude", "*"], ["t/a", "--exclude", "a"]):
        assert "nothing was checked" in run(command, *words, code=4).said
    assert hamstream.verify("mount").status == "error"


@pytest.mark.parametrize("stem", ["n" * 254, "é" * 127, "n" * 248])
def test_the_longest_names(here, stem):
    names = [f"t/{stem}1", f"t/{stem}2"]
    make(*names)
    run("protect", "t")
    flip(names[0])
    run("verify", names[0], code=1)
    run("repair", *Path("t").iterdir())
    os.rename(names[1], "t/short")
    run("protect", "t")
    run("verify", "t")
    assert len(listing()) == 4


def test_a_run_ends_with_commands_that_put_things_right(here):
    odd = os.fsdecode(b"t/it's \x1b\xff")
    make("t/edited", "t/gone", "t/moved", odd, "t/sound")
    run("protect", "t")
    flip(odd)
    Path("t/edited").write_text("new text")
    os.unlink("t/gone")
    os.mkdir("t/-sub")
    os.rename("t/moved", "t/-sub/moved")
    Path("t/-sub/new $file").write_text("new")
    script = run("verify", "t", code=3).said.partition("5 files need attention:\n")[2]
    assert len(script.splitlines()) == 5
    # Giving up the file that is gone is left to the user.
    script += re.search(r"to give it up: (.*)", script)[1]
    path = f"{Path(HAMSTREAM).parent}:{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", script], env=os.environ | {"PATH": path}, check=True)
    assert "attention" not in run("verify", "t").said


def test_wildcards_that_the_shell_did_not_expand(here):
    make("a.jpg", "b.jpg", "c.txt", "[x].jpg")
    assert [each["path"] for each in run_json("protect", "*.jpg")] == ["[x].jpg", "a.jpg", "b.jpg"]
    run("wrap", "*.txt")
    assert "matches 3 files" in run("wrap", "*.jpg", code=2).said
    assert "No such file" in run("verify", "*.png", code=4).said
