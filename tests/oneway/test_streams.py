"""Connections and feeds: whole, or plainly broken."""

import pytest

from hamstream.faults import Flips
from hamstream.link import events
from hamstream.link.wire.escaping import XON_XOFF
from tests.oneway.simulation import (
    FILES,
    SENSOR,
    Listening,
    Sending,
    options,
    over_a_radio,
    without,
)
from tests.support import KIB, MIB, noise_bytes

# Three full groups, and a short one.
DATA = noise_bytes(150_000)
GROUP_FRAMES = 128 + 26


@pytest.fixture(scope="module")
def sent():
    return Sending().send_whole(DATA).sent


def assert_whole(listener, data=DATA):
    [stream] = listener.streams
    assert stream.data == data
    assert stream.ended


def assert_reset(stream, why):
    assert DATA.startswith(stream.data)
    assert not stream.ended
    assert why in stream.why_reset


@pytest.mark.parametrize("seed", range(3))
def test_a_stream_arrives_whole_through_noise_and_lost_packets(seed):
    sent = Sending(options(redundancy=0.3)).send_whole(DATA).sent
    listener = Listening().hear(over_a_radio(sent, ber=1e-3, loss=0.02, seed=seed))
    assert_whole(listener)
    assert listener.counters.rebuilt_frames > 0


@pytest.mark.parametrize("size", [0, 1, 370, 5000])
@pytest.mark.parametrize("settings", [options(), options(0, max_frame=128, r=2), options(8)])
def test_a_stream_of_any_size_arrives_with_any_settings(size, settings):
    assert_whole(Listening().hear(Sending(settings).send_whole(DATA[:size]).sent), DATA[:size])


def test_frames_may_be_cut_anywhere():
    line = b"".join(Sending().send_whole(DATA[:2000]).frames)
    assert_whole(Listening().hear((0, bytes([byte])) for byte in line), DATA[:2000])


def test_a_dropout_as_long_as_the_parity_is_bridged(sent):
    assert_whole(Listening().hear(without(sent, 50, 50 + 26)))


def test_a_dropout_one_frame_longer_resets_the_stream(sent):
    [stream] = Listening().hear(without(sent, 50, 50 + 27)).streams
    assert_reset(stream, "part of it was lost")


def test_a_lost_tail_is_a_reset_as_soon_as_the_last_mark_is_heard(sent):
    [stream] = Listening().hear(without(sent, len(sent) - 30, len(sent) - 1)).streams
    assert_reset(stream, "its end was lost")


def test_a_sender_that_dies_is_a_reset_after_its_timeout(sent):
    listener = Listening().hear(sent[:200])
    listener.wait(11)
    assert listener.streams[0].why_reset is None
    listener.wait(2)
    assert_reset(listener.streams[0], "nothing was heard")


def test_a_carrier_that_goes_is_a_reset_at_once(sent):
    listener = Listening().hear(sent[:200])
    listener.receiver.disconnect(listener.tap, "unplugged", listener.now)
    listener.wait(0)
    assert_reset(listener.streams[0], "unplugged")


def test_frames_behind_one_that_was_cut_short_are_found_when_the_carrier_goes():
    *earlier, last_row, mark = Sending(options(0)).send_whole(DATA[:7400]).frames
    listener = Listening().hear([(0, b"".join([*earlier, earlier[-1][:20], last_row, mark]))])
    assert len(last_row + mark) < len(earlier[-1]) - 20
    assert not listener.streams[0].ended
    listener.receiver.disconnect(listener.tap, "closed", now=0)
    listener.wait(0)
    assert_whole(listener, DATA[:7400])


def test_a_roll_call_tells_of_an_end_that_was_lost_with_all_of_its_marks():
    sending = Sending()
    stream = sending.open(FILES, DATA[:1000])
    sending.run(2)
    heard_count = len(sending.sent)
    stream.end()
    sending.run(10, until=lambda: stream.delivered)
    lost_count = len(sending.sent)
    sending.run(4)
    [heard] = Listening().hear(without(sending.sent, heard_count, lost_count)).streams
    assert_reset(heard, "its end was lost")


def test_idle_streams_outlast_the_timeout_however_many_there_are():
    sending = Sending(options(max_frame=128))
    streams = [sending.open(FILES, b"first") for _ in range(100)]
    sending.run(100)
    for stream in streams:
        stream.end()
    sending.run(5)
    heard = Listening().hear(sending.sent).streams
    assert [(each.data, each.ended) for each in heard] == [(b"first", True)] * 100


def test_a_reset_at_the_sender_is_a_reset_at_the_listener():
    sending = Sending()
    stream = sending.open(FILES, DATA)
    sending.run(1)
    stream.reset()
    sending.run(1)
    assert_reset(Listening().hear(sending.sent).streams[0], "the sender reset it")


def test_a_stream_whose_start_was_missed_reaches_no_target(sent):
    listener = Listening().hear(sent[GROUP_FRAMES:])
    assert listener.streams == []
    assert listener.counters.missed_streams == 1
    assert listener.counters.lost_frames == 0


