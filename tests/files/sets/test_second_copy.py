"""`repair --from` makes one good copy of two that are each past repair."""

import os
import shutil
from pathlib import Path
from random import Random

import pytest

import hamstream
from tests.files.sets.mixed_tree import snapshot
from tests.files.trees import zero
from tests.support import MIB, noise_bytes, overwrite, rot, run


def test_two_ruined_trees_make_one_good_one(tree):
    shutil.copytree("t", "copy")
    small_files = sorted(tree.keys() - {"big"})
    for name in small_files[0::2]:
        os.unlink(f"t/{name}")
    for name in small_files[1::2]:
        os.unlink(f"copy/{name}")
    # The holes overlap by 50,000 bytes, which only the parity has.
    zero("t/big", 2 * MIB + 50_000)
    zero("copy/big", 2 * MIB + 50_000, at=2 * MIB)
    run("verify", "t", code=3)
    run("repair", "t", "--from", "copy")
    assert snapshot() == tree


def with_a_hole_and_a_slip(data):
    return overwrite(data, 440_000, bytes(MIB))[:2_800_000] + data[2_800_009:]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", ["wrapped", "protected"])
def test_two_ruined_files_make_one_good_one(here, kind, version):
    right = noise_bytes(3 * MIB)
    path = Path("t/a")
    if kind == "wrapped":
        right = hamstream.wrap(right, format=version)
        path = Path("t/a.ham")
    os.mkdir("t")
    path.write_bytes(right)
    hamstream.protect("t", format=version)
    shutil.copytree("t", "copy")
    other = Path("copy", path.name)
    rot(other, lambda data: overwrite(data, MIB + 400_000, Random(0).randbytes(MIB)))
    rot(path, with_a_hole_and_a_slip)
    ruined = path.read_bytes()
    assert hamstream.verify(path).status == "lost"
    assert hamstream.verify(other).status == "lost"

    # The copy may be named itself, or by its folder. `is True` keeps pytest from comparing MiBs.
    for source in other, "copy":
        run("repair", path, "--from", source)
        assert (path.read_bytes() == right) is True
        hamstream.repair(path, undo=True)
        assert (path.read_bytes() == ruined) is True
