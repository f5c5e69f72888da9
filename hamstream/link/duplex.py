"""When to send: the interface of a policy, and the one for a line that works both ways at once."""

from __future__ import annotations

from math import inf

from hamstream.link.outbox import Output
from hamstream.link.session import Session
from hamstream.link.wire.packets import Packet

_SHORT_FRAME = 1024
_URGENT_BYTES = 256  # that may pass a full window, between two acks


class SendPolicy:
    """Told what a carrier brings, a policy has the session put frames into `output`."""

    def __init__(self, output: Output) -> None:
        self._output = output

    def note_bytes(self, now: float) -> None:
        """Something came, be it part of a frame, an echo or noise."""

    def note_packet(self, session: Session, packet: Packet | None, wire: int, now: float) -> None:
        """A frame of the session came. `packet` is None for an echo of our own."""

    def note_handshake(self, round_trip: float, now: float) -> None:
        """The client's latest hello was welcomed, so it may speak."""

    def hello_time(self) -> float:
        """The earliest time for a hello or its answer."""
        return self._output.free_time

    def send_hello(self, frame: bytes, now: float) -> None:
        self._output.put(frame, now)

    def timeout(self, session: Session) -> float:
        """How long an answer may take."""
        return session.sender.congestion.timeout

    def transmit(self, session: Session, now: float) -> None:
        raise NotImplementedError

    def deadline(self, session: Session) -> float:
        """When `transmit` is next due, if nothing happens meanwhile."""
        raise NotImplementedError


class FullDuplex(SendPolicy):
    """Data goes whenever the window has room; acks and probes go by their timers."""

    def __init__(self, output: Output) -> None:
        super().__init__(output)
        self._data_time = inf  # when data that is being held back may go
        self._due = 0.0  # when anything may, as of the last `transmit`
        self._holding = False
        self._next_frame = 0.0
        self._urgent, self._urgent_since = 0, 0.0

    def note_packet(self, session: Session, packet: Packet | None, wire: int, now: float) -> None:
        if packet:
            session.sender.congestion.note_incoming(wire, now)

    def transmit(self, session: Session, now: float) -> None:
        output, receiver = self._output, session.receiver
        self._data_time = inf
        if receiver.interim and now >= output.free_time:
            for frame in session.interim_ack_frames():
                output.put(frame, now)
        self._holding = session.has_data()
        if self._holding and receiver.probed and now >= output.free_time:
            output.put(session.ack_frame(), now)  # a probe times the line: no data may delay this
        while self._holding and self._send_data(session, now):
            self._holding = session.has_data()
        if now >= (probe_time := self._probe_time(session)) and now >= output.free_time:
            output.put(session.probe_frame(now), now)
            probe_time = self._probe_time(session)
        if now >= (ack_time := self._ack_time(session)) and now >= output.free_time:
            output.put(session.ack_frame(), now)
            ack_time = inf
        self._due = min(ack_time, probe_time, self._data_time)

    def deadline(self, session: Session) -> float:
        return max(self._due, self._output.free_time)

    def _ack_time(self, session: Session) -> float:
        """On a slow line an ack waits for data that is about to go: alone it costs a frame."""
        due, congestion = session.receiver.ack_time, session.sender.congestion
        if due == inf or not self._holding or congestion.frame_limit > _SHORT_FRAME:
            return due
        return due + min(congestion.time_for(congestion.frame_limit), congestion.round_trip / 3)

    def _probe_time(self, session: Session) -> float:
        probe_time = session.sender.probe_time
        return session.heard + session.keepalive if probe_time == inf else probe_time

    def _send_data(self, session: Session, now: float) -> bool:
        """Send a frame, or note when to try again. Says which."""
        output, sender, congestion = self._output, session.sender, session.sender.congestion
        peer_busy = now < session.peer_busy_until
        due = congestion.room_time(sender.in_flight, sender.delivered_time, peer_busy, now)
        line_busy = now < output.free_time
        if now < due or line_busy:
            sender.note_saturated()
        if now < due:
            due = max(due, self._next_frame)
        elif sender.wants_empty_line(now, peer_busy) and not line_busy:
            if not sender.in_flight:
                output.put(session.probe_frame(now, lone=True), now)
                return True
            due = inf
        elif peer_busy:
            due = self._next_frame
        if now < due or line_busy:
            self._data_time = due
            return not line_busy and self._send_urgent(session, now)
        wire = output.put(session.data_frame(now), now)
        if peer_busy:
            self._next_frame = congestion.spaced(self._next_frame, wire, now)
        return True

    def _send_urgent(self, session: Session, now: float) -> bool:
        """A keystroke need not wait for the window, nor for a long frame to fill around it."""
        sender = session.sender
        if sender.delivered_time > self._urgent_since:
            self._urgent, self._urgent_since = 0, sender.delivered_time
        if self._urgent >= _URGENT_BYTES or sender.has_backlog():
            return False
        if size := session.mux.promote_urgent():
            sender.congestion.note_keystroke(now)
            self._urgent += self._output.put(session.data_frame(now, most=size), now)
        return bool(size)
