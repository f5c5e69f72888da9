"""A client that has no link yet."""

from tests.link.simulation import World


def test_each_stream_has_its_own_wait_for_a_link():
    world = World()
    world.silent = True
    first = world.open()
    world.run(8)
    second = world.open()
    world.run(4)
    assert first.reset
    assert not second.reset
    world.silent = False
    assert world.run(5, lambda: world.accepted)
