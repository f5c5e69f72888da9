"""Keystrokes on a full-duplex line, alone and beside bulk data."""

from statistics import mean

import pytest

from tests.link.lines import model
from tests.link.simulation import SerialWorld, World
from tests.support import MIB


def test_keystrokes_leave_at_once_in_forty_bytes():
    world = World(9600)
    near, far = world.pair()
    world.run(1)
    far.echo = True
    world.recording = True
    for count in range(1, 40):
        frames_before = len(world.up.frames)
        near.stream.write(b"k")
        assert world.run_until_received(near, count, limit=0.12)
        assert len(world.up.frames) > frames_before
        world.run(0.1)
    assert max(map(len, world.up.frames + world.down.frames)) <= 40


@pytest.mark.parametrize(("rate", "limit"), [(1e6, 0.15), (9600, 1.0)])
def test_a_keystroke_does_not_wait_behind_bulk(rate, limit):
    world = World(rate)
    bulk, _ = world.pair()
    near, far = world.pair()
    bulk.stream.write(bytes(20 * MIB))
    for count in range(1, 30):
        world.run(1.013)
        near.stream.write(b"k")
        assert world.run_until_received(far, count, limit=limit)


def test_a_keystrokes_echo_is_quick_during_an_upload():
    world = SerialWorld(model("uart"))
    bulk, _ = world.pair()
    bulk.stream.write(bytes(300_000))
    near, far = world.pair()
    far.echo = True
    world.run(3)

    waits = []
    for count in range(1, 41):
        world.run(0.1037)
        near.stream.write(b"k")
        start_time = world.now
        assert world.run_until_received(near, count, limit=1)
        waits.append(world.now - start_time)
    assert mean(waits) < 0.055  # Real processes add about 15 ms.


def test_a_run_of_small_writes_builds_no_queue():
    world = SerialWorld(model("uart", baud=57600))
    near, far = world.pair()
    for _ in range(900):  # In a frame each, these would need more than the line.
        near.stream.write(bytes(40))
        world.run(1 / 90)
    assert world.run_until_received(far, 900 * 40, limit=0.3)


@pytest.mark.parametrize("line_rate", [20, 24, 36])
def test_data_moves_under_a_line_rate_far_below_the_ports(line_rate):
    world = SerialWorld(model("uart", baud=9600), line_rate=line_rate)
    near, far = world.pair(limit=300)
    near.stream.write(bytes(5000))
    assert world.run_until_received(far, 5000, limit=5000 * 8 / line_rate / 0.6)
