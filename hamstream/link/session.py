"""One conversation between a client and a server. It outlives the carriers that it runs on.

A session takes packets apart and builds frames. When to send them is for `duplex` to say.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from math import inf
from ssl import SSLError

from hamstream.frame.meter import Meter
from hamstream.link.events import StreamDelivered
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import ProtocolError
from hamstream.link.recovery import NOTHING, Receiver, Sender
from hamstream.link.streams import Stream
from hamstream.link.tls import Tls
from hamstream.link.tuning import Choice, Plan, best_code, byte_to_rate, rate_to_byte
from hamstream.link.wire.framing import Chunk, body_size, capacity, encode_frame
from hamstream.link.wire.packets import (
    HALF_DUPLEX,
    NUMBERING_SIZE,
    PRODUCT_CODES,
    Extension,
    Packet,
    Reason,
    Turn,
    close_packet,
    explain,
    numbering,
    packet_head,
    parse_packet,
    session_salt,
    with_turn,
)

_REPORT_EVERY = 8  # acks, in case the report of a change was lost
_PLAN_TIME = 0.05  # how long short writes go by an old plan; bulk data gets a new one each frame
_QUICK_R = 4
_WORST_BER = 2**-5  # what a probe is coded for once others have gone unanswered
_STORM = 0.015
_DATAGRAM_AGE = 0.5  # or two round trips: one that has waited longer is dropped
_TLS_TIME, _TLS_BYTES = 60.0, 8000
_USUAL_KEEPALIVE = 3.0


class Session:
    """`peer` is what the peer's hello or welcome added, if anything."""

    def __init__(
        self,
        mux: Multiplexer,
        ids: tuple[int, int],
        is_server: bool,
        peer: Extension | None,
        now: float,
    ) -> None:
        self.endpoint, self.mux, self.is_server = mux.endpoint, mux, is_server
        options = mux.endpoint.options
        self.client_id, self.server_id = ids
        self.salt = session_salt(*ids)
        mux.extended = peer is not None
        self.half_duplex = bool(peer and (options.half_duplex or peer.features & HALF_DUPLEX))
        self._products = bool(peer and peer.features & PRODUCT_CODES)
        self.sender, self.receiver = Sender(now), Receiver()
        self.errors = Meter(least_exposure=0)  # wrong bits, as the carrier's deframer sees them
        self.tls = Tls(options.tls, is_server) if options.tls else None
        self.peer_name = ""  # for whoever writes the log
        self.began = self.heard = now
        self.peer_busy_until = 0.0
        self.confirmed = False  # the peer has used the salt, so it knows both ids
        self.failure: str | None = None
        self.reason: int = Reason.DONE
        self._farewell = False  # the peer has yet to be told
        self._byte_time = 0.0
        self._room, self._plan_expires = (0, 0), -inf  # a packet's usual and largest size
        self._reported, self._acks_since_report = -1, 0
        self._undelivered: deque[Stream] = deque()

    @property
    def established(self) -> bool:
        return self.confirmed and (self.tls is None or self.tls.ready)

    @property
    def settled(self) -> bool:
        """Whether the peer has everything that there was to send."""
        return self.sender.acked == self.sender.end and not self.mux.pending

    @property
    def plan(self) -> Plan:
        options, sender = self.endpoint.options, self.sender
        choice = Choice(options.r, options.extended, self._products)
        return sender.tuner.plan(choice, sender.congestion.frame_limit, options.max_frame)

    @property
    def keepalive(self) -> float:
        """How long the peer may be quiet before it is asked for a sign of life.

        The server waits longer, so that one exchange serves both ends. On a very slow line the
        time is stretched, to leave most of the line for data.
        """
        wait = max(self.endpoint.options.keepalive, 600 * self._byte_time)
        return wait + min(wait, 2 * self.sender.congestion.timeout + 0.5) * self.is_server

    def attach(self, errors: Meter, byte_time: float, now: float) -> None:
        """A new carrier: a probe will show what the old one lost."""
        self.sender.restart(byte_time, now)
        self.errors, self._byte_time, self._plan_expires = errors, byte_time, -inf

    def end(self, reason: int, why: str | None = None, tell: bool = True) -> None:
        if self.failure is None:
            self.failure, self.reason = why or explain(reason), reason
            self._farewell = tell

    def expire(self, now: float) -> None:
        options, congestion = self.endpoint.options, self.sender.congestion
        # Quiet that a long keepalive explains is not held against the peer.
        usual = max(0.0, max(options.keepalive, 600 * self._byte_time) - _USUAL_KEEPALIVE)
        limit = max(options.resume_timeout, 2 * _USUAL_KEEPALIVE) + usual
        if now - self.heard > limit:
            self.end(Reason.UNKNOWN, f"nothing was heard from the far end for {limit:g} s")
        elif not self.established:
            limit = _TLS_TIME + min(10 * _TLS_TIME, congestion.time_for(_TLS_BYTES))
            if now - self.began > limit:
                self.end(Reason.UNKNOWN, f"its handshake took more than {limit:.0f} s")

    def receive(self, payload: memoryview, now: float) -> Packet | None:
        """Take a packet, and return it if it was the peer's: a two-wire line echoes our own."""
        try:
            packet = parse_packet(payload)
            if packet.from_server == self.is_server or self.failure:
                return None
            self.heard, self.confirmed = now, True
            self._take(packet, now)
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

    def _take(self, packet: Packet, now: float) -> None:
        sender = self.sender
        if packet.report is not None:
            sender.tuner.note_report(byte_to_rate(packet.report))
            self._plan_expires = now
        if packet.ack:
            sender.note_ack(packet.ack, now)
            self.mux.acked = sender.acked
            while self._undelivered and self._undelivered[0].sent_until <= sender.acked:
                stream = self._undelivered.popleft()
                stream.delivered = True
                if not stream.gone:
                    self.mux.events.append(StreamDelivered(stream))
        if packet.close is not None:
            self.end(packet.close, tell=False)
        elif packet.number is not None:
            if len(packet.data) > 32:
                self.peer_busy_until = now + max(1.0, sender.congestion.timeout)
            for data in self.receiver.receive(packet.number, packet.offset, packet.data, now):
                self.mux.feed(self.tls.decrypt(data) if self.tls else data)

    def note_damage(self, now: float) -> None:
        """A frame was beyond repair. If the line has become far worse, say so without delay."""
        if self.errors.rate > max(1e-3, 3 * byte_to_rate(max(0, self._reported))):
            self.receiver.ack_time = now

    def has_data(self) -> bool:
        """Whether there is something for `data_frame`, and the protocol's limits allow it."""
        sender = self.sender
        if self.tls and self.confirmed and (handshake := self.tls.encrypt(b"")):
            sender.queue(handshake)
        return (
            sender.has_backlog() or (self.mux.pending and self.established)
        ) and sender.within_limits()

    def data_frame(
        self, now: float, most: int | None = None, turn: Callable[[int], Turn | None] | None = None
    ) -> bytes:
        """The next data, or `most` bytes of it. Given its size, `turn` may end a turn with it."""
        sender = self.sender
        if now >= self._plan_expires:
            self._room = capacity(self.plan.body_size), capacity(self.endpoint.options.max_frame)
            self._plan_expires = now + _PLAN_TIME
        # Where bytes cost less than time, acks go apart, after the data that they would delay.
        apart = not turn and now < self.receiver.ack_time and sender.is_quick()
        head = self._head(True, with_ack=not apart)
        taken = len(head) + NUMBERING_SIZE + bool(turn)
        limit = self._room[0] - taken
        if not sender.has_backlog():
            self._refill(self.tls.room(limit) if self.tls else limit, most, now)
        offset, data, again = sender.take(limit, self._room[1] - taken)
        if again or 2 * len(data) > limit:
            self.endpoint.counters.retransmits += again
            self._plan_expires = now
        if turn and (ending := turn(len(data))):
            head = with_turn(head, ending)
        return self._numbered(head, offset, data, now)

    def probe_frame(self, now: float, lone: bool = False, turn: Turn | None = None) -> bytes:
        """A packet without data, whose ack will show what has arrived."""
        head, offset = self._head(True), self.sender.probe(lone)
        frame = self._numbered(with_turn(head, turn) if turn else head, offset, NOTHING, now)
        return frame if turn else frame * self._copies()

    def ack_frame(self, turn: Turn | None = None) -> bytes:
        head = self._head(False)
        frame = self._frame([with_turn(head, turn) if turn else head], signal=True)[0]
        return frame if turn else frame * self._copies()

    def _copies(self) -> int:
        """In a storm even a short frame is often lost, and a timeout costs more than a copy."""
        return 3 if max(self.errors.rate, self.sender.tuner.ber) > _STORM else 1

    def interim_ack_frames(self) -> list[bytes]:
        acks, self.receiver.interim = self.receiver.interim, []
        heads = (packet_head(self.is_server, ack, None, False) for ack in acks)
        return [self._frame([head], signal=True)[0] for head in heads]

    def close_frames(self) -> list[bytes]:
        """Nothing acknowledges a close, so it goes three times."""
        tell, self._farewell = self._farewell and self.confirmed, False
        close = close_packet(self.is_server, self.receiver.ack(), self.reason)
        return 3 * [self._frame([close], signal=True)[0]] if tell else []

    def _refill(self, limit: int, most: int | None, now: float) -> None:
        mux, sender = self.mux, self.sender
        stale = now - max(_DATAGRAM_AGE, 2 * sender.congestion.round_trip)
        records = mux.pull(min(limit, most) if most else limit, stale)
        sender.queue(self.tls.encrypt(records) if self.tls else records)
        for stream in mux.served:
            stream.sent_until = sender.end
            if stream.end_sent:
                self._undelivered.append(stream)

    def _head(self, numbered: bool, with_ack: bool = True) -> bytes:
        ack = report = None
        if with_ack and self.receiver.ack_time != inf:
            ack = self.receiver.ack()
            self.receiver.note_ack_sent()
            self._acks_since_report += 1
            rate = rate_to_byte(self.errors.rate)
            if rate != self._reported or self._acks_since_report >= _REPORT_EVERY:
                report, self._reported, self._acks_since_report = rate, rate, 0
        return packet_head(self.is_server, ack, report, numbered)

    def _numbered(self, head: bytes, offset: int, data: memoryview, now: float) -> bytes:
        pieces: list[Chunk] = [head + numbering(self.sender.number, offset), data]
        frame, chance = self._frame(pieces, signal=not data)
        self.sender.note_sent(offset, data, len(frame), chance, now)
        return frame

    def _frame(self, pieces: list[Chunk], signal: bool) -> tuple[bytes, float]:
        """A `signal` has no data. It must get through even when the reports no longer do."""
        options, size = self.endpoint.options, body_size(sum(map(len, pieces)))
        r, ber = options.r, self.sender.tuner.ber
        if signal and self.sender.probes > 1:
            ber = max(ber, _WORST_BER)
        elif signal and self.errors.events:
            # Noise seldom keeps to one direction.
            ber = max(ber, byte_to_rate(rate_to_byte(self.errors.rate)))
        if r is None and not ber and 32 < size < 1024 and self.sender.is_quick():
            r = _QUICK_R  # few rows take less time to encode than their parity takes to send
        code, chance = best_code(Choice(r, options.extended, self._products), ber, size)
        return encode_frame(code, pieces, size, self.salt), chance
