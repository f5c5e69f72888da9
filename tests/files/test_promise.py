"""The right bytes, or an error: never anything else."""

import errno
import io
import struct
import zlib
from random import Random

import pytest
import xxhash

import hamstream
from hamstream.format import choose_settings
from hamstream.format.heads import MAGIC
from tests.files.containers import with_header
from tests.files.set_trials import run_set_trial
from tests.files.trials import run_trial, wrap_small_stripes
from tests.support import MIB, noise_bytes, overwrite


def stored_size(size):
    return choose_settings(version=1).identity(0, size, None).stored_size(size)


@pytest.mark.parametrize("version", [1, 2])
def test_seeded_trials(version, tmp_path):
    outcomes = [run_trial(seed, tmp_path, 125, version) for seed in range(250)]
    assert 190 < outcomes.count("right") < 230
    assert set(outcomes) == {"right", "refused"}


def test_seeded_trials_of_sets(tmp_path):
    outcomes = [run_set_trial(seed, tmp_path) for seed in range(60)]
    assert 40 < outcomes.count("right") < 58


def test_sizes_around_every_boundary():
    stripe = 2 * 11 * 512
    edges = [0, 256, 512, 11 * 256, 11 * 512, stripe, 2 * stripe, 3 * stripe, 4 * stripe]
    for size in {max(0, edge + step) for edge in edges for step in (-1, 0, 1)}:
        data = noise_bytes(size)
        for sized in (True, False):
            assert hamstream.unwrap(wrap_small_stripes(data, sized=sized)) == data


@pytest.mark.parametrize(
    "edge", [4096, 120 * 256, 120 * 4096, 23 * 120 * 4096, 37 * 120 * 4096, 74 * 120 * 4096]
)
def test_sizes_around_the_default_boundaries(edge):
    for size in (edge - 1, edge, edge + 1):
        data = noise_bytes(edge + 1)[:size]
        wrapped = hamstream.wrap(data, format=1)
        assert len(wrapped) == stored_size(size)
        assert (hamstream.unwrap(wrapped) == data) is True


def test_overhead_for_any_size():
    frames = [n * 120 * 4096 + step for n in range(1, 150) for step in (-1, 0, 1)]
    for size in [*range(70_000), *frames, *Random(0).sample(range(100 * MIB), 3000), 1 << 45]:
        assert stored_size(size) <= size * 1.08 + 4096, size


