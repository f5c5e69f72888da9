"""One end of a link, without I/O: bytes and `now` go in, bytes and events come out.

A connection decides little. It has the parts that belong to one carrier, and routes between them:

    receive:   escaping -> deframer -> the handshake (greetings) or the session (packets)
    transmit:  the handshake, and the session as the policy allows -> outbox -> escaping

If either end has a duty cycle, `rationing` is told of all that comes and goes.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Generic, TypeVar

from hamstream.frame.code import frame_code
from hamstream.link.client_handshake import ClientHandshake
from hamstream.link.diagnosis import ONE_WAY_PEER, Diagnosis
from hamstream.link.duplex import FullDuplex, SendPolicy
from hamstream.link.events import Event
from hamstream.link.handshake import Handshake, State
from hamstream.link.options import Carrier, Endpoint
from hamstream.link.outbox import FrameOutbox
from hamstream.link.rationing import Rationing
from hamstream.link.server_handshake import ServerHandshake
from hamstream.link.session import Session
from hamstream.link.table import SessionTable
from hamstream.link.turns import HalfDuplex
from hamstream.link.wire.deframer import Deframer
from hamstream.link.wire.escaping import Escaping
from hamstream.link.wire.framing import GREETING_SALT, Chunk, DecodedFrame, body_size, encode_frame
from hamstream.link.wire.greetings import Greeting
from hamstream.link.wire.packets import Reason

Role = TypeVar("Role", bound=Handshake, covariant=True)

# While all is well, the timers that take seconds are looked at this often and not for each packet.
_WATCH_SECONDS = 0.01
# Nothing is known of the line yet, so a greeting takes the (8,4) code, which survives 1e-2.
_GREETING_R = 3


class Connection(Generic[Role]):
    """One end of a link.

    Call `connect` when there is a carrier, `receive` with what it brings, and `disconnect` when it
    goes. Call `transmit` after each of those and after using a stream, by `deadline`, and at least
    once a second. Then take events until `next_event` gives None.
    """

    def __init__(self, handshake: Role) -> None:
        self.handshake = handshake
        self.endpoint = handshake.endpoint
        self._watched_time = -inf
        self._rationing = Rationing(self.endpoint)  # A new carrier does not start it afresh.
        self._begin_carrier()

    @staticmethod
    def client(
        endpoint: Endpoint, carrier: Carrier, new_id: Callable[[], int]
    ) -> Connection[ClientHandshake]:
        return Connection(ClientHandshake(endpoint, carrier, new_id))

    @staticmethod
    def server(table: SessionTable, carrier: Carrier) -> Connection[ServerHandshake]:
        return Connection(ServerHandshake(table, carrier))

    def _begin_carrier(self) -> None:
        """Make afresh all that belongs to one carrier."""
        escape = self.endpoint.options.escape
        self._escaping = Escaping(escape) if escape else None
        self._deframer = Deframer(self.endpoint.counters)
        self._outbox = FrameOutbox(self.endpoint, self._escaping)
        self._diagnosis = Diagnosis(is_escaping=bool(escape))
        self._logged_advice: str | None = None
        self._attached_session: Session | None = None
        self._policy: SendPolicy = self._new_policy(session=None)

    @property
    def state(self) -> State:
        return self.handshake.state

    @property
    def session(self) -> Session | None:
        return self.handshake.session

    @property
    def advice(self) -> str | None:
        """The flag that this line seems to need, and why."""
        return ONE_WAY_PEER if self._deframer.hears_one_way else self._diagnosis.advice

    @property
    def flushed(self) -> bool:
        """Whether no frame is waiting for `--line-rate` to let it go."""
        return self._outbox.due_time == inf

    def connect(self, now: float) -> None:
        self._begin_carrier()
        self.handshake.connect(now)
        self._follow_handshake(now)

    def disconnect(self, why: str) -> None:
        """The carrier is gone, or could not be had."""
        self.handshake.disconnect(why)
        self._begin_carrier()

    def close(self, why: str, now: float) -> None:
        """End the session and tell the peer. The state is then HANGING_UP."""
        if session := self.handshake.session:
            session.end(Reason.DONE, why)
            self._send_close_if_ended(session, now)
        self.handshake.close(why)

    def receive(self, data: Chunk, now: float) -> None:
        """Take bytes from the carrier, cut anywhere."""
        counters = self.endpoint.counters
        handshake = self.handshake
        counters.wire_bytes_received += len(data)
        handshake.peer.note_bytes(data)
        self._diagnosis.note_bytes(data)
        self._policy.note_bytes(now)

        if self._escaping:
            data = self._escaping.decode(data)
        uncorrectable_before = counters.uncorrectable_frames
        self._deframer.feed(data, now)
        while frame := self._deframer.take():
            if frame.salt == GREETING_SALT:
                self._receive_greeting(frame, now)
            else:
                self._receive_packet(frame, now)
        if counters.uncorrectable_frames > uncorrectable_before:
            handshake.note_damage()
            if handshake.session:
                handshake.session.note_damage(now)

    def transmit(self, now: float) -> list[bytes]:
        """Run the timers, and return what to write to the carrier now."""
        handshake = self.handshake
        session = handshake.session
        is_well = (
            handshake.state is State.UP
            and session is not None
            and not session.end_message
            and not session.sender.unanswered_probes
        )
        if not is_well or now - self._watched_time > _WATCH_SECONDS:
            self._watch(now)
            session = handshake.session

        if now >= handshake.greeting_time and now >= self._greeting_time():
            self._send_greeting(now)
        if session and handshake.may_send():
            if self._rationing.pace:
                self._transmit_rationed(session, now)
            else:
                self._policy.transmit(session, now)
        return self._outbox.take(now)

    def _greeting_time(self) -> float:
        """When the line and the duty cycle allow a greeting."""
        handshake = self.handshake
        due = max(self._policy.greeting_time(), self._outbox.greeting_time)
        if not handshake.is_server:
            return max(due, self._rationing.call_time)
        if self._rationing.has_old_peer and handshake.state is State.UP and not handshake.candidate:
            # It says hello whenever an ack is late. Any packet serves it as a welcome, for less.
            return inf
        return due

    def _send_greeting(self, now: float) -> None:
        self._rationing.before_greeting(self._outbox)
        self._policy.send_greeting(_greeting_frame(self.handshake.next_greeting(now)), now)
        self._rationing.after_sending(self._outbox, is_call=not self.handshake.is_server)

    def _transmit_rationed(self, session: Session, now: float) -> None:
        rationing = self._rationing
        rationing.before_packets(self._outbox, session, now)
        if now >= rationing.packet_time(session):
            self._policy.transmit(session, now)
            rationing.after_sending(self._outbox, is_call=session.sender.unanswered_probes > 0)
        if shortage := rationing.shortage(self._outbox, session, now):
            self.handshake.say(shortage, trouble=True)

    def deadline(self) -> float:
        """When `transmit` will next have something to send, if nothing happens meanwhile."""
        handshake = self.handshake
        due = self._outbox.due_time
        if handshake.greeting_time != inf:
            due = min(due, max(handshake.greeting_time, self._greeting_time()))
        if handshake.session and handshake.may_send():
            packet_time = self._policy.deadline(handshake.session)
            if self._rationing.pace:
                packet_time = max(packet_time, self._rationing.packet_time(handshake.session))
            due = min(due, packet_time)
        return due

    def next_event(self) -> Event | None:
        handshake = self.handshake
        if handshake.events:
            return handshake.events.popleft()
        mux = handshake.mux
        if mux and mux.events:
            return mux.events.popleft()
        return None

    def _receive_greeting(self, frame: DecodedFrame, now: float) -> None:
        assert frame.payload is not None
        greeting = Greeting.parse(frame.payload)
        if greeting is None:
            return
        heard_before = self.handshake.heard_time
        round_trip = self.handshake.receive_greeting(greeting, now)
        self._follow_handshake(now)
        if self.handshake.heard_time > heard_before:  # It answers a hello of ours.
            self._rationing.note_heard(has_data=False)
            self._pass_on_round_trip(now)
        if round_trip is not None:
            self._policy.note_welcome(round_trip, now)

    def _pass_on_round_trip(self, now: float) -> None:
        """Until a packet is acknowledged, timeouts go by the round trip of the greetings."""
        round_trip = self.handshake.round_trip
        if not self.session or not round_trip:
            return
        self.session.sender.note_greeting_round_trip(round_trip, now)
        if isinstance(self._policy, HalfDuplex):
            self._policy.note_greeting_round_trip(round_trip)

    def _receive_packet(self, frame: DecodedFrame, now: float) -> None:
        assert frame.payload is not None
        handshake = self.handshake
        session = handshake.session
        if session is None or frame.salt != session.salt:
            session = handshake.candidate  # The deframer accepts no other salt.
        if session is None:
            return

        packet = session.receive(frame.payload, now)
        if packet:
            handshake.heard_time = now
            if handshake.state is not State.UP or session is not handshake.session:
                known_round_trip = handshake.round_trip
                handshake.note_packet(session, now)
                self._follow_handshake(now)
                if handshake.round_trip != known_round_trip:
                    self._pass_on_round_trip(now)
            if self._rationing.pace:
                self._rationing.note_heard(has_data=bool(packet.data))
        if session is handshake.session:
            self._policy.note_packet(session, packet, frame.wire_size, now)

    def _watch(self, now: float) -> None:
        """Run the timers that take seconds."""
        self._watched_time = now
        timeout = 0.0
        if session := self.handshake.session:
            session.expire(now)
            self._send_close_if_ended(session, now)
            timeout = self._policy.reply_allowance(session)
        self.handshake.watch(timeout, now)
        self._follow_handshake(now)
        self._update_advice()

    def _update_advice(self) -> None:
        earlier = self._diagnosis.advice
        self._diagnosis.update(
            self.handshake.session,
            short_frames=self._deframer.short_frames,
            has_two_servers=self.handshake.has_heard_two_servers,
        )
        advice = self.advice
        if advice is not None and advice not in (earlier, self._logged_advice):
            self._logged_advice = advice
            self.handshake.say(advice, trouble=True)

    def _send_close_if_ended(self, session: Session, now: float) -> None:
        if session.end_message:
            for frame in session.close_frames():
                # Whoever closes a link must not be kept for minutes. The peer will time out.
                self._outbox.put(frame, now, waits_for_air=False)

    def _follow_handshake(self, now: float) -> None:
        """Bring the deframer and the policy into line with what the handshake has decided."""
        session = self.handshake.session
        salts = [each.salt for each in (session, self.handshake.candidate) if each]
        self._deframer.expect_sessions(salts)
        if session is self._attached_session:
            return
        self._attached_session = session
        self._rationing.follow(session)
        if session:
            session.attach(self._deframer.errors, self.handshake.byte_time, now)
        self._policy = self._new_policy(session)

    def _new_policy(self, session: Session | None) -> SendPolicy:
        """Until there is a session, which knows what the peer asked for, our own flag decides."""
        half_duplex = session.half_duplex if session else self.endpoint.options.half_duplex
        if not half_duplex:
            return FullDuplex(self._outbox)

        handshake = self.handshake
        seed = session.salt if session else 0
        if handshake.is_server:
            seed += 1
        return HalfDuplex(
            self._outbox, is_server=handshake.is_server, byte_time=handshake.byte_time, seed=seed
        )


def _greeting_frame(greeting: Greeting) -> bytes:
    payload = greeting.pack()
    code = frame_code(_GREETING_R, extended=True)
    return encode_frame(code, [payload], body_size(len(payload)), GREETING_SALT)
