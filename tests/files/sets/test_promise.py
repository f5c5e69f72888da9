"""What a set says that it survives, held against real repairs. Its groups are of 4 MiB."""

import os
import re
import shutil
from collections import Counter
from pathlib import Path
from random import Random

import pytest

import hamstream
from hamstream.files import describe_set
from hamstream.files.sets import capacity, in_order
from tests.files.sets.assertions import assert_repair_restores
from tests.files.sets.simulation import lineage
from tests.files.trees import (
    begin_version_1,
    contents,
    manifest_of,
    plant_library,
    put,
    statuses,
    zero,
)
from tests.support import KIB, MIB, flip, noise_bytes, rot, run

LIBRARY = {"folders": 30, "each": 10, "size": 50_000}  # 15 MB
TREE_SIZE = 15_000_000


@pytest.fixture(autouse=True)
def groups_of_4_mib(here, monkeypatch):
    monkeypatch.setattr(capacity, "MAX_GROUP", 4 * MIB)
    monkeypatch.setattr(in_order, "SMALL_GROUP", 128 * KIB)


def protect_library(*, version=2, redundancy=None):
    """Add the library to whatever the tree has, and protect it all."""
    if version == 1:
        begin_version_1()
    plant_library(**LIBRARY)
    hamstream.protect("t", set=True, redundancy=redundancy)
    assert len(manifest_of().groups) >= 4


@pytest.fixture
def protected(groups_of_4_mib, reuse):
    reuse(protect_library)


def remove(path):
    if os.path.isdir(path):
        shutil.rmtree(path)
    else:
        os.unlink(path)


def comes_back(*paths):
    """Delete these files or folders, and say whether a repair restores the tree."""
    right = contents()
    for path in paths:
        remove(path)
    report = hamstream.repair("t", no_undo=True)
    return report.status == "repaired" and contents() == right


def survives():
    """The size up to which `info` says that any one file or folder comes back."""
    return describe_set("t", parity=None).strength.survives


def sizes_of_parts():
    """The size of each file and folder, by path."""
    sizes = Counter()
    for path, data in contents().items():
        for part in lineage(path):
            sizes[part] += len(data)
    return sizes


