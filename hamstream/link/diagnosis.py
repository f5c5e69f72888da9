"""Recognises two kinds of line that need a flag, from the way in which frames are lost."""

from __future__ import annotations

from hamstream.link.session import Session

EATS_XON_XOFF = (
    "frames are lost, and none arrives with XON or XOFF in it: the line probably takes those bytes "
    "for flow control. Give both ends --escape xonxoff"
)
COLLISIONS = (
    "many frames are lost, and not to bit errors: the line may be half duplex. If it is, give both "
    "ends --half-duplex; if it is a radio that is slower than its port, --line-rate too"
)
_SHORT_FRAMES = 3
_SAMPLE, _BAD_SAMPLES = 16, 4  # packets in one; how many make a case
_SURELY_XON = 1500  # bytes of frames that would hold an XON or XOFF
_FASTEST_HALF_DUPLEX = 1e6  # bytes a second


class Diagnosis:
    """For one carrier. `advice` is the likely cause of its trouble, and the cure."""

    def __init__(self, escaping: bool) -> None:
        self.advice: str | None = None
        self._xon_passes = escaping  # or need not
        self._counted = 0, 0  # packets that arrived, and that were lost
        self._bad_samples = self._bytes = 0

    def note_bytes(self, data: bytes | memoryview) -> None:
        if not self._xon_passes:
            start = bytes(data[:4096])
            self._bytes += len(start)
            self._xon_passes = 0x11 in start or 0x13 in start

    def update(self, session: Session | None, short_frames: int) -> None:
        if session:
            self._sample(session)
        lossy = self._bad_samples >= _BAD_SAMPLES
        if not self._xon_passes:
            eaten = short_frames >= _SHORT_FRAMES or (lossy and self._bytes > _SURELY_XON)
            self.advice = EATS_XON_XOFF if eaten else None
        elif lossy:
            self.advice = COLLISIONS
        elif self.advice == EATS_XON_XOFF or not self._bad_samples:
            self.advice = None

    def _sample(self, session: Session) -> None:
        """Against noise a sender shortens its frames until most arrive. That cures no collision."""
        sender, receiver = session.sender, session.receiver
        totals = (
            sender.packets_delivered + receiver.packets_received,
            sender.packets_lost + receiver.packets_missed,
        )
        arrived, lost = (now - then for now, then in zip(totals, self._counted, strict=True))
        if 0 <= arrived + lost < _SAMPLE:
            return
        self._counted = totals
        bad = (
            lost > 0.3 * (arrived + lost) > 0
            and not session.half_duplex
            and sender.congestion.rate < _FASTEST_HALF_DUPLEX
            and max(session.errors.rate, sender.tuner.ber) < 5e-3
        )
        self._bad_samples = min(8, self._bad_samples + 1) if bad else max(0, self._bad_samples - 2)
