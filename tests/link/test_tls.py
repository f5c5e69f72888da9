"""Links with a key."""

import pytest

from tests.link.simulation import World, echo_through, every_fault
from tests.support import noise_bytes


def test_tls_runs_above_the_repair(keyed):
    data = noise_bytes(300_000)
    world = World(faults=every_fault, **keyed())
    world.recording = True
    echo_through(world, world.cut, data)
    assert data[1000:1016] not in b"".join(world.up.frames)


@pytest.mark.parametrize(("client_key", "server_key"), [("a", "b"), (None, "a"), ("a", None)])
def test_a_key_mismatch_is_named_at_both_ends(keyed, client_key, server_key):
    world = World(**keyed(client_key, server_key))
    near = world.open()
    assert world.run(5, lambda: near.reset)
    world.run(1)
    assert "key mismatch" in near.reset
    assert "key mismatch" in str(world.client_log)
    assert "key mismatch" in str(world.server_log)
    assert not world.accepted
