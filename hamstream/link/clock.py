"""Translates the peer's clock into this end's, so that a message can be aged where it arrives.

The two clocks share no origin. But while a session has streams with a maximum age, each packet
carries its sender's clock, and the *difference* between that and our own when it arrives is the
offset between the clocks plus the packet's delay. The least difference seen lately is that of a
packet that met no queue, and its delay is taken to be half of the shortest recent round trip.

A packet is never resent as it was: its data goes into a new one, with a new reading. So even the
first message, however late it is, comes with a reading that shows that.
"""

from __future__ import annotations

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


class _RecentMinimum:
    """The least of the values of the last two periods. A period ends only when a value comes."""

    def __init__(self) -> None:
        self.value = inf
        self._current = inf
        self._period_start_time = -inf

    def add(self, value: float, now: float) -> None:
        period = now - self._period_start_time
        if period > _PERIOD_SECONDS:
            self.value = self._current + _MAX_DRIFT * period
            self._current = inf
            self._period_start_time = now
        self._current = min(self._current, value)
        self.value = min(self.value, value)


class PeerClock:
    """What one session knows of its peer's clock."""

    def __init__(self) -> None:
        self._difference = _RecentMinimum()
        self._round_trip = _RecentMinimum()
        self._last_reading = 0  # In ticks that do not wrap.
        self.probe_time = -inf  # When another round trip is wanted.
        self._probe_wait = _FIRST_PROBE_SECONDS

    @property
    def delay(self) -> float:
        """How long the line takes one way, at best; 0 until that is known."""
        round_trip = self._round_trip.value
        return 0.0 if round_trip == inf else round_trip / 2

    def note_reading(self, reading: int, now: float) -> None:
        """A packet has come that was sent when the peer's clock said `reading`."""
        self._last_reading = widen(reading, self._last_reading, CLOCK_BITS)
        self._difference.add(now - self._last_reading / _TICKS_PER_SECOND, now)

    def note_round_trip(self, round_trip: float, now: float) -> None:
        self._round_trip.add(round_trip, now)
        self.probe_time = now + self._probe_wait
        self._probe_wait = min(2 * self._probe_wait, _LAST_PROBE_SECONDS)

    def local_time(self, stamp: int) -> float | None:
        """Return what our clock said when the peer's said `stamp`, or None without a reading."""
        if self._difference.value == inf:
            return None
        peer_time = widen(stamp, self._last_reading, CLOCK_BITS) / _TICKS_PER_SECOND
        return peer_time + self._difference.value - self.delay
