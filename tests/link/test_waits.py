"""Links on lines that are very slow or very long."""

import pytest

from hamstream.link import LinkOptions, State
from tests.link.lines import model
from tests.link.simulation import START_TIME, SerialWorld, World

either_duplex = pytest.mark.parametrize("half_duplex", [True, False], ids=["half", "full"])
with_or_without_key = pytest.mark.parametrize("key", ["a", None], ids=["key", "no key"])


@either_duplex
@with_or_without_key
def test_a_link_at_24_bits_a_second_carries_data_and_stays_up(half_duplex, key, keyed):
    line = model("lora", baud=600, air=24, loss=0.1, turns="none" if half_duplex else "duplex")
    world = SerialWorld(line, **keyed(key, key, half_duplex=half_duplex, line_rate=24))
    near, far = world.pair(limit=2000)
    near.stream.write(bytes(1000))
    assert world.run_until_received(far, 1000, limit=3000)
    world.run(2000)
    assert world.client_log == world.server_log == ["up"]


@either_duplex
@with_or_without_key
@pytest.mark.parametrize("serial", [True, False], ids=["serial", "socket"])
@pytest.mark.parametrize("delay", [5, 11])
def test_a_stream_waits_for_a_link_on_a_long_line(half_duplex, key, serial, delay, keyed):
    world = World(57600, delay=delay, serial=serial, **keyed(key, key, half_duplex=half_duplex))
    world.pair(limit=20 * delay)
    world.run(200)
    assert world.client_log == world.server_log == ["up"]


@with_or_without_key
def test_a_stream_that_the_server_opens_waits_for_a_link_on_a_long_line(key, keyed):
    world = World(57600, delay=11, **keyed(key, key))
    near, _ = world.pair(by_server=True, limit=200)
    assert not near.reset


@pytest.mark.parametrize("serial", [True, False], ids=["serial", "socket"])
def test_a_long_keepalive_allows_for_a_longer_line(serial):
    options = LinkOptions(keepalive=60)
    world = World(delay=40, serial=serial, client=options, server=options)
    world.pair(limit=400)
    assert world.client_log == world.server_log == ["up"]


def test_a_long_line_is_resumed_after_a_cut():
    world = World(delay=11)
    near, far = world.pair(limit=200)
    world.run(100)
    world.cut()
    near.stream.write(b"again")
    assert world.run_until_received(far, len(b"again"), limit=100)


@either_duplex
@pytest.mark.parametrize("slow_end", [0, 1], ids=["from the client", "from the server"])
def test_greetings_do_not_pile_up_in_a_slow_direction(half_duplex, slow_end):
    world = SerialWorld(model("uart", baud=57600), half_duplex=half_duplex)
    world.line._ends[slow_end].baud = 300
    world.transfer(1)
    assert world.client.state is State.UP
    assert world.now - START_TIME < 10
    assert max(world.up.carried, world.down.carried) < 300
