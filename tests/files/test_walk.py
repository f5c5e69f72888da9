"""What a run leaves out of a tree, and what it says if that leaves nothing."""

import os
import subprocess

import pytest

import hamstream
from tests.files.trees import names_in, plant_files
from tests.support import run, run_json, tool

pytestmark = pytest.mark.usefixtures("here")


def git(*words):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    return subprocess.run([tool("git"), *identity, *words], check=True, capture_output=True)


def test_version_control_is_left_alone():
    plant_files("t/a", "t/.hg/store/a")
    git("init", "t")
    git("-C", "t", "add", "a")
    git("-C", "t", "commit", "-m", "a")
    git("clone", "--bare", "t", "t/bare")
    run("protect", "t", "t/.git", "t/.git/HEAD")
    assert [name for name in names_in("t") if name.endswith(".hampar")] == ["a.hampar"]
    assert git("-C", "t", "fsck").stderr == b""
    assert hamstream.verify("t").status == "clean"


PATTERNS = ["*.tmp", "!keep.tmp", "cache/", "/top"]


@pytest.fixture
def mixed_tree():
    plant_files(
        "t/a.tmp", "t/keep.tmp", "t/cache/a", "t/sub/cache", "t/top", "t/sub/top", size=2000
    )


def test_every_verb_takes_gitignore_patterns(mixed_tree):
    flags = [f"--exclude={pattern}" for pattern in PATTERNS]
    for verb in ("protect", "verify", "repair"):
        paths = [each["path"] for each in run_json(verb, "t", *flags)]
        assert paths == ["t/keep.tmp", "t/sub/cache", "t/sub/top"]


def test_a_sidecar_is_excluded_with_its_file_even_if_that_is_gone(mixed_tree):
    hamstream.protect("t", exclude=PATTERNS)
    os.unlink("t/sub/top")
    assert hamstream.verify("t", exclude=["*.tmp", "cache/", "top"]).status == "clean"
    report = hamstream.verify("t", exclude=["*.tmp", "cache/"])
    assert report.status == "lost"
    assert [each.path for each in report.files] == ["t/top", "t/sub/top"]


def test_a_bad_pattern_is_a_usage_error(mixed_tree):
    assert "not a pattern" in run("verify", "t", "--exclude", "a\\", code=2).said


@pytest.fixture
def empty_mount():
    """A folder whose disk is not mounted, beside a protected one."""
    plant_files("t/a")
    assert hamstream.protect("t").status == "protected"
    os.makedirs("mount/lost+found")


@pytest.mark.parametrize("verb", ["verify", "repair"])
@pytest.mark.parametrize("words", ["mount", "t mount", "t --exclude *", "t/a --exclude a"])
def test_nothing_checked_is_no_success(empty_mount, verb, words):
    assert "nothing was checked" in run(verb, *words.split(), code=4).said


def test_nothing_checked_is_an_error_for_the_library_too(empty_mount):
    assert hamstream.verify("mount").status == "error"
