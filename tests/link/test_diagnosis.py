"""A line that needs a flag has it named, and no other line does."""

from random import Random

import pytest

from hamstream.link import LinkOptions, State
from hamstream.link.diagnosis import TWO_SERVERS
from tests.link.bus import Bus
from tests.link.lines import model
from tests.link.simulation import SerialWorld, World


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("line", "flag"),
    [
        pytest.param(model("rs485"), "--half-duplex", id="rs485"),
        pytest.param(model("rs485", baud=9600), "--half-duplex", id="slow rs485"),
        pytest.param(model("lora"), "--half-duplex", id="lora"),
        pytest.param(model("uart", baud=57600, xonxoff=True), "--escape xonxoff", id="xonxoff"),
    ],
)
def test_a_missing_flag_is_named(line, flag, seed):
    world = SerialWorld(line, seed)
    near, far = world.pair()
    near.stream.write(Random(seed).randbytes(200_000))
    far.echo = True

    def names_it(end, log):
        return flag in (end.advice or "") and end.advice in log

    def both_name_it():
        return names_it(world.client, world.client_log) and names_it(world.server, world.server_log)

    limit = 20 + 30_000 / line.capacity
    assert world.run(limit, both_name_it), (world.client_log, world.server_log)


@pytest.mark.parametrize(
    "line",
    [model("uart", ber=3e-3), model("uart", ber=1e-2), model("sik"), model("sik", loss=0.05)],
    ids=["noise", "heavy noise", "sik", "lossy sik"],
)
def test_other_trouble_is_not_blamed_on_a_flag(line):
    world = SerialWorld(line)
    world.goodput(20, settle=0, ways="both")
    assert world.client_log == world.server_log == ["up"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("half_duplex", [True, False], ids=["half duplex", "full duplex"])
def test_two_servers_on_a_two_wire_bus_are_named_at_every_end(half_duplex, seed):
    bus = Bus(LinkOptions(half_duplex=half_duplex), seed=seed)
    assert bus.run(30, lambda: all(TWO_SERVERS in log for log in bus.logs)), bus.logs
    assert [end.advice for end in bus.ends] == [TWO_SERVERS] * 3


def test_two_servers_that_cannot_hear_each_other_are_named_by_the_client():
    bus = Bus(LinkOptions(half_duplex=True), deaf=True)
    client_log, *_ = bus.logs
    assert bus.run(30, lambda: TWO_SERVERS in client_log)


def test_a_server_that_hears_its_own_welcome_is_not_taken_for_two():
    world = SerialWorld(model("rs485", echo=True), half_duplex=True)
    world.pair()
    assert world.client_log == world.server_log == ["up"]


def test_a_server_that_restarts_between_two_hellos_is_not_taken_for_two():
    world = World(delay=5, serial=True)
    world.run(7)
    world.restart_server()
    assert world.run(200, lambda: world.client.state is State.UP)
    assert TWO_SERVERS not in world.client_log
