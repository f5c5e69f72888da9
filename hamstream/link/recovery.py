"""One ordered byte stream over frames that may not arrive: the sender. `reassembly` receives it.

Every packet with data has a new *number*, and the *offset* of its data in the stream. An *ack*
names the newest packet that arrived, which of the 32 before it did, and the offset before which
every byte has. With no gap it is a *short ack*, of the number alone: every byte up to that packet's
end has arrived. A *probe* is a numbered packet without data, which asks for an ack. On the wire,
numbers and offsets are cut to their low bits, and `widen` restores the rest.

Carriers keep order, so a packet is known to be lost as soon as a later one is acknowledged, and
only then is its data sent again. A timer sends only probes. Since data is numbered by byte, a
resend can be cut to suit a line that has become worse.

Each byte that a `Sender` has been given, and that is not known to have arrived, is in just one of
three places: queued and never sent, in a packet in flight, or lost and waiting to go again.

Acks also measure the line, for `congestion`. They show its capacity only while the sender is
*saturated*: it has data that the window or the turn holds back. But then a queue lengthens every
round trip. So now and then a saturated sender pauses until the line is *empty*, and times a probe.
"""

from __future__ import annotations

from collections import deque
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from hamstream.buffers import ceiling
from hamstream.link.congestion import Congestion
from hamstream.link.options import MAX_UNACKED_BYTES, ProtocolError
from hamstream.link.tuning import Tuner
from hamstream.link.wire.packets import (
    NUMBER_BITS,
    OFFSET_BITS,
    Ack,
    widen,
)

NO_DATA = memoryview(b"")
NO_PACKET = -1

# The most packets in flight, or held out of order. It is well inside the 16 bits of a number.
MAX_PACKETS = 8192

# Each piece of a resend costs a frame, so one is cut only if it is a quarter over the usual size.
_RESEND_TOLERANCE = 1.25

# Each probe that goes unanswered makes the next wait longer, until they are a second apart. That
# is cheap on a dead line, and soon notices its return.
_PROBE_BACKOFF = 1.5
_MAX_PROBE_SECONDS = 1.0
# Only keeps the power finite: 1.5 ** 20 takes even the shortest timeout past that second.
_MAX_PROBES_COUNTED = 20

# A round trip this short means the same machine or a local network, where the interpreter's time
# for a packet counts for more than its bytes.
_QUICK_ROUND_TRIP_SECONDS = 0.0015
# A bulk transfer finds room in the window now and then, but seldom for so many packets in a row.
_UNSATURATED_PACKETS = 16

# The probe that measures an empty line is followed by data at once, and one ack may cover both. If
# that ack names a packet this many or more after the probe, its time includes a queue.
_QUEUED_PACKETS = 3
# Under a very low --line-rate a probe takes so long that another would be due at once, for ever.
_PACKETS_BETWEEN_EMPTY_LINES = 12
# Keeps a rate finite when the clock has not moved between a packet and its ack.
_MIN_RATE_SECONDS = 1e-5


class SentPacket(NamedTuple):
    """A packet in flight."""

    number: int
    offset: int
    data: memoryview
    wire_size: int
    chance: float  # Of getting through, by the model of the line's bit errors.
    time: float
    # `Sender.delivered` and its time, as they stood. What they gain by its ack gives a rate.
    delivered_at_send: int
    delivered_time_at_send: float


class _LostData(NamedTuple):
    """Data to be sent again. It sorts by offset."""

    offset: int
    data: memoryview


