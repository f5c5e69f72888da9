import os
import shutil
import tarfile

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.trees import LONG_AGO
from tests.files.trials import wrap_small_stripes
from tests.support import MIB, noise_bytes, overwrite, rot, sidecar

DATA = noise_bytes(MIB)


def test_the_original_is_untouched_and_the_sidecar_private(photo):
    assert (photo.read_bytes(), photo.stat().st_mtime_ns) == (DATA, LONG_AGO)
    assert sidecar(photo).stat().st_mode & 0o777 == 0o600
    assert hamstream.verify(photo).status == hamstream.verify(sidecar(photo)).status == "clean"


def test_rot_is_repaired_in_place_and_never_protected(photo):
    inode, protection = photo.stat().st_ino, sidecar(photo).read_bytes()
    rot(photo, lambda data: overwrite(data, 5000, bytes(20_000)))
    photo.chmod(0o400)
    assert hamstream.protect(photo, update=True).status == "repairable"
    assert sidecar(photo).read_bytes() == protection
    assert hamstream.verify(photo).margin == pytest.approx(0.625, abs=0.13)
    assert hamstream.repair(photo).status == "repaired"
    after = photo.stat()
    assert (photo.read_bytes(), after.st_ino, after.st_mtime_ns, after.st_mode & 0o777) == (
        DATA,
        inode,
        LONG_AGO,
        0o400,
    )
    assert sorted(os.listdir(photo.parent)) == ["photo", "photo.hampar"]


@pytest.mark.parametrize(
    "edit",
    [
        lambda d: overwrite(d, 9, b"edit"),
        lambda d: d + b"more",
        lambda d: d[:-9],
        lambda d: b"new" + d,
    ],
)
def test_an_edit_is_kept_unless_forced(photo, edit):
    photo.write_bytes(edit(DATA))
    for report in (hamstream.verify(photo), hamstream.repair(photo), hamstream.protect(photo)):
        assert report.status == "modified"
        assert "protect --update" in report.message
        assert "repair --force" in report.message
    assert photo.read_bytes() == edit(DATA)
    assert hamstream.repair(photo, force=True).status == "repaired"
    assert photo.read_bytes() == DATA
    photo.write_bytes(edit(DATA))
    assert hamstream.protect(photo, update=True).status == "protected"
    assert hamstream.verify(photo).status == "clean"


def test_an_edit_straight_after_protect_is_not_rot(tmp_path):
    for turn in range(10):
        path = tmp_path / str(turn)
        path.write_bytes(b"before")
        hamstream.protect(path)
        path.write_bytes(b"after!")
        assert hamstream.repair(path).status == "modified"


