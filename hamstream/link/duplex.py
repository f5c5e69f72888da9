"""When to send: the interface of a policy, and the one for a line that works both ways at once."""

from __future__ import annotations

from collections import deque
from math import inf
from typing import NamedTuple

from hamstream.link.congestion import SLOW_LINE_FRAME_BYTES
from hamstream.link.outbox import FrameOutbox
from hamstream.link.polling import Polling
from hamstream.link.session import Session
from hamstream.link.wire.packets import Packet

# An ack waits for data for at most a third of a round trip, lest the peer's window stall.
_ACK_WAITS_PER_ROUND_TRIP = 3
# The wire bytes that may be on the line beyond a full window. That is enough for a few keystrokes,
# and too little for a stream of small writes to escape the window.
_MAX_URGENT_BYTES = 256
# Acks are saved only on a line that has delivered this many packets in a row. With few of them, a
# simulated radio that loses a tenth of its packets took up to half as long again.
_CLEAN_LINE_PACKETS = 32
# Above this bit error rate a slow line loses frames too often for a run of them to mean much.
_CLEAN_LINE_BER = 3e-3


class _UrgentFrame(NamedTuple):
    """A frame that was sent past the window."""

    number: int
    wire_size: int


class SendPolicy:
    """Decides when to send. It is told what a carrier brings, and puts frames into `outbox`."""

    def __init__(self, outbox: FrameOutbox) -> None:
        self._outbox = outbox

    def note_bytes(self, now: float) -> None:
        """Something came, be it part of a frame, an echo or noise."""

    def note_packet(
        self, session: Session, packet: Packet | None, wire_size: int, now: float
    ) -> None:
        """A frame of the session came. `packet` is None for an echo of our own."""

    def note_welcome(self, round_trip: float, now: float) -> None:
        """The client's latest hello was welcomed, so it may speak."""

    def greeting_time(self) -> float:
        """The earliest time for a hello or its answer."""
        return self._outbox.free_time

    def send_greeting(self, frame: bytes, now: float) -> None:
        self._outbox.put(frame, now)

    def reply_allowance(self, session: Session) -> float:
        """How long the peer may take to reply. The handshake judges a silent carrier by this."""
        return session.sender.congestion.timeout

    def transmit(self, session: Session, now: float) -> None:
        """Put into the outbox whatever should be sent now."""
        raise NotImplementedError

    def deadline(self, session: Session) -> float:
        """When `transmit` is next due, if nothing happens meanwhile."""
        raise NotImplementedError


