"""The window keeps a line full, whatever its speed and its delay."""

import pytest

from tests.link.simulation import World
from tests.support import MIB


@pytest.mark.parametrize(
    ("rate", "delay", "size"),
    [
        (9600, 0.001, 30_000),
        (115200, 0.05, 300_000),
        (1e6, 0.3, 5_000_000),
        (1e9, 1e-4, 30_000_000),
    ],
)
def test_any_clean_line_is_filled_and_nothing_is_resent(rate, delay, size):
    world = World(rate, delay=delay, piece=MIB)
    assert world.transfer(size) > 0.8
    assert world.client.endpoint.counters.retransmits == 0


def test_both_directions_are_filled_at_once():
    assert World().transfer(2_000_000, both_ways=True) > 0.85


def test_the_window_follows_a_path_that_becomes_slower():
    world = World(delay=0.001)
    world.transfer(200_000)
    world.delay = 0.2
    world.transfer(1_000_000)
    assert world.transfer(2_000_000) > 0.8
