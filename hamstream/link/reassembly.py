"""The receiving half of `recovery`, which has the terms: data back in order, and acks for it."""

from __future__ import annotations

from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from hamstream.link.congestion import ACK_DELAY_SECONDS
from hamstream.link.options import MAX_UNACKED_BYTES, ProtocolError
from hamstream.link.recovery import MAX_PACKETS, NO_PACKET
from hamstream.link.wire.packets import (
    ACK_BITMAP_BITS,
    NUMBER_BITS,
    OFFSET_BITS,
    Ack,
    advance_bitmap,
    widen,
)

# While there is a gap, an *interim ack* is saved at least this often, before the bitmap slides past
# those packets. One covers 33, so each packet is in two of them, and either can be lost.
_INTERIM_ACK_PACKETS = 16
# An ack goes at once when more than this has come since the last. Each packet counts for more than
# its data, so that eight keystrokes are enough too.
_PROMPT_ACK_BYTES = 1024
_BYTES_COUNTED_PER_PACKET = 128


class _EarlyData(NamedTuple):
    """Data that came after a gap. It sorts by offset, and the number breaks a tie."""

    offset: int
    number: int
    data: memoryview


class Receiver:
    """Puts data back in order, and says what has arrived."""

    def __init__(self) -> None:
        self.offset = 0  # Every byte before this has been handed on.
        self._early: list[_EarlyData] = []  # A heap.
        self._early_bytes = 0

        self.newest_number = NO_PACKET
        self._newest_end_offset = 0
        self._earlier_bitmap = 0  # As in `Ack.earlier`.
        self.packets_received = 0
        self.packets_missed = 0

        self.owes_ack = False  # If so, one rides on any packet that goes.
        self.ack_due_time = inf  # When one must go, if need be alone.
        # Acks to be sent first, for packets that the next ack would no longer reach back to. The
        # session sends them, and empties the list.
        self.interim_acks: list[Ack] = []
        self._last_acked_number = NO_PACKET
        # What has come since the last ack.
        self.is_probed = False
        self._unacked_bytes = 0

    def receive(
        self, number: int, offset: int, data: memoryview, now: float, *, is_lazy: bool = False
    ) -> list[memoryview]:
        """Take a packet as it was on the wire, and return the data that is now in order."""
        number = widen(number, self.newest_number + 1, NUMBER_BITS)
        offset = widen(offset, self.offset, OFFSET_BITS)
        end_offset = offset + len(data)
        if end_offset > self.offset + MAX_UNACKED_BYTES:
            raise ProtocolError("the peer sent past its window")

        is_new = number > self.newest_number
        is_early = offset > self.offset
        if is_early and data:
            if not is_new:
                return []  # Carriers keep order, so an old number is a duplicate.
            if not self._has_room_for_early_data():
                return []  # It is left unacknowledged, so that it comes again.
            # A copy, since the view would keep the deframer's whole buffer alive.
            heappush(self._early, _EarlyData(offset, number, memoryview(bytes(data))))
            self._early_bytes += len(data)
        if is_new:
            self._record_arrival(number, end_offset, is_lazy=is_lazy)

        self.owes_ack = True
        if not is_lazy:
            self._schedule_ack(len(data), now)
        return [] if is_early else self._release_in_order(offset, data)

    def _schedule_ack(self, size: int, now: float) -> None:
        self._unacked_bytes += _BYTES_COUNTED_PER_PACKET + size
        if not size:
            self.is_probed = True
            self.ack_due_time = now
        elif self._unacked_bytes > _PROMPT_ACK_BYTES:
            self.ack_due_time = now
        else:
            # A little data may soon have a reply for its ack to ride on.
            self.ack_due_time = min(self.ack_due_time, now + ACK_DELAY_SECONDS)

    def _has_room_for_early_data(self) -> bool:
        return len(self._early) < MAX_PACKETS and self._early_bytes <= MAX_UNACKED_BYTES

    def _record_arrival(self, number: int, end_offset: int, *, is_lazy: bool) -> None:
        # Without a gap the ack's offset covers everything, however far its bitmap reaches.
        if self._early and self._is_interim_ack_due(number, is_lazy=is_lazy):
            self.interim_acks.append(Ack(self.newest_number, self._earlier_bitmap, self.offset))
            self._last_acked_number = self.newest_number

        missed = min(number - self.newest_number - 1, ACK_BITMAP_BITS)
        self.packets_received += 1
        self.packets_missed += missed
        self._earlier_bitmap = advance_bitmap(self._earlier_bitmap, missed)
        self.newest_number = number
        self._newest_end_offset = end_offset

    def _is_interim_ack_due(self, number: int, *, is_lazy: bool) -> bool:
        """Whether this packet is far past the last ack, and others have come since that."""
        # A lazy sender wants few acks, so it gets only those without which it would resend in vain.
        reach = ACK_BITMAP_BITS if is_lazy else _INTERIM_ACK_PACKETS
        is_far = number - self._last_acked_number > reach
        return is_far and self.newest_number > self._last_acked_number

    def _release_in_order(self, offset: int, data: memoryview) -> list[memoryview]:
        """Return what is new in `data`, and in the early data that then follows without a gap."""
        ready = []
        while True:
            end_offset = offset + len(data)
            if end_offset > self.offset:
                ready.append(data[self.offset - offset :])
                self.offset = end_offset
            if not self._early or self._early[0].offset > self.offset:
                return ready
            offset, _, data = heappop(self._early)
            self._early_bytes -= len(data)

    def ack(self) -> Ack | None:
        """Return the ack for all that has come, which is a short one if there is no gap."""
        if self.newest_number == NO_PACKET:
            return None
        if not self._early and self._newest_end_offset == self.offset:
            return Ack(self.newest_number)
        return Ack(self.newest_number, self._earlier_bitmap, self.offset)

    def note_ack_sent(self) -> None:
        self.owes_ack = False
        self.ack_due_time = inf
        self._last_acked_number = self.newest_number
        self.is_probed = False
        self._unacked_bytes = 0
