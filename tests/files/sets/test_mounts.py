"""A disk that is mounted within a tree is not dropped from its set for being away."""

import os
import subprocess
from unittest import mock

import pytest

import hamstream
from hamstream.storage.mounts import MountPoints
from tests.files.trees import advice_in, everything, follow, plant_library, put
from tests.support import HAMSTREAM, run, tool

PROTECT_WHILE_MOUNTED = 'mount --bind disk "t/my disk" && "$0" protect t --set'


def protect_as_if_mounted():
    with mock.patch.object(MountPoints, "has", lambda _, folder: folder == "t/disk"):
        hamstream.protect("t", set=True)


@pytest.fixture
def unmounted(here):
    """30% of the tree was on a disk at t/disk, which has been taken away."""
    plant_library(folders=7, each=5, size=5000)
    plant_library("t/disk", folders=3, each=5, size=5001)
    protect_as_if_mounted()
    os.rename("t/disk", "away")
    os.mkdir("t/disk")


def test_a_real_mount_is_noticed(here):
    """It is made in a namespace of its own, and so is gone when that command ends."""
    plant_library(folders=7, each=5, size=5000)
    plant_library("disk", folders=3, each=5, size=5001)
    os.mkdir("t/my disk")
    in_namespace = [tool("unshare"), "--map-root-user", "--mount", "sh", "-c"]
    if subprocess.run([*in_namespace, "mount --bind disk t"]).returncode:
        pytest.skip("this user may not make a mount namespace")
    subprocess.run([*in_namespace, PROTECT_WHILE_MOUNTED, HAMSTREAM], check=True)
    assert "mounted at t/my disk is not" in run("protect", "--update", "t", code=4).said


@pytest.mark.parametrize(
    "words", ["t", "t --update", "t --update --max-missing 99%", "t/a00 --update", "t --rebuild"]
)
def test_an_update_stops_and_names_the_mount(unmounted, words):
    put("t/a00/new", b"new")
    before = everything("t")
    result = run("protect", *words.split(), code=4)
    assert "mounted at t/disk is not mounted now" in result.said
    follow(advice_in(result))
    assert everything("t") == before


@pytest.mark.parametrize("flags", [["--max-missing", "100%"], ["--force"]])
def test_the_disk_can_be_given_up(unmounted, flags):
    run("protect", "--update", "t", *flags)
    assert "35 clean" in run("verify", "t").said
    run("protect", "--update", "t")


def test_verify_names_the_mount(unmounted):
    assert "mounted at t/disk is not" in run("verify", "t", code=3).said


def test_a_repair_without_the_disk_leaves_the_set_as_it_was(unmounted):
    before = everything("t")
    run("repair", "t", code=3)
    assert everything("t") == before


def test_a_copy_that_has_the_files_needs_no_mount(unmounted):
    os.rename("away", "t/disk")
    os.unlink("t/disk/a00/1.jpg")
    run("protect", "--update", "t")


def test_nothing_is_brought_back_under_a_mount_point_without_force(here):
    plant_library(each=5, size=5000)
    put("t/disk/note", b"a note")
    protect_as_if_mounted()
    os.unlink("t/disk/note")
    assert "t/disk is not mounted" in run("repair", "t", code=4).said
    assert os.listdir("t/disk") == []
    assert hamstream.repair("t", force=True).status == "repaired"
