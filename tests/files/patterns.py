"""Patterns of lost sectors, for the promise of format 2. Each gives `lost` of `count` sectors."""

from itertools import pairwise
from random import Random

from hamstream.buffers import ceiling
from hamstream.faults import Flips
from tests.support import MIB, overwrite

SECTOR = 4096


def hole(random, count, lost):
    start = random.randrange(count - lost + 1)
    return range(start, start + lost)


def border(random, count, lost):
    """A hole over the end of the data and the start of the parity, which is the weakest place."""
    data_end = count * 927 // 1000  # With the default redundancy.
    start = min(count - lost, data_end - random.randrange(lost + 1))
    return range(start, start + lost)


def holes(random, count, lost):
    """Two to nine holes, which may overlap."""
    inner_cuts = [random.randrange(lost + 1) for _ in range(random.randint(1, 8))]
    sectors = set()
    for start, end in pairwise(sorted([0, lost, *inner_cuts])):
        sectors.update(hole(random, count, end - start))
    return sectors


def scattered(random, count, lost):
    return random.sample(range(count), lost)


def regular(random, count, lost):
    """Runs at a stride, as one dead head of a disk or one dead chip of a card leaves."""
    run = min(lost, random.choice([1, 1, 2, 4, 16, 128]))
    stride = run * random.choice([2, 4, 8, 16, 25, 32, random.randint(2, 40)])
    start = random.randrange(max(1, count - lost // run * stride))
    return [each for each in range(start, count) if (each - start) % stride < run][:lost]


def mixture(random, count, lost):
    """A lost end, holes and bad sectors."""
    at_the_end, not_scattered = sorted(random.randrange(lost + 1) for _ in range(2))
    sectors = set(range(count - at_the_end, count))
    sectors.update(list(holes(random, count, not_scattered - at_the_end)))
    sectors.update(scattered(random, count, lost - not_scattered))
    return sectors


PATTERNS = [hole, border, holes, scattered, regular, mixture]


def spoil(data, sectors, random):
    """Zeros or garbage in these sectors. Those at the very end are cut off."""
    damaged = bytearray(data)
    sectors = set(sectors)
    is_blank = random.random() < 0.5
    for sector in sectors:
        part = _bytes_of(sector)
        size = len(damaged[part])
        damaged[part] = bytes(size) if is_blank else random.randbytes(size)
    kept_sectors = ceiling(len(data), SECTOR)
    while kept_sectors - 1 in sectors:
        kept_sectors -= 1
    return bytes(damaged[: kept_sectors * SECTOR])


def _bytes_of(sector):
    return slice(sector * SECTOR, (sector + 1) * SECTOR)


def _zeroed(*holes):
    """Each hole is a start and a length, as shares of the file."""

    def damage(data, seed):
        for start_share, length_share in holes:
            # The seed moves a hole by so many bytes, unless it is meant to take the very start.
            start = int(start_share * len(data)) + seed if start_share else 0
            data = overwrite(data, start, bytes(int(length_share * len(data))))
        return data

    return damage


def _overwritten(data, seed):
    random = Random(seed)
    count = len(data) // SECTOR
    damaged = bytearray(data)
    for sector in scattered(random, count, count * 3 // 100):
        damaged[_bytes_of(sector)] = random.randbytes(SECTOR)
    return bytes(damaged)


# The size of the data, and what is done to it and its parity laid end to end.
TABLE = {
    "the first 5% zeroed": (256 * MIB, _zeroed((0, 0.05))),
    "a 5% hole in the middle": (256 * MIB, _zeroed((0.475, 0.05))),
    "a 3% hole across the border of data and parity": (256 * MIB, _zeroed((0.912, 0.03))),
    "three holes, 4.5% in all": (256 * MIB, _zeroed((0.1, 0.015), (0.45, 0.015), (0.8, 0.015))),
    "3% of the sectors overwritten": (256 * MIB, _overwritten),
    "bits flipped at 5e-4": (32 * MIB, lambda data, seed: Flips(5e-4, seed)(data)),
    "3% of a small file's sectors overwritten": (2 * MIB, _overwritten),
}
