"""What `--duty-cycle` lets one end send: its *air time*, in seconds, and the budget for that.

An hour's share of the air is kept in two accounts, and any frame may draw on both:

    the savings    most of it. What is taken from them comes back an hour later
    the reserve    a little, which refills steadily

The savings let data go at the line's full speed. But once spent they may stay empty for an hour,
so it is the reserve that keeps a link alive: it pays for an ack every so often, whatever came
before. Data stops a few frames short of empty, so that the last of it can still be acknowledged.

In any hour an end spends at most the savings, a full reserve and the reserve's income, and these
add up to the hour's share. A frame of an *idle* link, one that is moving no data, must also fit in
the share of the last two minutes.

A new budget is full, as if the last hour had been silent: a process knows nothing of earlier ones.
"""

from __future__ import annotations

from collections import deque
from math import ceil, inf

HOUR_SECONDS = 3600
_IDLE_SPAN_SECONDS = 120
# An idle link's frames are short, so a preamble longer than we allow for would count for most here.
_IDLE_MARGIN = 0.9

# A radio sends a preamble and a header with each packet, and says nothing of either. This allows
# for LoRa's, of 20 symbols at its quicker settings, and for packets of this size or more.
_PREAMBLE_BYTES = 16
_RADIO_PACKET_BYTES = 128

# On the wire: an ack or a probe, and a greeting.
CONTROL_BYTES = 40
GREETING_BYTES = 74

# These are parts of the hour's share. An idle link spends less than the reserve's income, so it
# leaves the savings whole, and data that has emptied those still creeps on.
_RESERVE_INCOME = 1 / 4
_KEEPALIVE_SPENDING = 1 / 6
_RESERVE_SIZE = 1 / 10
_SAVINGS_SIZE = 1 - _RESERVE_INCOME - _RESERVE_SIZE
# With less than this in an hour, the reserve could not hold a greeting.
MIN_HOURLY_BYTES = 1000

# Spending is remembered in so many slots of time, which bounds the memory for it.
_SLOTS = 120


def air_time(wire_size: int, line_rate: float) -> float:
    """Return the seconds for which a frame keeps a radio on the air."""
    packets = ceil(wire_size / _RADIO_PACKET_BYTES)
    return 8 * (wire_size + packets * _PREAMBLE_BYTES) / line_rate


def hourly_bytes(share: float, line_rate: float) -> float:
    """Return what an hour's share of the air holds, preambles included."""
    return share * HOUR_SECONDS * line_rate / 8


def keepalive_pace(share: float, line_rate: float) -> int:
    """Return the seconds between keepalives that an end with this share can afford."""
    return max(1, ceil(air_time(CONTROL_BYTES, line_rate) / (_KEEPALIVE_SPENDING * share)))


class _Allowance:
    """So many seconds of air, each of which comes back a `span` after it was spent."""

    def __init__(self, size: float, *, span: float) -> None:
        self.size = size
        self._span = span
        self._returns: deque[tuple[float, float]] = deque()  # When, and how much. Earliest first.

    def returns_after(self, time: float) -> list[tuple[float, float]]:
        # The metrics thread comes here too, so it is a copy that is walked.
        return [(when, seconds) for when, seconds in self._returns.copy() if when > time]

    def left(self, time: float) -> float:
        return self.size - sum(seconds for _, seconds in self.returns_after(time))

    def spend(self, seconds: float, *, start_time: float, end_time: float) -> None:
        returns = self._returns
        while returns and returns[0][0] <= start_time:
            returns.popleft()

        # One slot more, since a frame reaches the air a little after it was written.
        slot = self._span / _SLOTS
        when = (ceil(end_time / slot) + 1) * slot + self._span
        if returns and returns[-1][0] >= when:
            when, earlier_seconds = returns.pop()
            seconds += earlier_seconds
        returns.append((when, seconds))


class AirBudget:
    """The air time of one end, over all of its carriers and sessions."""

    def __init__(self, share: float) -> None:
        self._share = share
        self.spent = 0.0  # Since the start.
        self._savings = _Allowance(_SAVINGS_SIZE * share * HOUR_SECONDS, span=HOUR_SECONDS)
        self._idle = _Allowance(_IDLE_MARGIN * share * _IDLE_SPAN_SECONDS, span=_IDLE_SPAN_SECONDS)
        self._reserve_size = _RESERVE_SIZE * share * HOUR_SECONDS
        self._reserve_income = _RESERVE_INCOME * share  # Each second.
        self._reserve = self._reserve_size
        self._spent_time = 0.0  # Of the last frame, and so of `_reserve`.

    def left(self, now: float) -> float:
        """Return the seconds of air that could be spent now."""
        time = max(now, self._spent_time)
        return max(0.0, self._savings.left(time) + self._reserve_at(time))

    def is_too_small_for_a_greeting(self, line_rate: float) -> bool:
        """Whether one greeting alone takes more than an idle link's share of two minutes."""
        return air_time(GREETING_BYTES, line_rate) > self._idle.size

    def _reserve_at(self, time: float) -> float:
        income = (time - self._spent_time) * self._reserve_income
        return min(self._reserve_size, self._reserve + income)

    def time_for(self, seconds: float, *, is_idle: bool) -> float:
        """Return when so much air can next be afforded: never, if both accounts hold less."""
        time = self._hourly_time_for(seconds)
        return max(time, self._idle_time_for(seconds)) if is_idle else time

    def _hourly_time_for(self, seconds: float) -> float:
        """Try each stretch of time in which the savings stand still, and the reserve grows."""
        start_time = self._spent_time
        saved = self._savings.left(start_time)
        for end_time, returned in [*self._savings.returns_after(start_time), (inf, 0.0)]:
            from_reserve = seconds - saved
            if from_reserve <= self._reserve_size:
                wait = (from_reserve - self._reserve) / self._reserve_income
                if self._spent_time + wait <= end_time:
                    return max(start_time, self._spent_time + wait)
            start_time = end_time
            saved += returned
        return inf

    def _idle_time_for(self, seconds: float) -> float:
        """A frame that is longer than the share of two minutes waits for all of that share."""
        time = self._spent_time
        missing = seconds - self._idle.left(time)
        for return_time, returned in self._idle.returns_after(time):
            if missing <= 0:
                break
            time = return_time
            missing -= returned
        return time

    def spend(self, seconds: float, time: float, *, is_idle: bool) -> None:
        """Pay for a frame that leaves at `time`, which is no earlier than `time_for` gave."""
        reserve = self._reserve_at(time)
        from_reserve = min(seconds, reserve)
        self._reserve = reserve - from_reserve
        self._spent_time = time
        self.spent += seconds

        end_time = time + seconds
        if seconds > from_reserve:
            self._savings.spend(seconds - from_reserve, start_time=time, end_time=end_time)
        if is_idle:
            # What a frame takes beyond the share of two minutes is made up for by silence.
            excess_time = max(0.0, seconds - self._idle.size) / self._share
            self._idle.spend(seconds, start_time=time, end_time=end_time + excess_time)
