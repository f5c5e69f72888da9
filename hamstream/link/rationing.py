"""How a link behaves when either end has a duty cycle. `air` has the budget itself.

Such an end names its *pace* in its greeting: the time between keepalives that it can afford. Both
ends go by the longer of their paces, so it is enough for one of them to have the flag.

A link is *busy* while data moves, and for a few frames more. Otherwise it is *idle*, and the budget
holds it to its share of any two minutes. A *call* is a hello, or a probe that follows an unanswered
frame. Calls are spaced ever further apart, since the peer may be off, or waiting for air to answer.

An *old* peer knows nothing of paces, and asks for answers far too often. It gets them evenly
spaced: in bursts, the gaps between them would outlast its resume timeout.
"""

from __future__ import annotations

from math import inf

from hamstream.link.liveness import OLD_PEER_PACES
from hamstream.link.options import Endpoint
from hamstream.link.outbox import FrameOutbox
from hamstream.link.session import Session

# Enough to acknowledge the last data, end a turn and try once more.
_FRAMES_AFTER_DATA = 4
# The wait after each call in a row, in paces. The first call may simply have been lost. At the
# last wait hellos take about half of the share, so a link that has long been calling still has air.
_CALL_WAITS = (1 / 32, 1 / 4, 1 / 2)
# The first frames of a session bring the link up, so even an old peer gets them at once.
_OPENING_FRAMES = 3

# A shorter wait for air is not worth a line in the log, and nor is one that soon follows another.
_NOTABLE_WAIT_SECONDS = 2.0
_NOTICE_SPACING_SECONDS = 600.0


class Rationing:
    """Tells one connection's outbox whether the link is idle, and when it may next call."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self.pace: float = endpoint.options.pace  # 0 if neither end has a duty cycle.
        self.has_old_peer = False
        self._busy_frames = 0  # How many more count as those of a busy link.
        self._session_frames = 0  # Sent in the present session.
        self._calls = 0  # Since the peer was last heard.
        self._sent_time = -inf  # Of the last frame, on any carrier.
        self._notice_time = -inf

    def follow(self, session: Session | None) -> None:
        self.pace = session.liveness.pace if session else self._endpoint.options.pace
        self.has_old_peer = bool(self.pace and session and not session.liveness.peer_knows_pace)
        self._session_frames = 0

    def note_heard(self, *, has_data: bool) -> None:
        self._calls = 0
        if has_data:
            self._busy_frames = _FRAMES_AFTER_DATA

    def before_greeting(self, outbox: FrameOutbox) -> None:
        self._busy_frames = 0
        self._instruct(outbox)

    def before_packets(self, outbox: FrameOutbox, session: Session, now: float) -> None:
        is_answered = not session.sender.unanswered_probes
        if is_answered and now >= outbox.data_time and session.has_data():
            self._busy_frames = _FRAMES_AFTER_DATA
        elif is_answered and self._must_hurry_up():
            self._busy_frames = max(1, self._busy_frames)
        self._instruct(outbox)

    def _must_hurry_up(self) -> bool:
        """Whether the link is coming up, and that cannot fit in two minutes' share in any case."""
        air = self._endpoint.air
        line_rate = self._endpoint.options.line_rate
        if self._session_frames >= _OPENING_FRAMES or not air or not line_rate:
            return False
        return air.is_too_small_for_a_greeting(line_rate)

    def after_sending(self, outbox: FrameOutbox, *, is_call: bool) -> None:
        """Count what was put into the outbox, if anything was."""
        if outbox.put_time <= self._sent_time:
            return
        self._sent_time = outbox.put_time
        self._busy_frames = max(0, self._busy_frames - 1)
        self._session_frames += 1
        if is_call:
            self._calls += 1
        self._instruct(outbox)

    @property
    def call_time(self) -> float:
        """The earliest time for another call."""
        if not self._calls:
            return 0.0
        wait = _CALL_WAITS[min(self._calls, len(_CALL_WAITS)) - 1]
        return self._sent_time + wait * self.pace

    def packet_time(self, session: Session) -> float:
        """The earliest time for any frame of the session."""
        is_opening = self._session_frames < _OPENING_FRAMES
        if not self.has_old_peer or is_opening or self._busy_frames or session.has_data():
            return 0.0
        return self._sent_time + OLD_PEER_PACES * self.pace

    def _instruct(self, outbox: FrameOutbox) -> None:
        outbox.ration(is_idle=not self._busy_frames, quiet_until=self.call_time)

    def shortage(self, outbox: FrameOutbox, session: Session, now: float) -> str | None:
        """Return a line for the log, if data of either end waits for this end's air."""
        if now < self._notice_time + _NOTICE_SPACING_SECONDS:
            return None
        if session.has_data():
            what = "data waits"
            wait = outbox.data_time - now
        elif self._busy_frames:
            what = "the acks for the far end's data wait"
            wait = outbox.air_free_time - now
        else:
            return None
        if wait < _NOTABLE_WAIT_SECONDS:
            return None
        self._notice_time = now
        return f"out of air: {what} for --duty-cycle, {wait:.0f} s for the next frame"
