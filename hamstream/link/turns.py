"""When to send on a half-duplex line, where two ends that speak at once are both lost.

The ends take turns. A *turn* is a burst of frames, the last of which hands the line over. A turn
that is handed over is always answered, so an end with nothing more to say *releases* the line
instead, and then either may begin again. An idle line thus costs nothing.

    LISTENING --handover--> ANSWERING --> SENDING --over--> WAITING --handover--> ANSWERING
        ^                                  ^   |               |
        '--frames-- IDLE --data, timer-----'   '--release--> IDLE
    WAITING and LISTENING become SENDING after a silence: a handover was lost

Nothing here relies on a frame arriving. Whatever is lost or collides, the line falls silent, and
an end speaks again once its *patience* runs out. The client's is the shorter, so it is in charge.
The client also numbers its turns and the server repeats the number, so that an answer which comes
late cannot give the client a second turn while the server is having its own.

A *cycle* is one turn and its answer. The shortest cycle shows what turning the line around costs,
and the fullest shows the line's rate. The length of a turn and the patience follow from those two.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from random import Random

from hamstream.link.duplex import SendPolicy
from hamstream.link.outbox import Output
from hamstream.link.session import Session
from hamstream.link.wire.packets import TURN_NUMBERS, Handover, Packet, Turn

_LEAST_TURN, _LONGEST_TURN = 0.15, 8.0  # seconds
_TURNAROUNDS_A_TURN = 8
_AIR_PACKET = 300  # a radio holds back about this many bytes before it passes any on
_SCHEDULING = 0.03  # how late a busy computer may answer
_LONGEST_PATIENCE = 60.0
_HELLOS = 144  # bytes in a hello and its answer
_FRAMING = 24


class Phase(Enum):
    IDLE = auto()
    LISTENING = auto()  # to a turn that the peer began
    ANSWERING = auto()  # it is our turn, but the application may yet have something to add
    SENDING = auto()
    WAITING = auto()  # for the answer to our turn


class Cycles:
    """What the cycles so far say of the line. Rates err on the low side, and waits on the long."""

    def __init__(self, byte_time: float) -> None:
        self.byte_time = byte_time
        self.shortest = 0.02 + 60 * byte_time
        self.longest_silence = 0.0  # within a cycle that went well
        self.most_bytes = 256.0  # in a turn; it keeps a radio's buffer from overflowing
        self._measured = self._overflowed = False

    def guess(self, round_trip: float) -> None:
        """From the hellos, which may have been repeated: the first cycle replaces it."""
        if not self._measured:
            self.shortest = max(self.shortest, round_trip)
            self.byte_time = max(self.byte_time, round_trip / _HELLOS)

    def note(self, seconds: float, size: int, silence: float, full: bool) -> None:
        """`size` bytes got through, both ways. Only a `full` turn can show a slower line."""
        byte_time = seconds / size
        if not self._measured:
            self.shortest, self.byte_time, self._measured = seconds, byte_time, True
        self.shortest = min(seconds, self.shortest * (1.02 if size < 100 else 1))
        self.byte_time = min(byte_time, self.byte_time * (1.05 if full else 1))
        self.longest_silence = max(silence, 0.9 * self.longest_silence)

    def note_full_turn(self, size: int, lost_share: float) -> None:
        if lost_share > 0.3:
            self.most_bytes, self._overflowed = max(256, 0.7 * min(size, self.most_bytes)), True
        elif size > self.most_bytes / 2:
            self.most_bytes += 64 + self.most_bytes * (0.05 if self._overflowed else 0.7)

    def patience(self) -> float:
        expected = 1.5 * self.shortest + _AIR_PACKET * self.byte_time
        return _SCHEDULING + max(expected, 1.3 * self.longest_silence)

    def turn_size(self, frame: int) -> float:
        """Long enough that turning around costs little, and no longer: the peer is waiting."""
        byte_time = max(self.byte_time, 1e-9)
        seconds = max(_LEAST_TURN, _TURNAROUNDS_A_TURN * self.shortest, 3 * frame * byte_time)
        return min(seconds, _LONGEST_TURN) / byte_time


class HalfDuplex(SendPolicy):
    """`byte_time` is what the carrier's settings suggest, and `seed` must differ between ends."""

    def __init__(self, output: Output, is_server: bool, byte_time: float, seed: int) -> None:
        super().__init__(output)
        self._is_server, self._random = is_server, Random(seed)
        self._guard = 2 * byte_time  # for the peer's RS-485 driver to let go of the line
        self._pause = 0.01 + 8 * byte_time  # longer than any gap within a frame on a wire
        self._cycles = Cycles(byte_time)
        self.phase = Phase.IDLE
        self._number = 0
        self._heard = self._answered = 0.0  # the last byte, and the last handover or release
        self._noise_began = inf  # the first byte since the last frame that made sense
        self._spoken = 0.0  # when our last byte should have left the line
        self._timeouts, self._jitter = 0, 1.0
        self._hold_until = 0.0
        self._peer_had_data = self._peer_has_more = False
        self._cycle = _Cycle(0.0, 0.0, None)

    def note_bytes(self, now: float) -> None:
        if self.phase is Phase.WAITING:
            silence = now - max(self._heard, self._spoken)
            self._cycle.silence = max(self._cycle.silence, silence)
        self._heard, self._noise_began = now, min(self._noise_began, now)

    def note_packet(self, session: Session, packet: Packet | None, wire: int, now: float) -> None:
        self._noise_began = inf
        if packet is None:
            if self.phase is Phase.IDLE:
                self._answered = now  # it was only our own release
            return
        self._cycle.received += wire
        self._peer_had_data |= bool(packet.data)
        if packet.turn and (self._is_server or packet.turn.number == self._number):
            self._take_over(session, packet.turn, now)
        elif self.phase is not Phase.WAITING:
            self.phase = Phase.LISTENING

    def _take_over(self, session: Session, turn: Turn, now: float) -> None:
        in_step = not self._is_server or turn.number == (self._number + 1) % TURN_NUMBERS
        if self.phase is Phase.WAITING and in_step:
            self._measure(session, now)
        self._number, self._answered, self._spoken = turn.number, now, now
        self._peer_has_more = turn.handover is Handover.MORE
        self.phase = Phase.IDLE if turn.handover is Handover.RELEASE else Phase.ANSWERING
        # A reply that comes within this time saves a whole cycle.
        hold = self._peer_had_data and not self._peer_has_more
        self._hold_until = now + hold * min(0.1, max(0.005, self._cycles.shortest / 3))

    def _measure(self, session: Session, now: float) -> None:
        cycle, sender = self._cycle, session.sender
        if cycle.retry or cycle.before is None:
            self._timeouts = min(self._timeouts, 2)  # it shows too little to end the backing off
        else:
            self._timeouts = 0
        if cycle.before is None or sender.in_flight:
            return
        delivered = sender.delivered - cycle.before if cycle.numbered else cycle.sent
        size = min(delivered, cycle.sent) + cycle.received
        self._cycles.note(now - cycle.began, size, cycle.silence, cycle.full)
        if cycle.full:
            self._cycles.note_full_turn(cycle.sent, 1 - delivered / cycle.sent)

    def note_handshake(self, round_trip: float, now: float) -> None:
        self._cycles.guess(round_trip)
        self.phase, self._timeouts = Phase.ANSWERING, 0
        self._answered = self._spoken = self._hold_until = now

    def hello_time(self) -> float:
        if self._is_server or self.phase is Phase.IDLE or self._cycle.before is None:
            quiet = min(self._heard + self._pause, self._noise_began + _LONGEST_TURN)
            return max(quiet, self._output.free_time)
        return self._silence_ends() if self.phase in (Phase.WAITING, Phase.LISTENING) else inf

    def send_hello(self, frame: bytes, now: float) -> None:
        self._cycle = _Cycle(now, 0, None)
        self._put(frame, now)
        self.phase, self._noise_began = Phase.WAITING, inf

    def timeout(self, session: Session) -> float:
        turn = self._cycles.turn_size(0) * self._cycles.byte_time  # the answer must wait for it
        return max(super().timeout(session), self._cycles.patience() + turn)

    def transmit(self, session: Session, now: float) -> None:
        if self.phase is not Phase.SENDING:
            if now < self.deadline(session):
                return
            self._begin_turn(session, now)
        while self.phase is Phase.SENDING and now >= self._output.free_time:
            self._put(self._next_frame(session, now), now)

    def deadline(self, session: Session) -> float:
        if self.phase is Phase.SENDING:
            due = 0.0
        elif self.phase is Phase.ANSWERING:
            due = max(self._answered + self._guard, 0 if session.has_data() else self._hold_until)
        elif self.phase is Phase.IDLE:
            wanted = session.has_data() or session.sender.probe_time != inf
            quiet = self._silence_ends() if self._heard > self._answered else self._answered
            due = max(quiet + self._guard, 0 if wanted else session.heard + session.keepalive)
        else:
            due = self._silence_ends()
        return max(due, self._output.free_time)

    def _silence_ends(self) -> float:
        patience = self._cycles.patience() * (1 + 1.2 * self._is_server) * self._jitter
        # However short the patience, a dead line is tried only about once a second.
        longest = min(max(1.0, 8 * patience), _LONGEST_PATIENCE)
        patience = min(patience * 1.5 ** max(0, self._timeouts - 1), longest)
        # An undriven pair can chatter without end, so noise alone holds us back only so long.
        heard = min(self._heard, self._noise_began + 2 * self._cycles.patience() + self._frame_time)
        return max(heard, self._spoken) + patience

    @property
    def _frame_time(self) -> float:
        return _TURNAROUNDS_A_TURN * max(self._cycles.shortest, _LEAST_TURN / 2)

    def _begin_turn(self, session: Session, now: float) -> None:
        answering, cycles, last = self.phase is Phase.ANSWERING, self._cycles, self._cycle
        retry = self.phase in (Phase.WAITING, Phase.LISTENING)
        if retry:
            self._timeouts = min(self._timeouts + 1, 20)
            if self.phase is Phase.WAITING and last.full and not last.received:
                cycles.note_full_turn(last.sent, 1.0)
        self._jitter = self._random.uniform(1, 1.3) if retry else 1.0
        # A turn that was not handed to us may collide, so it risks one frame at most.
        size = cycles.turn_size(session.sender.congestion.frame_limit) if answering else 0
        if not session.endpoint.options.line_rate:
            size = min(size, cycles.most_bytes)
        self._cycle = _Cycle(now, size, session.sender.delivered, answering, retry)
        self._number = (self._number + (not self._is_server)) % TURN_NUMBERS
        self.phase, self._noise_began = Phase.SENDING, inf
        for frame in session.interim_ack_frames():
            self._put(frame, now)

    def _next_frame(self, session: Session, now: float) -> bytes:
        cycle, sender = self._cycle, session.sender
        has_data = session.has_data()
        if has_data and not cycle.retry:
            cycle.numbered = True
            return session.data_frame(now, turn=lambda size: self._ending(session, size))
        if sender.probe_time != inf or not cycle.answering:
            cycle.numbered = True
            turn = self._end_turn(Handover.MORE if has_data else Handover.OVER)
            return session.probe_frame(now, turn=turn)
        answer_wanted = self._peer_had_data or self._peer_has_more
        return session.ack_frame(
            self._end_turn(Handover.OVER if answer_wanted else Handover.RELEASE)
        )

    def _ending(self, session: Session, size: int) -> Turn | None:
        """How the turn ends, if the frame with these `size` bytes of data is its last."""
        cycle = self._cycle
        if not session.has_data():
            return self._end_turn(Handover.OVER)
        if cycle.sent + 1.5 * (size + _FRAMING) < cycle.size:
            return None
        cycle.full = cycle.answering
        session.sender.note_saturated()
        return self._end_turn(Handover.MORE)

    def _end_turn(self, handover: Handover) -> Turn:
        self.phase = Phase.IDLE if handover is Handover.RELEASE else Phase.WAITING
        self._peer_had_data = self._peer_has_more = False
        return Turn(handover, self._number)

    def _put(self, frame: bytes, now: float) -> None:
        self._cycle.sent += len(frame)
        wire = self._output.put(frame, now)
        self._spoken = max(self._spoken, now) + wire * self._cycles.byte_time


@dataclass
class _Cycle:
    began: float
    size: float  # how many bytes our turn may have
    before: int | None  # the sender's count of bytes delivered; None for a hello
    answering: bool = False  # the turn was handed to us
    retry: bool = False  # or we took it after a silence
    numbered: bool = False  # it holds a packet that will be acknowledged
    full: bool = False  # it ended with data left over
    sent: int = 0
    received: int = 0
    silence: float = 0.0
