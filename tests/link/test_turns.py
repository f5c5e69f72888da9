"""Ends that take turns on a half-duplex line."""

from random import Random

import pytest

from hamstream.link import LinkOptions, State
from tests.link.lines import model
from tests.link.simulation import SerialWorld


def some_half_duplex_line(random):
    """Return a two-wire line or a radio, and the flags that it needs."""
    noise = {"ber": random.choice([0, 1e-4, 1e-3]), "delay": random.choice([0, 0, 0.02, 0.3])}
    if random.random() < 0.5:
        baud = random.choice([1200, 9600, 38400, 115200])
        wire = model("rs485", baud=baud, echo=random.random() < 0.5, **noise)
        return wire, {"half_duplex": True}
    air = random.choice([1200, 2400, 4800])
    radio = model(
        "lora",
        air=air,
        packet=random.choice([32, 58, 200, 240]),
        loss=random.choice([0, 0.03, 0.1]),
        turns=random.choice(["none", "listen"]),
        **noise,
    )
    return radio, {"half_duplex": True, "line_rate": air}


def time_limit(line, size):
    """A step may take some round trips, and eight times what its bytes need; more with loss."""
    slowdown = 8 + 5000 * line.loss / line.packet
    return slowdown * size / line.capacity + 30 * line.delay + 5


def use_and_restart(world, who, random, limit):
    assert world.run(2 * limit, lambda: world.client.state is world.server.state is State.UP)
    world.transfer(3000, limit=limit, by_server=random.random() < 0.5)
    world.run(random.uniform(0, 10))
    world.transfer(1500, limit=limit, both_ways=True)

    near, far = world.pair()
    for app in random.sample([near, far], random.randrange(3)):
        app.stream.write(bytes(60_000))
    world.run(random.uniform(0, 2))
    getattr(world, f"restart_{who}")()
    survivor = far if who == "client" else near
    assert world.run(2 * limit, lambda: survivor.reset)


@pytest.mark.parametrize("seed", range(40))
def test_half_duplex_holds_on_any_line_whoever_speaks_or_restarts(seed, keyed):
    random = Random(seed)
    line, flags = some_half_duplex_line(random)
    ends = keyed(**flags) if seed % 3 == 0 else flags
    world = SerialWorld(line, seed, bridged=seed % 4 == 1, **ends)
    for who in random.sample(["client", "server"], 2):
        use_and_restart(world, who, random, time_limit(line, size=3000))


@pytest.mark.parametrize("flagged", ["client", "server"])
def test_one_end_is_enough_to_ask_for_half_duplex(flagged):
    world = SerialWorld(model("rs485"), **{flagged: LinkOptions(half_duplex=True)})
    assert world.goodput(3, settle=3, ways="both") > 0.75


@pytest.mark.parametrize("seed", range(5))
def test_ends_that_speak_at_the_same_moment_both_get_through(seed):
    world = SerialWorld(model("rs485", baud=9600), seed, half_duplex=True)
    near, far = world.pair()
    for count in range(1, 10):
        world.run(1.37)
        near.stream.write(b"n")
        far.stream.write(b"f")
        assert world.run(2, lambda count=count: len(near.received) == len(far.received) == count)