@pytest.mark.parametrize("sized", [True, False])
def test_cut_short_at_any_length(sized):
    data = noise_bytes(1600)
    wrapped, refused = wrap_small_stripes(data, r=2, frames=1, sized=sized), 0
    for length in [*range(500), *range(500, len(wrapped), 13)]:
        try:
            assert hamstream.unwrap(wrapped[:length]) == data
        except hamstream.DamageError:
            refused += 1
    assert refused > 650


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize("r", range(2, 13))
def test_every_code_corrects_and_knows_its_limit(r, extended):
    data = noise_bytes(200_000)
    wrapped = hamstream.wrap(data, r=r, extended=extended)
    assert hamstream.unwrap(overwrite(wrapped, 70_000, bytes(100))) == data
    with pytest.raises(hamstream.DamageError, match=r"bytes [\d,]+ to [\d,]+"):
        hamstream.unwrap(overwrite(wrapped, len(wrapped) // 20, bytes(len(wrapped) * 9 // 10)))


def test_rows_that_share_one_crc_cannot_stand_in_for_each_other():
    pages = [
        page + struct.pack("<I", zlib.crc32(page))
        for page in (Random(n).randbytes(4092) for n in range(3000))
    ]
    wrapped = hamstream.wrap(b"".join(pages))
    at = wrapped.index(pages[7])
    assert (
        hamstream.unwrap(overwrite(wrapped, at, pages[8] + pages[7])) == b"".join(pages)
    ) is True


@pytest.mark.parametrize(
    "content",
    [bytes(2 * MIB), b"0123456789\n" * 200_000, bytes(range(256)) * 8192],
    ids=["zeros", "lines", "ramp"],
)
def test_slips_in_data_that_repeats(content):
    wrapped = hamstream.wrap(content)
    damaged = wrapped[:300_000] + wrapped[301_001:900_000] + b"x" * 333 + wrapped[900_000:]
    assert (hamstream.unwrap(damaged) == content) is True


def test_a_wrapped_file_inside_another_is_not_taken_for_it():
    inner = hamstream.wrap(noise_bytes(2000))
    for data in (inner + bytes(MIB), hamstream.wrap(noise_bytes(MIB))):
        outer = hamstream.wrap(data)
        lead = outer.index(data[:420])
        for damaged in (overwrite(outer, 0, bytes(lead)), outer[lead:], outer[lead - 1 :]):
            assert (hamstream.unwrap(damaged) == data) is True


def test_a_small_file_over_the_start_of_a_large_one_is_ambiguous():
    both = overwrite(hamstream.wrap(noise_bytes(MIB)), 0, hamstream.wrap(b"small"))
    with pytest.raises(hamstream.DamageError, match="two wrapped files"):
        hamstream.unwrap(both)


class BadDisk(io.BytesIO):
    def __init__(self, data, sectors):
        super().__init__(data)
        self.bad = [sector * 4096 for sector in sectors]

    def readinto(self, buffer):
        if any(self.tell() < at + 4096 and at < self.tell() + len(buffer) for at in self.bad):
            raise OSError(errno.EIO, "Input/output error")
        return super().readinto(buffer)


def test_unreadable_sectors_are_lost_rows():
    data = noise_bytes(5 * MIB)
    wrapped = hamstream.wrap(data)
    with hamstream.open(BadDisk(wrapped, [0, 300, 301, 777, len(wrapped) // 4096])) as file:
        assert (file.read() == data) is True


class Endless(io.RawIOBase):
    taken = 0

    def readinto(self, buffer):
        buffer[:] = bytes(len(buffer))
        self.taken += len(buffer)
        return len(buffer)


def test_a_large_stranger_is_refused_without_reading_it_all():
    source = Endless()
    with pytest.raises(hamstream.FormatError, match="not a hamstream file"):
        hamstream.open(source)
    assert source.taken <= 65 * MIB


def test_newer_is_never_confused_with_damaged():
    wrapped = hamstream.wrap(b"data")
    for at in (8, 9):
        with pytest.raises(hamstream.NewerFormatError, match="upgrade"):
            hamstream.unwrap(with_header(wrapped, at, b"\3"))
    assert hamstream.unwrap(wrapped.replace(MAGIC + b"\2", MAGIC + b"\3", 5)) == b"data"


@pytest.mark.parametrize(
    ("at", "patch"),
    [(15, b"\x28"), (16, b"\x3f"), (18, b"\xff" * 4), (34, b"\xff" * 4), (38, b"\xff" * 8)],
)
def test_absurd_sizes_are_refused(at, patch):
    with pytest.raises(hamstream.FormatError, match="sizes that no hamstream writes"):
        hamstream.unwrap(with_header(hamstream.wrap(b"data", format=1), at, patch))


def test_salvage_is_not_fooled_by_a_row_with_the_right_hash():
    """Two rows whose 32-bit hashes collide, found as birthdays are."""
    seen = {}
    for number in range(1 << 20):
        row = number.to_bytes(256)
        if (twin := seen.setdefault(xxhash.xxh3_64_intdigest(row) % 2**32, row)) != row:
            break
    wrapped = hamstream.wrap(row + noise_bytes(99 * 256), format=1)
    damaged = overwrite(wrapped.replace(row, twin, 1), 10_000, bytes(10_000))
    with pytest.raises(hamstream.DamageError) as caught:
        hamstream.unwrap(damaged)
    assert caught.value.lost_ranges[0] == (0, 256)
