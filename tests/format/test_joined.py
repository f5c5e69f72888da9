"""Wrapped files that follow one another, and other things that follow a wrapped file."""

import io
from random import Random

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.trials import wrap_small_stripes
from tests.support import MIB, Pipe, noise_bytes, overwrite, run, run_json

PARTS = [noise_bytes(600_000), b"", b"short", noise_bytes(700_001, 1)]
WHOLE = b"".join(PARTS)


@pytest.fixture(scope="module")
def wrapped():
    piped = io.BytesIO()
    with hamstream.open(piped, "wb") as file:
        file.write(PARTS[0])
    return [piped.getvalue(), *map(hamstream.wrap, PARTS[1:])]


def test_they_read_as_one_everywhere(wrapped, here):
    joined = b"".join(wrapped)
    (here / "all.ham").write_bytes(joined)
    assert run("unwrap", stdin=joined).stdout == hamstream.unwrap(joined) == WHOLE
    assert hamstream.open(Pipe(joined)).read() == WHOLE
    run("unwrap", "all.ham")
    assert (here / "all").read_bytes() == WHOLE
    for command in ("verify", "info", "repair"):
        [report] = run_json(command, "all.ham")
        assert (report["size"], report["extra_bytes"]) == (len(WHOLE), 0)
    with hamstream.open(here / "all.ham") as file:
        for at in (1_000_000, 5, 599_999, len(WHOLE) - 3):
            file.seek(at)
            assert file.read(10) == WHOLE[at : at + 10]
        assert file.seek(0, 2) == len(WHOLE)


def test_a_file_joined_to_itself(wrapped):
    for part, each in zip(PARTS, wrapped, strict=True):
        assert hamstream.unwrap(each * 3) == part * 3
        assert hamstream.open(io.BytesIO(each * 3)).seek(0, 2) == 3 * len(part)


@pytest.mark.parametrize(
    "damage",
    [
        lambda joined, seam: Flips(1e-4)(joined),
        lambda joined, seam: overwrite(joined, seam - 5000, bytes(10_000)),
        lambda joined, seam: overwrite(joined, seam, Random(0).randbytes(10_000)),
        lambda joined, seam: joined[:9000] + joined[9100:],
        lambda joined, seam: joined[: seam - 3000] + joined[seam:],
    ],
    ids=["flips", "a hole over the seam", "the second's start", "a deletion", "the first's end"],
)
def test_damage_is_mended_in_each(wrapped, damage, tmp_path):
    joined, path = wrapped[0] + wrapped[3], tmp_path / "a.ham"
    path.write_bytes(damage(joined, len(wrapped[0])))
    assert hamstream.open(Pipe(path.read_bytes())).read() == PARTS[0] + PARTS[3]
    assert hamstream.repair(path).status == "repaired"
    assert path.read_bytes() == joined


def test_a_loss_in_the_second_is_a_loss(wrapped):
    for second in (
        wrapped[3][:300_000],
        wrapped[3][:40],
        overwrite(wrapped[3], 9000, bytes(300_000)),
    ):
        with pytest.raises(hamstream.DamageError):
            hamstream.unwrap(wrapped[0] + second)


def test_padding_between_them_as_on_a_tape(wrapped):
    assert hamstream.unwrap(b"".join(each + bytes(-len(each) % 10240) for each in wrapped)) == WHOLE


def test_other_data_after_the_end_is_left_and_padding_is_cut(wrapped, tmp_path):
    path, right, other = tmp_path / "a.ham", wrapped[3], noise_bytes(5 * MIB, 2)
    path.write_bytes(overwrite(right, 9000, b"rot") + other)
    assert "5,242,880 extra bytes follow its end; they were left" in run("repair", path).said
    assert path.read_bytes() == right + other
    assert "they were left" in run("repair", path).said
    run("repair", "--force", path)
    assert path.read_bytes() == right
    run("repair", "--undo", path)
    assert path.read_bytes() == right + other
    path.write_bytes(right + bytes(5000))
    report = hamstream.verify(path)
    assert (report.status, report.extra_bytes) == ("clean", 5000)
    assert hamstream.repair(path).status == "repaired"
    assert path.read_bytes() == right


@pytest.mark.parametrize("sized", [True, False])
def test_a_seek_past_stripes_that_were_deleted(sized):
    data, stripe = noise_bytes(12 * MIB), 3 * 120 * 4096
    wrapped = wrap_small_stripes(data, r=7, frames=3, sector=4096, sized=sized)
    stored = wrapped.index(wrapped[:30] + b"\1\0\0\0")
    with hamstream.open(io.BytesIO(wrapped[:stored] + wrapped[3 * stored :])) as file:
        for at in (5 * stripe + 7, 3 * stripe, len(data) - 100, 9):
            file.seek(at)
            assert file.read(100) == data[at : at + 100]
        file.seek(2 * stripe)
        with pytest.raises(hamstream.DamageError):
            file.read(1)
