"""Patterns select as git's do, with git itself as the judge."""

import subprocess
from itertools import product
from pathlib import Path
from random import Random

import pytest

import hamstream
from hamstream.files.policy.excludes import Excludes
from tests.support import tool

FOLDERS = ["", "a/", "b /", "a/a/", "a/x.jpg/", "b /c/a/"]
FILES = ["1.jpg", "b", "#c", "!d", "e*"]
NAMES = [folder + file for folder, file in product(FOLDERS, FILES)]
GLOBS = ["*", "**", "a", "b", "b ", "c", "*.jpg", "?", "[a-c]", "[!a]", "[[:digit:]].*"]
GLOBS += ["\\#c", "#c", "\\!d", "e\\*"]


@pytest.fixture(scope="module")
def kept_by_git(tmp_path_factory):
    """A function that gives the names which git keeps under some patterns."""
    tree = tmp_path_factory.mktemp("git")
    for name in NAMES:
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).touch()
    subprocess.run([tool("git"), "init", "-q", tree], check=True)

    def kept(patterns):
        (tree / ".git/patterns").write_text("\n".join(patterns) + "\n")
        command = ["git", "ls-files", "-z", "--others", "--exclude-from=.git/patterns"]
        listing = subprocess.check_output(command, cwd=tree, text=True)
        return set(listing.split("\0")) - {""}

    return kept


def kept_by_us(patterns):
    excludes = Excludes(patterns)
    return {name for name in NAMES if not excludes.match(name)}


def random_pattern(random):
    globs = random.choices(GLOBS, k=random.choice([1, 1, 2, 3]))
    prefix = random.choice(["", "", "!", "/", "!/"])
    suffix = random.choice(["", "", "/"])
    return prefix + "/".join(globs) + suffix


def test_negated_patterns_keep_only_the_photos_in_every_folder(kept_by_git):
    patterns = ["*", "!*/", "!*.jpg"]
    assert kept_by_us(patterns) == kept_by_git(patterns) == {f"{each}1.jpg" for each in FOLDERS}


def test_an_unclosed_bracket_matches_nothing(kept_by_git):
    assert kept_by_us(["[a"]) == kept_by_git(["[a"]) == set(NAMES)


def test_random_patterns_keep_what_git_keeps(kept_by_git):
    random = Random(0)
    for _ in range(400):
        patterns = [random_pattern(random) for _ in range(random.randint(1, 4))]
        assert kept_by_us(patterns) == kept_by_git(patterns), patterns


@pytest.mark.parametrize(
    "pattern",
    ["[z-a]", "a/[9-0]/b", "a\\", "a\0b", "a" * 5000, 7],
    ids=["a backward range", "one in a folder", "a lone escape", "a NUL", "too long", "no text"],
)
def test_a_bad_pattern_is_refused_before_anything_is_written(here, pattern):
    Path("a").write_text("a")
    with pytest.raises(hamstream.UsageError, match="not a pattern"):
        hamstream.protect(".", exclude=[pattern])
    assert [each.name for each in here.iterdir()] == ["a"]
