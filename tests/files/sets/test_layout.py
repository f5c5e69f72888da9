"""An update leaves every file that stays protected at least as repairable as it was."""

import os
import shutil
from pathlib import Path
from random import Random

import pytest

import hamstream
from tests.files.sets.assertions import assert_repair_restores
from tests.files.sets.scale import TINY_PHOTO
from tests.files.trees import (
    contents,
    delete_folders,
    plant_library,
    protected_library,
    put,
    statuses,
    zero,
)
from tests.support import MIB, flip, overwrite, run

VIDEO = Random(1).randbytes(MIB // 2)


def own_files():
    """The kind of each of the set's own files: its name, up to any hyphen."""
    return sorted(name.split("-")[0] for name in os.listdir("t/.hamstream"))


def lose_a_video(version):
    protected_library(version=version, size=TINY_PHOTO)
    put("t/video", VIDEO)
    hamstream.protect("t", update=True)
    zero("t/video", 475_000)
    assert statuses(hamstream.repair("t")) == {"t/video": "lost"}
    assert "200 protected, 1 lost" in run("protect", "--update", "t", code=3).said


@pytest.fixture
def lost_video(reuse, set_version):
    """A library whose video was found lost, and which has been updated since."""
    reuse(lose_a_video, version=set_version)


def test_the_other_files_get_their_margin_back(lost_video):
    assert "100% of its margin left, for the files that" in run("verify", "t", code=3).said
    for number in range(6):
        os.unlink(f"t/a00/{number}.jpg")
    assert list(statuses(hamstream.repair("t")).values()).count("repaired") == 6


def test_the_lost_file_keeps_its_parity_through_renames_and_updates(lost_video):
    os.rename("t/a00", "t/holiday")
    put("t/a01/1.jpg", b"edited")
    hamstream.protect("t", update=True)
    put("copy/video", overwrite(VIDEO, 250_000, bytes(75_000)))
    assert hamstream.repair("t/video", from_="copy").status == "repaired"
    assert Path("t/video").read_bytes() == VIDEO


@pytest.mark.parametrize("end", ["restored", "deleted", "accepted"])
def test_the_old_parity_goes_once_the_loss_is_settled(lost_video, end):
    if end == "restored":
        put("t/video", VIDEO)
    elif end == "deleted":
        os.unlink("t/video")
    report = hamstream.protect("t", update=True, force=end == "accepted")
    assert report.status == "protected"
    assert own_files() == ["group", "manifest", "manifest.ham"]


def test_a_damaged_roster_costs_only_its_help(lost_video):
    next(Path("t/.hamstream").glob("roster-*")).write_bytes(b"")
    assert statuses(hamstream.verify("t")) == {"t/video": "lost"}


def test_redundancy_cannot_change_while_a_file_is_lost(lost_video):
    before = os.listdir("t/.hamstream")
    assert hamstream.protect("t", update=True, redundancy=0.2).status == "error"
    assert os.listdir("t/.hamstream") == before


def drop_a_folder_beside_a_damaged_file(version):
    protected_library(version=version, size=TINY_PHOTO)
    shutil.rmtree("t/a03")
    zero("t/a05/2.jpg", 5000)
    assert statuses(hamstream.protect("t", update=True)) == {"t/a05/2.jpg": "lost"}


@pytest.mark.parametrize("update_first", [False, True], ids=["at once", "after an update"])
@pytest.mark.parametrize("restored_to", ["t/a03", "t/from-backup"])
def test_a_dropped_folder_that_is_restored_still_helps(
    reuse, set_version, restored_to, update_first
):
    reuse(drop_a_folder_beside_a_damaged_file, version=set_version)
    plant_library("backup", folders=6, size=TINY_PHOTO)
    shutil.copytree("backup/a03", restored_to, copy_function=shutil.copyfile)
    if update_first:
        hamstream.protect("t", update=True)
    hamstream.repair("t")
    assert Path("t/a05/2.jpg").read_bytes() == Path("backup/a05/2.jpg").read_bytes()


def test_a_damaged_file_stays_repairable_while_its_group_shrinks_around_it(library, set_version):
    right = library(version=set_version, folders=1, each=100, size=10_000)
    zero("t/a00/0.jpg", 10_000)
    for first in range(1, 100, 3):
        for number in range(first, first + 3):
            os.unlink(f"t/a00/{number}.jpg")
        hamstream.protect("t", update=True, max_missing=1.0)
    assert hamstream.repair("t").status == "repaired"
    assert contents() == {"t/a00/0.jpg": right["t/a00/0.jpg"]}


def test_a_stand_in_is_not_written_again_by_every_update(library, set_version):
    library(version=set_version, folders=2, size=TINY_PHOTO)
    flip("t/a01/1.jpg")
    delete_folders(1)
    hamstream.protect("t", update=True, max_missing=20)
    before = sorted(os.listdir("t/.hamstream"))
    assert statuses(hamstream.protect("t", update=True)) == {"t/a01/1.jpg": "repairable"}
    assert sorted(os.listdir("t/.hamstream")) == before


def test_damage_in_each_of_many_groups_is_repaired(library, set_version, tiny_groups):
    right = library(version=set_version, each=40, size=TINY_PHOTO // 2)
    assert own_files().count("group") == 10
    for folder in range(10):
        os.unlink(f"t/a{folder:02}/20.jpg")
        flip(f"t/a{folder:02}/21.jpg")
    assert_repair_restores(right)


def test_a_missing_file_keeps_its_name_until_it_is_dropped(library, set_version):
    right = library(version=set_version, folders=1, each=40, size=10_000)
    os.replace("t/a00/1.jpg", "t/a00/2.jpg")
    put("t/new", b"new")
    hamstream.protect("t")
    os.rename("t/a00/2.jpg", "t/a00/1.jpg")
    assert_repair_restores(right | {"t/new": b"new"})


def test_a_missing_file_follows_its_folder_through_a_rename(library, set_version):
    right = library(version=set_version, folders=2, size=10_000)
    os.rename("t/a00", "t/holiday")
    os.unlink("t/holiday/1.jpg")
    hamstream.protect("t")
    hamstream.repair("t/holiday/1.jpg")
    assert Path("t/holiday/1.jpg").read_bytes() == right["t/a00/1.jpg"]
