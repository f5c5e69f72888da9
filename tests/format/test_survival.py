"""The damage that the defaults promise to survive, on 53 MiB, from a file and from a pipe."""

import shutil
from random import Random

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.containers import unwrap
from tests.support import KIB, MIB, noise_bytes, overwrite, rot

SIZE = 53 * MIB  # three stripes in format 1
STRIPE = 19_521_536  # as stored, with the defaults


@pytest.fixture(scope="module")
def data():
    return noise_bytes(SIZE)


@pytest.fixture(scope="module", params=[1, 2])
def version(request):
    return request.param


@pytest.fixture(scope="module")
def wrapped(data, version):
    return hamstream.wrap(data, format=version)


@pytest.fixture(scope="module")
def striped(data):
    return hamstream.wrap(data, format=1)


def sectors(data, share, source):
    random, damaged = Random(3), bytearray(data)
    count = len(data) // 4096
    for sector in [0, count - 1, *random.sample(range(count), int(share * count) - 2)]:
        damaged[sector * 4096 : (sector + 1) * 4096] = source(sector * 4096, random)
    return bytes(damaged)


def slips(data):
    random, damaged = Random(4), bytearray(data)
    places = [len(data) - 2000, *random.sample(range(len(data) - 10_000), 8), 0]
    for turn, at in enumerate(sorted(places, reverse=True)):
        size = random.choice([1, 777, 4096])
        damaged[at : at + size * (turn % 2)] = b"" if turn % 2 else random.randbytes(size)
    return bytes(damaged)


def stray(data):
    def source(at, random):
        other = random.randrange(len(data) // 4096) * 4096
        return data[other : other + 4096]

    return sectors(data, 0.001, source)


DAMAGE = {
    "flips": lambda data: Flips(2e-4, 1)(data),
    "zeros first": lambda data: overwrite(data, 0, bytes(MIB)),
    "ones last": lambda data: data[:-MIB] + b"\xff" * MIB,
    "garbage across stripes": lambda data: overwrite(
        data, STRIPE - 333_333, Random(1).randbytes(MIB)
    ),
    "hole over the middle index": lambda data: overwrite(data, 1_234_567, bytes(MIB)),
    "sectors": lambda data: sectors(data, 0.003, lambda at, random: random.randbytes(4096)),
    "hole and flips": lambda data: Flips(1e-6, 2)(overwrite(data, 30_000_001, bytes(256 * KIB))),
    "tail cut": lambda data: data[: -64 * KIB],
    "slips": slips,
    "slips that cancel": lambda data: (
        data[:5_000_000] + data[5_000_100:9_000_000] + bytes(100) + data[9_000_000:]
    ),
    "inserted first": lambda data: Random(2).randbytes(4096) + data,
    "stray sectors": stray,
}


@pytest.fixture(scope="module")
def protected(data, version, tmp_path_factory):
    path = tmp_path_factory.mktemp("survival") / "a"
    path.write_bytes(data)
    hamstream.protect(path, format=version)
    yield path
    shutil.rmtree(path.parent)


def repairs(path, right):
    before = path.stat()
    assert hamstream.repair(path).status == "repaired"
    assert (path.read_bytes() == right) is True  # a bare comparison would print it all on failure
    assert path.stat().st_mtime_ns == before.st_mtime_ns


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_wrapped(data, wrapped, damage, tmp_path):
    damaged, path = damage(wrapped), tmp_path / "a.ham"
    for pipe in (False, True):
        out, report = unwrap(damaged, pipe)
        assert (report.status, out == data) == ("repaired", True)
    path.write_bytes(damaged)
    repairs(path, wrapped)
    path.unlink()


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_protected(data, protected, damage):
    rot(protected, lambda _: damage(data))
    repairs(protected, data)


def test_corrections_are_counted(wrapped):
    flips = Flips(1e-4)
    _, report = unwrap(flips(wrapped))
    assert (report.corrected_bits, report.rebuilt_rows) == (flips.count, 0)
    assert 0.6 < report.margin < 0.95


@pytest.mark.parametrize("pipe", [False, True])
def test_sectors_from_another_wrapped_file(data, wrapped, version, pipe):
    other = hamstream.wrap(data[::-1], format=version)
    for damaged in (
        sectors(wrapped, 0.002, lambda at, random: other[at : at + 4096]),
        overwrite(wrapped, 0, other[:MIB]),
        overwrite(wrapped, STRIPE, wrapped[2 * STRIPE :][: 64 * KIB]),
    ):
        assert (unwrap(damaged, pipe)[0] == data) is True


@pytest.mark.parametrize("pipe", [False, True])
@pytest.mark.parametrize(
    ("damage", "lost"),
    [
        (lambda w: overwrite(w, 25 * MIB, bytes(3 * MIB)), 3 * MIB),
        (lambda w: overwrite(w, 0, bytes(STRIPE)), 18_186_240),
        (lambda w: overwrite(w, STRIPE, bytes(STRIPE)), 18_186_240),
        (lambda w: w[: 5 * MIB] + w[10 * MIB :], 5 * MIB),
        (lambda w: w[:STRIPE] + w[2 * STRIPE :], 18_186_240),
        (lambda w: w[: 2 * STRIPE], SIZE - 2 * 18_186_240),
    ],
    ids=["hole", "first stripe", "second stripe", "deleted", "stripe deleted", "cut at a boundary"],
)
def test_salvage_keeps_all_the_rest_in_place(data, striped, damage, lost, pipe):
    out, report = unwrap(damage(striped), pipe, salvage=True)
    [(start, end)] = report.lost_ranges
    assert end - start == pytest.approx(lost, abs=64 * KIB)
    assert (out == overwrite(data, start, bytes(end - start))) is True


def test_hopeless_flips_name_the_range_and_write_nothing(data, version):
    wrapped = hamstream.wrap(data[: 5 * MIB], format=version)
    out, report = unwrap(Flips(0.021)(wrapped), pipe=True)
    assert (out, report.status, report.lost_ranges) == (b"", "lost", [(0, 5 * MIB)])


@pytest.mark.parametrize("size", [MIB, 1_500_000, 7 * MIB + 1, 11_304_961, 20 * MIB])
def test_a_twentieth_of_a_smaller_file(size, version):
    data = noise_bytes(size)
    wrapped, hole = hamstream.wrap(data, format=version), size // 20
    for at in (0, 4097, len(wrapped) // 11, len(wrapped) // 2, len(wrapped) - hole):
        assert (hamstream.unwrap(overwrite(wrapped, at, b"\xff" * hole)) == data) is True


def test_burst_buys_a_longer_hole(data):
    wrapped = hamstream.wrap(data, burst=3 * MIB)
    assert (hamstream.unwrap(overwrite(wrapped, 1, bytes(3 * MIB))) == data) is True
