"""The budget of air time, as an outbox spends it."""

from random import Random

import pytest

from hamstream.errors import UsageError
from hamstream.link import Endpoint, LinkOptions
from hamstream.link.air import air_time
from hamstream.link.outbox import FrameOutbox
from tests.link.radios import AIR_RATE, DUTY_CYCLE, HOUR, TWO_MINUTES, busiest_share


def new_endpoint(line_rate=AIR_RATE):
    return Endpoint(LinkOptions(line_rate=line_rate, duty_cycle=DUTY_CYCLE))


def send(outbox, sizes, *, now=0.0, line_rate=AIR_RATE):
    """Put each frame once the last has left. Returns when each left, and its air time."""
    transmissions = []
    for size in sizes:
        outbox.put(bytes(size), now)
        now = max(now, outbox.due_time)
        assert len(outbox.take(now)) == 1
        transmissions.append((now, air_time(size, line_rate)))
    return transmissions


@pytest.mark.parametrize("seed", range(3))
def test_a_sender_that_never_waits_gets_most_of_each_hour_and_no_more(seed):
    sizes = Random(seed).choices(range(20, 600), k=200)
    transmissions = send(FrameOutbox(new_endpoint(), escaping=None), sizes)
    assert 0.85 * DUTY_CYCLE < busiest_share(transmissions, HOUR) <= DUTY_CYCLE


def test_a_new_end_sends_most_of_an_hours_share_at_the_line_rate():
    transmissions = send(FrameOutbox(new_endpoint(), escaping=None), [256] * 28)
    last_time, _ = transmissions[-1]
    assert last_time < 28 * 256 * 8 / AIR_RATE


def test_a_new_carrier_does_not_refill_the_budget():
    endpoint = new_endpoint()
    transmissions = [(0.0, 0.0)]
    for _ in range(10):
        now, _ = transmissions[-1]
        transmissions += send(FrameOutbox(endpoint, escaping=None), [256] * 10, now=now)
    assert busiest_share(transmissions, HOUR) <= DUTY_CYCLE


def test_idle_frames_keep_to_the_share_of_any_two_minutes():
    outbox = FrameOutbox(new_endpoint(), escaping=None)
    outbox.ration(is_idle=True, quiet_until=0.0)
    transmissions = send(outbox, Random(0).choices(range(26, 80), k=60))
    assert 0.7 * DUTY_CYCLE < busiest_share(transmissions, TWO_MINUTES) <= DUTY_CYCLE


def test_an_idle_frame_longer_than_the_share_of_two_minutes_is_made_up_for():
    outbox = FrameOutbox(new_endpoint(line_rate=300), escaping=None)
    outbox.ration(is_idle=True, quiet_until=0.0)
    (first_time, seconds), (second_time, _) = send(outbox, [74, 74], line_rate=300)
    assert seconds / (second_time - first_time) <= DUTY_CYCLE


def test_a_sender_that_only_heeds_the_probe_time_keeps_to_the_share_of_any_two_minutes():
    outbox = FrameOutbox(new_endpoint(), escaping=None)
    transmissions = []
    for _ in range(20):
        transmissions += send(outbox, [60], now=outbox.probe_time)
    assert busiest_share(transmissions, TWO_MINUTES) < DUTY_CYCLE


def test_a_frame_longer_than_the_whole_budget_is_dropped():
    outbox = FrameOutbox(new_endpoint(), escaping=None)
    outbox.put(bytes(20_000), now=0)
    outbox.put(b"short", now=0)
    assert outbox.take(now=10 * HOUR) == [b"short"]


def test_the_air_that_is_left_comes_back_within_the_hour():
    endpoint = new_endpoint()
    full = endpoint.air.left(now=0)
    send(FrameOutbox(endpoint, escaping=None), [256] * 28)
    assert endpoint.air.left(now=30) < 0.05 * full
    assert endpoint.air.left(now=1.05 * HOUR) == pytest.approx(full)


@pytest.mark.parametrize(
    ("line_rate", "duty_cycle", "says"),
    [
        (None, 0.01, "needs --line-rate"),
        (2400, 0, "between 0.01% and 100%"),
        (2400, 1.5, "not 150%"),
        (2400, float("nan"), "between"),
        (24, 0.01, "108 bytes an hour"),
    ],
)
def test_a_duty_cycle_that_cannot_be_kept_is_refused(line_rate, duty_cycle, says):
    with pytest.raises(UsageError, match=says):
        LinkOptions(line_rate=line_rate, duty_cycle=duty_cycle)


def test_a_duty_cycle_of_the_whole_holds_nothing_back():
    assert Endpoint(LinkOptions(line_rate=2400, duty_cycle=1)).air is None