class Sender:
    """What is waiting to be sent, on the line, or to be sent again."""

    def __init__(self, now: float) -> None:
        self.congestion = Congestion(byte_time=0.0, now=now)
        self.tuner = Tuner()

        # Three offsets, in rising order.
        self.acked_offset = 0  # Every byte before this has arrived.
        self._unsent_offset = 0
        self.end_offset = 0  # Of all that was ever queued.

        self._unsent = NO_DATA
        self._sent: deque[SentPacket] = deque()  # Their numbers are consecutive.
        self._lost: list[_LostData] = []  # A heap.

        self.next_number = 0
        self.in_flight = 0  # Wire bytes.
        self.delivered = 0  # Wire bytes that have arrived. A probe counts even if it was lost.
        self.delivered_time = now  # Of the last ack, or of the first packet after a pause.
        self.packets_delivered = 0  # Like the next, it counts only those with data.
        self.packets_lost = 0
        self.delivered_in_a_row = 0  # Since the last that was lost.

        self.probe_time = inf  # When to ask for an ack that has not come.
        self.unanswered_probes = 0

        # Packet numbers.
        self._first_on_carrier = 0
        self._last_saturated = NO_PACKET  # The one that was next, when data was last held back.
        self._empty_line_probe = NO_PACKET  # While it is in flight.
        self._next_empty_line_probe = 0  # At the earliest.
        self._has_saturated = False  # Since the empty line was last timed.

    def restart(self, byte_time: float, now: float) -> None:
        """Begin on a new carrier. It may be another line, so it is measured afresh."""
        self.congestion = Congestion(byte_time, now)
        self.unanswered_probes = 0
        self._first_on_carrier = self.next_number
        self.probe_time = now

    def note_greeting_round_trip(self, round_trip: float, now: float) -> None:
        """A hello took this long to be answered. Until an ack comes, timeouts go by that."""
        self.congestion.guess_round_trip(round_trip)
        if self._sent:
            self._set_probe_time(now)

    def ask_for_round_trip(self, now: float) -> None:
        """Have a probe sent, unless an ack is on its way in any case."""
        if not self.awaits_ack():
            self.probe_time = now

    # What the policies ask.

    def within_limits(self) -> bool:
        """Whether the protocol allows another packet, whatever the line can take."""
        if len(self._sent) >= MAX_PACKETS:
            return False
        return bool(self._lost) or self._unsent_offset < self.acked_offset + MAX_UNACKED_BYTES

    def awaits_ack(self) -> bool:
        """Whether a packet is unacknowledged, or a new carrier has yet to be probed."""
        return self.probe_time != inf

    def is_in_flight(self, number: int) -> bool:
        """Whether the fate of a packet that has been sent is still unknown."""
        return bool(self._sent) and number >= self._sent[0].number

    def has_backlog(self) -> bool:
        """Whether there is data to send without asking the streams for more."""
        return bool(self._lost or self._unsent)

    def note_saturated(self) -> None:
        """There is data that the line cannot take yet."""
        self._last_saturated = self.next_number
        self._has_saturated = True

    def wants_empty_line(self, now: float, *, peer_is_busy: bool) -> bool:
        """Whether to drain the line and time it. That helps only a sender that is held back."""
        return (
            self._has_saturated
            and self._empty_line_probe == NO_PACKET
            and self.next_number >= self._next_empty_line_probe
            and self.congestion.is_round_trip_stale(now, peer_is_busy=peer_is_busy)
        )

    def is_quick(self) -> bool:
        """Whether the line is near, fast and not full."""
        return (
            self.congestion.min_round_trip < _QUICK_ROUND_TRIP_SECONDS
            and self.next_number > self._last_saturated + _UNSATURATED_PACKETS
        )

    # Sending.

    def queue(self, data: bytes) -> None:
        self.end_offset += len(data)
        if self._unsent:
            data = b"".join((self._unsent, data))
        self._unsent = memoryview(data)

    def take(self, usual_size: int, max_size: int) -> tuple[int, memoryview, bool]:
        """Return the offset and data for the next packet, and whether it is a resend."""
        if self._lost:
            offset, data = self._take_lost(usual_size, max_size)
            return offset, data, True

        offset = self._unsent_offset
        size = min(usual_size, self.acked_offset + MAX_UNACKED_BYTES - offset)
        data = self._unsent[:size]
        self._unsent = self._unsent[size:]
        self._unsent_offset += len(data)
        return offset, data, False

    def _take_lost(self, usual_size: int, max_size: int) -> _LostData:
        """Take the earliest lost data; or if it is too long, the first of some equal pieces."""
        lost = heappop(self._lost)
        if len(lost.data) <= min(_RESEND_TOLERANCE * usual_size, max_size):
            return lost
        piece_count = ceiling(len(lost.data), usual_size)
        size = ceiling(len(lost.data), piece_count)
        heappush(self._lost, _LostData(lost.offset + size, lost.data[size:]))
        return _LostData(lost.offset, lost.data[:size])

    def begin_probe(self, *, measures_empty_line: bool = False) -> int:
        """Make the next packet a probe, and return the offset for it."""
        if measures_empty_line:
            self._empty_line_probe = self.next_number
            self._next_empty_line_probe = self.next_number + _PACKETS_BETWEEN_EMPTY_LINES
            self._has_saturated = False
        elif self._sent:
            self.unanswered_probes += 1

        if len(self._sent) > MAX_PACKETS:
            # Data stops at the limit, so a packet past it is a probe. A long silence would use up
            # the numbers, so this probe replaces that one.
            replaced = self._sent.pop()
            self.in_flight -= replaced.wire_size
            self.next_number -= 1
        return self._unsent_offset

    def note_sent(
        self, offset: int, data: memoryview, wire_size: int, chance: float, now: float
    ) -> None:
        """Record that the packet with `next_number` has gone."""
        line_was_empty = not self._sent
        if line_was_empty:
            self.delivered_time = now  # The pause must not count towards a rate.
        self._sent.append(
            SentPacket(
                self.next_number,
                offset,
                data,
                wire_size,
                chance,
                now,
                self.delivered,
                self.delivered_time,
            )
        )
        self.next_number += 1
        self.in_flight += wire_size
        if line_was_empty or not data:
            self._set_probe_time(now)

    def _set_probe_time(self, now: float) -> None:
        congestion = self.congestion
        oldest = self._sent[0]
        wait = congestion.timeout + congestion.time_for(oldest.wire_size)
        if congestion.ack_spacing:
            wait += congestion.ack_spacing / congestion.rate
        if self.unanswered_probes:
            backoff = _PROBE_BACKOFF ** min(self.unanswered_probes, _MAX_PROBES_COUNTED)
            wait = min(wait * backoff, max(_MAX_PROBE_SECONDS, wait))
        self.probe_time = now + wait

    # Acks.

    def note_ack(self, ack: Ack, now: float) -> float | None:
        """Settle every packet up to the one that `ack` names, and return that one's round trip.

        A repeated ack is ignored.
        """
        sent = self._sent
        if not sent:
            return None
        oldest_number = sent[0].number
        number = widen(ack.number, self.next_number, NUMBER_BITS)
        if not oldest_number <= number < self.next_number:
            return None

        newest = sent[number - oldest_number]
        if ack.offset is None:  # A short ack.
            acked_offset = newest.offset + len(newest.data)
        else:
            acked_offset = widen(ack.offset, self.acked_offset, OFFSET_BITS)
        if acked_offset > self._unsent_offset:
            raise ProtocolError("the peer acknowledged bytes that were never sent")
        self.acked_offset = max(self.acked_offset, acked_offset)

        while sent and sent[0].number <= number:
            packet = sent.popleft()
            arrived = packet.number == number or ack.has_earlier(number - packet.number)
            self._settle(packet, now, arrived=arrived)
        self.delivered_time = now
        self.unanswered_probes = 0
        self.probe_time = inf

        if number >= self._first_on_carrier:
            # The rate shows the capacity if data was held back since the oldest of these was sent.
            was_saturated = oldest_number <= self._last_saturated
            self._measure_line(newest, now, saturated=was_saturated)
        if sent:
            self._set_probe_time(now)
        return now - newest.time

    def _settle(self, packet: SentPacket, now: float, *, arrived: bool) -> None:
        """Take a packet out of flight, and queue its data again if the peer lacks it."""
        self.in_flight -= packet.wire_size
        if not packet.data:
            self.delivered += packet.wire_size
            return

        # The ack's offset may cover a packet that its bitmap does not reach.
        is_lost = not arrived and packet.offset + len(packet.data) > self.acked_offset
        if is_lost:
            # It does not count towards the rate: what a radio's buffer dropped took no time.
            self.packets_lost += 1
            self.delivered_in_a_row = 0
            heappush(self._lost, _LostData(packet.offset, packet.data))
        else:
            self.packets_delivered += 1
            self.delivered_in_a_row += 1
            self.delivered += packet.wire_size
        if packet.number >= self._first_on_carrier:
            self.tuner.note_outcome(packet.chance, packet.wire_size, now, is_lost=is_lost)

    def _measure_line(self, newest: SentPacket, now: float, *, saturated: bool) -> None:
        round_trip = now - newest.time
        seconds = max(now - newest.delivered_time_at_send, _MIN_RATE_SECONDS)
        rate = (self.delivered - newest.delivered_at_send) / seconds
        self.congestion.note_ack(round_trip, rate, now, saturated=saturated)

        if NO_PACKET < self._empty_line_probe <= newest.number:
            frames_behind = newest.number - self._empty_line_probe
            if frames_behind < _QUEUED_PACKETS:
                self.congestion.note_empty_line(round_trip, now, frames_behind=frames_behind)
            self._empty_line_probe = NO_PACKET