def test_standard_output_fails_if_its_stream_began_too_early(sent):
    [output] = Listening(outputs=[FILES]).hear(sent[GROUP_FRAMES:]).streams
    assert_reset(output, "before this end was listening")


def test_parity_makes_up_for_a_start_that_was_just_missed(sent):
    assert_whole(Listening().hear(sent[20:]))


def test_standard_output_takes_only_the_first_stream():
    sent = Sending().send_whole(b"first").send_whole(b"second").sent
    assert_whole(Listening(outputs=[FILES]).hear(sent), b"first")


def test_a_restarted_sender_is_followed(sent):
    again = Sending(origin=2).send_whole(DATA[:5000]).sent
    listener = Listening().hear(sent[:100]).hear(again)
    listener.wait(13)
    first, second = listener.streams
    assert_reset(first, "nothing was heard")
    assert (second.data, second.ended) == (DATA[:5000], True)


def test_a_line_that_repeats_everything_delivers_it_once(sent):
    listener = Listening().hear(each for each in sent for _ in range(2))
    listener.wait(100)
    assert_whole(listener.hear(sent))


def test_a_recording_of_the_line_is_only_data_even_where_its_frame_is_cut_short():
    recording = b"".join(Sending(origin=2).send_whole(b"inner").frames) * 20
    sent = Sending().send_whole(recording).sent
    time, frame = sent[2]
    sent[2] = (time, frame[20:])
    assert_whole(Listening().hear(sent), recording)


def test_escaped_bytes_stay_off_the_line():
    sent = Sending(options(escape=XON_XOFF)).send_whole(DATA[:9000]).sent
    eaten = [(time, frame.translate(None, bytes(XON_XOFF))) for time, frame in sent]
    assert_whole(Listening(escape=XON_XOFF).hear(eaten), DATA[:9000])


def test_a_line_that_eats_xon_and_xoff_is_named(sent):
    eaten = [(time, frame.translate(None, bytes(XON_XOFF))) for time, frame in sent[:20]]
    assert "--escape xonxoff" in Listening().hear(eaten).warnings[0]


def test_a_target_that_stops_reading_is_reset_and_costs_bounded_memory(sent, monkeypatch):
    monkeypatch.setattr("hamstream.oneway.outlets._MAX_UNREAD_BYTES", 50 * KIB)
    listener = Listening()
    listener.reads = False
    [stream] = listener.hear(sent).streams
    assert_reset(stream, "reads too slowly")
    assert len(stream.data) < 51 * KIB


def test_random_bytes_open_nothing_and_are_remarked_on():
    listener = Listening().hear([(0, Flips(0.5, 1)(bytes(MIB // 16)))])
    assert listener.streams == []
    assert "no frames" in listener.warnings[0]


def test_a_service_without_a_target_is_named_once():
    sent = Sending().send_whole(b"a").send_whole(b"b").sent
    [warning] = Listening(offered=[]).hear(sent).warnings
    assert "service 'files'" in warning


# Feeds.

LINES = [b"reading %03d\n" % number for number in range(40)]


@pytest.fixture(scope="module")
def feed():
    """A line a second, each in a frame of its own, and no parity."""
    sending = Sending(options(0))
    stream = sending.open(SENSOR)
    for line in LINES:
        stream.write(line)
        sending.run(1)
    return sending.sent[1:]


def test_a_late_listener_picks_up_a_feed(feed):
    [stream] = Listening().hear(feed[10:]).streams
    assert stream.data == b"".join(LINES[10:])


def test_a_feed_to_a_port_goes_on_after_a_gap(feed):
    listener = Listening(ports=[SENSOR]).hear(without(feed, 5, 8))
    [port] = listener.streams
    assert port.data == b"".join(without(LINES, 5, 8))
    assert listener.counters.feed_gaps == 1


def test_a_feed_to_a_port_goes_on_after_a_silence(feed):
    [port] = Listening(ports=[SENSOR]).hear(without(feed, 5, 30)).streams
    assert port.data == b"".join(without(LINES, 5, 30))


def test_a_feed_to_a_socket_is_reset_at_a_gap_and_begins_again(feed):
    before, after = Listening().hear(without(feed, 5, 8)).streams
    assert before.data == b"".join(LINES[:5])
    assert before.why_reset
    assert after.data == b"".join(LINES[8:])


def test_a_port_follows_a_restarted_sender_at_once(feed):
    again = Sending(origin=2)
    again.open(SENSOR, b"restarted")
    again.run(1)
    [port] = Listening(ports=[SENSOR]).hear(feed[:3]).hear(again.sent).streams
    assert port.data == b"".join(LINES[:3]) + b"restarted"


def test_standard_output_is_let_go_only_at_the_senders_last_mark():
    *earlier, mark = Sending().send_whole(b"all").sent
    listener = Listening(outputs=[FILES]).hear(earlier)
    [output] = listener.outlets
    output.end()
    assert not listener.receiver.outlets.events
    listener.receiver.receive(listener.tap, mark[1], listener.now)
    assert list(listener.receiver.outlets.events) == [events.StreamDelivered(output)]
