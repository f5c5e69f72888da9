"""A client that has no link yet."""

from tests.link.simulation import World


def test_each_stream_has_its_own_wait_for_a_link():
    world = World()
    world.silent = True
    first = world.open()
    world.run(22)
    second = world.open()
    world.run(4)
    assert first.reset
    assert not second.reset
    world.silent = False
    assert world.run(5, lambda: world.accepted)


def test_a_stream_is_reset_sooner_if_the_server_cannot_be_dialled():
    world = World()
    client = world.client
    client.disconnect("Connection refused")
    near = world.open()
    client.transmit(world.now + 11)
    world.dispatch()
    assert near.reset == "the link is down: Connection refused"
