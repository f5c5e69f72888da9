"""A damaged file can be had from a twin, or from another of its hard links."""

import os
from pathlib import Path

import pytest

import hamstream
from tests.files.sets.assertions import assert_repair_restores
from tests.files.sets.scale import TINY_GROUP, TINY_PHOTO
from tests.files.trees import (
    begin_version_1,
    contents,
    either_kind,
    plant_library,
    put,
    statuses,
    zero,
)
from tests.support import flip, noise_bytes, rot

HALF = TINY_GROUP
VIDEO = noise_bytes(2 * HALF)

either_loss = pytest.mark.parametrize(
    "harm", [lambda path: zero(path, HALF), os.unlink], ids=["half", "all"]
)


def protect_twins(version):
    plant_library(folders=1, size=TINY_PHOTO)
    put("t/a-video", VIDEO)
    put("t/z-video", VIDEO)
    if version == 1:
        begin_version_1()
    hamstream.protect("t", set=True)


@pytest.fixture(params=["one group", "many groups"])
def twins(request, reuse, set_version):
    if request.param == "many groups":
        request.getfixturevalue("tiny_groups")
    reuse(protect_twins, version=set_version)
    return contents()


@pytest.mark.parametrize("path", ["t/a-video", "t/z-video"])
@either_loss
def test_a_file_is_taken_from_its_twin(twins, path, harm):
    harm(path)
    assert statuses(hamstream.verify("t")) == {path: "repairable"}
    assert_repair_restores(twins, path)


def test_twins_with_different_halves_left_repair_each_other(twins):
    zero("t/a-video", HALF)
    zero("t/z-video", HALF, at=HALF)
    assert_repair_restores(twins)


def test_twins_with_the_same_half_gone_are_lost(twins):
    zero("t/a-video", HALF)
    zero("t/z-video", HALF)
    assert statuses(hamstream.repair("t")) == {"t/a-video": "lost", "t/z-video": "lost"}


@either_loss
@pytest.mark.parametrize("change", ["edited", "excluded"])
def test_a_twin_stays_in_the_set_while_another_needs_it(twins, harm, change):
    harm("t/a-video")
    if change == "edited":
        put("t/z-video", VIDEO + b"a caption", time=1)
    patterns = ["z-video"] if change == "excluded" else []
    report = hamstream.protect("t/z-video", update=True, exclude=patterns)
    assert "`hamstream repair t/a-video` first" in str(report)
    hamstream.repair("t")
    assert Path("t/a-video").read_bytes() == VIDEO
    assert hamstream.protect("t", update=True).status == "protected"


def test_a_twin_that_the_parity_can_do_without_is_updated(twins):
    flip("t/a-video")
    put("t/z-video", b"another video")
    hamstream.protect("t", update=True)
    assert statuses(hamstream.verify("t")) == {"t/a-video": "repairable"}


def test_a_twin_need_not_be_in_the_set(here):
    put("t/video", VIDEO)
    hamstream.protect("t", set=True)
    put("t/from-the-camera", VIDEO)
    zero("t/video", HALF)
    assert hamstream.repair("t/video").status == "repaired"
    assert Path("t/video").read_bytes() == VIDEO


def protect_with_a_hard_link(as_set):
    plant_library(folders=3, size=TINY_PHOTO)
    os.link("t/a00/1.jpg", "t/link.jpg")
    hamstream.protect("t", set=as_set)
    return contents()


@either_kind
def test_rot_in_a_hard_linked_file_is_repaired_once_and_the_link_stays(here, as_set):
    right = protect_with_a_hard_link(as_set)
    flip("t/link.jpg")
    assert len(hamstream.verify("t").files) == 2
    report = hamstream.repair("t")
    assert report.status == "repaired"
    assert report.written_bytes == 4096
    assert contents() == right
    assert os.path.samefile("t/a00/1.jpg", "t/link.jpg")


@either_kind
def test_moved_bytes_are_repaired_under_each_name_and_the_link_is_broken(here, as_set):
    right = protect_with_a_hard_link(as_set)
    rot(Path("t/link.jpg"), lambda data: data[:9000] + data[9003:])
    assert_repair_restores(right)
    assert not os.path.samefile("t/a00/1.jpg", "t/link.jpg")


def test_a_missing_hard_link_comes_back_as_a_file_of_its_own(here):
    right = protect_with_a_hard_link(as_set=True)
    os.unlink("t/link.jpg")
    assert_repair_restores(right)
    assert os.stat("t/link.jpg").st_nlink == 1


def test_a_set_accepts_a_change_under_every_name_of_the_file(here):
    protect_with_a_hard_link(as_set=True)
    flip("t/link.jpg")
    hamstream.protect("t/link.jpg", update=True, force=True)
    assert hamstream.verify("t").files == []
