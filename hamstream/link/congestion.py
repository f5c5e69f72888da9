"""Measures the line, so as to keep it full and the queue in front of it short.

Two figures describe a line: the rate at which bytes arrive, and the round trip when it is empty.
Their product is what the line itself holds; anything sent beyond that waits in a queue, where it
delays keystrokes and overflows radios. The *window* allows the product and a little more.

This shares nothing fairly with other traffic and never slows for loss: a link is one line, or a
TCP connection that does its own congestion control.
"""

from __future__ import annotations

from math import inf

from hamstream.link.options import MAX_UNACKED
from hamstream.link.tuning import frame_limit

ACK_DELAY = 0.005
_FIRST_WINDOW, _LEAST_WINDOW = 400, 200
_QUEUE_TIME = 0.01
_TYPING_TIME = 3.0


class Congestion:
    """`byte_time` is what the carrier's settings suggest, which stands in for a measurement."""

    def __init__(self, byte_time: float, now: float) -> None:
        self.round_trip = 0.0
        self.timeout = 0.5 + 150 * byte_time  # how long an ack may take before it is asked for
        self.rate = 0.0  # wire bytes a second
        self.window = _FIRST_WINDOW  # wire bytes that may be unacknowledged
        self.frame_limit = frame_limit(0)
        self.least_trip = inf
        self._hinted_rate = 1 / byte_time if byte_time else 0.0
        self._variation = self._typing_until = 0.0
        self._rates = [0.0, 0.0]  # the highest of the last period, and of this one
        self._rates_turned = self._remeasured = now
        self._peer_rate, self._incoming, self._incoming_since = 0.0, 0, now
        self._shared_window = self._share()

    def time_for(self, size: int) -> float:
        rate = max(self.rate, self._hinted_rate)
        return size / rate if rate else 0.0

    def note(self, trip: float, rate: float, saturated: bool, now: float) -> None:
        """One packet's round trip, and the rate over it. Only a full window can show a fall."""
        if self.round_trip:
            self._variation += (abs(trip - self.round_trip) - self._variation) / 4
            self.round_trip += (trip - self.round_trip) / 8
        else:
            self.round_trip, self._variation = max(trip, 1e-6), trip / 2
        self.timeout = self.round_trip + max(4 * self._variation, 0.01) + ACK_DELAY
        rates = self._rates
        if saturated and now - self._rates_turned > max(0.5, 4 * self.round_trip):
            rates[:], self._rates_turned = (rates[1], 0.0), now
        if rate > rates[1] or trip < self.least_trip:
            rates[1], self.least_trip = max(rates[1], rate), min(self.least_trip, trip)
            self._resize()

    def room_time(self, in_flight: int, since: float, peer_busy: bool, now: float) -> float:
        """When another frame fits in the window, if the last ack came at `since`.

        The line goes on working between acks, so up to a frame is taken to have left it since.
        """
        window: float = self.window
        if peer_busy:
            window = self._shared_window
        elif now < self._typing_until:
            window = max(
                _LEAST_WINDOW, min(window, self.rate * (1.25 * self.least_trip + ACK_DELAY))
            )
        excess = in_flight - window
        if excess < 0:
            return 0.0
        return since + excess / self.rate if self.rate and excess < self.frame_limit else inf

    def note_keystroke(self, now: float) -> None:
        """More are likely, so for a while the window leaves almost no queue for them to wait in."""
        self._typing_until = now + _TYPING_TIME

    def note_incoming(self, wire: int, now: float) -> None:
        self._incoming += wire
        seconds = now - self._incoming_since
        if seconds > 0.25 and seconds > 2 * self.round_trip:
            self._peer_rate = self._incoming / seconds
            self._incoming, self._incoming_since = 0, now
            self._shared_window = self._share()

    def _share(self) -> float:
        """A busy peer's acks wait behind its own frames, which the window must allow for.

        The two windows then decide how fast each end goes. If each followed its own rate, an end
        that fell behind would stay there, so it goes by the peer's, within reason. Its own is
        a highest, which acks that come in clumps inflate; the peer's is a mean.
        """
        if not self.rate:
            return self.window + 2 * self.frame_limit
        rate = min(max(0.8 * self.rate, self._peer_rate), 1.5 * self.rate)
        return min(MAX_UNACKED, self._held(rate) + 3 * frame_limit(rate))

    def _held(self, rate: float) -> float:
        return max(_LEAST_WINDOW, rate * (2 * self.least_trip + _QUEUE_TIME + ACK_DELAY))

    def is_stale(self, now: float, peer_busy: bool) -> bool:
        """Whether to let the line drain, to see if the path itself has become slower.

        The peer's queue would count as path, and each end would then outbid the other.
        """
        return now - self._remeasured > max(5.0, 100 * self.least_trip) and (
            not peer_busy or self.window == _LEAST_WINDOW
        )

    def note_empty_line(self, trip: float, now: float) -> None:
        self.least_trip, self._remeasured = trip, now
        self._resize()

    def spaced(self, previous: float, wire: int, now: float) -> float:
        """When the next frame may follow this one, while data flows both ways.

        Acks then queue behind data and arrive in clumps. Answering each clump with a burst
        would leave the two directions taking turns.
        """
        if self.round_trip < 0.01 or self.round_trip < 1.5 * self.least_trip or not self.rate:
            return now
        return min(max(previous, now - 0.002) + wire / (1.1 * self.rate), now + self.round_trip / 2)

    def _resize(self) -> None:
        self.rate = max(self._rates)
        self.frame_limit = frame_limit(self.rate)
        self.window = int(min(MAX_UNACKED, self._held(self.rate)))
        self._shared_window = self._share()
