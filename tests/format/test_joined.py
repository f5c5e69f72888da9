"""Wrapped files that follow one another, and other things that follow a wrapped file."""

import io
from random import Random

import pytest

import hamstream
from hamstream.faults import Flips
from tests.support import MIB, Pipe, noise_bytes, overwrite, run, run_json

FIRST = noise_bytes(600_000)
LAST = noise_bytes(700_001, seed=1)
PARTS = [FIRST, b"", b"short", LAST]
WHOLE = b"".join(PARTS)
TAPE_BLOCK = 10240

# Each is given two joined files, and the position of the seam between them.
DAMAGE = {
    "flips": lambda joined, seam: Flips(1e-4)(joined),
    "a hole over the seam": lambda joined, seam: overwrite(joined, seam - 5000, bytes(10_000)),
    "the second's start": lambda joined, seam: overwrite(joined, seam, Random(0).randbytes(10_000)),
    "a deletion": lambda joined, seam: joined[:9000] + joined[9100:],
    "the first's end": lambda joined, seam: joined[: seam - 3000] + joined[seam:],
}
LOSSES = {
    "cut in the middle": lambda stored: stored[:300_000],
    "cut in its first head": lambda stored: stored[:40],
    "a long hole": lambda stored: overwrite(stored, 9000, bytes(300_000)),
}


@pytest.fixture(scope="module")
def wrapped():
    """Each of the parts, wrapped. The first is written as to a pipe, and so gives no size."""
    piped = io.BytesIO()
    with hamstream.open(piped, "wb") as file:
        file.write(FIRST)
    others = {part: hamstream.wrap(part) for part in PARTS[1:]}
    return {FIRST: piped.getvalue()} | others


@pytest.fixture(scope="module")
def joined(wrapped):
    return b"".join(wrapped.values())


@pytest.fixture
def joined_file(joined, here):
    path = here / "all.ham"
    path.write_bytes(joined)
    return path


def test_the_library_unwraps_them_as_one(joined):
    assert hamstream.unwrap(joined) == WHOLE
    assert hamstream.open(Pipe(joined)).read() == WHOLE


def test_the_command_unwraps_them_as_one_from_a_pipe(joined):
    assert run("unwrap", stdin=joined).stdout == WHOLE


def test_the_command_unwraps_them_as_one_from_a_file(joined_file, here):
    run("unwrap", joined_file.name)
    assert (here / "all").read_bytes() == WHOLE


@pytest.mark.parametrize("command", ["verify", "info", "repair"])
def test_a_report_gives_the_size_of_all(joined_file, command):
    [report] = run_json(command, joined_file.name)
    assert report["size"] == len(WHOLE)
    assert report["extra_bytes"] == 0


def test_a_seek_counts_through_all(joined_file):
    with hamstream.open(joined_file) as file:
        for position in (1_000_000, 5, 599_999, len(WHOLE) - 3):
            file.seek(position)
            assert file.read(10) == WHOLE[position : position + 10]
        assert file.seek(0, io.SEEK_END) == len(WHOLE)


@pytest.mark.parametrize("part", PARTS, ids=["from a pipe", "empty", "short", "long"])
def test_a_file_joined_to_itself_is_read_each_time(wrapped, part):
    thrice = wrapped[part] * 3
    assert hamstream.unwrap(thrice) == part * 3
    assert hamstream.open(io.BytesIO(thrice)).seek(0, io.SEEK_END) == 3 * len(part)


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damage_is_repaired_in_each(wrapped, damage, tmp_path):
    both = wrapped[FIRST] + wrapped[LAST]
    damaged = damage(both, seam=len(wrapped[FIRST]))
    assert hamstream.open(Pipe(damaged)).read() == FIRST + LAST
    path = tmp_path / "a.ham"
    path.write_bytes(damaged)
    assert hamstream.repair(path).status == "repaired"
    assert path.read_bytes() == both


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_a_loss_in_the_second_is_a_loss(wrapped, loss):
    with pytest.raises(hamstream.DamageError):
        hamstream.unwrap(wrapped[FIRST] + loss(wrapped[LAST]))


def test_padding_between_them_as_on_a_tape_is_passed_over(wrapped):
    padded = [each + bytes(-len(each) % TAPE_BLOCK) for each in wrapped.values()]
    assert hamstream.unwrap(b"".join(padded)) == WHOLE


@pytest.fixture(scope="module")
def other_data():
    return noise_bytes(5 * MIB, seed=2)


def test_a_repair_leaves_other_data_after_the_end(wrapped, other_data, tmp_path):
    path = tmp_path / "a.ham"
    path.write_bytes(overwrite(wrapped[LAST], 9000, b"rot") + other_data)
    assert "5,242,880 extra bytes follow its end; they were left" in run("repair", path).said
    assert path.read_bytes() == wrapped[LAST] + other_data
    assert "they were left" in run("repair", path).said


def test_force_cuts_other_data_off_and_undo_brings_it_back(wrapped, other_data, tmp_path):
    path = tmp_path / "a.ham"
    path.write_bytes(overwrite(wrapped[LAST], 9000, b"rot") + other_data)
    hamstream.repair(path)  # The undo must take back only the later of two repairs.
    run("repair", "--force", path)
    assert path.read_bytes() == wrapped[LAST]
    run("repair", "--undo", path)
    assert path.read_bytes() == wrapped[LAST] + other_data


def test_padding_after_the_end_is_no_damage_and_a_repair_cuts_it(wrapped, tmp_path):
    path = tmp_path / "a.ham"
    path.write_bytes(wrapped[LAST] + bytes(5000))
    report = hamstream.verify(path)
    assert report.status == "clean"
    assert report.extra_bytes == 5000
    assert hamstream.repair(path).status == "repaired"
    assert path.read_bytes() == wrapped[LAST]
