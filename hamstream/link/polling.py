"""Chooses which packets of a bulk transfer ask for an ack.

A packet that asks is a *poll*, and the others are *lazy*. The sender decides, so it always knows
when an ack is due, and no round trip that it measures includes a wait at the receiver.

Polls are far enough apart for the way back to carry their acks. How long an ack takes there is not
known, but it is no longer than the shortest round trip, nor than the gap between any two acks. So
now and then two polls go in a row, to see how close together their acks can come.
"""

from __future__ import annotations

from collections import deque
from math import inf

from hamstream.link.congestion import Congestion

# Acks get two thirds of a slow way back. The rest is for credit, keystrokes and the longer acks
# that tell of a loss.
_ACK_TIMES_BETWEEN_POLLS = 1.5
_POLLS_BETWEEN_PAIRS = 8
# The gaps remembered take in two pairs, so that one lost ack does not spoil the estimate.
_GAPS_REMEMBERED = 2 * (_POLLS_BETWEEN_PAIRS + 1)

# On a slow line an ack is an eighth of a frame, which is dear if bytes are paid for or the air is
# shared. So a full line is polled only this seldom, though a loss is then noticed that much later.
_THRIFTY_BYTES = 900
_THRIFTY_SECONDS = 1.0


class Polling:
    """The polls on one carrier."""

    def __init__(self) -> None:
        self.spacing = 0.0  # In wire bytes, as it was last worked out.
        self.lazy_bytes = 0  # Sent since the last poll.
        self._polls_since_pair = 0
        self._gaps: deque[float] = deque(maxlen=_GAPS_REMEMBERED)
        self._last_ack_time = -inf

    def note_ack(self, now: float) -> None:
        self._gaps.append(now - self._last_ack_time)
        self._last_ack_time = now

    def may_be_lazy(self, size: int, congestion: Congestion, *, is_thrifty: bool) -> bool:
        """Whether a packet of about `size` wire bytes, with more to follow, can do without an ack.

        A sender `is_thrifty` if nothing suffers by a loss being noticed a little later.
        """
        if not congestion.rate:
            return False
        ack_time = min(congestion.min_round_trip, min(self._gaps, default=inf))
        self.spacing = _ACK_TIMES_BETWEEN_POLLS * ack_time * congestion.rate
        if is_thrifty:
            thrifty_spacing = min(_THRIFTY_BYTES, _THRIFTY_SECONDS * congestion.rate)
            self.spacing = max(self.spacing, thrifty_spacing)
        is_pair_due = self._polls_since_pair >= _POLLS_BETWEEN_PAIRS
        return self.lazy_bytes + size < self.spacing and not is_pair_due

    def note_sent(self, wire_size: int, *, is_lazy: bool) -> None:
        if is_lazy:
            self.lazy_bytes += wire_size
        else:
            self._polls_since_pair = self._polls_since_pair + 1 if self.lazy_bytes else 0
            self.lazy_bytes = 0
