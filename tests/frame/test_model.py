"""The planner's predictions, against seeded runs of the real codec.

The chance of losing a file rises from nothing to certainty within a narrow range of error rates,
the *cliff*. A model must put the cliff where it is, and err on the safe side.
"""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import pytest

import hamstream
from hamstream.faults import Flips
from hamstream.format import choose_settings
from hamstream.frame.decoder import correct_lanes
from hamstream.frame.model import loss_without_checks
from hamstream_service.planner import plan_file
from tests.frame.frames import RandomFrame
from tests.support import noise_bytes

# Error rates from 1e-5 to 0.2, each 1% above the last.
RATES = [1e-5 * 1.01**step for step in range(1000)]


class Specimen(NamedTuple):
    """A wrapped file, and its model's chance of loss at each bit error rate."""

    wrapped: bytes
    predicted_loss: Callable[[float], float]

    @property
    def cliff(self):
        """The lowest rate at which the model expects to lose one file in four."""
        return RATES[bisect_left(RATES, 0.25, key=self.predicted_loss)]

    def is_lost(self, ber, seed):
        try:
            hamstream.unwrap(Flips(ber, seed=seed)(self.wrapped))
        except hamstream.DamageError:
            return True
        return False

    def assert_share_lost(self, ber, *, trials, at_least=0, at_most=1):
        """Trials are slow, so this stops once those that are left could not change the verdict."""
        lost = 0
        for seed in range(trials):
            if self.is_lost(ber, seed):
                lost += 1
            trials_left = trials - seed - 1
            if lost / trials >= at_least and (lost + trials_left) / trials <= at_most:
                return
        pytest.fail(f"{lost} of {trials} were lost, not a share from {at_least} to {at_most}")


@pytest.fixture(
    scope="module",
    params=[
        pytest.param((7, True, 240_000), id="extended r=7"),
        pytest.param((7, False, 240_000), id="plain r=7"),
        pytest.param((5, True, 100_000), id="extended r=5"),
        pytest.param((4, False, 40_000), id="plain r=4"),
        pytest.param((3, True, 16_000), id="extended r=3"),
    ],
)
def format_1(request):
    r, extended, size = request.param
    return Specimen(
        hamstream.wrap(noise_bytes(size), r=r, extended=extended),
        lambda ber: plan_file(r=r, extended=extended, sector=4096, size=size, ber=ber).loss,
    )


@pytest.fixture(
    scope="module",
    params=[
        pytest.param((60_000, 0.07), id="7%"),
        pytest.param((300_000, 0.02), id="2%"),
        pytest.param((200_000, 0.5), id="50%"),
    ],
)
def format_2(request):
    size, redundancy = request.param
    identity = choose_settings(redundancy=redundancy).identity(0, size, None)
    return Specimen(
        hamstream.wrap(noise_bytes(size), redundancy=redundancy),
        lambda ber: identity.chance_of_loss(size, ber),
    )


def test_frames_without_checks_are_lost_as_often_as_predicted():
    trials = 1000
    ber = 2e-3
    lost = 0
    for seed in range(trials):
        frame = RandomFrame(r=5, row_bytes=16, seed=seed)
        frame.flip(ber)
        correct_lanes(frame.code, frame.rows)
        if frame.rows != frame.sent:
            lost += 1
    predicted = loss_without_checks(rows=32, lanes=128, ber=ber)
    assert lost / trials == pytest.approx(predicted, abs=0.04)


def test_format_1_is_predicted_on_the_safe_side_by_a_factor_of_five_at_most(format_1):
    format_1.assert_share_lost(format_1.cliff, trials=60, at_least=0.05, at_most=0.35)


def test_format_1_survives_well_below_its_cliff(format_1):
    ber = format_1.cliff / 3
    assert format_1.predicted_loss(ber) < 0.01
    format_1.assert_share_lost(ber, trials=40, at_most=0)


def test_format_1_is_lost_well_above_its_cliff(format_1):
    format_1.assert_share_lost(format_1.cliff * 2, trials=10, at_least=0.8)


def test_format_2_mostly_survives_at_its_cliff(format_2):
    format_2.assert_share_lost(format_2.cliff, trials=12, at_most=0.5)


def test_format_2_survives_well_below_its_cliff(format_2):
    ber = format_2.cliff / 3
    assert format_2.predicted_loss(ber) < 0.01
    format_2.assert_share_lost(ber, trials=6, at_most=0)


def test_format_2_is_lost_well_above_its_cliff(format_2):
    format_2.assert_share_lost(format_2.cliff * 2.2, trials=5, at_least=0.8)
