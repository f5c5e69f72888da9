"""Measures the line, so as to keep it full and the queue in front of it short.

Two figures describe a line: the *rate* at which bytes arrive, and the round trip when it is empty.
Their product is what the line itself holds. Anything sent beyond that waits in a queue, where it
delays keystrokes and overflows radios. The *window* is how many wire bytes may be unacknowledged,
and it depends on what the link is doing:

    usually               two round trips' worth, so that a faster line can show itself
    someone is typing     little more than one, so that there is almost no queue
    the peer is busy too  a few frames more, since our acks wait behind the peer's data

The rate is the highest seen lately, and the round trip the lowest. So neither notices a worse line
by itself. Old rates are forgotten only while the sender is *saturated*, which is when it has more
than the line takes; and now and then such a sender lets the line drain, to time it empty.

This shares nothing fairly with other traffic and never slows for loss: a link is one line, or a
TCP connection that does its own congestion control.
"""

from __future__ import annotations

from math import inf

from hamstream.link.options import MAX_UNACKED_BYTES, TIMER_LATENESS_SECONDS
from hamstream.link.tuning import frame_limit

# How long the ack for a little data may wait for a reply to ride on. The wire protocol fixes it.
ACK_DELAY_SECONDS = 0.005

# A line whose frames are no longer than this is slow: it has few in flight, and each ack counts.
SLOW_LINE_FRAME_BYTES = 1024

# The smoothed round trip, its variation and the timeout follow TCP's (RFC 6298: alpha, beta, K).
_ROUND_TRIP_GAIN = 1 / 8
_VARIATION_GAIN = 1 / 4
_VARIATIONS_IN_TIMEOUT = 4
# A steady line has no variation at all, but the peer's timers and scheduler still do.
_MIN_TIMEOUT_MARGIN_SECONDS = 0.01
# Until a round trip is measured: a long-distance delay, and the time of a short frame each way.
# A timeout that is too short costs only a probe.
_FIRST_TIMEOUT_SECONDS = 0.5
_FIRST_TIMEOUT_BYTES = 150
# A guessed round trip comes from greetings, and more of those may be ahead of the first packet.
_GUESSED_TIMEOUT_FACTOR = 2
# A round trip of 0 means that none has been measured, and a coarse clock can measure 0.
_MIN_ROUND_TRIP_SECONDS = 1e-6

# A frame may go whenever less than the window is in flight, and a slow line's have 256 bytes. So
# a link starts with two frames, which fit a small radio's buffer, and can always send one.
_FIRST_WINDOW_BYTES = 400
_MIN_WINDOW_BYTES = 200
# With a window of one round trip, the measured rate could hardly rise above its own estimate: a
# short transfer over a simulated long line then had 24% of it, not 61%.
_ROUND_TRIPS_IN_WINDOW = 2
# Where the round trip is next to nothing, this much queue keeps the line busy while we are not.
_QUEUE_SECONDS = 0.01

# Just enough over one round trip to keep the line full. It lasts through a pause between words,
# or between the heartbeats of telemetry.
_ROUND_TRIPS_WHILE_TYPING = 1.25
_TYPING_SECONDS = 3.0

# The rate is the highest of two periods. Each is long enough to hold several full windows.
_RATE_PERIOD_SECONDS = 0.5
_RATE_PERIOD_ROUND_TRIPS = 4
# The peer's rate is a mean, over long enough that frames which come in clumps even out.
_PEER_PERIOD_SECONDS = 0.25
_PEER_PERIOD_ROUND_TRIPS = 2

# While both ends are busy the window follows the peer's rate, within these multiples of our own.
# The bounds are for lines whose two directions really differ.
_MIN_SHARED_RATE = 0.8
_MAX_SHARED_RATE = 1.5
# An ack then waits for the frame that is on the line, and arrives only with the one it rides on.
# Once the rate is known, one more frame is allowed for the peer's queue. Without them, a simulated
# SiK radio gave 47% each way, not 72%.
_FIRST_SHARED_FRAMES = 2
_SHARED_FRAMES = 3

# Draining the line idles it for about a round trip, so doing that this seldom costs about 1%.
# Without it, a simulated line whose delay rose from 1 ms to 200 ms gave 2%, not 93%.
_REMEASURE_ROUND_TRIPS = 100
_REMEASURE_SECONDS = 5.0
# A round trip that was measured too long makes a queue, in which messages would wait. While there
# are some, the first check comes this soon.
_FIRST_REMEASURE_ROUND_TRIPS = 10
# Any line holds at least a probe and its ack, about 55 bytes. If the measurements say much less,
# the round trip has grown, and the window that they allow has dragged the rate down.
_COLLAPSED_BYTES = 35
# A radio's time slots vary the round trip by about this much.
_DOUBTED_STRETCH = 1.2

