"""Reading the peer's clock from packets that took some time."""

import pytest

from hamstream.link.clock import PeerClock, ticks

DELAY = 0.1


def synchronised(offset, start=5000.0):
    """Return a clock that has heard from a peer whose own is `offset` ahead."""
    clock = PeerClock()
    clock.note_round_trip(2 * DELAY, start)
    clock.note_reading(ticks(start + offset), start + DELAY)
    return clock


def test_nothing_is_known_before_a_reading():
    assert PeerClock().local_time(1234) is None


@pytest.mark.parametrize("offset", [0, -4000, 1e7, 2**32 / 1000 - 5000.5, 2**31 / 1000 - 5000.5])
def test_a_stamp_is_translated_whatever_the_offset_and_across_a_wrap(offset):
    clock = synchronised(offset)
    clock.note_reading(ticks(5001 + offset), 5001 + DELAY)
    assert clock.local_time(ticks(5000.2 + offset)) == pytest.approx(5000.2, abs=0.002)


def test_packets_that_were_held_up_for_minutes_do_not_move_the_clock():
    clock = synchronised(offset=77)
    for sent_time in (5001, 5002, 5003):
        clock.note_reading(ticks(sent_time + 77), now=5300)
    assert clock.local_time(ticks(5003 + 77)) == pytest.approx(5003, abs=0.05)


@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
def test_a_drifting_clock_is_followed_for_a_day(drift):
    clock = synchronised(offset=0, start=0)
    for time in range(0, 86400, 10):
        clock.note_reading(ticks(time * (1 + drift)), time + DELAY)
    assert clock.local_time(ticks(time * (1 + drift))) == pytest.approx(time, abs=0.02)


def test_a_clock_that_was_stopped_is_followed_again_within_three_minutes():
    clock = synchronised(offset=0)
    for time in range(5030, 5210):
        clock.note_reading(ticks(time - 30), time + DELAY)
        clock.note_round_trip(2 * DELAY, time + DELAY)
    assert clock.local_time(ticks(5200 - 30)) == pytest.approx(5200, abs=0.02)
