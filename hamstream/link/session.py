"""One conversation between a client and a server. It outlives the carriers that it runs on.

A session joins the layers. Data goes down from the streams (`multiplexer`), through TLS if there
is a key, to `recovery`, which numbers it, and `coder`, which makes a frame of it. Packets that
arrive go up the same way. When to send is for the policy to say, in `duplex` or `turns`.

Above TLS the data is *records*, the multiplexer's units. `__init__` has all the terms.

A session only moves forwards. Its state is not stored as such. It is *confirmed* once a packet has
come, *established* once TLS is ready too, and *ended* once there is an `end_message`. Ending clears
neither of the others, so a caller asks about it first.

    state        event                                   next         action
    -----------  --------------------------------------  -----------  ----------------------------
    new          a packet from the peer, without a key   established  streams may send
    new          a packet from the peer, with a key      confirmed    TLS may send its handshake
    confirmed    TLS finishes its handshake              established  streams may send
    confirmed    TLS fails, as the keys differ           ended        tell the peer
    new,         it is not established in time, with     ended        tell the peer
    confirmed      or without a key
    established  TLS fails                               ended        tell the peer
    any          a packet breaks the protocol, or this   ended        tell the peer
                   end fails while it reads one
    any          nothing comes for the resume timeout    ended        tell the peer
    any          the owner calls `end`                   ended        tell the peer, if it asks to
    any          the peer sends a close                  ended
    any          a new carrier (`attach`)                the same     probe, and measure afresh
    ended        a packet                                ended        ignore it

A peer that never confirmed the session is told nothing. The session's owner, a `ClientHandshake` or
the server's `SessionTable`, sees that it has ended, and resets its streams.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from math import inf
from ssl import SSLError

from hamstream.frame.meter import Meter
from hamstream.link.clock import ticks
from hamstream.link.coder import FrameCoder
from hamstream.link.events import StreamDelivered
from hamstream.link.liveness import Liveness
from hamstream.link.messages import MessageStream
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import ProtocolError
from hamstream.link.reassembly import Receiver
from hamstream.link.recovery import NO_DATA, Sender
from hamstream.link.streams import Stream
from hamstream.link.tls import Tls
from hamstream.link.tuning import Plan, byte_to_rate, is_sharp_rise, rate_to_byte
from hamstream.link.wire.greetings import HALF_DUPLEX, PRODUCT_CODES, Extension, session_salt
from hamstream.link.wire.packets import (
    NUMBERING_SIZE,
    TURN_SIZE,
    Ack,
    Packet,
    Reason,
    Turn,
    as_lazy,
    close_packet,
    explain,
    numbering,
    packet_head,
    parse_packet,
    with_clock,
    with_turn,
)

# A packet with more data than a keystroke has in TLS (25 bytes) shows that the peer is busy. It
# counts as busy for a timeout or this long, which bridges the gaps between its frames.
_KEYSTROKE_BYTES = 32
_PEER_BUSY_SECONDS = 1.0

# The error rate is reported when it changes, and in every so many acks in case that was lost.
_ACKS_PER_REPORT = 8
# Nothing acknowledges a close, so the wire protocol has it sent three times.
_CLOSE_COPIES = 3

# A datagram is dropped once it has waited this long, as the manual promises. On a slow line the
# round trips keep it from being dropped merely for waiting its turn.
_DATAGRAM_AGE_SECONDS = 0.5
_DATAGRAM_AGE_ROUND_TRIPS = 2


class Session:
    """One end of a conversation. `peer_extension` is None if the peer is of release 1.0."""

    def __init__(
        self,
        mux: Multiplexer,
        *,
        client_id: int,
        server_id: int,
        is_server: bool,
        peer_extension: Extension | None,
        now: float,
    ) -> None:
        self.endpoint = mux.endpoint
        self.is_server = is_server
        self.client_id = client_id
        self.server_id = server_id
        self.salt = session_salt(client_id, server_id)
        self.peer_name = ""  # For whoever writes the log.

        options = self.endpoint.options
        self.half_duplex = False
        products = False
        if peer_extension:
            self.half_duplex = bool(options.half_duplex or peer_extension.features & HALF_DUPLEX)
            products = bool(peer_extension.features & PRODUCT_CODES)

        self.mux = mux
        mux.begin_session(peer_extension)
        # From the start, so that the clocks are compared before the first message.
        self._sends_clock = self.endpoint.has_max_age and mux.peer_is_1_2
        self.tls = Tls(options.tls, is_server=is_server) if options.tls else None
        self.sender = Sender(now)
        self.receiver = Receiver()
        self._coder = FrameCoder(self.endpoint, self.sender, salt=self.salt, products=products)

        # Each frame's hash is seeded with the salt. So any packet shows that the peer has both ids.
        self.confirmed = False
        self.end_message: str | None = None  # Why it ended, even if all went well.
        self.reason: int = Reason.DONE  # The same, as a close gives it.
        self._must_tell_peer = False

        self.liveness = Liveness(self.endpoint, is_server=is_server, now=now)
        self.heard_time = now
        self.peer_busy_until = 0.0

        self.errors = Meter(least_exposure=0)  # Wrong bits in what arrives on this carrier.

        self.last_was_lazy = False  # Of the frames that `data_frame` has built.
        self._last_report: int | None = None
        self._acks_since_report = 0
        self._ends_in_flight: deque[Stream] = deque()  # Streams whose end is not yet acknowledged.

    # Its state.

    @property
    def established(self) -> bool:
        return self.confirmed and (self.tls is None or self.tls.ready)

    @property
    def settled(self) -> bool:
        """Whether the peer has everything that there was to send."""
        return self.sender.acked_offset == self.sender.end_offset and not self.mux.pending

    @property
    def plan(self) -> Plan:
        """The code and frame size that suit the line best at present."""
        return self._coder.plan()

    @property
    def keepalive(self) -> float:
        """How long the peer may be quiet before it is asked for a sign of life."""
        return self.liveness.keepalive(self.sender.congestion)

    def attach(self, errors: Meter, byte_time: float, now: float) -> None:
        """Move to a new carrier. A probe will show what the old one lost."""
        self.sender.restart(byte_time, now)
        self.errors = errors
        self.liveness.byte_time = byte_time
        self._coder.plan_expiry_time = -inf  # Choose the code and frame size afresh.

    def end(self, reason: int, why: str | None = None, *, tell_peer: bool = True) -> None:
        """End the session, unless it has already ended."""
        if self.end_message is None:
            self.end_message = why or explain(reason)
            self.reason = reason
            self._must_tell_peer = tell_peer

    def expire(self, now: float) -> None:
        """End the session if the peer has been silent, or in its TLS handshake, for too long."""
        why = self.liveness.why_expired(
            self.sender.congestion, self.heard_time, now, established=self.established
        )
        if why:
            self.end(Reason.UNKNOWN, why)

    # Receiving.

    def receive(self, payload: memoryview, now: float) -> Packet | None:
        """Act on a packet, and return it if it was a valid one from the peer."""
        try:
            packet = parse_packet(payload)
            is_echo = packet.from_server == self.is_server  # As on a two-wire line.
            if is_echo or self.end_message:
                return None
            self.heard_time = now
            self.confirmed = True
            self._act_on(packet, now)
        except ProtocolError as error:
            self.end(Reason.PROTOCOL, f"{explain(Reason.PROTOCOL)}: {error}")
        except SSLError as error:
            if self.established:
                self.end(Reason.PROTOCOL, f"TLS failed: {error.reason or error}")
            else:
                self.end(Reason.KEY_MISMATCH)
        except BaseException:
            # Part of the packet is unread, yet it would be acknowledged: never resume after that.
            self.end(Reason.PROTOCOL, "this end failed while it was reading a packet")
            raise
        else:
            return packet
        return None

    def note_damage(self, now: float) -> None:
        """A frame was beyond repair. If the line has become far worse, report that at once."""
        reported_ber = byte_to_rate(self._last_report or 0)
        if is_sharp_rise(self.errors.rate, earlier_ber=reported_ber):
            self.receiver.owes_ack = True
            self.receiver.ack_due_time = now

    def _act_on(self, packet: Packet, now: float) -> None:
        sender = self.sender
        if packet.clock is not None:
            self.mux.clock.note_reading(packet.clock, now)
        if packet.report is not None:
            sender.tuner.note_report(byte_to_rate(packet.report))
            self._coder.plan_expiry_time = now
        if packet.ack:
            self._act_on_ack(packet.ack, now)

        if packet.close is not None:
            self.end(packet.close, tell_peer=False)
        elif packet.number is not None:
            if len(packet.data) > _KEYSTROKE_BYTES:
                self.peer_busy_until = now + max(_PEER_BUSY_SECONDS, sender.congestion.timeout)
            in_order = self.receiver.receive(
                packet.number, packet.offset, packet.data, now, is_lazy=packet.is_lazy
            )
            for data in in_order:
                self.mux.feed(self.tls.decrypt(data) if self.tls else data, now)
            if packet.clock is not None and packet.data and now >= self.mux.clock.probe_time:
                sender.ask_for_round_trip(now)

    def _act_on_ack(self, ack: Ack, now: float) -> None:
        round_trip = self.sender.note_ack(ack, now)
        if round_trip is not None and self._sends_clock:
            self.mux.clock.note_round_trip(round_trip, now)
        acked_offset = self.sender.acked_offset
        self.mux.acked_offset = acked_offset
        self.mux.compression.note_acked(acked_offset)
        while self._ends_in_flight and self._ends_in_flight[0].sent_until <= acked_offset:
            stream = self._ends_in_flight.popleft()
            stream.delivered = True
            if not stream.gone:
                self.mux.events.append(StreamDelivered(stream))

    # Sending.

    def has_data(self) -> bool:
        """Whether there is something for `data_frame`, and the protocol's limits allow it.

        This also queues whatever TLS has to say in its handshake, so that that counts.
        """
        sender = self.sender
        if self.tls and self.confirmed:
            tls_handshake = self.tls.take_handshake()
            if tls_handshake:
                sender.queue(tls_handshake)
        may_pull = self.mux.pending and self.established and self.mux.compression.has_room
        is_waiting = may_pull or sender.has_backlog()
        return is_waiting and sender.within_limits()

    def data_frame(
        self,
        now: float,
        *,
        max_size: int | None = None,
        end_turn: Callable[[int], Turn | None] | None = None,
        may_be_lazy: Callable[[Session, float], bool] | None = None,
    ) -> bytes:
        """Build a frame with the next data, taking no more than `max_size` from the streams.

        On a half-duplex line `end_turn` is told the size of the data, and may give a handover.
        If more data is to follow, `may_be_lazy` is asked whether this frame can do without an ack.
        """
        sender = self.sender
        coder = self._coder
        if now >= coder.plan_expiry_time:
            coder.update_sizes(now)

        # On a near, fast, full-duplex line, an ack that is not yet due is left out. Building it
        # would delay the data, and a packet of its own costs nothing there.
        is_full_duplex = end_turn is None
        if is_full_duplex and now < self.receiver.ack_due_time and sender.is_quick():
            head = packet_head(from_server=self.is_server, numbered=True)
        else:
            head = self._head_with_any_ack(numbered=True)
        if self._sends_clock:
            head = with_clock(head, ticks(now))
        overhead = len(head) + NUMBERING_SIZE
        if end_turn:
            overhead += TURN_SIZE

        usual_size = coder.usual_payload_size - overhead
        if not sender.has_backlog():
            self._queue_records(usual_size, max_size, now)
        offset, data, is_resend = sender.take(usual_size, coder.max_payload_size - overhead)
        if is_resend:
            self.endpoint.counters.retransmits += 1
        is_bulk = 2 * len(data) > usual_size
        if is_resend or is_bulk:
            coder.plan_expiry_time = now  # The size of the next frame is worth getting right.

        turn = end_turn(len(data)) if end_turn else None
        if turn:
            head = with_turn(head, turn)
        self.last_was_lazy = False
        may_have_more = is_bulk or (max_size is not None and len(data) > 0)
        if may_be_lazy and may_have_more and self.has_data() and may_be_lazy(self, now):
            self.last_was_lazy = True
            head = as_lazy(head)
        return self._numbered_frame(head, offset, data, now)

    def probe_frame(
        self, now: float, *, measures_empty_line: bool = False, turn: Turn | None = None
    ) -> bytes:
        """Build a numbered packet without data, whose ack will show what has arrived."""
        head = self._head_with_any_ack(numbered=True)
        if self._sends_clock:
            head = with_clock(head, ticks(now))
        offset = self.sender.begin_probe(measures_empty_line=measures_empty_line)
        if turn:
            # No copies, since the peer would begin its answer after the first.
            return self._numbered_frame(with_turn(head, turn), offset, NO_DATA, now)
        frame = self._numbered_frame(head, offset, NO_DATA, now)
        return frame * self._coder.control_copies(self.errors)

    def ack_frame(self, turn: Turn | None = None) -> bytes:
        self.endpoint.counters.acks_sent += 1
        answers_probe = self.receiver.is_probed
        head = self._head_with_any_ack(numbered=False)
        if self._sends_clock and answers_probe:
            # Thus keepalives compare the clocks both ways. A reading that is early does no harm.
            head = with_clock(head, ticks(self.heard_time))
        if turn:
            return self._unnumbered_frame(with_turn(head, turn))
        return self._unnumbered_frame(head) * self._coder.control_copies(self.errors)

    def interim_ack_frames(self) -> list[bytes]:
        """Take the acks that the receiver saved when one could not describe all that came."""
        acks = self.receiver.interim_acks
        self.receiver.interim_acks = []
        if acks:
            self.endpoint.counters.acks_sent += len(acks)
            self.mux.compression.note_ack_sent()
        heads = [packet_head(ack, from_server=self.is_server, numbered=False) for ack in acks]
        return [self._unnumbered_frame(head) for head in heads]

    def close_frames(self) -> list[bytes]:
        """Build the frames that tell the peer of the end. A second call gives none."""
        must_tell_peer = self._must_tell_peer and self.confirmed
        self._must_tell_peer = False
        if not must_tell_peer:
            return []
        packet = close_packet(self.receiver.ack(), self.reason, from_server=self.is_server)
        return [self._unnumbered_frame(packet)] * _CLOSE_COPIES

    def _queue_records(self, usual_size: int, max_size: int | None, now: float) -> None:
        """Move about one packet's worth from the streams to the sender."""
        mux = self.mux
        sender = self.sender
        size = self.tls.plaintext_size(usual_size) if self.tls else usual_size
        if max_size:
            size = min(size, max_size)
        round_trips = _DATAGRAM_AGE_ROUND_TRIPS * sender.congestion.round_trip
        records = mux.pull(size, now, datagram_age=max(_DATAGRAM_AGE_SECONDS, round_trips))

        sender.queue(self.tls.encrypt(records) if self.tls else records)
        if mux.compression.is_on:
            mux.compression.note_queued(sender.end_offset)
        for stream in mux.served:
            stream.sent_until = sender.end_offset
            if isinstance(stream, MessageStream):
                sender.congestion.note_message(now)
                stream.note_in_flight(sender.acked_offset)
            if stream.end_sent:
                self._ends_in_flight.append(stream)

    def _head_with_any_ack(self, *, numbered: bool) -> bytes:
        """Build a packet's head, with an ack and perhaps a report if an ack is owed."""
        if not self.receiver.owes_ack:
            return packet_head(from_server=self.is_server, numbered=numbered)

        ack = self.receiver.ack()
        self.receiver.note_ack_sent()
        self.mux.compression.note_ack_sent()
        self._acks_since_report += 1
        report = rate_to_byte(self.errors.rate)
        if report == self._last_report and self._acks_since_report < _ACKS_PER_REPORT:
            return packet_head(ack, from_server=self.is_server, numbered=numbered)

        self._last_report = report
        self._acks_since_report = 0
        return packet_head(ack, report, from_server=self.is_server, numbered=numbered)

    def _numbered_frame(self, head: bytes, offset: int, data: memoryview, now: float) -> bytes:
        sender = self.sender
        ber = sender.tuner.ber if data else self._coder.control_ber(self.errors)
        frame, arrival_chance = self._coder.encode(
            [head + numbering(sender.next_number, offset), data], ber
        )
        sender.note_sent(offset, data, len(frame), arrival_chance, now)
        return frame

    def _unnumbered_frame(self, packet: bytes) -> bytes:
        frame, _ = self._coder.encode([packet], self._coder.control_ber(self.errors))
        return frame
