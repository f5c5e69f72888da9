"""Frames are held to `--line-rate`."""

import pytest

from hamstream.link import LinkOptions
from hamstream.link.wire.escaping import XON_XOFF
from tests.link.simulation import World, flips

BYTES_PER_SECOND = 1000
TIMER_LATENESS = 0.002


@pytest.mark.parametrize("half_duplex", [False, True], ids=["full duplex", "half duplex"])
def test_the_line_rate_is_never_passed(half_duplex):
    options = LinkOptions(half_duplex=half_duplex, line_rate=8 * BYTES_PER_SECOND, escape=XON_XOFF)
    world = World(faults=flips(1e-3), client=options, server=options)
    writes = {world.up: [], world.down: []}
    send = world.send

    def send_and_record(way, frames):
        writes[way] += [(world.now, len(frame)) for frame in frames]
        send(way, frames)

    world.send = send_and_record
    world.transfer(20_000, both_ways=True)
    world.client.close("done", world.now)
    world.run(0.4)

    for one_way in writes.values():
        free_time = 0  # When a line of that rate would have sent all before.
        for time, size in one_way:
            assert time > free_time - 1.05 * TIMER_LATENESS
            free_time = max(free_time, time - TIMER_LATENESS) + size / BYTES_PER_SECOND
