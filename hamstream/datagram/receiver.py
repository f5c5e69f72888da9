"""Delivers each datagram once, as it arrives or as soon as parity can rebuild it.

A group is *open* from its first packet, and while it is open its rows are held for rebuilding. It
closes when it is complete, or too old, or when its room is needed. A closed group is *remembered*
for much longer: it has no rows, but still knows which of its packets arrived and which datagrams
were delivered. So a late data packet is delivered, and a repeated one is not. A packet of a group
that is too old to be remembered is dropped, since it may be a repeat.
"""

from __future__ import annotations

from hamstream.buffers import MIB
from hamstream.codes.erasure import rebuild
from hamstream.datagram.options import DatagramCounters
from hamstream.datagram.packets import (
    DATA,
    MAX_GROUP_DATA,
    DatagramPacket,
    ReceptionReport,
    unpack_row,
    wrapped_difference,
)

# The protocol fixes this. At the default group time it is 20 seconds of steady traffic.
_REMEMBERED_GROUPS = 2048
# Forgetting takes a pass over all the groups, so it waits until half of them can go.
_MAX_STORED_GROUPS = 2 * _REMEMBERED_GROUPS
# Twice the longest group time, after which no more parity is to be expected.
_GROUP_TIMEOUT_SECONDS = 1.0
# This bounds what a peer can make us hold. A full group of unfragmented rows is under 100 KB.
_MAX_HELD_BYTES = 4 * MIB
# About what Python needs to hold a row, beyond its bytes. Empty rows must count for something.
_ROW_OVERHEAD_BYTES = 100


class _ReceivedGroup:
    """What has come of one group.

    Thousands are remembered for each peer, so its sets of places are held as the bits of an int.
    """

    __slots__ = ("_arrived", "_delivered", "data", "held_bytes", "opened_at", "parity", "size")

    def __init__(self, now: float) -> None:
        self.opened_at = now
        self.size = 0  # The number of its data packets; 0 until parity gives it.
        self.data: dict[int, bytes] = {}  # Rows, by place.
        self.parity: dict[int, bytes] = {}
        self.held_bytes = 0
        self._arrived = 0  # The places of parity follow those of data.
        self._delivered = 0

    def mark_arrived(self, packet: DatagramPacket) -> bool:
        """Note that this packet arrived, and say whether it is the first time."""
        index = packet.place if packet.kind == DATA else MAX_GROUP_DATA + packet.place
        bit = 1 << index
        if self._arrived & bit:
            return False
        self._arrived |= bit
        return True

    def mark_delivered(self, place: int) -> bool:
        """Note that this place is delivered, and say whether it is the first time."""
        bit = 1 << place
        if self._delivered & bit:
            return False
        self._delivered |= bit
        return True

    def has_known_loss(self) -> bool:
        """Without parity to give the size, only a gap before a delivered place shows a loss."""
        known_size = self.size or self._delivered.bit_length()
        return self._delivered.bit_count() < known_size

    def rebuild_missing_rows(self) -> dict[int, bytes]:
        """Return the data rows that did not arrive, by place. There must be enough parity."""
        is_complete = len(self.data) >= self.size
        contradicts_its_size = max(self.data, default=0) >= self.size
        if is_complete or contradicts_its_size:
            return {}
        return rebuild(self.size, self.data, self.parity)


