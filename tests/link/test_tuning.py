"""A sender picks its code for the line, and gets what the planner predicts."""

import pytest

from hamstream.faults import Bursts, Flips
from hamstream.frame.product import ProductCode
from hamstream.link import ClientHandshake, LinkOptions, ServerHandshake
from hamstream.link.wire.framing import HEAD_SIZE, read_head
from hamstream_service.planner import plan_link
from tests.link.simulation import World, flips, without_extension
from tests.support import MIB


def planned(ber, r=None):
    """The plan for a `World` of the default speed."""
    return plan_link(r, extended=True, bits_per_second=1e6, ber=ber)


@pytest.mark.parametrize("extended", [False, True], ids=["plain", "extended"])
@pytest.mark.parametrize("r", [2, 5, 12])
def test_ends_need_no_matching_settings(r, extended):
    world = World(faults=flips(1e-4), client=LinkOptions(r=r, extended=extended))
    world.transfer(100_000, both_ways=True)
    code = world.client.session.plan.code
    assert (code.r, code.extended) == (r, extended)


def test_the_code_follows_the_error_rate_both_ways_as_planned():
    world = World()
    near, _ = world.pair()
    near.stream.write(bytes(10 * MIB))
    for ber in (0, 1e-2, 1e-3, 0):
        world.up.faults = [Flips(ber)]
        world.run(12 if ber == 0 else 3)
        assert world.client.session.plan.code.r == pytest.approx(planned(ber).r, abs=1)
    assert world.client.session.plan.body_size > 1000


@pytest.mark.parametrize("rate", [115200, 1e6])
@pytest.mark.parametrize("seed", range(4))
def test_the_code_follows_a_sudden_storm_within_a_few_round_trips(rate, seed):
    world = World(rate, delay=0.025)
    near, far = world.pair()
    near.stream.write(bytes(5_000_000))
    world.run(10)
    sender = world.client.session.sender
    round_trip = sender.congestion.round_trip

    for way in (world.up, world.down):
        way.faults = [Flips(3e-2, seed=f"{seed}{way is world.up}")]
    assert world.run(8 * round_trip, lambda: sender.tuner.ber > 0.015)
    before = len(far.received)
    assert world.run(20, lambda: len(far.received) > before + 20_000)


@pytest.mark.parametrize("r", [3, 5, 7])
def test_a_fixed_code_gives_the_goodput_that_was_planned(r):
    world = World(faults=flips(1e-3), client=LinkOptions(r=r))
    assert world.transfer(500_000) == pytest.approx(planned(1e-3, r).goodput, rel=0.08)


@pytest.mark.parametrize(("ber", "share"), [(1e-3, 0.83), (3e-3, 0.80), (1e-2, 0.68), (2e-2, 0.5)])
def test_a_product_code_gives_the_goodput_that_was_planned(ber, share):
    world = World(faults=flips(ber))
    measured = world.goodput(3, settle=3)
    assert isinstance(world.client.session.plan.code, ProductCode)
    assert measured >= share
    assert measured == pytest.approx(planned(ber).goodput, abs=0.05)


def codes_sent_on_a_noisy_line(options=None):
    world = World(faults=flips(5e-3), client=options, server=options)
    world.recording = True
    world.transfer(60_000, both_ways=True)
    return {read_head(frame[:HEAD_SIZE]).code for frame in world.up.frames + world.down.frames}


def test_a_noisy_line_gets_product_codes():
    assert any(isinstance(code, ProductCode) for code in codes_sent_on_a_noisy_line())


@pytest.mark.parametrize("role", [ClientHandshake, ServerHandshake])
def test_a_peer_of_release_1_0_is_sent_no_product_code(role, monkeypatch):
    without_extension(role, monkeypatch)
    assert not any(isinstance(code, ProductCode) for code in codes_sent_on_a_noisy_line())


def test_a_fixed_r_uses_that_code_alone():
    codes = codes_sent_on_a_noisy_line(LinkOptions(r=4))
    greetings_code = "extended (8,4)"
    assert set(map(str, codes)) == {"extended (16,11)", greetings_code}


@pytest.mark.parametrize(("rate", "bits"), [(1e-5, 300), (1e-4, 40)])
def test_product_codes_fare_no_worse_with_bursts_than_plain_ones(rate, bits, monkeypatch):
    def goodput():
        world = World(faults=lambda way: [Bursts(rate, length=bits, seed=way)])
        return world.goodput(8, settle=3)

    with_products = goodput()
    without_extension(ServerHandshake, monkeypatch)
    assert with_products > goodput() - 0.03
