"""The state of an idle link, and ends that do not suit each other."""

import pytest

from hamstream.link import ClientHandshake, LinkOptions, ServerHandshake, State
from hamstream.link.wire.escaping import XON_XOFF
from tests.link.lines import model
from tests.link.simulation import MAVLINK, SSH, SerialWorld, World, without_extension


@pytest.fixture(params=[False, True], ids=["full duplex", "half duplex"])
def thrifty_world(request):
    """A link with a long keepalive."""
    half_duplex = request.param
    line = model("rs485" if half_duplex else "uart")
    return SerialWorld(line, keepalive=60, half_duplex=half_duplex)


def test_an_idle_link_is_nearly_silent(thrifty_world):
    world = thrifty_world
    world.pair()
    world.run(10)
    before = world.up.carried + world.down.carried
    world.run(10 * 60)
    assert world.up.carried + world.down.carried - before <= 10 * 150
    assert world.client_log == ["up"]


def test_an_idle_link_still_notices_a_death(thrifty_world):
    world = thrifty_world
    near, _ = world.pair()
    world.run(610)
    world.silent = True
    assert world.run(80, lambda: world.client.state is not State.UP)
    assert world.run(130, lambda: near.reset)


@pytest.mark.parametrize("escaping", ["client", "server"])
def test_ends_that_differ_in_escaping_say_so(escaping):
    world = SerialWorld(model("uart"), **{escaping: LinkOptions(escape=XON_XOFF)})
    near = world.open()
    assert world.run(20, lambda: near.reset)
    assert "--escape" in near.reset


@pytest.fixture(params=["client", "server"])
def new_end(request, monkeypatch):
    """The name of one end. The other acts as release 1.0."""
    old_role = ServerHandshake if request.param == "client" else ClientHandshake
    without_extension(old_role, monkeypatch)
    return request.param


def test_a_peer_of_release_1_0_works_and_is_named_for_lacking_half_duplex(new_end):
    world = World(**{new_end: LinkOptions(half_duplex=True)})
    world.transfer(50_000, both_ways=True)
    assert "1.0, which lacks --half-duplex" in str(getattr(world, f"{new_end}_log"))


@pytest.mark.parametrize("service", [SSH, MAVLINK], ids=["name", "datagrams"])
def test_a_peer_of_release_1_0_is_named_for_lacking_a_kind_of_stream(new_end, service):
    world = World()
    world.pair()
    near = world.open(service, by_server=new_end == "server")
    world.run(1)
    assert "1.0, which lacks" in near.reset


def test_a_peer_of_release_1_0_is_named_for_lacking_escaping(new_end):
    world = World(**{new_end: LinkOptions(escape=XON_XOFF)})
    world.run(20)
    assert "1.0, which lacks --escape" in str(getattr(world, f"{new_end}_log"))
