"""Seeded damage: it can be repeated, and it comes at the rate that was asked for."""

from random import Random

import pytest

from hamstream import UsageError
from hamstream.faults import Bursts, Chance, Flips, Slips, WindowFlips

DATA = Random(0).randbytes(60_000)
# At a rate of 0 or 1 every byte fares alike. This is more than one block of a dense mask.
SHORT_DATA = DATA[:6000]

FAULT_MAKERS = {
    "sparse": lambda seed: Flips(1e-3, seed=seed),
    "dense": lambda seed: Flips(0.3, seed=seed),
    "bursts": lambda seed: Bursts(rate=1e-4, length=100, seed=seed),
    "window": lambda seed: WindowFlips(flips=2, window=100, seed=seed),
    "lane": lambda seed: WindowFlips(flips=2, window=100, same_lane=7, seed=seed),
    "lose": lambda seed: Slips("lose", rate=1e-3, longest=252, seed=seed),
    "insert": lambda seed: Slips("insert", rate=1e-2, longest=9, seed=seed),
    "repeat": lambda seed: Slips("repeat", rate=1e-2, longest=40, seed=seed),
}
every_fault = pytest.mark.parametrize("make_fault", FAULT_MAKERS.values(), ids=FAULT_MAKERS)


def damage_in_pieces(fault, data):
    random = Random(2)
    pieces = []
    start = 0
    while start < len(data):
        size = random.choice([0, 1, 1, 7, 300])
        pieces.append(fault(data[start : start + size]))
        start += size
    return b"".join(pieces)


@every_fault
def test_one_seed_gives_one_damage_however_it_is_split(make_fault):
    whole = make_fault(seed=1)
    split = make_fault(seed=1)
    assert damage_in_pieces(split, DATA) == whole(DATA)
    assert split.count == whole.count


@every_fault
def test_another_seed_gives_another_damage(make_fault):
    assert make_fault(seed=1)(DATA) != make_fault(seed=2)(DATA)


@every_fault
def test_the_count_is_the_bytes_slipped_or_the_bits_flipped(make_fault):
    fault = make_fault(seed=1)
    damaged = fault(DATA)
    if isinstance(fault, Slips):
        assert fault.count == abs(len(damaged) - len(DATA))
    else:
        assert fault.count == (int.from_bytes(DATA) ^ int.from_bytes(damaged)).bit_count()


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(Flips(0), id="flips"),
        pytest.param(Bursts(rate=0, length=10), id="no bursts"),
        pytest.param(Bursts(rate=1, length=10, ber=0), id="bursts without flips"),
        pytest.param(Slips("lose", rate=0), id="lose"),
        pytest.param(Slips("insert", rate=0), id="insert"),
    ],
)
def test_a_rate_of_zero_changes_nothing(fault):
    assert fault(DATA) == DATA


@pytest.mark.parametrize(
    "fault", [Flips(1), Bursts(rate=1, length=5, ber=1)], ids=["flips", "bursts"]
)
def test_a_rate_of_one_flips_every_bit(fault):
    assert fault(SHORT_DATA) == bytes(byte ^ 0xFF for byte in SHORT_DATA)


def test_a_rate_of_one_slips_at_every_byte():
    assert Slips("lose", rate=1)(SHORT_DATA) == b""
    assert Slips("repeat", rate=1)(b"abc") == b"aabbcc"
    assert Slips("insert", rate=1)(b"abc")[::2] == b"abc"


def test_a_chance_of_zero_or_one_is_certain():
    never = Chance(0, run=5)
    always = Chance(1, run=5)
    assert not any(never() for _ in range(1000))
    assert all(always() for _ in range(1000))


@pytest.mark.parametrize(
    ("fault", "rate"),
    [
        pytest.param(Flips(0.01), 0.01, id="sparse"),
        pytest.param(Flips(0.3), 0.3, id="dense"),
        # A tenth of the bits lie in bursts, and half of those flip.
        pytest.param(Bursts(rate=1 / 900, length=100), 0.05, id="bursts"),
    ],
)
def test_the_rate_is_the_one_asked_for(fault, rate):
    size = 400_000
    fault(bytes(size))
    assert fault.count / (8 * size) == pytest.approx(rate, rel=0.07)


def test_each_window_gets_exactly_its_flips():
    damaged = WindowFlips(flips=2, window=50, same_lane=3)(bytes(5000))
    for start in range(0, 5000, 50):
        window = int.from_bytes(damaged[start : start + 50])
        first_flip = 1 << (window.bit_length() - 1)
        three_bytes_later = first_flip >> 24
        assert window.bit_count() == 2
        assert window == first_flip | three_bytes_later


def test_chance_comes_in_runs():
    chance = Chance(0.1, run=5)
    text = "".join("x" if chance() else " " for _ in range(100_000))
    hits = text.count("x")
    runs = len(text.split())
    assert hits == pytest.approx(10_000, rel=0.1)
    assert hits / runs == pytest.approx(5, rel=0.1)


def test_a_rate_past_one_is_refused():
    with pytest.raises(UsageError, match="between 0 and 1"):
        Flips(2)
