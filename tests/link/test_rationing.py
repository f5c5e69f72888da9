"""A whole link under a duty cycle."""

import pytest

from hamstream.link import ClientHandshake, ServerHandshake, State
from hamstream.link.wire.greetings import RELEASE_1_2
from tests.link.radios import DUTY_CYCLE, HOUR, TWO_MINUTES, busiest_shares, rationed_world
from tests.link.simulation import START_TIME
from tests.support import noise_bytes

either_duplex = pytest.mark.parametrize("half_duplex", [True, False], ids=["half", "full"])


def changes_of_state(log):
    return [line for line in log if not line.startswith("out of air")]


@either_duplex
@pytest.mark.parametrize("flagged", [("client", "server"), ("client",), ("server",)], ids=str)
def test_an_idle_link_stays_up_and_under_its_share_of_any_two_minutes(half_duplex, flagged):
    world = rationed_world(half_duplex=half_duplex, flagged=flagged)
    world.run(HOUR / 2)
    assert max(busiest_shares(world, TWO_MINUTES)) < DUTY_CYCLE
    assert world.client_log == world.server_log == ["up"]


@either_duplex
def test_a_client_that_calls_in_vain_stays_under_its_share_of_any_two_minutes(half_duplex):
    world = rationed_world(half_duplex=half_duplex)
    world.silent = True
    world.run(HOUR / 2)
    assert 0 < max(busiest_shares(world, TWO_MINUTES)) < DUTY_CYCLE


@either_duplex
def test_ends_that_lose_each_other_stay_under_their_share_and_say_so(half_duplex):
    world = rationed_world(half_duplex=half_duplex)
    world.run(200)
    world.silent = True
    world.run(900)
    assert max(busiest_shares(world, TWO_MINUTES)) < DUTY_CYCLE
    assert world.client_log[1].startswith("down")


def test_redialling_does_not_hasten_the_hellos():
    world = rationed_world()
    world.silent = True
    for _ in range(60):
        world.run(5)
        world.cut()
    assert max(busiest_shares(world, TWO_MINUTES)) < DUTY_CYCLE


def test_a_client_that_has_called_for_hours_soon_connects_and_has_air_for_data():
    world = rationed_world()
    world.silent = True
    world.run(2 * HOUR)
    world.silent = False
    assert world.run(60, lambda: world.client.state is State.UP)
    world.transfer(2000, limit=20)


@pytest.mark.parametrize("with_key", [False, True], ids=["no key", "key"])
def test_the_first_message_is_not_held_back(with_key, keyed):
    world = rationed_world(ends=keyed() if with_key else None)
    world.transfer(1000)
    assert world.now - START_TIME < 20


@either_duplex
def test_a_link_comes_up_promptly_though_a_hello_outlasts_the_share_of_two_minutes(half_duplex):
    world = rationed_world(half_duplex=half_duplex, air=300)
    world.transfer(20)
    assert world.now - START_TIME < 30


@either_duplex
def test_a_sender_that_runs_out_of_air_keeps_to_every_hour_and_loses_nothing(half_duplex):
    world = rationed_world(half_duplex=half_duplex, flagged=["client"], loss=0.05)
    world.transfer(8000, limit=3 * HOUR)
    client_share, _ = busiest_shares(world, HOUR)
    assert 0.7 * DUTY_CYCLE < client_share < DUTY_CYCLE
    assert changes_of_state(world.client_log) == world.server_log == ["up"]
    assert "out of air: data waits" in world.client_log[1]


def test_a_receiver_that_runs_out_of_air_for_acks_keeps_to_the_hour_and_loses_nothing():
    world = rationed_world(flagged=["server"], loss=0.1)
    near, far = world.pair()
    world.table.endpoint.air.spend(26, world.now, is_idle=False)
    data = noise_bytes(20_000)
    near.stream.write(data)
    assert world.run_until_received(far, len(data), limit=HOUR)
    assert far.received == data
    assert world.table.endpoint.air.spent < DUTY_CYCLE * HOUR
    assert world.client_log == changes_of_state(world.server_log) == ["up"]
    assert "acks for the far end's data wait" in world.server_log[1]


def test_a_close_does_not_wait_for_air():
    world = rationed_world()
    world.pair()
    air = world.client.endpoint.air
    air.spend(air.left(world.now), world.now, is_idle=False)
    world.client.close("done", world.now)
    world.client.transmit(world.now + 1)
    assert world.client.flushed


def test_a_server_that_calls_a_dead_client_welcomes_a_new_one_at_once():
    world = rationed_world(flagged=["server"])
    world.run(10)
    world.silent = True
    world.run(330)
    world.silent = False
    world.restart_client()
    assert world.run(10, lambda: world.client.state is State.UP)


@pytest.fixture(params=["client", "server"])
def flagged_end(request, monkeypatch):
    """The name of one end. The other acts as release 1.1, which knew nothing of paces."""
    old_role = ServerHandshake if request.param == "client" else ClientHandshake
    extension = old_role._extension
    receive_greeting = old_role.receive_greeting

    def old_extension(self, attempt):
        new = extension(self, attempt)
        return new._replace(features=new.features & ~RELEASE_1_2)

    def receive_without_pace(self, greeting, now):
        without_pace = greeting.extension._replace(pace=0)
        return receive_greeting(self, greeting._replace(extension=without_pace), now)

    monkeypatch.setattr(old_role, "_extension", old_extension)
    monkeypatch.setattr(old_role, "receive_greeting", receive_without_pace)
    return request.param


def test_a_peer_of_release_1_1_is_named_for_lacking_the_duty_cycle(flagged_end):
    world = rationed_world(flagged=[flagged_end])
    world.pair()
    assert "1.1, which lacks --duty-cycle" in str(getattr(world, f"{flagged_end}_log"))


def test_a_peer_of_release_1_1_is_answered_within_the_share_and_keeps_its_session(flagged_end):
    world = rationed_world(flagged=[flagged_end])
    world.run(900)
    client_share, server_share = busiest_shares(world, TWO_MINUTES)
    assert (client_share if flagged_end == "client" else server_share) < DUTY_CYCLE
    assert "closed" not in str(world.client_log + world.server_log)
