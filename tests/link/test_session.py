"""A session outlives its carriers, but not its peer."""

import pytest

from hamstream.link import State
from tests.link.simulation import World, echo_through, flips
from tests.support import MIB, noise_bytes


def test_streams_survive_cut_carriers():
    world = World(faults=flips(1e-4))
    echo_through(world, world.cut, noise_bytes(300_000))
    assert world.client.endpoint.counters.resumes == 3


@pytest.mark.parametrize("serial", [False, True], ids=["socket", "serial"])
def test_streams_survive_silence(serial):
    world = World(serial=serial)

    def fall_silent_for_a_minute():
        world.silent = True
        world.run(60)
        assert world.client.state is not State.UP
        world.silent = False
        assert world.run(15, lambda: world.client.state is State.UP)

    echo_through(world, fall_silent_for_a_minute, noise_bytes(300_000))


def test_an_idle_link_stays_up_for_an_hour():
    world = World()
    near, far = world.pair()
    world.run(3600)
    assert world.client.state is State.UP
    assert not near.reset
    assert not far.reset


def test_streams_are_reset_when_the_peer_stays_dead():
    world = World()
    near, far = world.pair()
    world.run(10)
    world.silent = True
    world.run(110)
    assert not near.reset
    assert not far.reset
    world.run(20)
    assert near.reset
    assert far.reset
    assert not world.table.by_client


@pytest.mark.parametrize("serial", [False, True], ids=["socket", "serial"])
@pytest.mark.parametrize("who", ["client", "server"])
def test_a_restart_resets_streams_and_the_link_returns(serial, who):
    world = World(115200, serial=serial, piece=16)
    near, far = world.pair()
    near.stream.write(bytes(MIB))
    far.stream.write(bytes(MIB))
    world.run(2.01)
    getattr(world, f"restart_{who}")()
    if not serial:
        world.cut()

    survivor = far if who == "client" else near
    # A server cannot tell that a client on a new socket has replaced the old one.
    must_time_out = who == "client" and not serial
    assert world.run(130 if must_time_out else 5, lambda: survivor.reset)
    assert not survivor.ended
    world.transfer(10_000, limit=5)


def test_a_session_that_fails_within_a_packet_is_never_resumed():
    world = World()
    near, far = world.pair()
    far.stream.receive = lambda data: 1 / 0
    near.stream.write(b"dropped")
    with pytest.raises(ZeroDivisionError):
        world.run(1)
    world.cut()
    assert world.run(15, lambda: near.reset and far.reset)
