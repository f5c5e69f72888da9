"""Updates read little, keep what they have finished, and record no file that changed under them."""

import errno
import os
import shutil
from pathlib import Path

import pytest

import hamstream
from tests.files.crash import killed_at
from tests.files.sets.assertions import assert_repair_restores
from tests.files.sets.interruptions import between_groups
from tests.files.sets.scale import TINY_GROUP, TINY_PHOTO
from tests.files.trees import (
    bytes_read_by,
    contents,
    manifest_of,
    plant_library,
    put,
    statuses,
)
from tests.support import MIB, flip, noise_bytes, run

pytestmark = [
    # A test that asks for `small_groups` too gets those, since it is set up later.
    pytest.mark.usefixtures("here", "tiny_groups"),
    pytest.mark.filterwarnings("ignore:This process .* is multi-threaded"),
]


def groups_on_disk():
    return {path.name for path in Path("t/.hamstream").glob("group-*")}


def interrupt(*, after, **flags):
    """Protect the tree, but stop when this many groups have been written."""

    def press_ctrl_c():
        raise KeyboardInterrupt

    with between_groups(press_ctrl_c, after=after), pytest.raises(KeyboardInterrupt):
        hamstream.protect("t", set=True, **flags)


@pytest.mark.parametrize(
    ("change", "groups"),
    [
        (lambda: None, 0),
        (lambda: os.rename("t/a03", "t/holiday"), 0),
        (lambda: os.unlink("t/a03/1.jpg"), 1),
        (lambda: put("t/note", b"a note"), 1),
    ],
    ids=["nothing", "a folder renamed", "a photo deleted", "a note added"],
)
def test_an_update_reads_no_more_than_it_must(library, small_groups, change, groups):
    """Its groups are of a MiB, since tiny ones would be small beside the manifests."""
    library(folders=5, each=100, size=20_000)
    hamstream.protect("t", update=True)  # This loads all the code.
    manifests = 2 * os.path.getsize("t/.hamstream/manifest.ham")
    change()
    read = bytes_read_by(lambda: hamstream.protect("t", update=True))
    assert read < groups * MIB + 2 * manifests
    assert hamstream.verify("t").files == []


def test_an_interrupted_protect_keeps_its_finished_groups():
    plant_library(size=TINY_PHOTO)
    interrupt(after=6)
    finished = groups_on_disk()
    assert hamstream.protect("t", set=True).status == "protected"
    assert len(finished) == 6
    assert finished < groups_on_disk()
    assert len(groups_on_disk()) == 10
    assert list(Path("t/.hamstream").glob("draft-*")) == []
    assert hamstream.verify("t").margin == 1


def test_an_interrupted_rebuild_keeps_its_finished_groups_and_the_old_set(library):
    library(version=1, size=TINY_PHOTO)
    old = groups_on_disk()
    interrupt(after=6, rebuild=True)
    finished = groups_on_disk() - old
    assert manifest_of().version == 1
    assert hamstream.verify("t").status == "clean"
    hamstream.protect("t", rebuild=True)
    assert manifest_of().version == 2
    assert len(finished & groups_on_disk()) == 6


def test_a_file_that_changed_since_the_interruption_is_recorded_as_it_is_now():
    plant_library(size=TINY_PHOTO)
    interrupt(after=6)
    put("t/a01/1.jpg", noise_bytes(TINY_PHOTO), time=os.stat("t/a01/1.jpg").st_mtime_ns)
    put("t/a00/new", b"new")
    os.unlink("t/a02/2.jpg")
    right = contents()
    assert hamstream.protect("t", set=True).status == "protected"
    assert hamstream.verify("t").files == []
    os.unlink("t/a01/1.jpg")
    assert_repair_restores(right)


@pytest.mark.parametrize("pattern", ["group-*", "draft-*"])
def test_a_finished_group_that_was_damaged_meanwhile_is_written_again(pattern):
    plant_library(size=TINY_PHOTO)
    interrupt(after=2)
    next(Path("t/.hamstream").glob(pattern)).write_bytes(b"rubbish")
    hamstream.protect("t", set=True)
    assert hamstream.verify("t").files == []


def test_finished_groups_of_another_redundancy_are_not_used():
    plant_library(size=TINY_PHOTO)
    interrupt(after=2, redundancy=0.08)
    finished = groups_on_disk()
    hamstream.protect("t", set=True)
    assert finished.isdisjoint(groups_on_disk())