# A round trip that is stretched by half is more than jitter.
_QUEUED_ROUND_TRIP_STRETCH = 1.5
# Frames are paced only if there is a queue, and the round trip is long enough for timers to divide.
_MIN_PACED_ROUND_TRIP_SECONDS = 0.01
# Pacing at just the measured rate would keep a higher one from ever being measured.
_PACING_GAIN = 1.1


class Congestion:
    """The measurements of one carrier's line, and the window that they allow.

    `byte_time` is what the carrier's settings suggest, which stands in for a measurement.
    """

    def __init__(self, byte_time: float, now: float) -> None:
        self.round_trip = 0.0  # Smoothed, and with any queue.
        self.min_round_trip = inf  # Of the empty line.
        # How long an ack may take before a probe asks for it.
        self.timeout = _FIRST_TIMEOUT_SECONDS + _FIRST_TIMEOUT_BYTES * byte_time
        self._variation = 0.0
        self._was_remeasured = False
        self._doubted_round_trip = inf
        self._remeasured_time = now

        self.rate = 0.0  # Wire bytes a second.
        self._hinted_rate = 1 / byte_time if byte_time else 0.0
        self._was_saturated = False
        self._previous_peak_rate = 0.0
        self._current_peak_rate = 0.0
        self._period_start_time = now

        self._peer_rate = 0.0
        self._peer_period_bytes = 0
        self._peer_period_start_time = now

        self.window = _FIRST_WINDOW_BYTES
        self.ack_spacing = 0.0  # The wire bytes between two acks, if that is more than a frame.
        self.frame_limit = frame_limit(bytes_per_second=0)
        self._shared_window = self._window_with_busy_peer()
        self._typing_until = 0.0
        self._messages_until = 0.0

    # Measuring.

    def note_ack(self, round_trip: float, rate: float, now: float, *, saturated: bool) -> None:
        """Learn from one packet's round trip, and the rate at which bytes arrived during it."""
        if self.round_trip:
            deviation = round_trip - self.round_trip
            self._variation += (abs(deviation) - self._variation) * _VARIATION_GAIN
            self.round_trip += deviation * _ROUND_TRIP_GAIN
        else:
            self.round_trip = max(round_trip, _MIN_ROUND_TRIP_SECONDS)
            self._variation = round_trip / 2
        margin = max(_VARIATIONS_IN_TIMEOUT * self._variation, _MIN_TIMEOUT_MARGIN_SECONDS)
        self.timeout = self.round_trip + margin + ACK_DELAY_SECONDS

        # A sender with little to say measures a low rate on any line.
        if saturated:
            self._was_saturated = True
            period = max(_RATE_PERIOD_SECONDS, _RATE_PERIOD_ROUND_TRIPS * self.round_trip)
            if now - self._period_start_time > period:
                self._previous_peak_rate = self._current_peak_rate
                self._current_peak_rate = 0.0
                self._period_start_time = now

        if rate > self._current_peak_rate or round_trip < self.min_round_trip:
            self._current_peak_rate = max(self._current_peak_rate, rate)
            self.min_round_trip = min(self.min_round_trip, round_trip)
            self._resize()

    def guess_round_trip(self, round_trip: float) -> None:
        """Allow for a round trip like this one, if none has been measured yet."""
        if not self.round_trip:
            self.timeout = max(self.timeout, _GUESSED_TIMEOUT_FACTOR * round_trip)

    def note_incoming(self, wire_size: int, now: float) -> None:
        """Count a frame from the peer towards the peer's rate."""
        self._peer_period_bytes += wire_size
        seconds = now - self._peer_period_start_time
        if seconds > _PEER_PERIOD_SECONDS and seconds > _PEER_PERIOD_ROUND_TRIPS * self.round_trip:
            self._peer_rate = self._peer_period_bytes / seconds
            self._peer_period_bytes = 0
            self._peer_period_start_time = now
            self._shared_window = self._window_with_busy_peer()

    def note_keystroke(self, now: float) -> None:
        """More are likely, so for a while the window leaves almost no queue for them to wait in."""
        self._typing_until = now + _TYPING_SECONDS

    def note_message(self, now: float) -> None:
        """More are likely, so for a while delay matters more than a few acks."""
        self._messages_until = now + _TYPING_SECONDS

    def is_round_trip_stale(self, now: float, *, peer_is_busy: bool) -> bool:
        """Whether to let the line drain, to see if the path itself has become slower."""
        interval = max(_REMEASURE_SECONDS, _REMEASURE_ROUND_TRIPS * self.min_round_trip)
        if not self._was_remeasured and now < self._messages_until:
            interval = _FIRST_REMEASURE_ROUND_TRIPS * self.min_round_trip
        if now - self._remeasured_time <= interval:
            return False
        # A busy peer's queue would count as path, and each end would then outbid the other. That
        # is worth risking only if our window has collapsed.
        has_collapsed = self.rate * self.min_round_trip < _COLLAPSED_BYTES
        return not peer_is_busy or has_collapsed

    def note_empty_line(self, round_trip: float, now: float, *, frames_behind: int = 0) -> None:
        """Take the round trip of the drained line, even if it is longer than the least so far.

        If the probe's own ack was lost, it is that of a packet some `frames_behind` the probe.
        One that is much longer is doubted until the line has been drained again, since the window
        that it allows could overflow a radio.
        """
        if frames_behind and self.rate:
            frames_time = frames_behind * self.frame_limit / self.rate
            round_trip = max(self.min_round_trip, round_trip - frames_time)
        is_much_longer = round_trip > _DOUBTED_STRETCH * self.min_round_trip
        window_growth = _ROUND_TRIPS_IN_WINDOW * (round_trip - self.min_round_trip) * self.rate
        is_risky = is_much_longer and window_growth > self.frame_limit
        if is_risky and self._doubted_round_trip == inf:
            self._doubted_round_trip = round_trip
            return
        self.min_round_trip = min(round_trip, self._doubted_round_trip)
        self._doubted_round_trip = inf
        self._was_remeasured = True
        self._remeasured_time = now
        self._resize()

    # What follows from the measurements.

    def time_for(self, wire_size: int) -> float:
        """The seconds that so many bytes take to send, or 0 if nothing is known."""
        rate = max(self.rate, self._hinted_rate)
        return wire_size / rate if rate else 0.0

    @property
    def has_queue(self) -> bool:
        """Whether the line is full, so that what is sent waits in front of it."""
        return self.round_trip >= _QUEUED_ROUND_TRIP_STRETCH * self.min_round_trip

    def is_only_bulk(self, now: float) -> bool:
        """Whether nothing has been sent lately that minds a delay."""
        return now >= max(self._typing_until, self._messages_until)

    def room_time(
        self, in_flight: int, last_ack_time: float, now: float, *, peer_is_busy: bool
    ) -> float:
        """When another frame fits in the window. It is infinite if only an ack can make room."""
        window: float = self.window
        # The line goes on working between acks, so what they are apart is taken to leave it
        # meanwhile. Where acks are few and nobody is held up, twice that may, in case one is lost.
        unseen_bytes = self.frame_limit + 2 * self.ack_spacing
        if peer_is_busy:
            window = self._shared_window
        elif now < self._typing_until:
            seconds = _ROUND_TRIPS_WHILE_TYPING * self.min_round_trip + ACK_DELAY_SECONDS
            window = max(_MIN_WINDOW_BYTES, min(window, self.rate * seconds))
        elif not self.ack_spacing and self.frame_limit <= SLOW_LINE_FRAME_BYTES:
            unseen_bytes += self.frame_limit

        excess = in_flight - window
        if excess < 0:
            return 0.0
        if self.rate and excess < unseen_bytes:
            return last_ack_time + excess / self.rate
        return inf

    def paced_time(self, due_time: float, wire_size: int, now: float) -> float:
        """When the next frame may follow one that was due at `due_time`, if the peer is busy.

        Acks then queue behind data and arrive in clumps. Answering each clump with a burst
        would leave the two directions taking turns.
        """
        if self.round_trip < _MIN_PACED_ROUND_TRIP_SECONDS or not self.has_queue or not self.rate:
            return now
        start_time = max(due_time, now - TIMER_LATENESS_SECONDS)
        end_time = start_time + wire_size / (_PACING_GAIN * self.rate)
        # However low the rate is thought to be, two frames go in each round trip.
        return min(end_time, now + self.round_trip / 2)

    def _resize(self) -> None:
        self.rate = max(self._previous_peak_rate, self._current_peak_rate)
        self.frame_limit = frame_limit(self.rate)
        self.window = int(min(MAX_UNACKED_BYTES, self._window_for(self.rate)))
        if not self._was_saturated:  # A few probes say nothing of what the line can take.
            self.window = max(self.window, _FIRST_WINDOW_BYTES)
        self._shared_window = self._window_with_busy_peer()

    def _window_for(self, rate: float) -> float:
        seconds = _ROUND_TRIPS_IN_WINDOW * self.min_round_trip + _QUEUE_SECONDS + ACK_DELAY_SECONDS
        return max(_MIN_WINDOW_BYTES, rate * seconds)

    def _window_with_busy_peer(self) -> float:
        """The window for when both ends send, and so the two windows decide how fast each goes.

        If each followed its own rate, an end that fell behind would stay there. So it goes by the
        peer's, which is also the better measure: that is a mean, while its own is a peak, which
        acks that come in clumps inflate.
        """
        if not self.rate:
            return self.window + _FIRST_SHARED_FRAMES * self.frame_limit
        rate = max(_MIN_SHARED_RATE * self.rate, self._peer_rate)
        rate = min(rate, _MAX_SHARED_RATE * self.rate)
        return min(MAX_UNACKED_BYTES, self._window_for(rate) + _SHARED_FRAMES * frame_limit(rate))
