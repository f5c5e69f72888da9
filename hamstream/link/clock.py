"""Translates the peer's clock into this end's, so that a message can be aged where it arrives.

The two clocks share no origin. But an end that has a service with a maximum age puts its clock in
its packets, and the *difference* between that and our own when it arrives is the
offset between the clocks plus the packet's delay. The least difference seen lately is that of a
packet that met no queue, and its delay is taken to be half of the shortest recent round trip.

A packet is never resent as it was: its data goes into a new one, with a new reading. So even the
first message, however late it is, comes with a reading that shows that.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

from hamstream.link.wire.packets import CLOCK_BITS, CLOCK_RANGE, widen

_TICKS_PER_SECOND = 1000
# Each minimum is that of two periods, so that it follows a path that has changed or a clock that
# was stopped. A period is far longer than a queue lasts.
_PERIOD_SECONDS = 60.0
# How fast two clocks may drift apart. Ordinary crystals are good to 50 parts in a million each.
_MAX_DRIFT = 1e-4
# An end that only listens measures no round trips unless it asks. It asks soon at first, since the
# first is often held up by the handshake, and in the end twice a period.
_FIRST_PROBE_SECONDS = 1.0
_LAST_PROBE_SECONDS = _PERIOD_SECONDS / 2


def ticks(time: float) -> int:
    """Return a time as the wire protocol has it: in milliseconds, which wrap."""
    return round(time * _TICKS_PER_SECOND) % CLOCK_RANGE


@dataclass
class _Minimums:
    """The least difference and round trip of one period."""

    # Less the drift since time 0, so that an old difference counts for less than a new one.
    difference: float = inf
    round_trip: float = inf


class PeerClock:
    """What one session knows of its peer's clock."""

    def __init__(self) -> None:
        self._previous = _Minimums()
        self._current = _Minimums()
        self._period_start_time = -inf
        self._last_reading = 0  # In ticks that do not wrap.
        self._last_reading_time = 0.0
        self.probe_time = -inf  # When another round trip is wanted.
        self._probe_wait = _FIRST_PROBE_SECONDS

    @property
    def delay(self) -> float:
        """How long the line takes one way, at best; 0 until that is known."""
        round_trip = min(self._previous.round_trip, self._current.round_trip)
        return 0.0 if round_trip == inf else round_trip / 2

    def note_reading(self, reading: int, now: float) -> None:
        """A packet has come that was sent when the peer's clock said `reading`."""
        self._end_period_if_due(now)
        self._last_reading = widen(reading, self._last_reading, CLOCK_BITS)
        self._last_reading_time = now
        difference = now - self._last_reading / _TICKS_PER_SECOND
        self._current.difference = min(self._current.difference, difference - _MAX_DRIFT * now)

    def note_round_trip(self, round_trip: float, now: float) -> None:
        self._current.round_trip = min(self._current.round_trip, round_trip)
        self.probe_time = now + self._probe_wait
        self._probe_wait = min(2 * self._probe_wait, _LAST_PROBE_SECONDS)

    def local_time(self, stamp: int) -> float | None:
        """Return what our clock said when the peer's said `stamp`, or None without a reading."""
        difference = min(self._previous.difference, self._current.difference)
        if difference == inf:
            return None
        offset = difference + _MAX_DRIFT * self._last_reading_time - self.delay
        return widen(stamp, self._last_reading, CLOCK_BITS) / _TICKS_PER_SECOND + offset

    def _end_period_if_due(self, now: float) -> None:
        """Both figures are forgotten together, or a slower path would pass for a later clock."""
        current = self._current
        has_both = current.difference != inf and current.round_trip != inf
        if has_both and now - self._period_start_time > _PERIOD_SECONDS:
            self._previous = current
            self._current = _Minimums()
            self._period_start_time = now
