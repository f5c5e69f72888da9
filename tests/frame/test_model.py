"""The planner's predictions, against seeded runs of the real codec."""

import pytest

import hamstream
from hamstream.faults import Flips
from hamstream.format import choose_settings
from hamstream.frame.decoder import correct_lanes
from hamstream.frame.model import loss_without_checks
from hamstream_service.planner import plan_file
from tests.frame.test_decoder import Frame
from tests.support import noise_bytes


def test_step_three_alone():
    lost = 0
    for seed in range(1000):
        frame = Frame(r=5, size=16, seed=seed)
        frame.flip(2e-3)
        correct_lanes(frame.code, frame.rows)
        lost += frame.rows != frame.sent
    assert lost / 1000 == pytest.approx(loss_without_checks(32, 128, 2e-3), abs=0.04)


def share_lost(wrapped, ber, trials):
    lost = 0
    for seed in range(trials):
        try:
            hamstream.unwrap(Flips(ber, seed)(wrapped))
        except hamstream.DamageError:
            lost += 1
    return lost / trials


@pytest.mark.parametrize(
    ("r", "extended", "size"),
    [
        (7, True, 240_000),
        (7, False, 240_000),
        (5, True, 100_000),
        (4, False, 40_000),
        (3, True, 16_000),
    ],
)
def test_the_whole_ladder_on_real_files(r, extended, size):
    wrapped = hamstream.wrap(noise_bytes(size), r=r, extended=extended)
    ber = 1e-5
    while plan_file(r, extended, 4096, size, ber).loss < 0.25:
        ber *= 1.01
    # It errs on the safe side, by a factor of five at most; and the cliff is where it says.
    assert 0.05 <= share_lost(wrapped, ber, 100) <= 0.35
    assert plan_file(r, extended, 4096, size, ber / 3).loss < 0.01
    assert share_lost(wrapped, ber / 3, 40) == 0
    assert share_lost(wrapped, ber * 2, 10) >= 0.8


@pytest.mark.parametrize(("size", "redundancy"), [(60_000, 0.07), (300_000, 0.02), (200_000, 0.5)])
def test_two_layers_on_real_files(size, redundancy):
    identity = choose_settings(redundancy=redundancy).identity(0, size, None)
    wrapped, ber = hamstream.wrap(noise_bytes(size), redundancy=redundancy), 1e-5
    while identity.chance_of_loss(size, ber) < 0.25:
        ber *= 1.01
    assert share_lost(wrapped, ber, 12) <= 0.5
    assert identity.chance_of_loss(size, ber / 3) < 0.01
    assert share_lost(wrapped, ber / 3, 12) == 0
    assert share_lost(wrapped, ber * 2.2, 5) >= 0.8