@pytest.mark.parametrize("keeps_its_time", [False, True], ids=["new time", "same time"])
def test_a_new_file_that_changes_between_its_groups_is_left_out(keeps_its_time):
    plant_library(size=TINY_PHOTO)
    put("t/video", noise_bytes(TINY_GROUP, seed=1), time=10**18)

    def rewrite():
        put("t/video", noise_bytes(TINY_GROUP, seed=2), time=10**18 if keeps_its_time else None)

    with between_groups(rewrite, after=3):
        [report] = hamstream.protect("t", set=True).files
    assert report.path == "t/video"
    assert report.status == "error"
    assert "changed while" in report.message
    assert statuses(hamstream.verify("t")) == {"t/video": "unprotected"}
    right = contents()
    os.unlink("t/a03/1.jpg")
    hamstream.repair("t")
    assert contents() == right


def test_a_protected_file_that_rots_during_an_update_stays_repairable(library):
    def rot_every_extent():
        """The update meets the rot then, whichever groups it renews."""
        for start in range(0, TINY_PHOTO, manifest_of().extents.size):
            flip("t/a05/1.jpg", at=start)

    right = library(size=TINY_PHOTO)
    right["t/new"] = put("t/new", noise_bytes(TINY_GROUP))
    with between_groups(rot_every_extent, after=0):
        assert statuses(hamstream.protect("t")) == {"t/a05/1.jpg": "repairable"}
    assert_repair_restores(right)


def test_a_dry_run_meets_the_rot_that_the_update_would(library):
    library(folders=1, size=TINY_PHOTO)
    flip("t/a00/1.jpg")
    put("t/new", b"new")
    assert statuses(hamstream.protect("t", dry_run=True)) == {"t/a00/1.jpg": "repairable"}


@pytest.mark.parametrize(
    "flags", [{"update": True}, {"update": True, "rebuild": True}], ids=["update", "rebuild"]
)
def test_a_kill_at_each_write_leaves_the_old_set_or_the_new(flags):
    plant_library(folders=2, each=12, size=TINY_PHOTO)
    hamstream.protect("t", set=True)
    put("t/new", noise_bytes(75_000))
    os.rename("t", "before")
    for step in range(0, 1000, 3):
        shutil.copytree("before", "t")
        was_killed = killed_at(step, lambda: hamstream.protect("t", **flags))
        assert statuses(hamstream.verify("t")) in ({}, {"t/new": "unprotected"})
        hamstream.protect("t", **flags)
        assert hamstream.verify("t").files == []
        assert len(os.listdir("t/.hamstream")) == 4
        shutil.rmtree("t")
        if not was_killed:
            break
    assert 30 < step < 990


def test_a_rebuild_changes_the_redundancy_and_the_size_of_extents(library, small_groups):
    """Its groups are of a MiB, since tiny ones have the smallest extents that there can be."""
    library(each=8)
    before = manifest_of().extents.size
    hamstream.protect("t", rebuild=True, redundancy=0.25)
    assert manifest_of().redundancy == 0.25
    assert manifest_of().extents.size == 4 * before
    right = contents()
    shutil.rmtree("t/a03")
    assert_repair_restores(right)


def test_a_rebuild_purges_dead_bytes(library):
    library(size=TINY_PHOTO)
    os.unlink("t/a00/1.jpg")
    hamstream.protect("t", update=True)
    hamstream.protect("t", rebuild=True)
    assert sum(group.size for group in manifest_of().groups) == 199 * TINY_PHOTO


@pytest.mark.parametrize(
    "harm",
    [flip, os.unlink, lambda path: put(path, b"an edit")],
    ids=["rotted", "deleted", "edited"],
)
def test_a_rebuild_builds_on_nothing_that_it_has_not_verified(library, set_version, harm):
    library(version=set_version, folders=2, size=TINY_PHOTO)
    before = groups_on_disk()
    harm("t/a01/1.jpg")
    said = run("protect", "--rebuild", "t", code=4).said
    assert "t/a01/1.jpg is not as it was protected" in said
    assert groups_on_disk() == before


def test_a_rebuild_with_update_takes_in_edits(library, set_version):
    library(version=set_version, folders=2, size=TINY_PHOTO)
    put("t/a01/1.jpg", b"an edit")
    os.unlink("t/a01/2.jpg")
    assert hamstream.protect("t", rebuild=True, update=True).message == "1 changed, 1 dropped"
    assert hamstream.verify("t").files == []
    assert manifest_of().version == 2


@pytest.mark.parametrize(("path", "words"), [("t/a00", "whole set"), ("other", "has none")])
def test_a_rebuild_needs_a_whole_set(library, path, words):
    library(folders=1, each=2)
    put("other/file", b"data")
    assert words in run("protect", "--rebuild", path, code=2).said


def test_a_rebuild_that_fills_the_disk_gives_the_room_back(library):
    def fill_the_disk():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    library(size=TINY_PHOTO)
    before = sorted(os.listdir("t/.hamstream"))
    with between_groups(fill_the_disk, after=3):
        assert hamstream.protect("t", rebuild=True).status == "error"
    assert sorted(os.listdir("t/.hamstream")) == before