def test_an_edit_too_large_to_undo_is_left_whole(photo):
    photo.write_bytes(edited := overwrite(DATA, 0, bytes(MIB // 2)))
    assert hamstream.repair(photo, force=True).status == "lost"
    assert photo.read_bytes() == edited


def test_a_mere_copy_is_clean_and_update_adopts_its_time(photo, tmp_path):
    copy = tmp_path / "copy"
    shutil.copyfile(photo, copy)
    shutil.copyfile(sidecar(photo), sidecar(copy))
    assert hamstream.verify(copy).status == "clean"
    hamstream.protect(copy, update=True)
    rot(copy, Flips(1e-5))
    assert hamstream.verify(copy).status == "repairable"


@pytest.mark.parametrize(
    "damage",
    [
        Flips(2e-4),
        lambda s: overwrite(s, 0, bytes(len(s) * 3 // 4)),
        lambda s: s[: len(s) // 3],
        lambda s: s[:9000] + s[9100:],
    ],
)
def test_damage_to_the_sidecar_alone(photo, damage):
    protection = sidecar(photo).read_bytes()
    rot(sidecar(photo), damage)
    assert hamstream.verify(photo).status == "repairable"
    assert hamstream.repair(photo).status == "repaired"
    assert sidecar(photo).read_bytes() == protection


def test_both_damaged(photo):
    rot(photo, Flips(2e-4))
    rot(sidecar(photo), Flips(2e-4, 1))
    assert hamstream.repair(photo).status == "repaired"
    assert photo.read_bytes() == DATA


def test_every_byte_of_a_wrapped_file_is_checked_and_restored(tmp_path):
    path, wrapped = tmp_path / "a.ham", hamstream.wrap(noise_bytes(301))
    for at in range(0, len(wrapped), 17):
        path.write_bytes(overwrite(wrapped, at, bytes([wrapped[at] ^ 16])))
        report = hamstream.repair(path, no_undo=True)
        assert (report.status, report.corrected_bits, path.read_bytes()) == (
            "repaired",
            1,
            wrapped,
        ), at


def test_a_lost_original(photo):
    photo.unlink()
    report = hamstream.verify(sidecar(photo))
    assert (report.status, report.lost_ranges) == ("lost", [(0, MIB)])


def test_an_archive_that_holds_a_wrapped_file_is_not_one(tmp_path):
    (tmp_path / "a.ham").write_bytes(hamstream.wrap(DATA))
    with tarfile.open(tmp_path / "all.tar", "w") as archive:
        archive.add(tmp_path / "a.ham", "a.ham")
    before = (tmp_path / "all.tar").read_bytes()
    assert hamstream.repair(tmp_path / "all.tar", force=True).status == "unprotected"
    assert (tmp_path / "all.tar").read_bytes() == before


@pytest.mark.parametrize(
    "edit",
    [
        lambda d: Flips(1e-6)(d) + b"appended",
        lambda d: d[:-99] + b"a new tag" * 20,
        lambda d: d[::-1][:-1],
    ],
)
def test_new_content_is_an_edit_even_with_the_old_time(photo, edit):
    rot(photo, edit)
    assert hamstream.repair(photo).status == "modified"
    assert photo.read_bytes() == edit(DATA)


def test_a_time_rounded_by_a_copy_still_shows_rot(tmp_path):
    path = tmp_path / "a"
    path.write_bytes(DATA)
    hamstream.protect(path)
    os.utime(path, (0, path.stat().st_mtime_ns // 10**9))
    rot(path, Flips(1e-6))
    assert hamstream.protect(path, update=True).status == "repairable"


def test_mending_the_sidecar_leaves_the_original_alone(photo):
    os.utime(photo, (0, 2e9))
    rot(sidecar(photo), Flips(1e-5))
    assert hamstream.repair(photo).status == "repaired"
    assert photo.stat().st_mtime == 2e9


def test_a_sidecar_that_lacks_stripes_says_so(tmp_path):
    path = tmp_path / "a"
    path.write_bytes(DATA)
    sidecar(path).write_bytes(wrap_small_stripes(DATA, sidecar=True)[:50_000])
    for report in (hamstream.verify(path), hamstream.protect(path)):
        assert report.status == "lost"
        assert "part of its sidecar is gone" in report.message


def test_the_sidecar_follows_its_file_into_privacy(photo):
    sidecar(photo).chmod(0o644)
    hamstream.protect(photo)
    assert sidecar(photo).stat().st_mode & 0o777 == 0o600


def test_no_sidecar_hides_the_damage_in_a_wrapped_file(tmp_path):
    (tmp_path / "a.ham").write_bytes(overwrite(hamstream.wrap(DATA), 0, bytes(MIB // 2)))
    hamstream.protect(tmp_path / "a.ham")
    assert hamstream.verify(tmp_path / "a.ham").status == "lost"


@pytest.mark.parametrize("period", [300, 512, 4096, 5000])
def test_deletions_in_data_that_repeats(tmp_path, period):
    data = (noise_bytes(period) * 9000)[:2_500_000]
    original, wrapped = tmp_path / "a", tmp_path / "b.ham"
    original.write_bytes(data)
    wrapped.write_bytes(hamstream.wrap(data))
    hamstream.protect(original)
    for path in (original, wrapped):
        right = path.read_bytes()
        rot(path, lambda d: d[:500_000] + d[500_100:1_500_000] + d[1_500_325:])
        assert hamstream.repair(path).status == "repaired"
        assert (path.read_bytes() == right) is True
