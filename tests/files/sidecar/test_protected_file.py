"""One file with a sidecar, through `protect`, `verify` and `repair`."""

import os
import shutil

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.trees import LONG_AGO, has_content, permissions
from tests.files.trials import wrap_small_stripes
from tests.support import MIB, noise_bytes, overwrite, rot, sidecar

DATA = noise_bytes(MIB)


def test_protecting_leaves_the_original_untouched(photo):
    assert has_content(photo, DATA)
    assert photo.stat().st_mtime_ns == LONG_AGO


def test_either_name_verifies_the_pair(photo):
    assert hamstream.verify(photo).status == "clean"
    assert hamstream.verify(sidecar(photo)).status == "clean"


def test_the_sidecar_of_a_private_file_is_private(photo):
    assert permissions(sidecar(photo)) == 0o600


def test_the_sidecar_follows_its_file_into_privacy(photo):
    sidecar(photo).chmod(0o644)
    hamstream.protect(photo)
    assert permissions(sidecar(photo)) == 0o600


@pytest.fixture
def rotted(photo):
    """The photo with a hole in it, and read-only."""
    rot(photo, lambda data: overwrite(data, 5000, bytes(20_000)))
    photo.chmod(0o400)
    return photo


def test_an_update_keeps_the_parity_of_a_rotted_file(rotted):
    parity = sidecar(rotted).read_bytes()
    assert hamstream.protect(rotted, update=True).status == "repairable"
    assert has_content(sidecar(rotted), parity)


def test_rot_uses_up_margin(rotted):
    assert hamstream.verify(rotted).margin == pytest.approx(0.625, abs=0.13)


def test_rot_is_repaired_in_place(rotted):
    inode = rotted.stat().st_ino
    assert hamstream.repair(rotted).status == "repaired"
    assert has_content(rotted, DATA)
    assert rotted.stat().st_ino == inode
    assert rotted.stat().st_mtime_ns == LONG_AGO
    assert permissions(rotted) == 0o400
    assert sorted(os.listdir(rotted.parent)) == ["photo", "photo.hampar"]


def test_a_mere_copy_is_clean_and_an_update_adopts_its_time(photo, tmp_path):
    copy = tmp_path / "copy"
    shutil.copyfile(photo, copy)
    shutil.copyfile(sidecar(photo), sidecar(copy))
    assert hamstream.verify(copy).status == "clean"
    hamstream.protect(copy, update=True)
    rot(copy, Flips(1e-5))
    assert hamstream.verify(copy).status == "repairable"


SIDECAR_DAMAGE = {
    "flips": Flips(2e-4),
    "mostly zeroed": lambda parity: overwrite(parity, 0, bytes(len(parity) * 3 // 4)),
    "cut": lambda parity: parity[: len(parity) // 3],
    "a deletion": lambda parity: parity[:9000] + parity[9100:],
}


@pytest.mark.parametrize("damage", SIDECAR_DAMAGE.values(), ids=SIDECAR_DAMAGE)
def test_damage_to_the_sidecar_alone_is_repaired(photo, damage):
    parity = sidecar(photo).read_bytes()
    rot(sidecar(photo), damage)
    assert hamstream.verify(photo).status == "repairable"
    assert hamstream.repair(photo).status == "repaired"
    assert has_content(sidecar(photo), parity)


def test_repairing_the_sidecar_leaves_the_original_alone(photo):
    os.utime(photo, (0, 2e9))
    rot(sidecar(photo), Flips(1e-5))
    assert hamstream.repair(photo).status == "repaired"
    assert photo.stat().st_mtime == 2e9


def test_a_damaged_sidecar_repairs_a_damaged_file(photo):
    rot(photo, Flips(2e-4))
    rot(sidecar(photo), Flips(2e-4, seed=1))
    assert hamstream.repair(photo).status == "repaired"
    assert has_content(photo, DATA)


def test_a_file_that_is_gone_is_lost_from_end_to_end(photo):
    photo.unlink()
    report = hamstream.verify(sidecar(photo))
    assert report.status == "lost"
    assert report.lost_ranges == [(0, MIB)]


@pytest.mark.parametrize("verb", [hamstream.verify, hamstream.protect])
def test_a_sidecar_that_lacks_stripes_says_so(tmp_path, verb):
    path = tmp_path / "a"
    path.write_bytes(DATA)
    sidecar(path).write_bytes(wrap_small_stripes(DATA, sidecar=True)[:50_000])
    report = verb(path)
    assert report.status == "lost"
    assert "part of its sidecar is gone" in report.message


def test_no_sidecar_hides_the_damage_in_a_wrapped_file(tmp_path):
    path = tmp_path / "a.ham"
    path.write_bytes(overwrite(hamstream.wrap(DATA), 0, bytes(MIB // 2)))
    hamstream.protect(path)
    assert hamstream.verify(path).status == "lost"
