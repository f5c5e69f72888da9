"""One end of a link, without I/O: bytes and `now` go in, bytes and events come out."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Generic, TypeVar

from hamstream.frame.code import frame_code
from hamstream.link.diagnosis import Diagnosis
from hamstream.link.duplex import FullDuplex, SendPolicy
from hamstream.link.events import Event
from hamstream.link.handshake import ClientHandshake, Handshake, ServerHandshake, State
from hamstream.link.options import Carrier, Endpoint
from hamstream.link.outbox import Output
from hamstream.link.session import Session
from hamstream.link.table import SessionTable
from hamstream.link.turns import HalfDuplex
from hamstream.link.wire.deframer import Deframer
from hamstream.link.wire.escaping import Escaping
from hamstream.link.wire.framing import HELLO_SALT, Chunk, Decoded, body_size, encode_frame
from hamstream.link.wire.packets import Hello, Reason

Role = TypeVar("Role", bound=Handshake, covariant=True)

_WATCH_TIME = 0.01  # the slow timers need no closer attention while all is well


class Connection(Generic[Role]):
    """Call `connect` when there is a carrier, `receive` with what it brings, and `disconnect`
    when it goes. Call `transmit` after each of those and after using a stream, by `deadline`, and
    at least once a second. Then take events until `next_event` gives None.
    """

    def __init__(self, handshake: Role) -> None:
        self.handshake, self.endpoint = handshake, handshake.endpoint
        self._watched = -inf
        self._policy: SendPolicy
        self._advised: str | None
        self._new_carrier()

    @staticmethod
    def client(
        endpoint: Endpoint, carrier: Carrier, new_id: Callable[[], int]
    ) -> Connection[ClientHandshake]:
        return Connection(ClientHandshake(endpoint, carrier, new_id))

    @staticmethod
    def server(table: SessionTable, carrier: Carrier) -> Connection[ServerHandshake]:
        return Connection(ServerHandshake(table, carrier))

    @property
    def state(self) -> State:
        return self.handshake.state

    @property
    def session(self) -> Session | None:
        return self.handshake.session

    @property
    def advice(self) -> str | None:
        """The flag that this line seems to need, and why."""
        return self._diagnosis.advice

    @property
    def flushed(self) -> bool:
        """Whether no frame is waiting for `--line-rate` to let it go."""
        return self._output.due == inf

    def connect(self, now: float) -> None:
        self._new_carrier()
        self.handshake.connect(now)
        self._follow_session(now)

    def disconnect(self, why: str) -> None:
        """The carrier is gone, or could not be had."""
        self.handshake.disconnect(why)
        self._new_carrier()

    def close(self, why: str, now: float) -> None:
        """End the session and tell the peer. The state is then HANGING_UP."""
        if session := self.handshake.session:
            session.end(Reason.DONE, why)
            self._say_farewell(session, now)
        self.handshake.close(why)

    def receive(self, data: Chunk, now: float) -> None:
        counters, handshake = self.endpoint.counters, self.handshake
        counters.wire_bytes_received += len(data)
        handshake.note_bytes(data)
        self._diagnosis.note_bytes(data)
        self._policy.note_bytes(now)
        damaged = counters.uncorrectable_frames
        self._deframer.feed(self._escaping.decode(data) if self._escaping else data, now)
        while frame := self._deframer.take():
            self._take(frame, now)
        if counters.uncorrectable_frames > damaged and handshake.session:
            handshake.session.note_damage(now)

    def transmit(self, now: float) -> list[bytes]:
        """What to write to the carrier now."""
        handshake, session = self.handshake, self.handshake.session
        troubled = not session or session.failure or session.sender.probes
        if troubled or now - self._watched > _WATCH_TIME or handshake.state is not State.UP:
            self._watch(now)
            session = handshake.session
        if now >= handshake.hello_time and now >= self._policy.hello_time():
            self._policy.send_hello(_hello_frame(handshake.hello(now)), now)
        if session and handshake.may_send():
            self._policy.transmit(session, now)
        return self._output.take(now)

    def deadline(self) -> float:
        handshake, due = self.handshake, self._output.due
        if handshake.hello_time != inf:
            due = min(due, max(handshake.hello_time, self._policy.hello_time()))
        if handshake.session and handshake.may_send():
            due = min(due, self._policy.deadline(handshake.session))
        return due

    def next_event(self) -> Event | None:
        handshake = self.handshake
        if handshake.events:
            return handshake.events.popleft()
        mux = handshake.mux
        return mux.events.popleft() if mux and mux.events else None

    def _take(self, frame: Decoded, now: float) -> None:
        handshake, session = self.handshake, self.handshake.session
        assert frame.payload is not None
        if frame.salt == HELLO_SALT:
            if hello := Hello.parse(frame.payload):
                round_trip = handshake.receive_hello(hello, now)
                self._follow_session(now)
                if round_trip is not None:
                    self._policy.note_handshake(round_trip, now)
            return
        if not session or frame.salt != session.salt:
            session = handshake.candidate
        if session:
            packet = session.receive(frame.payload, now)
            if packet:
                handshake.heard = now
                if handshake.state is not State.UP or session is not handshake.session:
                    handshake.note_packet(session, now)
                    self._follow_session(now)
            if session is handshake.session:
                self._policy.note_packet(session, packet, frame.wire_size, now)

    def _watch(self, now: float) -> None:
        handshake, session, self._watched = self.handshake, self.handshake.session, now
        if session:
            session.expire(now)
            self._say_farewell(session, now)
        handshake.watch(self._policy.timeout(session) if session else 0.0, now)
        self._follow_session(now)
        before = self._diagnosis.advice
        self._diagnosis.update(handshake.session, self._deframer.short_frames)
        if self._diagnosis.advice not in (None, before, self._advised):
            self._advised = self._diagnosis.advice
            handshake.say(str(self._advised), trouble=True)

    def _say_farewell(self, session: Session, now: float) -> None:
        for frame in session.close_frames() if session.failure else ():
            self._output.put(frame, now)

    def _new_carrier(self) -> None:
        escape = self.endpoint.options.escape
        self._escaping = Escaping(escape) if escape else None
        self._deframer = Deframer(self.endpoint.counters)
        self._output = Output(self.endpoint, self._escaping)
        self._diagnosis = Diagnosis(bool(escape))
        self._advised = None
        self._carried: Session | None = None
        self._policy = self._new_policy(self.endpoint.options.half_duplex, 0)

    def _follow_session(self, now: float) -> None:
        """Bring the deframer and the policy into line with what the handshake has decided."""
        session, candidate = self.handshake.session, self.handshake.candidate
        self._deframer.salts = (*(each.salt for each in (session, candidate) if each), HELLO_SALT)
        if session is self._carried:
            return
        self._carried = session
        if session:
            byte_time = self.handshake.carrier.byte_time(self.endpoint.options)
            session.attach(self._deframer.errors, byte_time, now)
            self._policy = self._new_policy(session.half_duplex, session.salt)
        else:
            self._policy = self._new_policy(self.endpoint.options.half_duplex, 0)

    def _new_policy(self, half_duplex: bool, seed: int) -> SendPolicy:
        if not half_duplex:
            return FullDuplex(self._output)
        is_server = self.handshake.is_server
        byte_time = self.handshake.carrier.byte_time(self.endpoint.options)
        return HalfDuplex(self._output, is_server, byte_time, seed + is_server)


def _hello_frame(hello: Hello) -> bytes:
    """Nothing is known of the line yet, so it takes a code that survives 1e-2."""
    payload = hello.pack()
    return encode_frame(frame_code(3, True), [payload], body_size(len(payload)), HELLO_SALT)
