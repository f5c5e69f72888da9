"""What format 2 promises beyond format 1."""

import io
import os
import subprocess
from functools import lru_cache
from pathlib import Path
from random import Random

import pytest

import hamstream
from hamstream.faults import Flips
from hamstream.files import encode
from hamstream.format import choose_settings, v2
from hamstream.storage import create
from tests.files import patterns, spec_reader_2
from tests.files.containers import Counting, unwrap, with_header
from tests.files.trials import wrap_small_groups
from tests.support import (
    HAMSTREAM,
    KIB,
    MIB,
    Pipe,
    flip,
    noise_bytes,
    overwrite,
    peak_memory,
    rot,
    run,
    run_json,
    sidecar,
)


@pytest.fixture
def photo(tmp_path):
    path = tmp_path / "photo"
    path.write_bytes(noise_bytes(MIB))
    assert hamstream.protect(path).status == "protected"
    return path


@lru_cache(maxsize=1)
def sample(size):
    return noise_bytes(size), hamstream.wrap(noise_bytes(size))


@pytest.mark.parametrize("name", patterns.TABLE)
def test_the_damage_that_disks_do(name, tmp_path):
    """At an eighth of the size where that is large: `make bench` has the whole."""
    size, damage = patterns.TABLE[name]
    data, wrapped = sample(min(size, 32 * MIB))
    for pipe in (False, True):
        out, report = unwrap(damage(wrapped, 1), pipe)
        assert (report.status, out == data) == ("repaired", True)
    path = tmp_path / "a"
    path.write_bytes(data)
    hamstream.protect(path)
    parity = sidecar(path).read_bytes()
    both = damage(data + parity, 2)
    rot(path, lambda _: both[: len(data)])
    sidecar(path).write_bytes(both[len(data) :])
    assert hamstream.repair(path).status == "repaired"
    assert (path.read_bytes() + sidecar(path).read_bytes() == data + parity) is True


