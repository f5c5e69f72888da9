"""Rows put in order, and rebuilt."""

from itertools import combinations

from hamstream.codes.erasure import parity_rows
from hamstream.oneway import OneWayCounters
from hamstream.oneway.window import Window
from hamstream.oneway.wire import Payload

ROWS = [b"aa", b"bb", b"cc", b"dd"]


def row(number, *, floor=0, data=b"row"):
    return Payload(origin=1, timeout=12, number=number, span=number - floor, row=data)


def group_with_two_parity_frames():
    frames = [row(number, data=data) for number, data in enumerate(ROWS)]
    for index, data in reversed(list(enumerate(parity_rows(2, ROWS)))):
        frames.append(Payload(1, 12, number=0, span=len(ROWS), row=data, parity_index=index))
    return frames


def run(frames):
    """Return the new rows, the released ones, and the counters."""
    counters = OneWayCounters()
    window = Window(frames[0], counters)
    new = [each.data for frame in frames for each in window.add(frame, now=0)]
    return new, window.take_released(), counters


def test_any_four_of_six_frames_give_every_row_once_and_in_order():
    for frames in combinations(group_with_two_parity_frames(), 4):
        new, released, _ = run(frames * 2)
        assert sorted(new) == ROWS[frames[0].number :]  # Not those from before it listened.
        assert released == ROWS


def test_a_row_behind_a_missing_one_is_new_at_once_but_not_released():
    new, released, _ = run([row(0, data=b"a"), row(2, data=b"c")])
    assert (new, released) == ([b"a", b"c"], [b"a"])


def test_the_last_parity_frame_ends_the_wait():
    frames = group_with_two_parity_frames()
    _, released, counters = run([frames[0], frames[3], frames[5]])
    assert released == [b"aa", b"dd"]
    assert counters.lost_frames == 2


def test_a_leap_of_any_length_is_counted_and_not_walked():
    _, _, counters = run([row(0), row(2**60, floor=2**60)])
    assert counters.lost_frames == 2**60 - 1
