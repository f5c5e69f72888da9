"""How a sender paces itself, and when it calls a stream delivered."""

import pytest

from hamstream.errors import UsageError
from hamstream.link import events
from tests.link.lines import TICK, Line, model, take_bytes
from tests.oneway.simulation import FILES, POLLS, Listening, Sending, options
from tests.support import noise_bytes

DATA = noise_bytes(30_000)


def through(line, sent):
    """Yield what an emulated line makes of the frames."""
    waiting = list(reversed(sent))
    port = bytearray()
    now = 0.0
    while waiting or port or not line.empty:
        while waiting and waiting[-1][0] <= now:
            port.extend(waiting.pop()[1])
        _, arrived = line.tick(lambda end, size: take_bytes(port, size), now)
        if arrived:
            yield now, arrived
        now += TICK


@pytest.mark.parametrize(("name", "line_rate"), [("uart", None), ("sik", 24000), ("lora", 2400)])
def test_a_stream_crosses_a_line_without_overflowing_its_modem(name, line_rate):
    line = Line(model(name, back=0, ber=1e-3), seed=1)
    sending = Sending(options(line_rate=line_rate), baud=line.model.baud).send_whole(DATA)
    [stream] = Listening().hear(through(line, sending.sent)).streams
    assert (stream.data, stream.ended) == (DATA, True)
    assert line.counts[0]["overflowed"] == 0
    assert len(DATA) / sending.now > 0.5 * line.model.capacity


def test_a_port_is_never_given_more_than_a_frame_ahead_of_its_baud_rate():
    written = 0
    for time, frame in Sending(baud=9600).send_whole(DATA).sent:
        assert written <= 960 * (time + 0.011)
        written += len(frame)


def test_nothing_is_sent_while_the_carrier_is_full():
    sending = Sending()
    sending.sender.is_paused = True
    sending.open(FILES, DATA)
    sending.run(10)
    assert sending.sent == []


def test_a_stream_is_delivered_only_when_the_line_has_had_time_for_all_of_it():
    sending = Sending(baud=1200).send_whole(b"short")
    assert sending.now >= sum(map(len, sending.frames)) / 120
    assert not sending.sender.has_unsent


def test_a_stream_is_not_delivered_while_its_last_bytes_are_in_the_port():
    sending = Sending()
    sending.unsent_bytes = 1
    stream = sending.open(FILES, b"short", end=True)
    sending.run(2)
    assert not stream.delivered
    sending.unsent_bytes = 0
    sending.run(0.1)
    assert stream.delivered


def test_a_lost_carrier_resets_a_stream_that_has_begun():
    sending = Sending()
    stream = sending.open(FILES, DATA, end=True)
    sending.run(1)
    sending.sender.disconnect("unplugged", flushed=True)
    sending.run(0)
    assert sending.events == [events.StreamReset(stream, "unplugged", unsent=True)]


def test_a_new_stream_waits_ten_seconds_for_a_carrier():
    sending = Sending()
    sending.sender.disconnect("refused")
    stream = sending.open(FILES, DATA)
    sending.run(9)
    assert not stream.gone
    sending.run(2)
    assert stream.gone


def test_the_short_parity_of_a_short_stream_is_spread_over_time():
    _roll_call, *row_and_parity, _mark = [time for time, _ in Sending().send_whole(b"x").sent]
    assert len(row_and_parity) == 4
    assert row_and_parity[-1] - row_and_parity[0] >= 0.299


def test_the_listeners_timeout_outlasts_a_fade_that_parity_can_bridge():
    sent = Sending(options(line_rate=2400), baud=9600).send_whole(DATA * 2).sent
    [stream] = Listening().hear(sent[:10] + sent[36:]).streams
    assert stream.ended


def test_an_idle_sender_leaves_a_very_slow_line_mostly_free():
    sending = Sending(options(line_rate=100), baud=9600)
    sending.run(3600)
    assert 0 < 8 * sum(map(len, sending.frames)) / 100 < 0.11 * 3600


def test_an_idle_sender_uses_little_of_its_duty_cycle():
    sending = Sending(options(line_rate=2400, duty_cycle=0.01), baud=9600)
    sending.run(3600)
    assert 0 < sum(map(len, sending.frames)) / 300 < 0.002 * 3600


def test_a_stream_keeps_to_the_duty_cycle_and_outlasts_its_pauses():
    sending = Sending(options(line_rate=2400, duty_cycle=0.01), baud=9600).send_whole(DATA)
    assert sum(len(frame) for time, frame in sending.sent if time < 3600) / 300 <= 0.01 * 3600
    [stream] = Listening().hear(sending.sent).streams
    assert (stream.data, stream.ended) == (DATA, True)


def test_a_duty_cycle_that_could_never_pay_for_a_frame_is_refused():
    with pytest.raises(UsageError, match="--max-frame"):
        options(max_frame=4096, line_rate=1000, duty_cycle=0.01)


def test_waiting_for_air_adds_little_parity():
    data = bytes(100_000)
    free = Sending(options(line_rate=2400), baud=9600).send_whole(data)
    rationed = Sending(options(line_rate=2400, duty_cycle=0.01), baud=9600).send_whole(data)
    assert rationed.sender.counters.parity_sent < 2 * free.sender.counters.parity_sent


def test_a_message_does_not_age_in_a_frame_that_waits_for_air():
    sending = Sending(options(line_rate=2400, duty_cycle=0.01, max_frame=1024), baud=9600)
    messages = [bytes([number]) * 900 for number in range(250)]
    times = sending.send_messages(messages, interval=30, service=POLLS, finish=False)
    listening = Listening().hear(sending.sent)
    ages = [
        time - times[piece[0]]
        for heard in listening.of(POLLS)
        for piece, time in zip(heard.pieces, heard.times, strict=True)
    ]
    assert max(ages) <= POLLS.max_age + 0.1


def test_a_longer_keepalive_resets_no_idle_stream():
    sending = Sending()
    sending.open(data=b"begun")
    sending.run(5)
    sending.sender.configure(options(keepalive=30))
    sending.run(100)
    [stream] = Listening().hear(sending.sent).streams
    assert stream.why_reset is None


def test_a_listener_that_restarts_is_not_given_a_datagram_again():
    sending = Sending()
    sending.send_messages([b"open the valve"], interval=0.01)
    assert Listening().hear(sending.sent).messages() == [b"open the valve"]
    assert Listening().hear(sending.sent[2:]).messages() == []
