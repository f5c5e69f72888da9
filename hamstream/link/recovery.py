"""One ordered byte stream over frames that may not arrive.

Carriers keep order, so a packet is known lost as soon as a later one is acknowledged, and only
then is it sent again. Data is numbered by byte, so a resend can be cut to suit a worse line.
"""

from __future__ import annotations

from collections import deque
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from hamstream.link.congestion import ACK_DELAY, Congestion
from hamstream.link.options import MAX_UNACKED, ProtocolError
from hamstream.link.tuning import Tuner
from hamstream.link.wire.packets import Ack, widen

NOTHING = memoryview(b"")
_ACK_EVERY = 16  # packets; an ack covers 33, so one can be lost at no cost
_MAX_PACKETS = 8192  # well inside the 16 bits of a packet number


class Sent(NamedTuple):
    number: int
    offset: int
    data: memoryview
    wire: int
    chance: float  # of getting through, by the model
    time: float
    delivered: int  # `Sender.delivered` when this was sent, and since when it had been so
    delivered_time: float


class Sender:
    """What is waiting to be sent, on the line, or to be sent again."""

    def __init__(self, now: float) -> None:
        self.congestion, self.tuner = Congestion(0.0, now), Tuner()
        self.number = 0  # of the next packet
        self.end = 0  # of all that was queued
        self.acked = 0  # every byte before this has arrived
        self.in_flight = 0  # wire bytes
        self.delivered, self.delivered_time = 0, now  # wire bytes that arrived, as of the last ack
        self.packets_delivered = self.packets_lost = 0  # of those with data
        self.probe_time = inf  # when to ask for an ack that has not come
        self.probes = 0  # sent since the last ack
        self._offset = 0  # of the first byte never sent
        self._queued = NOTHING
        self._sent: deque[Sent] = deque()
        self._lost: list[tuple[int, memoryview]] = []
        self._first_on_carrier = 0
        self._saturated_until = self._lone_packet = -1
        self._filled = False  # the window, since the line was last measured empty

    def restart(self, byte_time: float, now: float) -> None:
        """A new carrier may be another line, and what the old one lost says nothing of it."""
        self.congestion = Congestion(byte_time, now)
        self.probes, self._first_on_carrier, self.probe_time = 0, self.number, now

    def within_limits(self) -> bool:
        """Whether the protocol allows another packet, whatever the line can take."""
        if len(self._sent) >= _MAX_PACKETS:
            return False
        return bool(self._lost) or self._offset < self.acked + MAX_UNACKED

    def note_saturated(self) -> None:
        """There is data that the line cannot take yet."""
        self._saturated_until, self._filled = self.number, True

    def wants_empty_line(self, now: float, peer_busy: bool) -> bool:
        """Only a sender that the window holds back has any use for a fresh measurement."""
        return self._filled and self._lone_packet < 0 and self.congestion.is_stale(now, peer_busy)

    def has_backlog(self) -> bool:
        return bool(self._lost or self._queued)

    def is_quick(self) -> bool:
        """Whether the line is near, fast and not full."""
        return self.congestion.least_trip < 0.0015 and self.number > self._saturated_until + 16

    def queue(self, data: bytes) -> None:
        self._queued = memoryview(b"".join((self._queued, data)) if self._queued else data)
        self.end += len(data)

    def take(self, limit: int, hard_limit: int) -> tuple[int, memoryview, bool]:
        """The offset and data for the next packet, and whether it is a resend."""
        if self._lost:
            offset, data = heappop(self._lost)
            if len(data) > min(5 * limit // 4, hard_limit):  # halves are dear: cut only if need be
                share = -(-len(data) // -(-len(data) // limit))
                heappush(self._lost, (offset + share, data[share:]))
                data = data[:share]
            return offset, data, True
        offset = self._offset
        limit = min(limit, self.acked + MAX_UNACKED - offset)
        data, self._queued = self._queued[:limit], self._queued[limit:]
        self._offset += len(data)
        return offset, data, False

    def probe(self, lone: bool = False) -> int:
        """The offset for a packet without data, whose ack will show what has arrived."""
        if lone:
            self._lone_packet, self._filled = self.number, False
        elif self._sent:
            self.probes += 1
        if len(self._sent) > _MAX_PACKETS:  # through a long silence, probes share one number
            self.in_flight -= self._sent.pop().wire
            self.number -= 1
        return self._offset

    def note_sent(
        self, offset: int, data: memoryview, wire: int, chance: float, now: float
    ) -> None:
        if not self._sent:
            self.delivered_time = now
        first = not self._sent
        self._sent.append(
            Sent(self.number, offset, data, wire, chance, now, self.delivered, self.delivered_time)
        )
        self.number += 1
        self.in_flight += wire
        if first or not data:
            self._await_ack(now)

    def _await_ack(self, now: float) -> None:
        wait = self.congestion.timeout + self.congestion.time_for(self._sent[0].wire)
        if self.probes:
            wait = min(wait * 1.5 ** min(self.probes, 20), max(1.0, wait))
        self.probe_time = now + wait

    def note_ack(self, ack: Ack, now: float) -> None:
        sent = self._sent
        number = widen(ack.number, self.number, 16)
        if not sent or not sent[0].number <= number < self.number:
            return
        newest = sent[number - sent[0].number]
        end = (
            newest.offset + len(newest.data)
            if ack.offset is None
            else widen(ack.offset, self.acked, 32)
        )
        if end > self._offset:
            raise ProtocolError("the peer acknowledged bytes that were never sent")
        self.acked = max(self.acked, end)
        saturated = sent[0].number <= self._saturated_until
        while sent and sent[0].number <= number:
            self._settle(sent.popleft(), number, ack.earlier, now)
        self.delivered_time, self.probes, self.probe_time = now, 0, inf
        if number >= self._first_on_carrier:
            rate = (self.delivered - newest.delivered) / max(now - newest.delivered_time, 1e-5)
            self.congestion.note(now - newest.time, rate, saturated, now)
            if 0 <= self._lone_packet <= number:
                if number - self._lone_packet < 3:
                    self.congestion.note_empty_line(now - newest.time, now)
                self._lone_packet = -1
        if sent:
            self._await_ack(now)

    def _settle(self, packet: Sent, newest: int, earlier: int, now: float) -> None:
        self.in_flight -= packet.wire
        behind = newest - packet.number
        arrived = not behind or earlier >> (behind - 1) & 1
        lost = not arrived and bool(packet.data) and packet.offset + len(packet.data) > self.acked
        if not lost:  # what a radio's buffer dropped took none of the line's time
            self.delivered += packet.wire
        if not packet.data:
            return
        self.packets_lost += lost
        self.packets_delivered += not lost
        if lost:
            heappush(self._lost, (packet.offset, packet.data))
        if packet.number >= self._first_on_carrier:
            self.tuner.note_fate(lost, packet.chance, packet.wire, now)


class Receiver:
    """Puts data back in order, and says what has arrived."""

    def __init__(self) -> None:
        self.offset = 0  # every byte before this has been handed on
        self.ack_time = inf
        self._newest, self._newest_end, self._earlier = -1, 0, 0
        self._early: list[tuple[int, int, memoryview]] = []
        self._early_size = 0
        self.packets_received = self.packets_missed = 0
        self.probed = False  # since the last ack
        self._unacked = 0
        self._last_acked = -1
        self.interim: list[Ack] = []  # acks for packets that the next would no longer reach back to

    def receive(self, number: int, offset: int, data: memoryview, now: float) -> list[memoryview]:
        """The data that this packet makes ready, in order."""
        number, offset = widen(number, self._newest + 1, 16), widen(offset, self.offset, 32)
        end = offset + len(data)
        if end > self.offset + MAX_UNACKED:
            raise ProtocolError("the peer sent past its window")
        if offset > self.offset and data:
            if (
                number <= self._newest
                or len(self._early) >= _MAX_PACKETS
                or self._early_size > MAX_UNACKED
            ):
                return []  # left unacknowledged, so that it comes again
            heappush(self._early, (offset, number, memoryview(bytes(data))))
            self._early_size += len(data)
        step = number - self._newest
        if step > 0:
            self.packets_received += 1
            self.packets_missed += min(step - 1, 32)
            if (
                self._early
                and number - self._last_acked > _ACK_EVERY
                and self._newest > self._last_acked
            ):
                self.interim.append(Ack(self._newest, self._earlier, self.offset))
                self._last_acked = self._newest
            self._earlier = (self._earlier << 1 | 1) << min(step - 1, 32) & 0xFFFFFFFF
            self._newest, self._newest_end = number, end
        # A little data may soon have an answer for its ack to ride on.
        self._unacked += 128 + len(data)
        self.probed |= not data
        self.ack_time = (
            now if self._unacked > 1024 or not data else min(self.ack_time, now + ACK_DELAY)
        )
        return self._ready(offset, data) if offset <= self.offset else []

    def _ready(self, offset: int, data: memoryview) -> list[memoryview]:
        ready = []
        while True:
            if offset + len(data) > self.offset:
                ready.append(data[self.offset - offset :])
                self.offset = offset + len(data)
            if not self._early or self._early[0][0] > self.offset:
                return ready
            offset, _, data = heappop(self._early)
            self._early_size -= len(data)

    def ack(self) -> Ack | None:
        if self._newest < 0:
            return None
        if not self._early and self._newest_end == self.offset:
            return Ack(self._newest)
        return Ack(self._newest, self._earlier, self.offset)

    def note_ack_sent(self) -> None:
        self.ack_time, self._unacked, self._last_acked = inf, 0, self._newest
        self.probed = False