class DatagramReceiver:
    """Takes in the data and parity packets of one origin, starting with `first`."""

    def __init__(self, first: DatagramPacket, counters: DatagramCounters) -> None:
        self._origin = first.origin
        self._counters = counters
        # Group numbers here do not wrap around, as those in packets do.
        self._groups: dict[int, _ReceivedGroup] = {}
        self._open_groups: dict[int, _ReceivedGroup] = {}  # Oldest first.
        self._newest_group = first.group
        self._held_bytes = 0
        # The totals of a `ReceptionReport`.
        self._expected = first.number
        self._received = first.number
        self._gaps = 0

    def report(self) -> ReceptionReport:
        return ReceptionReport(self._origin, self._expected, self._received, self._gaps)

    def is_newest(self, packet: DatagramPacket) -> bool:
        """Say whether this packet was sent after all that have been received."""
        return wrapped_difference(packet.number, self._expected) >= 0

    def receive(
        self, packet: DatagramPacket, now: float, *, behind: bool
    ) -> list[tuple[int, bytes]]:
        """Return the flow and the bytes of each datagram that this packet brings.

        `behind` says that this end cannot keep up with what arrives.
        """
        group_number = self._newest_group + wrapped_difference(packet.group, self._newest_group)
        group = self._groups.get(group_number)
        if group is None:
            if group_number <= self._newest_group - _REMEMBERED_GROUPS:
                self._counters.late_packets += 1
                return []
            group = self._open(group_number, now)
        if not group.mark_arrived(packet):
            self._counters.duplicate_packets += 1
            return []
        self._count_for_report(packet.number, behind=behind)

        rows = {packet.place: packet.body} if packet.kind == DATA else {}
        if group_number in self._open_groups:
            self._hold(group, packet)
            if group.size and len(group.data) + len(group.parity) >= group.size:
                rebuilt = group.rebuild_missing_rows()
                self._counters.rebuilt_rows += len(rebuilt)
                rows |= rebuilt
                self._close(group_number)
            elif self._held_bytes >= _MAX_HELD_BYTES:
                self.expire(now=0)  # No group is old at time 0, so this only makes room.
        return self._deliver(group, rows)

    def expire(self, now: float) -> None:
        """Close the oldest groups, for as long as they have timed out or too much is held."""
        while self._open_groups:
            group_number, group = next(iter(self._open_groups.items()))
            may_stay_open = (
                now - group.opened_at < _GROUP_TIMEOUT_SECONDS
                and self._held_bytes < _MAX_HELD_BYTES
                and len(self._open_groups) < _REMEMBERED_GROUPS
            )
            if may_stay_open:
                return
            if group.has_known_loss():
                self._counters.uncorrectable_frames += 1
            self._close(group_number)

    def _count_for_report(self, packet_number: int, *, behind: bool) -> None:
        self._received += 1
        skipped = wrapped_difference(packet_number, self._expected)
        if skipped < 0:
            return  # It fills an earlier gap.
        self._expected += skipped + 1
        if behind:
            # Most likely we dropped them ourselves, and more parity would only add to our load.
            self._received += skipped
        elif skipped:
            self._gaps += 1

    def _open(self, group_number: int, now: float) -> _ReceivedGroup:
        self._newest_group = max(self._newest_group, group_number)
        if len(self._groups) >= _MAX_STORED_GROUPS:
            self._forget_old_groups()
        self.expire(now)
        group = _ReceivedGroup(now)
        self._groups[group_number] = group
        self._open_groups[group_number] = group
        return group

    def _forget_old_groups(self) -> None:
        too_old = self._newest_group - _REMEMBERED_GROUPS
        self._groups = {number: group for number, group in self._groups.items() if number > too_old}

    def _hold(self, group: _ReceivedGroup, packet: DatagramPacket) -> None:
        if packet.kind == DATA:
            group.data[packet.place] = packet.body
        else:
            group.parity[packet.place] = packet.body
            group.size = group.size or packet.group_size
        cost = len(packet.body) + _ROW_OVERHEAD_BYTES
        group.held_bytes += cost
        self._held_bytes += cost

    def _close(self, group_number: int) -> None:
        group = self._open_groups.pop(group_number)
        self._held_bytes -= group.held_bytes
        group.data = {}
        group.parity = {}

    def _deliver(self, group: _ReceivedGroup, rows: dict[int, bytes]) -> list[tuple[int, bytes]]:
        datagrams = []
        for place, row in rows.items():
            datagram = unpack_row(row)
            if datagram is not None and group.mark_delivered(place):
                _, payload = datagram
                datagrams.append(datagram)
                self._counters.datagrams_received += 1
                self._counters.bytes_received += len(payload)
        return datagrams
