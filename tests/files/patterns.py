"""Patterns of lost sectors, for the promise of format 2. Each gives `lost` of `count` sectors."""

from itertools import pairwise
from random import Random

from hamstream.faults import Flips
from tests.support import MIB, overwrite


def hole(random, count, lost):
    start = random.randrange(count - lost + 1)
    return range(start, start + lost)


def border(random, count, lost):
    """A hole over the end of the data and the start of the parity, which is the weakest place."""
    start = min(count - lost, count * 927 // 1000 - random.randrange(lost + 1))
    return range(start, start + lost)


def holes(random, count, lost):
    cuts = sorted([0, lost, *(random.randrange(lost + 1) for _ in range(random.randint(1, 8)))])
    return {each for a, b in pairwise(cuts) for each in hole(random, count, b - a)}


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
    a, b = sorted(random.randrange(lost + 1) for _ in range(2))
    parts = range(count - a, count), holes(random, count, b - a), scattered(random, count, lost - b)
    return {each for part in parts for each in part}


PATTERNS = [hole, border, holes, scattered, regular, mixture]


def spoil(data, sectors, random):
    """Zeros or garbage in these sectors. Those at the very end are cut off."""
    damaged, sectors, blank = bytearray(data), set(sectors), random.random() < 0.5
    for sector in sectors:
        size = len(damaged[sector * 4096 : (sector + 1) * 4096])
        damaged[sector * 4096 : (sector + 1) * 4096] = (
            bytes(size) if blank else random.randbytes(size)
        )
    end = -(-len(data) // 4096)
    while end - 1 in sectors:
        end -= 1
    return bytes(damaged[: end * 4096])


def _zeroed(*holes):
    """Each hole is a start and a length, as shares of the file."""

    def damage(data, seed):
        for start, length in holes:
            data = overwrite(
                data, int(start * len(data)) + seed * bool(start), bytes(int(length * len(data)))
            )
        return data

    return damage


def _overwritten(data, seed):
    random, count = Random(seed), len(data) // 4096
    damaged = bytearray(data)
    for sector in scattered(random, count, count * 3 // 100):
        damaged[sector * 4096 : (sector + 1) * 4096] = random.randbytes(4096)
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
