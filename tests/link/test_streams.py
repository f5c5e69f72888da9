"""One stream's backlog, credit and datagrams, on a whole link."""

import pytest

from hamstream.link.streams import MAX_CREDIT
from tests.link.lines import model
from tests.link.simulation import MAVLINK, SerialWorld, World
from tests.support import MIB


def test_a_reset_drops_the_backlog():
    world = World(9600)
    near, far = world.pair()
    near.stream.write(bytes(MIB))
    world.run(3)
    near.stream.reset()
    assert world.run(1.5, lambda: far.reset)
    assert len(far.received) < 5000
    assert not far.ended


def test_a_stalled_reader_holds_up_nobody():
    world = World(1e8)
    near, far = world.pair()
    far.stalled = True
    near.stream.write(bytes(20 * MIB))
    assert world.transfer(5 * MIB) > 0.6
    assert len(far.received) <= MAX_CREDIT


def datagram(number):
    """100 bytes."""
    return number.to_bytes(2) * 50


@pytest.mark.parametrize(
    "line", [model("sik", ber=1e-4), model("rs485", baud=9600, ber=1e-4)], ids=["sik", "rs485"]
)
def test_datagrams_stay_fresh_when_the_line_is_behind(line):
    world = SerialWorld(line, half_duplex=line.two_wire)
    near, far = world.pair(MAVLINK)
    count = 1200
    interval = 50 / line.capacity  # That is twice what the line can take.
    for number in range(count):
        near.stream.send(datagram(number), world.now)
        world.run(interval)

    numbers = [int.from_bytes(each[:2]) for each in far.datagrams]
    assert far.datagrams == [datagram(number) for number in sorted(set(numbers))]
    assert len(numbers) > 300
    age_of_newest = (count - numbers[-1]) * interval
    assert age_of_newest < 4
    world.run(10)
    assert len(far.datagrams) + world.client.endpoint.counters.dropped_datagrams == count
