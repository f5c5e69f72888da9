"""A scan finds each wrong byte, wherever it lies, and only in what is really a wrapped file."""

import tarfile

import pytest

import hamstream
from tests.files.trees import has_content
from tests.support import MIB, noise_bytes, overwrite, rot


def test_every_part_of_a_wrapped_file_is_checked_and_restored(in_memory):
    path = in_memory / "a.ham"
    wrapped = hamstream.wrap(noise_bytes(301))
    for at in range(0, len(wrapped), 17):
        path.write_bytes(overwrite(wrapped, at, bytes([wrapped[at] ^ 16])))
        report = hamstream.repair(path, no_undo=True)
        assert report.status == "repaired", at
        assert report.corrected_bits == 1, at
        assert has_content(path, wrapped), at


def test_an_archive_that_holds_a_wrapped_file_is_not_one(tmp_path):
    member = tmp_path / "a.ham"
    member.write_bytes(hamstream.wrap(noise_bytes(MIB)))
    path = tmp_path / "all.tar"
    with tarfile.open(path, "w") as archive:
        archive.add(member, arcname="a.ham")
    before = path.read_bytes()
    assert hamstream.repair(path, force=True).status == "unprotected"
    assert has_content(path, before)


def two_deletions(data):
    return data[:500_000] + data[500_100:1_500_000] + data[1_500_325:]


@pytest.mark.parametrize("kind", ["wrapped", "protected"])
@pytest.mark.parametrize("period", [300, 512, 4096, 5000])
def test_deletions_are_found_in_data_that_repeats(tmp_path, period, kind):
    data = (noise_bytes(period) * 9000)[:2_500_000]
    if kind == "wrapped":
        path = tmp_path / "a.ham"
        path.write_bytes(hamstream.wrap(data))
    else:
        path = tmp_path / "a"
        path.write_bytes(data)
        hamstream.protect(path)
    right = path.read_bytes()
    rot(path, two_deletions)
    assert hamstream.repair(path).status == "repaired"
    assert has_content(path, right)
