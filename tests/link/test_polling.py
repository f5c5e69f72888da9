"""How many acks a transfer asks for."""

import pytest

from hamstream.link import ServerHandshake
from tests.link.lines import model
from tests.link.simulation import SerialWorld, as_release_1_1


@pytest.mark.parametrize("swapped", [False, True], ids=["slow server", "slow client"])
@pytest.mark.parametrize(("back", "share"), [(2400, 0.75), (300, 0.40)])
def test_a_slow_way_back_does_not_set_the_pace(back, share, swapped):
    world = SerialWorld(model("uart", baud=57600, back=back), swapped=swapped)
    assert world.transfer(200_000, by_server=swapped) >= share


def test_acks_cost_little_on_a_slow_line():
    world = SerialWorld(model("uart", baud=9600))
    world.transfer(100_000)
    assert world.down.carried < 0.05 * 100_000  # With an ack for each frame it is 12%.


def test_the_last_packet_of_a_transfer_is_acknowledged_at_once():
    world = SerialWorld(model("uart", baud=9600))
    for size in range(5000, 6000, 211):
        world.transfer(size)
        assert world.run(0.1, lambda: world.client.session.settled)


def test_an_older_peer_is_sent_no_lazy_packets(monkeypatch):
    as_release_1_1(ServerHandshake, monkeypatch)
    world = SerialWorld(model("uart", baud=9600))
    world.transfer(20_000)
    assert world.table.endpoint.counters.acks_sent >= world.client.session.sender.packets_delivered