class FullDuplex(SendPolicy):
    """The policy of sending data whenever the window has room, and acks and probes by timers."""

    def __init__(self, outbox: FrameOutbox) -> None:
        super().__init__(outbox)
        self._due_time = 0.0  # When anything may go, as of the last `transmit`.
        self._has_data = False
        self._data_time = inf  # When data that is being held back may go.
        self._paced_time = 0.0  # When the next frame may go, while the peer is busy too.
        self._urgent: deque[_UrgentFrame] = deque()  # Those that are not yet acknowledged.
        self._polling = Polling()

    def note_packet(
        self, session: Session, packet: Packet | None, wire_size: int, now: float
    ) -> None:
        if packet:
            session.sender.congestion.note_incoming(wire_size, now)
            if packet.ack:
                self._polling.note_ack(now)

    def transmit(self, session: Session, now: float) -> None:
        outbox = self._outbox
        receiver = session.receiver
        if receiver.interim_acks and now >= outbox.free_time:
            for frame in session.interim_ack_frames():
                outbox.put(frame, now)

        self._data_time = inf
        self._has_data = session.has_data()
        if self._has_data and receiver.is_probed and now >= outbox.free_time:
            # A probe times the line, so its ack must not wait behind data.
            outbox.put(session.ack_frame(), now)
        while self._has_data and self._try_to_send_data(session, now):
            self._has_data = session.has_data()

        probe_time = self._probe_time(session, now)
        if now >= probe_time and now >= outbox.free_time:
            outbox.put(session.probe_frame(now), now)
            probe_time = self._probe_time(session, now)

        ack_time = self._ack_time(session)
        if now >= ack_time and now >= outbox.free_time:
            outbox.put(session.ack_frame(), now)
            ack_time = inf

        self._due_time = min(ack_time, probe_time, self._data_time)

    def deadline(self, session: Session) -> float:
        return max(self._due_time, self._outbox.free_time)

    def _ack_time(self, session: Session) -> float:
        """When to send an ack alone. On a slow line it waits for data that is about to go.

        Sending such acks at once, a simulated line of 9,600 bit/s gave 57% each way, not 83%.
        """
        ack_time = session.receiver.ack_due_time
        congestion = session.sender.congestion
        if ack_time == inf or not self._has_data or congestion.frame_limit > SLOW_LINE_FRAME_BYTES:
            return ack_time
        frame_time = congestion.time_for(congestion.frame_limit)
        return ack_time + min(frame_time, congestion.round_trip / _ACK_WAITS_PER_ROUND_TRIP)

    def _probe_time(self, session: Session, now: float) -> float:
        """When to ask for an ack that is overdue, or else for a sign of life."""
        probe_time = session.sender.probe_time
        if probe_time == inf:
            probe_time = session.heard_time + session.keepalive
        return probe_time if now < probe_time else max(probe_time, self._outbox.probe_time)

    def _try_to_send_data(self, session: Session, now: float) -> bool:
        """Send a frame and return True, or set `_data_time` to when to try again."""
        outbox = self._outbox
        if now < outbox.data_time:  # The duty cycle leaves air only for acks and probes.
            self._data_time = outbox.data_time
            return False
        sender = session.sender
        congestion = sender.congestion
        peer_is_busy = now < session.peer_busy_until
        room_time = congestion.room_time(
            sender.in_flight, sender.delivered_time, now, peer_is_busy=peer_is_busy
        )
        window_is_full = now < room_time
        line_is_busy = now < outbox.free_time
        if window_is_full or line_is_busy:
            sender.note_saturated()

        if window_is_full:
            data_time = max(room_time, self._paced_time)
        elif not line_is_busy and sender.wants_empty_line(now, peer_is_busy=peer_is_busy):
            # Keystrokes go on meanwhile, and might never all be acknowledged at once.
            if sender.in_flight <= self._urgent_bytes(session):
                outbox.put(session.probe_frame(now, measures_empty_line=True), now)
                return True
            # Hold everything back until the line has drained, which only a poll's ack can show.
            data_time = room_time if self._polling.lazy_bytes else inf
        elif peer_is_busy:
            data_time = self._paced_time
        else:
            data_time = room_time

        if now < data_time or line_is_busy:
            self._data_time = data_time
            return not line_is_busy and self._try_to_send_urgent(session, now)

        wire_size = self._send_data(session, now)
        if peer_is_busy:
            self._paced_time = congestion.paced_time(self._paced_time, wire_size, now)
        return True

    def _space_polls(self, session: Session, now: float) -> bool:
        """Work out how far apart polls should be, and return whether this frame may be lazy."""
        sender = session.sender
        congestion = sender.congestion
        peer_is_busy = now < session.peer_busy_until
        if not session.mux.peer_is_1_2 or sender.wants_empty_line(now, peer_is_busy=peer_is_busy):
            return False
        is_thrifty = (
            congestion.has_queue  # Until then the rate rises, and only as fast as acks come.
            and congestion.is_only_bulk(now)
            and sender.delivered_in_a_row >= _CLEAN_LINE_PACKETS
            and sender.tuner.ber < _CLEAN_LINE_BER
            and not peer_is_busy
        )
        polling = self._polling
        may_be_lazy = polling.may_be_lazy(congestion.frame_limit, congestion, is_thrifty=is_thrifty)
        congestion.ack_spacing = polling.spacing if polling.spacing > congestion.frame_limit else 0
        return may_be_lazy

    def _send_data(self, session: Session, now: float, *, max_size: int | None = None) -> int:
        """Send a frame of data, and return its size on the line."""
        frame = session.data_frame(now, max_size=max_size, may_be_lazy=self._space_polls)
        wire_size = self._outbox.put(frame, now)
        self._polling.note_sent(wire_size, is_lazy=session.last_was_lazy)
        return wire_size

    def _try_to_send_urgent(self, session: Session, now: float) -> bool:
        """Send a keystroke past the window, in a short frame of its own, if one is waiting."""
        sender = session.sender
        if self._urgent_bytes(session) >= _MAX_URGENT_BYTES or sender.has_backlog():
            return False

        size = session.mux.promote_urgent()
        if not size:
            return False
        sender.congestion.note_keystroke(now)
        number = sender.next_number
        self._urgent.append(_UrgentFrame(number, self._send_data(session, now, max_size=size)))
        return True

    def _urgent_bytes(self, session: Session) -> int:
        """How much of what is in flight was sent past the window."""
        while self._urgent and not session.sender.is_in_flight(self._urgent[0].number):
            self._urgent.popleft()
        return sum(frame.wire_size for frame in self._urgent)
