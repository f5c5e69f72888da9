"""`repair -o` writes a repaired copy, and nothing in the original."""

import errno
import os
import shutil
from pathlib import Path

import pytest

import hamstream
from tests.files.trees import (
    contents,
    either_kind,
    everything,
    plant_library,
    protected_library,
    put,
    statuses,
    zero,
)
from tests.support import flip, noise_bytes, run

pytestmark = pytest.mark.usefixtures("here")


def copy_of(right):
    """The same contents, by their paths in the folder `out`."""
    return {path.replace("t/", "out/", 1): data for path, data in right.items()}


def modes_and_times(top):
    paths = [path for path in Path(top).rglob("*") if ".hamstream" not in path.parts]
    return {path.relative_to(top): (path.stat().st_mode, path.stat().st_mtime_ns) for path in paths}


@pytest.fixture
def bad_sector(monkeypatch):
    """Makes the second sector of a file unreadable."""
    preadv = os.preadv

    def spoil(path):
        def failing(descriptor, buffers, position):
            covers = position < 8192 and position + len(buffers[0]) > 4096
            if covers and os.path.samestat(os.fstat(descriptor), os.stat(path)):
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return preadv(descriptor, buffers, position)

        monkeypatch.setattr(os, "preadv", failing)

    return spoil


@either_kind
def test_the_copy_is_right_and_the_original_is_untouched(as_set, state):
    right = protected_library(as_set, folders=3, each=3)
    flip("t/a00/1.jpg")
    os.chmod("t/a00/1.jpg", 0o444)
    os.chmod("t/a00", 0o555)
    before = everything("t")
    assert "1 repaired" in run("repair", "t", "-o", "out").said
    assert contents("out") == copy_of(right)
    assert modes_and_times("out") == modes_and_times("t")
    assert everything("t") == before
    assert not state.exists()
    assert hamstream.verify("out").status == "clean"


def test_missing_files_come_back_in_the_copy_alone(set_version):
    right = protected_library(version=set_version, folders=3)
    os.unlink("t/a01/1.jpg")
    assert statuses(hamstream.repair("t", output="out")) == {"out/a01/1.jpg": "repaired"}
    assert contents("out") == copy_of(right)
    assert not os.path.exists("t/a01/1.jpg")


def test_a_set_that_lies_elsewhere_goes_with_the_copy():
    plant_library(folders=3)
    right = contents()
    hamstream.protect("t", parity="p")
    flip("t/a00/1.jpg")
    os.unlink("p/manifest.ham")
    before = everything("p")
    run("repair", "t", "-o", "out")
    assert contents("out") == copy_of(right)
    assert everything("p") == before
    assert hamstream.verify("out").status == "clean"


@pytest.mark.parametrize("path", ["t/a01", "t/a01/1.jpg"])
@pytest.mark.parametrize(
    "harm",
    [flip, os.unlink, lambda _: shutil.rmtree("t/a01")],
    ids=["a flip", "a lost file", "a lost folder"],
)
def test_a_part_of_a_set_keeps_its_place_in_the_tree(path, harm):
    right = protected_library(folders=30, each=2)
    harm("t/a01/1.jpg")
    before = everything("t")
    run("repair", path, "-o", "out")
    wanted = {name: data for name, data in right.items() if name.startswith(path)}
    assert contents("out") == copy_of(wanted)
    assert everything("t") == before


def test_single_files_go_straight_into_the_folder():
    data = put("in/photo", noise_bytes(99_000))
    wrapped = put("in/a.ham", hamstream.wrap(data))
    hamstream.protect("in/photo")
    put("out/mine", b"mine")
    flip("in/photo")
    flip("in/a.ham")
    run("repair", "in/photo", "in/photo.hampar", "in/a.ham", "-o", "out")
    assert contents("out") == {"out/photo": data, "out/a.ham": wrapped, "out/mine": b"mine"}


def test_a_bad_sector_is_repaired(bad_sector):
    right = protected_library(folders=3)
    bad_sector("t/a00/1.jpg")
    assert statuses(hamstream.repair("t", output="out")) == {"out/a00/1.jpg": "repaired"}
    assert contents("out") == copy_of(right)


@pytest.mark.parametrize("path", ["t/new", "t/a00/1.jpg", "t/excluded.tmp"])
def test_a_bad_sector_that_nothing_can_repair_is_reported(bad_sector, path):
    protected_library(folders=3)
    hamstream.protect("t", exclude=["*.tmp"])
    put(path, noise_bytes(20_000))
    bad_sector(path)
    [report] = hamstream.repair("t", output="out").files
    assert report.status == "error"
    assert "4,096 bytes" in report.message


def test_what_is_lost_is_called_so():
    protected_library(folders=1)
    for number in range(3):
        zero(f"t/a00/{number}.jpg", 50_000)
    assert "3 lost" in run("repair", "t", "-o", "out", code=3).said


def test_edits_and_links_are_copied_and_what_is_excluded_is_not():
    protected_library(folders=2, size=500)
    put("t/a00/1.jpg", b"an edit")
    os.symlink("a00", "t/link")
    run("repair", "t", "-o", "out", "--exclude", "a01/", code=4)
    assert Path("out/a00/1.jpg").read_bytes() == b"an edit"
    assert os.readlink("out/link") == "a00"
    assert not os.path.exists("out/a01")


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("t -o full", "replaces nothing"),
        ("t -o full/file", "replaces nothing"),
        ("t -o t/out", "writes nothing in t"),
        ("t/a00 -o t/a01", "writes nothing in t"),
        ("t -o out --undo", "--undo"),
        ("typo -o out", "No such file"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_written(words, reason):
    protected_library(folders=2, each=2)
    put("full/file", b"mine")
    before = everything()
    assert reason in run("repair", *words.split(), code=2).said
    assert everything() == before


def test_a_dry_run_makes_no_copy():
    protected_library(folders=1)
    flip("t/a00/1.jpg")
    run("repair", "t", "-o", "out", "--dry-run", code=1)
    assert os.listdir() == ["t"]


@pytest.mark.parametrize("path", ["t/a01", "t/a01/1.jpg"])
def test_a_file_that_has_moved_out_of_the_part_is_named_and_left_alone(path):
    protected_library(folders=3)
    os.rename("t/a01/1.jpg", "t/a02/moved.jpg")
    flip("t/a02/moved.jpg")
    before = everything("t")
    said = run("repair", path, "-o", "out", "--force", code=4).said
    assert "t/a02/moved.jpg: it has moved out of what was named" in said
    assert everything("t") == before


def test_what_is_excluded_still_helps_to_repair_the_rest():
    right = protected_library(folders=3)
    zero("t/a00/1.jpg", 20_000)
    before = everything("t")
    run("repair", "t", "-o", "out", "--exclude", "a01/")
    wanted = {name: data for name, data in right.items() if "a01" not in name}
    assert contents("out") == copy_of(wanted)
    assert everything("t") == before
