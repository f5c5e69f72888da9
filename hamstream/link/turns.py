"""When to send on a half-duplex line, where two ends that speak at once are both lost.

The ends take turns. A *turn* is a burst of frames, the last of which has a *handover*. "Over" and
"more" oblige the peer to answer with a turn of its own, if only of an ack. When neither end has
anything more to say, the answer is a "release", after which either may begin. So an idle line
carries nothing but keepalives. One of our turns and its answer make a *cycle*, and
`line_estimate` works out from the cycles how long a turn and a timeout should be.

Before there is a session the ends exchange *greetings*: the client's hello, and the server's
welcome or refusal. A client that has heard nothing for long says hello again, even between turns.

    phase      event                                next       action
    ---------  -----------------------------------  ---------  ---------------------------------
    IDLE       data to send, a packet still         SENDING    begin a turn of one frame
                 unacknowledged, or a keepalive
    ANSWERING  data to send, or the wait for the    SENDING    begin a turn of full size
                 application's reply is over
    WAITING,   silence for a timeout                SENDING    begin a turn of one probe,
    LISTENING                                                    and back off
    SENDING    the turn may hold no more, and       WAITING    hand over with "more"
                 data is left
    SENDING    nothing is left, but this turn or    WAITING    hand over with "over"
                 the peer's needs an answer
    SENDING    nothing is left, nor needs one       IDLE       release the line
    any        the peer says "over" or "more"       ANSWERING  if WAITING, try to measure the cycle
    any        the peer says "release"              IDLE       likewise
    WAITING    any other packet from the peer       WAITING
    the rest   any other packet from the peer       LISTENING
    any        we send a greeting                   WAITING
    any        our latest hello is welcomed         ANSWERING  guess the line's timing

A handover that is late, by rule 3 below, counts as "any other packet". Every turn begins with any
acks that the receiver has saved up, which it does when one ack cannot describe all that came.
Data for which the duty cycle leaves no air does not count as data to send.

Three rules keep the ends apart, and none of them relies on a frame arriving:

1. Whatever is lost or collides, the line falls silent, and an end speaks again after a timeout.
   The client's is the shorter, so the server hears it before its own runs out.
2. A turn that was not handed to us may collide, so it risks no more than one frame of data.
3. The client numbers its turns, and the server repeats the number. The client ignores a handover
   with any other, so a late answer cannot give it a second turn while the server has its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from random import Random

from hamstream.link.duplex import SendPolicy
from hamstream.link.line_estimate import MIN_TURN_SECONDS, SHORTEST_CYCLES_PER_TURN, LineEstimate
from hamstream.link.outbox import FrameOutbox
from hamstream.link.session import Session
from hamstream.link.wire.packets import TURN_NUMBERS, Handover, Packet, Turn

# After the peer's last byte, its RS-485 driver needs a moment to let go of the line.
_GUARD_BYTES = 2
# A pause of this time and this many bytes is longer than any gap within a frame on a wire.
_FRAME_GAP_SECONDS = 0.01
_FRAME_GAP_BYTES = 8

# A reply that the application writes in time rides on our answer, which saves a whole cycle. The
# wait for it is a third of a cycle: at least as long as any ack waits, and never noticeably long.
_REPLY_WAITS_PER_CYCLE = 3
_MIN_REPLY_WAIT_SECONDS = 0.005
_MAX_REPLY_WAIT_SECONDS = 0.1

# Over twice the client's, so that the client can time out and be heard before the server speaks.
# With equal timeouts, a simulated LoRa line that loses a tenth of its packets delivered 29% of
# its capacity, not 43%.
_SERVER_TIMEOUT_FACTOR = 2.2
# Timeouts are stretched at random by up to this, so that two ends that collided fall out of step.
_MAX_JITTER = 1.3
# From the second timeout in a row each is longer, in case the estimate is simply too short.
_BACKOFF = 1.5
# The backoff stops at this multiple, so that a line that comes back is soon found again. But
# however quick the line was, a dead one ends up being tried no more than about once a second.
_MAX_BACKOFF = 8
_DEAD_LINE_SECONDS = 1.0
# Bounds a wild estimate. It is half of the time for which a session waits by default; or on a line
# that is slow or long, the time of so many bytes or cycles, which is above any sound estimate.
_MAX_TIMEOUT_SECONDS = 60.0
_MAX_TIMEOUT_BYTES = 1500
_MAX_TIMEOUT_CYCLES = 6
# Only keeps the power finite: 1.5 ** 19 takes even the shortest timeout past its bound.
_MAX_TIMEOUTS_COUNTED = 20
# An answered probe or hello shows that the peer is there, but not that the timeout suits a full
# turn. So one step of the backoff stays until an ordinary cycle has gone well.
_TIMEOUTS_KEPT_AFTER_RETRY = 2

# Bytes that make no frame count as the peer speaking for this many of the line's answer timeouts,
# and a frame's time.
_NOISE_TIMEOUTS = 2

# About what a frame adds to its data, before parity: its head and checks, and the packet's number.
_FRAME_OVERHEAD_BYTES = 24
# A turn goes on if this frame and half of another fit, which rounds it to the nearest whole frame.
_FRAMES_TO_GO_ON = 1.5


class Phase(Enum):
    """Whose turn this end believes it to be."""

    IDLE = auto()  # Nobody's: the line was released.
    LISTENING = auto()  # The peer's, though we did not ask for it.
    ANSWERING = auto()  # Ours, but the application may yet have something to add.
    SENDING = auto()  # Ours, and it has begun.
    WAITING = auto()  # The peer's, in answer to ours.


@dataclass(kw_only=True)
class Cycle:
    """Our latest turn or greeting, and what has come of its answer. Sizes are of whole frames."""

    start_time: float = 0.0
    allowed_bytes: float = 0.0  # One frame is always allowed, so 0 means just that.
    is_turn: bool = False  # Otherwise it is a greeting, or nothing has been sent yet.
    delivered_before: int = 0  # `Sender.delivered` as the turn began.
    is_answer: bool = False  # The peer handed us the turn.
    is_retry: bool = False  # We took it after a timeout.
    expects_ack: bool = False  # It has data or a probe.
    is_full: bool = False  # It was an answer, and ended with data left over.
    sent_bytes: int = 0
    received_bytes: int = 0
    longest_silence: float = 0.0


class HalfDuplex(SendPolicy):
    """The policy of taking turns.

    `byte_time` is what the carrier's settings suggest. `seed` must differ between the two ends.
    """

    def __init__(
        self, outbox: FrameOutbox, *, is_server: bool, byte_time: float, seed: int
    ) -> None:
        super().__init__(outbox)
        self._is_server = is_server
        self._random = Random(seed)
        self._guard_time = _GUARD_BYTES * byte_time
        self._frame_gap = _FRAME_GAP_SECONDS + _FRAME_GAP_BYTES * byte_time
        self._slow_line_timeout = _MAX_TIMEOUT_BYTES * byte_time
        self._line = LineEstimate(byte_time)

        self.phase = Phase.IDLE
        self._cycle = Cycle()
        self._turn_number = 0
        self._timeouts_in_a_row = 0
        self._jitter = 1.0

        # What the peer has said since our last turn ended.
        self._peer_sent_data = False
        self._peer_has_more = False

        self._last_byte_time = 0.0  # Of any byte that came: the peer's, an echo or noise.
        self._handover_time = 0.0  # Of the last handover that came, or the echo of our release.
        self._noise_start_time = inf  # Of the first byte since the last frame or our own turn.
        self._sent_until = 0.0  # When our own last byte should have left the line.
        self._reply_deadline = 0.0  # Until when an answer waits for the application.

    # What arrives.

    def note_bytes(self, now: float) -> None:
        if self.phase is Phase.WAITING:
            silence = now - max(self._last_byte_time, self._sent_until)
            self._cycle.longest_silence = max(self._cycle.longest_silence, silence)
        self._last_byte_time = now
        self._noise_start_time = min(self._noise_start_time, now)

    def note_packet(
        self, session: Session, packet: Packet | None, wire_size: int, now: float
    ) -> None:
        self._noise_start_time = inf
        if packet is None:  # Not the peer's: a two-wire line echoes our own frames.
            if self.phase is Phase.IDLE:
                # Those bytes were the echo of our release, not the start of the peer's turn.
                self._handover_time = now
            return

        self._cycle.received_bytes += wire_size
        if packet.data:
            self._peer_sent_data = True
        if packet.turn and not self._is_late(packet.turn):
            self._accept_handover(session, packet.turn, now)
        elif self.phase is not Phase.WAITING:
            self.phase = Phase.LISTENING

    def note_greeting_round_trip(self, round_trip: float) -> None:
        """Any greeting was answered. On a long line it is never the latest."""
        self._line.record_greetings(round_trip)

    def note_welcome(self, round_trip: float, now: float) -> None:
        self.phase = Phase.ANSWERING
        self._timeouts_in_a_row = 0
        self._handover_time = now
        self._sent_until = now
        self._reply_deadline = now

    def _is_late(self, turn: Turn) -> bool:
        """Whether the server is answering a turn that the client has already given up."""
        return not self._is_server and turn.number != self._turn_number

    def _accept_handover(self, session: Session, turn: Turn, now: float) -> None:
        # If the client's number has jumped, the cycle includes a timeout and measures nothing.
        is_in_step = not self._is_server or turn.number == _next_number(self._turn_number)
        if self.phase is Phase.WAITING and is_in_step:
            self._end_backoff()
            self._measure_cycle(session, now)

        self._turn_number = turn.number
        self._handover_time = now
        self._sent_until = now
        self._peer_has_more = turn.handover is Handover.MORE
        self.phase = Phase.IDLE if turn.handover is Handover.RELEASE else Phase.ANSWERING
        self._reply_deadline = now + self._reply_wait()

    def _reply_wait(self) -> float:
        """How long to wait for the application, which may be about to reply to the peer."""
        if not self._peer_sent_data or self._peer_has_more:
            return 0.0
        wait = self._line.min_cycle_time / _REPLY_WAITS_PER_CYCLE
        return min(_MAX_REPLY_WAIT_SECONDS, max(_MIN_REPLY_WAIT_SECONDS, wait))

    def _end_backoff(self) -> None:
        if self._cycle.is_retry or not self._cycle.is_turn:
            self._timeouts_in_a_row = min(self._timeouts_in_a_row, _TIMEOUTS_KEPT_AFTER_RETRY)
        else:
            self._timeouts_in_a_row = 0

    def _measure_cycle(self, session: Session, now: float) -> None:
        """Learn from the cycle, if it was a turn and the fate of all its packets is known."""
        cycle = self._cycle
        sender = session.sender
        if not cycle.is_turn or sender.in_flight:
            return

        if cycle.expects_ack:
            delivered = sender.delivered - cycle.delivered_before
        else:
            delivered = cycle.sent_bytes  # It was answered, so it arrived.
        self._line.record_cycle(
            seconds=now - cycle.start_time,
            size=min(delivered, cycle.sent_bytes) + cycle.received_bytes,
            silence=cycle.longest_silence,
            was_full=cycle.is_full,
        )
        if cycle.is_full:
            lost_share = 1 - delivered / cycle.sent_bytes
            self._line.record_full_turn(cycle.sent_bytes, lost_share=lost_share)

    # When to speak.

    def deadline(self, session: Session) -> float:
        if self.phase is Phase.SENDING:
            due = 0.0
        elif self.phase is Phase.ANSWERING:
            due = self._answer_time(session)
        elif self.phase is Phase.IDLE:
            due = self._unprompted_time(session)
        else:
            due = max(self._retry_time(), self._outbox.probe_time)
        return max(due, self._outbox.free_time)

    def greeting_time(self) -> float:
        is_taking_turns = self.phase is not Phase.IDLE and self._cycle.is_turn
        if self._is_server or not is_taking_turns:
            # The first pause will do. Noise may never pause, but no turn lasts that long.
            pause_time = self._last_byte_time + self._frame_gap
            noise_end_time = self._noise_start_time + self._line.longest_turn_time()
            return max(min(pause_time, noise_end_time), self._outbox.free_time)
        # The client is taking turns, yet wants to say hello. That takes the place of a retry.
        if self.phase in (Phase.WAITING, Phase.LISTENING):
            return self._retry_time()
        return inf  # The turn is ours, so the hello waits until that is over.

    def reply_allowance(self, session: Session) -> float:
        # The reply cannot begin until our own turn is over. Retries go by `_silence_timeout`.
        usual_turn_size = self._line.turn_size(frame_size=0)  # Not stretched for large frames.
        turn_time = usual_turn_size * self._line.byte_time
        return max(super().reply_allowance(session), self._line.answer_timeout() + turn_time)

    def _answer_time(self, session: Session) -> float:
        """When to begin a turn that the peer has handed to us."""
        line_is_free = self._handover_time + self._guard_time
        if session.has_data():
            return line_is_free
        return max(line_is_free, self._reply_deadline)

    def _unprompted_time(self, session: Session) -> float:
        """When to begin a turn on a line that was released."""
        due = 0.0 if session.sender.awaits_ack() else session.heard_time + session.keepalive
        due = max(due, self._outbox.probe_time)
        if session.has_data():
            due = min(due, self._outbox.data_time)
        # Bytes that have come since the release may be the start of the peer's turn.
        peer_may_be_speaking = self._last_byte_time > self._handover_time
        quiet_time = self._retry_time() if peer_may_be_speaking else self._handover_time
        return max(due, quiet_time + self._guard_time)

    def _retry_time(self) -> float:
        """When the line will have been silent for so long that a handover must have been lost."""
        # An undriven pair can chatter without end, so noise alone holds us back only so long.
        noise_time = _NOISE_TIMEOUTS * self._line.answer_timeout()
        noise_end_time = self._noise_start_time + noise_time + self._longest_frame_time()
        heard_time = min(self._last_byte_time, noise_end_time)
        return max(heard_time, self._sent_until) + self._silence_timeout()

    def _longest_frame_time(self) -> float:
        """How long bytes may come before they make a frame.

        A frame is shorter than a turn, so this is about a turn's length, as `turn_size` has it. But
        it is at least four of the shortest turns, to be on the safe side on a quick line.
        """
        return SHORTEST_CYCLES_PER_TURN * max(self._line.min_cycle_time, MIN_TURN_SECONDS / 2)

    def _silence_timeout(self) -> float:
        timeout = self._line.answer_timeout()
        if self._is_server:
            timeout *= _SERVER_TIMEOUT_FACTOR
        timeout *= self._jitter

        long_line_timeout = _MAX_TIMEOUT_CYCLES * self._line.min_cycle_time
        bound = max(_MAX_TIMEOUT_SECONDS, self._slow_line_timeout, long_line_timeout)
        if self._is_server and bound > _MAX_TIMEOUT_SECONDS:
            bound *= _SERVER_TIMEOUT_FACTOR
        longest = min(max(_DEAD_LINE_SECONDS, _MAX_BACKOFF * timeout), bound * self._jitter)
        backoff_steps = max(0, self._timeouts_in_a_row - 1)
        return min(timeout * _BACKOFF**backoff_steps, longest)

    # Speaking.

    def send_greeting(self, frame: bytes, now: float) -> None:
        self._cycle = Cycle(start_time=now)
        self._send(frame, now)
        self.phase = Phase.WAITING
        self._noise_start_time = inf

    def transmit(self, session: Session, now: float) -> None:
        if self.phase is not Phase.SENDING:
            if now < self.deadline(session):
                return
            self._begin_turn(session, now)
        while self.phase is Phase.SENDING and now >= self._outbox.free_time:
            self._send(self._next_frame(session, now), now)

    def _begin_turn(self, session: Session, now: float) -> None:
        is_answer = self.phase is Phase.ANSWERING
        is_retry = self.phase in (Phase.WAITING, Phase.LISTENING)
        if is_retry:
            self._back_off()
        else:
            self._jitter = 1.0

        self._cycle = Cycle(
            start_time=now,
            allowed_bytes=self._answer_size(session) if is_answer else 0,
            is_turn=True,
            delivered_before=session.sender.delivered,
            is_answer=is_answer,
            is_retry=is_retry,
        )
        if not self._is_server:
            self._turn_number = _next_number(self._turn_number)
        self.phase = Phase.SENDING
        self._noise_start_time = inf
        for frame in session.interim_ack_frames():
            self._send(frame, now)

    def _back_off(self) -> None:
        self._timeouts_in_a_row = min(self._timeouts_in_a_row + 1, _MAX_TIMEOUTS_COUNTED)
        self._jitter = self._random.uniform(1, _MAX_JITTER)
        cycle = self._cycle
        if self.phase is Phase.WAITING and cycle.is_full and not cycle.received_bytes:
            # Perhaps a radio's buffer overflowed, which takes a turn's tail and the handover in it.
            self._line.record_full_turn(cycle.sent_bytes, lost_share=1.0)

    def _answer_size(self, session: Session) -> float:
        size = self._line.turn_size(frame_size=session.sender.congestion.frame_limit)
        if session.endpoint.options.line_rate:
            return size  # Frames are paced, so no buffer fills.
        return min(size, self._line.turn_limit)  # What a radio's buffer is trusted to hold.

    def _next_frame(self, session: Session, now: float) -> bytes:
        """Build the next frame of the turn. If it is the last, the phase moves on."""
        cycle = self._cycle
        has_data = session.has_data() and now >= self._outbox.data_time
        if has_data and not cycle.is_retry:
            cycle.expects_ack = True
            return session.data_frame(now, end_turn=lambda size: self._end_with_data(session, size))

        if session.sender.awaits_ack() or not cycle.is_answer:
            cycle.expects_ack = True
            turn = self._end_turn(Handover.MORE if has_data else Handover.OVER)
            return session.probe_frame(now, turn=turn)

        peer_needs_a_turn = self._peer_sent_data or self._peer_has_more
        turn = self._end_turn(Handover.OVER if peer_needs_a_turn else Handover.RELEASE)
        return session.ack_frame(turn)

    def _end_with_data(self, session: Session, data_size: int) -> Turn | None:
        """End the turn if the frame being built, with this much data, should be its last."""
        cycle = self._cycle
        if not session.has_data():
            return self._end_turn(Handover.OVER)

        frame_size = data_size + _FRAME_OVERHEAD_BYTES
        if cycle.sent_bytes + _FRAMES_TO_GO_ON * frame_size < cycle.allowed_bytes:
            return None
        cycle.is_full = cycle.is_answer
        session.sender.note_saturated()
        return self._end_turn(Handover.MORE)

    def _end_turn(self, handover: Handover) -> Turn:
        self.phase = Phase.IDLE if handover is Handover.RELEASE else Phase.WAITING
        self._peer_sent_data = False
        self._peer_has_more = False
        return Turn(handover, self._turn_number)

    def _send(self, frame: bytes, now: float) -> None:
        self._cycle.sent_bytes += len(frame)
        wire_size = self._outbox.put(frame, now)
        self._sent_until = max(self._sent_until, now) + wire_size * self._line.byte_time


def _next_number(turn_number: int) -> int:
    return (turn_number + 1) % TURN_NUMBERS
