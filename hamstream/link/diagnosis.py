"""Recognises two kinds of line that need a flag, from the way in which frames are lost.

A line that takes XON and XOFF for flow control never delivers those bytes, and its frames arrive a
little short. A half-duplex line that is used both ways at once loses many frames however short
they are made, though it has few bit errors.

A third fault needs no guessing: the handshake hears two servers welcome one client.
"""

from __future__ import annotations

from hamstream.link.session import Session
from hamstream.link.wire.escaping import XOFF, XON

EATS_XON_XOFF = (
    "frames are lost, and none arrives with XON or XOFF in it: the line probably takes those bytes "
    "for flow control. Give both ends --escape xonxoff"
)
COLLISIONS = (
    "many frames are lost, and not to bit errors: the line may be half duplex. If it is, give both "
    "ends --half-duplex; if it is a radio that is slower than its port, --line-rate too"
)
ONE_WAY_PEER = "the far end is hamstream with --one-way: give that flag at both ends, or at neither"
TWO_SERVERS = (
    "two servers answer on this line, and a client is joined to either by chance: one line takes "
    "one server, so stop the other or give it a line of its own"
)

# One or two frames that lack a few bytes may be the work of a slip.
_MANY_SHORT_FRAMES = 3
# The chance that this many random bytes hold neither XON nor XOFF is below 1e-5.
_SURELY_XON_BYTES = 1500
# So a search of this much of each read is ample, and keeps a large read cheap.
_SEARCHED_BYTES = 4096

# Loss is judged in samples of at least this many packets, which a slow line soon provides.
_SAMPLE_PACKETS = 16
# Against noise a sender shortens its frames until most arrive. That cures no collision.
_BAD_SAMPLE_LOSS = 0.3
# Above this bit error rate, bit errors may well explain the loss.
_MAX_BLAMELESS_BER = 5e-3
# In bytes a second. Two-wire lines and radio modems are slower than this.
_MAX_HALF_DUPLEX_RATE = 1e6

# A bad sample adds one to a score, and a good one takes off two. So advice needs mostly bad
# samples, not one burst of loss; and four good samples always withdraw it.
_GOOD_SAMPLE_WEIGHT = 2
_LOSSY_SCORE = 4
_MAX_SCORE = 8


class Diagnosis:
    """Watches one carrier. `advice` is the likely cause of its trouble, and the cure."""

    def __init__(self, *, is_escaping: bool) -> None:
        self.advice: str | None = None
        self._may_eat_xon = not is_escaping  # Until one is seen to arrive.
        self._bytes_searched = 0
        self._loss_score = 0
        # The session's counts of packets, both ways, when the present sample began.
        self._arrived_before = 0
        self._lost_before = 0

    def note_bytes(self, data: bytes | memoryview) -> None:
        if self._may_eat_xon:
            searched = bytes(data[:_SEARCHED_BYTES])
            self._bytes_searched += len(searched)
            self._may_eat_xon = XON not in searched and XOFF not in searched

    def update(self, session: Session | None, *, short_frames: int, has_two_servers: bool) -> None:
        """Revise `advice`. `short_frames` is how many have come with a few bytes missing."""
        if session:
            self._score_sample(session)
        is_lossy = self._loss_score >= _LOSSY_SCORE

        if has_two_servers:
            self.advice = TWO_SERVERS
        elif self._may_eat_xon:
            xon_is_overdue = self._bytes_searched > _SURELY_XON_BYTES
            eats_xon = short_frames >= _MANY_SHORT_FRAMES or (is_lossy and xon_is_overdue)
            self.advice = EATS_XON_XOFF if eats_xon else None
        elif is_lossy:
            self.advice = COLLISIONS
        elif self.advice != COLLISIONS or self._loss_score == 0:
            self.advice = None

    def _score_sample(self, session: Session) -> None:
        """End the present sample if it is complete, and add it to the score."""
        sender = session.sender
        receiver = session.receiver
        total_arrived = sender.packets_delivered + receiver.packets_received
        total_lost = sender.packets_lost + receiver.packets_missed
        lost = total_lost - self._lost_before
        packets = total_arrived - self._arrived_before + lost
        # The count is negative after a change of session, which also ends the sample.
        if 0 <= packets < _SAMPLE_PACKETS:
            return
        self._arrived_before = total_arrived
        self._lost_before = total_lost

        if packets > 0 and lost > _BAD_SAMPLE_LOSS * packets and _could_be_collisions(session):
            self._loss_score = min(_MAX_SCORE, self._loss_score + 1)
        else:
            self._loss_score = max(0, self._loss_score - _GOOD_SAMPLE_WEIGHT)


def _could_be_collisions(session: Session) -> bool:
    return (
        not session.half_duplex
        and session.sender.congestion.rate < _MAX_HALF_DUPLEX_RATE
        and max(session.errors.rate, session.sender.tuner.ber) < _MAX_BLAMELESS_BER
    )
