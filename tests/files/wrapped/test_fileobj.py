"""`hamstream.open` behaves as a file does, and raises only where data is lost."""

import io
import pickle
import tarfile
import zipfile
from random import Random

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.containers import Counting
from tests.files.trials import wrap_small_stripes
from tests.support import MIB, Pipe, noise_bytes, overwrite

either_mode = pytest.mark.parametrize(
    ("mode", "data"), [("wb", b"half"), ("wt", "half")], ids=["binary", "text"]
)


def deletion_and_padding(wrapped):
    return wrapped[:30_000] + wrapped[30_100:] + bytes(6 * MIB)


@pytest.mark.parametrize("sized", [True, False], ids=["sized", "from a pipe"])
@pytest.mark.parametrize(
    "damage",
    [bytes, Flips(1e-4), deletion_and_padding],
    ids=["intact", "flips", "a deletion and padding"],
)
def test_seeks_and_reads_match_a_plain_file(sized, damage):
    data = noise_bytes(100_000)
    random = Random(1)
    plain = io.BytesIO(data)
    wrapped = damage(wrap_small_stripes(data, sized=sized))
    with hamstream.open(io.BytesIO(wrapped)) as file:
        for _ in range(100):
            seeks = [
                (random.randrange(110_000), io.SEEK_SET),
                (-random.randrange(100_000), io.SEEK_END),
                (5, io.SEEK_CUR),
            ]
            offset, whence = random.choice(seeks)
            size = random.choice([0, 1, 5000, 30_000, -1])
            assert file.seek(offset, whence) == plain.seek(offset, whence)
            assert file.read(size) == plain.read(size)


def test_a_pipe_is_read_forwards():
    data = noise_bytes(100_000)
    with hamstream.open(Pipe(wrap_small_stripes(data, sized=False))) as file:
        assert not file.seekable()
        assert file.read() == data


def test_only_a_read_of_lost_data_raises():
    data = noise_bytes(MIB)
    damaged = overwrite(hamstream.wrap(data), 400_000, bytes(200_000))
    with hamstream.open(io.BytesIO(damaged)) as file:
        assert file.read(380_000) == data[:380_000]
        with pytest.raises(hamstream.DamageError) as caught:
            file.read()
        [(_, end)] = pickle.loads(pickle.dumps(caught.value)).lost_ranges
        file.seek(end)
        assert file.read() == data[end:]


def test_a_cut_file_never_reads_as_a_short_one():
    def read_past_the_cut():
        file.seek(99_000)
        file.read(1)

    wrapped = wrap_small_stripes(noise_bytes(100_000), sized=False)
    with hamstream.open(io.BytesIO(wrapped[: len(wrapped) // 2])) as file:
        with pytest.raises(hamstream.DamageError):
            file.read()
        with pytest.raises(hamstream.DamageError):
            file.seek(0, io.SEEK_END)
        with pytest.raises(hamstream.DamageError):
            read_past_the_cut()


def test_one_member_of_a_damaged_zip_is_read_without_the_rest(tmp_path):
    path = tmp_path / "a.ham"
    with hamstream.open(path, "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("large", bytes(150 * MIB))
        archive.writestr("wanted", b"found")
    source = Counting(Flips(1e-6)(path.read_bytes()))
    with hamstream.open(source) as file:
        assert zipfile.ZipFile(file).read("wanted") == b"found"
    assert source.taken < 60 * MIB


def test_one_member_of_a_tar_is_read_though_the_other_is_lost(tmp_path):
    path = tmp_path / "a.ham"
    with hamstream.open(path, "wb") as file, tarfile.open(fileobj=file, mode="w") as archive:
        for name in ("lost", "wanted"):
            member = tarfile.TarInfo(name)
            member.size = MIB
            archive.addfile(member, io.BytesIO(noise_bytes(MIB)))
    damaged = overwrite(path.read_bytes(), 300_000, bytes(500_000))
    with hamstream.open(io.BytesIO(damaged)) as file, tarfile.open(fileobj=file) as archive:
        assert archive.extractfile("wanted").read() == noise_bytes(MIB)
        with pytest.raises(hamstream.DamageError):
            archive.extractfile("lost").read()


def test_text_appears_when_it_is_closed_and_reads_back_by_lines(tmp_path):
    path = tmp_path / "a.ham"
    with hamstream.open(path, "wt", encoding="utf-8") as file:
        file.write("één\ntwee\n")
        assert not path.exists()
    with hamstream.open(path, "rt", encoding="utf-8") as file:
        assert list(file) == ["één\n", "twee\n"]


@pytest.fixture
def existing(tmp_path):
    path = tmp_path / "a.ham"
    path.write_bytes(b"old")
    return path


def test_the_exclusive_mode_refuses_an_existing_file(existing):
    with pytest.raises(FileExistsError):
        hamstream.open(existing, "xb")


def test_there_is_no_mode_to_append(existing):
    with pytest.raises(hamstream.UsageError, match="mode must be"):
        hamstream.open(existing, "ab")


@either_mode
def test_an_exception_keeps_the_old_file(existing, mode, data):
    with pytest.raises(KeyError), hamstream.open(existing, mode) as file:
        file.write(data)
        raise KeyError
    assert [each.read_bytes() for each in existing.parent.iterdir()] == [b"old"]


@either_mode
def test_a_writer_that_is_never_closed_keeps_the_old_file(existing, mode, data):
    with pytest.warns(UserWarning, match="never closed"):
        hamstream.open(existing, mode).write(data)
    assert existing.read_bytes() == b"old"


@pytest.mark.parametrize(
    "function", [hamstream.open, hamstream.verify, hamstream.repair, hamstream.protect]
)
def test_a_missing_file_is_our_error_and_the_systems(tmp_path, function):
    with pytest.raises(FileNotFoundError) as caught:
        function(tmp_path / "none")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, hamstream.HamstreamError)
    assert isinstance(copy, FileNotFoundError)