@pytest.mark.parametrize("pattern", patterns.PATTERNS)
@pytest.mark.parametrize(
    ("size", "redundancy", "share"),
    [(512 * KIB, 0.07, 0.04), (1_300_000, 0.07, 0.04), (MIB, 0.15, 0.08), (9 * MIB, 0.5, 0.2)],
)
def test_any_sectors_up_to_the_promise(size, redundancy, share, pattern):
    data, random = noise_bytes(size), Random(size)
    wrapped = hamstream.wrap(data, redundancy=redundancy)
    count = -(-len(wrapped) // 4096)
    for _ in range(10 if size < 2 * MIB else 1):
        damaged = patterns.spoil(wrapped, pattern(random, count, int(share * count)), random)
        assert (hamstream.unwrap(damaged) == data) is True


def test_a_stride_that_matches_the_rows():
    data, wrapped = sample(72 * MIB)
    cells = choose_settings().identity(0, len(data), None).geometry(len(data)).slice_count
    assert cells > 1
    sectors = range(0, len(wrapped) // 4096, cells * (25 // cells + 1))
    assert (hamstream.unwrap(patterns.spoil(wrapped, sectors, Random(0))) == data) is True


def test_flips_at_one_in_a_thousand():
    data, wrapped = sample(32 * MIB)
    flips = Flips(1e-3)
    out, report = unwrap(flips(wrapped))
    assert (out == data, report.corrected_bits, report.rebuilt_rows) == (True, flips.count, 0)
    assert report.double_errors > 10_000
    assert 0.1 < report.margin < 0.4


@pytest.mark.parametrize("size", [2 * MIB, 40 * MIB])
def test_with_every_copy_of_the_table_gone(size):
    data, damaged = noise_bytes(size), hamstream.wrap(noise_bytes(size))
    geometry = choose_settings().identity(0, size, None).geometry(size)
    for place in geometry.index_places:
        damaged = overwrite(damaged, place, bytes(geometry.index_size))
    assert (hamstream.unwrap(overwrite(damaged, 9999, bytes(size // 50))) == data) is True


@pytest.mark.parametrize("percent", [2, 3.3, 7, 15, 31, 50])
def test_the_redundancy_is_honoured_within_a_point(percent):
    settings, random = choose_settings(redundancy=percent / 100), Random(0)
    sizes = [*range(0, 70_000, 37), *(int(2 ** random.uniform(16, 45)) for _ in range(2000))]
    for size in sizes:
        for known in (size, None):
            added = settings.identity(0, known, None).stored_size(size) - size
            assert added <= size * (percent + 1) / 100 + (4096 if size < MIB else 0), size
            assert added >= size * (percent - 1) / 100 or percent > 20, size
            assert added >= size * percent / 100 * 0.93, size


@pytest.mark.parametrize("size", [0, 4096, 5 * 4096, 6 * 4096 - 1, 6 * 4096, 10 * 4096, 50_001])
def test_every_way_of_writing_gives_the_same_groups(size, here, monkeypatch):
    monkeypatch.setattr(os, "urandom", lambda count: (7).to_bytes(count))
    data = noise_bytes(size)
    with create("a.ham", False) as output:
        encode(Pipe(data), output, v2.Settings(700, 4096, 4))
    stored = Path("a.ham").read_bytes()
    assert stored == wrap_small_groups(data, chunks=4, sized=False)
    assert spec_reader_2.read(stored) == hamstream.unwrap(stored) == data


def test_a_stream_into_a_file_gets_one_large_group(here):
    data = noise_bytes(130 * MIB)
    run("wrap", "-o", "a.ham", stdin=data)
    rot(Path("a.ham"), lambda stored: overwrite(stored, 9 * MIB, bytes(5 * MIB)))
    assert (run("unwrap", "a.ham", "-o", "-").stdout == data) is True


def test_a_pipe_passes_sound_data_on_before_its_parity_has_come():
    data, wrapped = sample(72 * MIB)
    with hamstream.open(Pipe(wrapped[: 6 * MIB])) as file:
        assert file.read(5 * MIB) == data[: 5 * MIB]


def test_a_pipe_mends_with_rows_that_it_has_let_go_of():
    data, wrapped = sample(72 * MIB)
    damaged = overwrite(wrapped, 66 * MIB, bytes(2 * MIB))
    for each in (damaged, damaged[: 70 * MIB] + damaged[70 * MIB + 5 :]):
        assert (unwrap(each, pipe=True)[0] == data) is True


def test_a_seek_reads_little_unless_the_damage_is_wide():
    data, wrapped = sample(140 * MIB)
    at = wrapped.index(data[100 * MIB :][:64])
    for damaged, most in (
        (wrapped, 3 * MIB),
        (overwrite(wrapped, at, bytes([wrapped[at] ^ 1])), 6 * MIB),
        (overwrite(wrapped, at, b"rot"), 30 * MIB),
        (wrapped[: 9 * MIB] + wrapped[9 * MIB + 77 :], 80 * MIB),
    ):
        source = Counting(damaged)
        with hamstream.open(source) as file:
            file.seek(100 * MIB)
            assert file.read(1000) == data[100 * MIB :][:1000]
        assert source.taken < most


@pytest.mark.parametrize("pipe", [False, True])
def test_past_the_limit_sound_sectors_are_read_and_lone_flips_mended(pipe):
    data, wrapped = sample(32 * MIB)
    damaged = overwrite(Flips(1e-7)(wrapped), 9 * MIB, bytes(5 * MIB))
    for each, size in (damaged, 5 * MIB), (wrapped[: 20 * MIB], 12 * MIB):
        out, report = unwrap(each, pipe, salvage=True)
        [(start, end)] = report.lost_ranges
        assert end - start == pytest.approx(size, abs=40 * KIB)
        assert (out == overwrite(data, start, bytes(end - start))) is True


@pytest.mark.parametrize("sized", [True, False])
@pytest.mark.parametrize("gone", ["zeroed", "deleted"])
def test_groups_that_are_gone_cost_no_others(sized, gone):
    data, full = noise_bytes(12 * MIB), 2 * MIB
    wrapped = wrap_small_groups(data, chunk=256 * KIB, sized=sized)
    stored = v2.Settings(700, 256 * KIB, 8).identity(0, None, None).group_place(1)
    damaged = wrapped[:stored] + bytes(2 * stored * (gone == "zeroed")) + wrapped[3 * stored :]
    for pipe in (False, True):
        out, report = unwrap(damaged, pipe, salvage=True)
        assert (report.lost_ranges, out[3 * full :] == data[3 * full :]) == (
            [(full, 3 * full)],
            True,
        )
    with hamstream.open(io.BytesIO(damaged)) as file:
        for at in (5 * full + 7, 3 * full, len(data) - 100, 9):
            file.seek(at)
            assert file.read(100) == data[at : at + 100]
        file.seek(2 * full)
        with pytest.raises(hamstream.DamageError):
            file.read(1)


def test_the_margin_follows_the_share_that_is_lost():
    _, wrapped = sample(32 * MIB)
    margins = [
        unwrap(overwrite(wrapped, 4096, bytes(size * KIB)))[1].margin for size in (4, 999, 1800)
    ]
    assert margins == pytest.approx([1, 0.5, 0.1], abs=0.05)


@pytest.mark.parametrize(
    ("at", "patch"),
    [
        (15, b"\xff\xff"),
        (15, b"\1\0"),
        (17, b"\x3f"),
        (18, b"\xff\xff"),
        (20, b"\7"),
        (34, b"\xff" * 4),
        (38, b"\xff" * 8),
    ],
)
def test_absurd_sizes_are_refused(at, patch):
    with pytest.raises(hamstream.FormatError, match="sizes that no hamstream writes"):
        hamstream.unwrap(with_header(hamstream.wrap(b"data"), at, patch))


def format_of(path):
    [info] = run_json("info", path)
    return info["format_version"], info["redundancy"]


def test_sidecars_keep_their_format_until_asked(here):
    os.mkdir("t")
    for name in "abc":
        Path("t", name).write_bytes(noise_bytes(100_000))
    run("protect", "t", "--format", 1)
    flip("t/a")
    flip("t/a.hampar")
    run("repair", "t")
    Path("t/b").write_bytes(b"edited")
    run("protect", "--update", "t")
    assert "add --update" in run("protect", "t/a", "--format", 2).said
    assert {format_of(f"t/{name}") for name in "abc"} == {(1, None)}
    flip("t/c")
    run("protect", "--update", "--format", 2, "t", code=4)
    assert [format_of(f"t/{name}") for name in "abc"] == [(2, 0.07), (2, 0.07), (1, None)]
    run("protect", "--update", "--redundancy", "20%", "t/a")
    run("protect", "--update", "--format", 2, "t/a")
    assert format_of("t/a") == (2, 0.2)


@pytest.mark.parametrize(
    ("words", "says"),
    [
        ("wrap --redundancy 1%", "from 2% to 50%"),
        ("wrap --redundancy 15", "not 1500%"),
        ("protect --redundancy 51%", "from 2% to 50%"),
        ("protect --redundancy lots", "--redundancy: 'lots'"),
        ("wrap --format 3", "1 or 2"),
        ("wrap --format 2 -r 5", "belong to format 1"),
        ("protect --format 1 --redundancy 9%", "belong to format 1"),
    ],
)
def test_strengths_that_cannot_be_had(photo, words, says):
    assert says in run(*words.split(), photo, code=2).said


def test_memory_with_the_largest_group(here):
    """Zeros cost no disk, and as much memory as anything else."""
    with open("a", "wb") as file:
        file.truncate(1066 * MIB)
        file.seek(1000 * MIB)
        file.write(noise_bytes(45 * MIB))
    zero = "dd of=a bs=1M seek=1000 count=45 conv=notrunc if=/dev/zero; touch -r time a"
    subprocess.run(["touch", "-r", "a", "time"], check=True)
    script = f"{HAMSTREAM} protect a && {zero} && {HAMSTREAM} repair a"
    assert peak_memory("sh", "-c", script)[1] < 256 * MIB
    with open("a", "rb") as file:
        file.seek(1000 * MIB)
        assert (file.read(45 * MIB) == noise_bytes(45 * MIB)) is True
