"""Datagrams and a port's messages: whole, once, and soon."""

from random import Random
from statistics import median

import pytest

from hamstream.link import Service
from tests.oneway.simulation import (
    FILES,
    POLLS,
    TELEMETRY,
    Listening,
    Sending,
    options,
    over_a_radio,
    without,
)
from tests.support import MIB, noise_bytes


def distinct(count, size):
    return [Random(number).randbytes(size) for number in range(count)]


def sent_at_half_load(messages, settings=None):
    sending = Sending(settings)
    sending.send_messages(messages, interval=(len(messages[0]) + 50) / 4000)
    return sending.sent


@pytest.mark.parametrize(("count", "size"), [(500, 40), (100, 1200)])
@pytest.mark.parametrize("loss", [0, 0.02])
def test_nearly_all_datagrams_arrive_through_noise_and_none_wrong_or_twice(count, size, loss):
    messages = distinct(count, size)
    line = over_a_radio(sent_at_half_load(messages), ber=1e-3, loss=loss)
    heard = Listening().hear(line).messages()
    assert len(heard) == len(set(heard) & set(messages))
    assert len(heard) >= 0.99 * count


@pytest.mark.parametrize("settings", [options(), options(max_frame=128)])
def test_datagrams_of_every_size_keep_their_edges(settings):
    messages = [noise_bytes(65535)[:size] for size in (*range(0, 800, 7), 65535)]
    sending = Sending(settings, baud=10_000_000)
    sending.send_messages(messages, interval=0)
    assert Listening().hear(sending.sent).messages() == messages


def test_a_datagram_that_is_repeated_or_rebuilt_is_delivered_once():
    messages = distinct(50, 500)
    sent = sent_at_half_load(messages)
    listener = Listening().hear(without(sent, 3, 5)).hear(sent)
    assert sorted(listener.messages()) == sorted(messages)
    assert listener.counters.rebuilt_frames == 2


def test_a_late_listener_gets_datagrams_at_once():
    sent = sent_at_half_load(distinct(50, 40))
    assert len(Listening().hear(sent[20:21]).messages()) == 1


def test_a_datagram_waits_for_little_more_than_a_frame_beside_a_stream():
    sending = Sending(options(0.3))
    sending.open(FILES, noise_bytes(MIB))
    times = sending.send_messages(distinct(200, 40), interval=0.1, finish=False)
    [heard] = Listening().hear(sending.sent).of(TELEMETRY)
    delays = [arrived - written for written, arrived in zip(times, heard.times, strict=True)]
    frame_seconds = 520 / 11520
    assert median(delays) < frame_seconds
    assert max(delays) < 2.1 * frame_seconds


@pytest.mark.parametrize("settings", [options(), options(max_frame=128)])
def test_a_flood_of_datagrams_leaves_a_stream_alive(settings):
    sending = Sending(settings)
    stream = sending.open(FILES, noise_bytes(MIB))
    sending.send_messages(distinct(500, 1000), interval=0.01, finish=False)
    assert stream.counters.bytes_sent > 0.05 * 11520 * sending.now


def test_datagrams_that_the_line_cannot_take_are_dropped_and_counted():
    sending = Sending(baud=9600)
    sending.send_messages(distinct(2000, 100), interval=0.01)
    counters = sending.endpoint.counters
    assert counters.datagrams_sent + counters.dropped_datagrams == 2000
    assert sending.now < 40


def test_a_message_that_has_waited_past_its_max_age_is_dropped_and_counted():
    sending = Sending(baud=9600)
    messages = distinct(10, 300)
    sending.send_messages(messages, interval=0, service=POLLS)
    assert Listening().hear(sending.sent).messages(POLLS) == messages[:1]
    assert sending.endpoint.counters.dropped_messages == 9


def test_a_message_that_is_rebuilt_too_late_is_dropped_and_counted():
    sending = Sending()
    sending.send_messages([b"stale"], interval=0, service=POLLS)
    listener = Listening().hear(without(sending.sent, 1, 2))
    assert listener.messages(POLLS) == []
    assert listener.endpoint.counters.dropped_messages == 1


def test_a_message_with_a_max_age_never_follows_a_newer_one():
    patient = Service("polls", max_age=60)
    sending = Sending()
    sending.send_messages([b"older", b"newer"], interval=0.2, service=patient)
    listener = Listening(offered=[patient]).hear(without(sending.sent, 1, 2))
    assert listener.messages(patient) == [b"newer"]


def test_a_port_with_a_max_age_at_only_one_end_is_refused_in_the_log():
    sending = Sending()
    sending.send_messages([b"poll"], interval=0, service=POLLS)
    listener = Listening(offered=[Service("polls")]).hear(sending.sent)
    assert listener.streams == []
    assert "max-age at both ends" in listener.warnings[0]


def test_an_idle_flow_is_closed():
    listener = Listening().hear(sent_at_half_load([b"once"]))
    listener.wait(121)
    assert listener.streams[0].ended