def add_folder(*, share, pieces):
    """Make t/a15x, which is this share of the tree once the library is there too."""
    size = int(TREE_SIZE * share / (1 - share))
    for number in range(pieces):
        put(f"t/a15x/{number}", Random(number + 1).randbytes(size // pieces))


each_promise = pytest.mark.parametrize(("redundancy", "share"), [(0.07, 0.04), (0.25, 0.12)])
file_or_folder = pytest.mark.parametrize("pieces", [1, 40], ids=["file", "folder"])


@each_promise
@file_or_folder
def test_the_promised_share_of_a_new_set_comes_back(redundancy, share, pieces):
    add_folder(share=share, pieces=pieces)
    protect_library(redundancy=redundancy)
    assert comes_back("t/a15x")


@each_promise
@file_or_folder
def test_the_promised_share_comes_back_when_it_was_imported(reuse, redundancy, share, pieces):
    reuse(protect_library, redundancy=redundancy)
    add_folder(share=share, pieces=pieces)
    hamstream.protect("t")
    assert comes_back("t/a15x")


def test_a_small_import_comes_back(protected):
    put("t/new", noise_bytes(20_000))
    hamstream.protect("t", update=True)
    assert comes_back("t/new")


def test_two_files_in_a_hundred_come_back():
    plant_library(folders=30, each=100, size=5000)
    hamstream.protect("t", set=True)
    assert comes_back(*Random(1).sample(sorted(contents()), 60))


def test_small_files_that_were_gathered_from_all_over_come_back():
    plant_library(folders=30, each=100, size=3000)
    hamstream.protect("t", set=True)
    os.mkdir("t/best")
    for number, path in enumerate(Random(1).sample(sorted(contents()), 119)):
        os.rename(path, f"t/best/{number}")
    hamstream.protect("t", update=True)
    assert comes_back("t/best")


def test_rot_on_top_of_a_lost_folder_is_repaired(protected):
    right = contents()
    shutil.rmtree("t/a10")
    for number in range(10):
        zero(f"t/a20/{number}.jpg", 4096, at=8192)
        flip(f"t/a21/{number}.jpg")
    assert_repair_restores(right)


@pytest.mark.parametrize(
    "slip",
    [
        lambda data: data[:70_000] + data[70_003:],
        lambda data: data[:70_000] + data[170_000:],
        lambda data: data[:70_000] + b"abc" + data[70_000:3_000_000] + data[3_000_009:],
    ],
    ids=["three bytes", "a long piece", "twice"],
)
def test_bytes_that_slip_in_a_file_that_lies_in_every_group_are_put_back(slip, monkeypatch):
    # Between two slips each extent loses a sector at its edge, which is little only in a long one.
    monkeypatch.setattr(capacity, "_EXTENTS_PER_PARITY", 1)
    video = put("t/video", Random(5).randbytes(9 * MIB))
    hamstream.protect("t", set=True)
    rot(Path("t/video"), slip)
    assert hamstream.repair("t", force=True).status == "repaired"
    assert (Path("t/video").read_bytes() == video) is True


def top_folders():
    return sorted(str(path) for path in Path("t").glob("[ab]*"))


def import_a_folder(random, step):
    for number in range(random.randrange(1, 12)):
        put(f"t/b{step}/{number}", random.randbytes(random.randrange(90_000)))


def delete_something(random, step):
    folder = Path(random.choice(top_folders()))
    remove(random.choice(sorted(folder.iterdir())))


def move_a_folder(random, step):
    folder, destination = random.sample(top_folders(), 2)
    os.rename(folder, f"{destination}/moved{step}")


def age(random):
    """Import, delete and move in turn, with an update after each."""
    changes = [import_a_folder, delete_something, move_a_folder]
    for step in range(10):
        change = changes[step % len(changes)]
        change(random, step)
        assert hamstream.protect("t", update=True).status == "protected"


@pytest.mark.parametrize("seed", range(2))
def test_the_largest_parts_that_an_aged_set_is_said_to_survive_come_back(reuse, set_version, seed):
    reuse(protect_library, version=set_version)
    age(Random(seed))
    sizes = sizes_of_parts()
    limit = survives()
    if set_version > 1:
        assert limit >= 0.04 * sizes["t"]
    within = sorted((part for part in sizes if sizes[part] <= limit), key=sizes.get)
    assert within
    for part in within[-4:]:
        assert comes_back(part), part


def test_a_file_somewhat_larger_than_it_is_said_to_survive_is_lost():
    put("t/video", Random(5).randbytes(1_300_000))
    protect_library()
    assert 1_000_000 < survives() < 1_300_000
    assert not comes_back("t/video")


def test_a_set_of_version_1_says_that_a_small_import_would_be_lost(reuse):
    reuse(protect_library, version=1)
    put("t/new", noise_bytes(20_000))
    hamstream.protect("t")
    assert survives() < 20_000
    assert hamstream.verify("t").margin < 0.05
    assert not comes_back("t/new")


def test_the_margin_falls_with_each_loss_and_while_any_is_left_all_comes_back(protected):
    right = contents()
    margins = [1.0]
    for path in Random(2).sample(sorted(right), 40):
        os.unlink(path)
        report = hamstream.verify("t")
        if not report.margin:
            break
        assert set(statuses(report).values()) == {"repairable"}
        margins.append(report.margin)
    assert margins == sorted(set(margins), reverse=True)
    assert len(margins) * 50_000 > 0.04 * TREE_SIZE
    put(path, right[path])
    assert_repair_restores(right)


def test_what_verify_says_is_left_after_a_loss_does_come_back():
    put("t/video", Random(5).randbytes(300_000))
    protect_library()
    right = contents()
    shutil.rmtree("t/a10")
    [left] = re.findall(r"folder of up to ([\d.]+) KiB", run("verify", "t", code=1).said)
    assert 300_000 < float(left) * KIB < survives() - 500_000
    os.unlink("t/video")
    assert_repair_restores(right)


def test_dead_bytes_show_in_the_margin(protected):
    os.unlink("t/a00/1.jpg")
    hamstream.protect("t", update=True)
    report = hamstream.verify("t")
    assert report.status == "clean"
    assert 0.85 < report.margin < 1


def test_parity_is_made_again_though_its_dead_bytes_have_gone_with_it(protected):
    os.unlink("t/a00/1.jpg")
    hamstream.protect("t", update=True)
    for path in Path("t/.hamstream").glob("group-*"):
        path.write_bytes(b"")
    assert hamstream.repair("t").status == "repaired"
    assert hamstream.verify("t").status == "clean"
    assert len(os.listdir("t/.hamstream")) == len(manifest_of().groups) + 2
    assert comes_back("t/a10")


def test_an_import_beside_a_missing_video_leaves_it_repairable():
    video = put("t/video", Random(5).randbytes(600_000))
    protect_library()
    os.unlink("t/video")
    put("t/new", noise_bytes(400_000))
    assert statuses(hamstream.protect("t")) == {"t/video": "repairable"}
    hamstream.repair("t")
    assert Path("t/video").read_bytes() == video
    hamstream.protect("t")
    assert not any(group.is_aside for group in manifest_of().groups)
    assert comes_back("t/video")
