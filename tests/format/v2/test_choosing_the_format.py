"""Choosing between the formats, and a redundancy, on the command line."""

from pathlib import Path

import pytest

import hamstream
from tests.support import flip, noise_bytes, run, run_json

FILES = ["t/a", "t/b", "t/c"]
FORMAT_1 = (1, None)
FORMAT_2 = (2, 0.07)


def format_of(path):
    """The version and the redundancy of its sidecar."""
    [info] = run_json("info", path)
    return info["format_version"], info["redundancy"]


@pytest.fixture
def tree_in_format_1(here):
    Path("t").mkdir()
    for name in FILES:
        Path(name).write_bytes(noise_bytes(100_000))
    run("protect", "t", "--format", 1)


@pytest.mark.usefixtures("tree_in_format_1")
def test_sidecars_keep_their_format_through_a_repair_and_an_update():
    flip("t/a")
    flip("t/a.hampar")
    run("repair", "t")
    Path("t/b").write_bytes(b"edited")
    run("protect", "--update", "t")
    assert [format_of(name) for name in FILES] == [FORMAT_1, FORMAT_1, FORMAT_1]


@pytest.mark.usefixtures("tree_in_format_1")
def test_another_format_needs_an_update():
    assert "add --update" in run("protect", "t/a", "--format", 2).said
    assert format_of("t/a") == FORMAT_1


@pytest.mark.usefixtures("tree_in_format_1")
def test_an_update_changes_the_format_of_all_but_a_damaged_file():
    flip("t/c")
    run("protect", "--update", "--format", 2, "t", code=4)
    assert [format_of(name) for name in FILES] == [FORMAT_2, FORMAT_2, FORMAT_1]


@pytest.fixture
def photo(here):
    """A file with a sidecar of format 2."""
    path = here / "photo"
    path.write_bytes(noise_bytes(100_000))
    assert hamstream.protect(path).status == "protected"
    return path


def test_asking_for_the_format_that_a_sidecar_has_keeps_its_redundancy(photo):
    run("protect", "--update", "--redundancy", "20%", photo)
    run("protect", "--update", "--format", 2, photo)
    assert format_of(photo) == (2, 0.2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("wrap --redundancy 1%", "from 2% to 50%"),
        ("wrap --redundancy 15", "not 1500%"),
        ("protect --redundancy 51%", "from 2% to 50%"),
        ("protect --redundancy lots", "--redundancy: 'lots'"),
        ("wrap --format 3", "1 or 2"),
        ("wrap --format 2 -r 5", "belong to format 1"),
        ("protect --format 1 --redundancy 9%", "belong to format 1"),
    ],
)
def test_a_strength_that_cannot_be_had_is_a_usage_error(photo, command, message):
    assert message in run(*command.split(), photo, code=2).said
