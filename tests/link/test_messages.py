"""Messages with a maximum age, on a whole link."""

from dataclasses import replace
from functools import partial
from random import Random

import pytest

from hamstream.link import ClientHandshake, ServerHandshake
from tests.link.lines import model
from tests.link.simulation import (
    FRESH,
    METER,
    SSH,
    TIMED_SERVICES,
    SerialWorld,
    World,
    as_release_1_1,
)

# The error in a message's age: the clock's ticks, and how far the line's two ways differ.
TOLERANCE = 0.02

new_world = partial(World, services=TIMED_SERVICES)
new_serial_world = partial(SerialWorld, services=TIMED_SERVICES)


def send_and_time(world, near, far, messages, interval):
    """Send the messages at this pace, and return the age at which each that came arrived."""
    send_times = {}
    ages = {}

    def note_arrivals():
        for message in far.datagrams[len(ages) :]:
            ages[message] = world.now - send_times[message]

    for message in messages:
        send_times[message] = world.now
        near.stream.send(message, world.now)
        world.run(interval, note_arrivals)
    world.run(20, note_arrivals)
    return ages


def dropped(world):
    ends = (world.client.endpoint, world.table.endpoint)
    return sum(end.counters.dropped_messages for end in ends)


LINES = {
    "noisy": (model("uart", baud=57600, ber=3e-3), {}),
    "distant": (model("uart", baud=57600, delay=0.1), {}),
    "sik": (model("sik", loss=0.1), {}),
    "rs485": (model("rs485", ber=1e-3), {"half_duplex": True}),
    "compressed": (model("uart", baud=57600, ber=1e-3), {"compress": True}),
}


@pytest.mark.parametrize("service", [METER, FRESH], ids=["port", "udp"])
@pytest.mark.parametrize("with_key", [False, True], ids=["no key", "key"])
@pytest.mark.parametrize(("line", "flags"), LINES.values(), ids=LINES)
def test_a_message_comes_whole_and_in_time_or_is_counted(line, flags, with_key, service, keyed):
    world = new_serial_world(line, **(keyed(**flags) if with_key else flags))
    near, far = world.pair(service)
    random = Random(1)
    messages = [b"%d," % number * random.randrange(1, 90) for number in range(80)]
    ages = send_and_time(world, near, far, messages[:40], interval=0.15)
    far.datagrams.clear()
    world.fade(1.5)
    ages |= send_and_time(world, near, far, messages[40:], interval=0.15)

    assert list(ages) == [message for message in messages if message in ages]
    assert max(ages.values()) < service.max_age + TOLERANCE
    assert 20 < len(ages) < 75
    assert len(ages) + dropped(world) == len(messages)


def test_the_very_first_message_is_judged_too():
    world = new_serial_world(model("uart"))
    world.pair(SSH)
    world.fade(1)
    world.open(METER).stream.send(b"late", world.now)
    world.run(5)
    assert world.accepted[-1].stream.service == METER
    assert world.accepted[-1].datagrams == []
    assert dropped(world) == 1


def test_a_message_that_a_socket_held_back_is_dropped():
    world = new_world()
    near, far = world.pair(METER)
    world.delay = 2  # As when TCP is resending.
    near.stream.send(b"late", world.now)
    world.run(5)
    assert far.datagrams == []


@pytest.mark.parametrize("by_server", [False, True], ids=["client", "server"])
def test_the_first_message_after_a_long_silence_is_dropped_if_a_socket_held_it_back(by_server):
    world = new_world()
    world.run(3600)
    world.delay = 0.4
    world.open(FRESH, by_server=by_server).stream.send(b"late", world.now)
    world.run(5)
    assert world.accepted[-1].datagrams == []


def test_a_maximum_age_below_the_lines_delay_is_named_in_the_log():
    world = new_serial_world(model("satellite"))
    world.run(10)
    world.open(FRESH).stream.send(b"hopeless", world.now)
    world.run(5)
    assert dropped(world) == 1
    assert "the line's delay is more than max-age" in world.client_log[-1]


def test_messages_sent_to_a_peer_that_has_restarted_are_counted():
    world = new_serial_world(model("uart"))
    near, far = world.pair(METER)
    send_and_time(world, near, far, [b"arrives"], interval=1)
    far.datagrams.clear()
    world.restart_server()
    send_and_time(world, near, far, [b"one", b"two", b"three"], interval=0.02)
    assert near.reset
    assert dropped(world) == 3


def test_a_path_that_becomes_slower_than_the_maximum_age_delivers_nothing_from_then_on():
    world = new_world()
    near, far = world.pair(METER)
    send_and_time(world, near, far, [b"first"], interval=1)
    world.delay = 0.4
    for _ in range(400):
        near.stream.send(b"late", world.now)
        world.run(1)
    assert far.datagrams == [b"first"]


def test_messages_get_through_again_soon_after_a_fade():
    world = new_serial_world(model("uart", baud=57600))
    near, far = world.pair(METER)
    world.fade(1.5)
    ages = send_and_time(world, near, far, [b"%d" % number for number in range(5)], interval=1)
    assert list(ages) == [b"2", b"3", b"4"]


def test_a_long_maximum_age_keeps_datagrams_that_would_otherwise_be_dropped():
    world = new_serial_world(model("uart", baud=9600))
    patient = replace(FRESH, max_age=30)
    world.table.endpoint.offered[FRESH] = patient
    near, far = world.pair(patient)
    for number in range(100):
        near.stream.send(bytes([number]) * 100, world.now)
    assert world.run(30, lambda: len(far.datagrams) == 100)


def test_an_end_without_the_maximum_age_still_gets_the_bytes_and_both_say_so():
    world = new_world()
    near, far = world.pair(replace(SSH, max_age=0.3))
    far.echo = True
    near.stream.send(b"ping", world.now)
    assert world.run(1, lambda: near.datagrams == [b"ping"])
    assert "only this end has max-age for the service 'ssh'" in world.client_log[-1]
    assert "only the far end has max-age for the service 'ssh'" in world.server_log[-1]


@pytest.mark.parametrize("old", [ClientHandshake, ServerHandshake], ids=["client", "server"])
def test_an_older_peer_gets_the_bytes_and_the_log_says_what_it_lacks(old, monkeypatch):
    as_release_1_1(old, monkeypatch)
    world = new_world()
    by_server = old is ClientHandshake
    near, far = world.pair(replace(SSH, max_age=0.3), by_server=by_server)
    near.stream.send(b"ping", world.now)
    assert world.run(1, lambda: far.received == b"ping")
    log = world.server_log if by_server else world.client_log
    assert "the far end is hamstream 1.1, which lacks max-age: upgrade it" in log
