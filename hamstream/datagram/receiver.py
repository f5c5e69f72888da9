"""Delivers each datagram once, as it arrives or as soon as parity can rebuild it."""

from __future__ import annotations

from hamstream.codes.erasure import rebuild
from hamstream.datagram.options import DatagramCounters
from hamstream.datagram.packets import DATA, MAX_GROUP, DatagramPacket, Tally, ahead, unpack_row

_REMEMBERED = 2048  # groups; a packet older than that is dropped, for it may be a repeat
_MAX_HELD = 4 << 20
_PATIENCE = 1.0


class _Group:
    __slots__ = ("arrived", "began", "data", "delivered", "parity", "size", "weight")

    def __init__(self, now: float) -> None:
        self.began = now
        self.data: dict[int, bytes] = {}
        self.parity: dict[int, bytes] = {}
        self.delivered = self.arrived = 0  # sets of places, as bits; parity from bit 64 up
        self.size = self.weight = 0


class Receiver:
    """The packets of one origin."""

    def __init__(self, first: DatagramPacket, counters: DatagramCounters) -> None:
        self._origin, self._counters = first.origin, counters
        self._groups: dict[int, _Group] = {}
        self._open: dict[int, _Group] = {}  # those whose rows are still held, oldest first
        self._newest_group, self._held = first.group, 0
        self._expected = self._received = first.number
        self._gaps = 0

    @property
    def tally(self) -> Tally:
        return Tally(self._origin, self._expected, self._received, self._gaps)

    def is_newest(self, packet: DatagramPacket) -> bool:
        return ahead(packet.number, self._expected) >= 0

    def receive(self, packet: DatagramPacket, now: float, behind: bool) -> list[tuple[int, bytes]]:
        """The flows and datagrams that this packet brings. `behind` says that this end lags."""
        number = self._newest_group + ahead(packet.group, self._newest_group)
        group = self._groups.get(number) or self._begin(number, now)
        if group is None:
            self._counters.late_packets += 1
            return []
        bit = 1 << packet.place + (0 if packet.kind == DATA else MAX_GROUP)
        if group.arrived & bit:
            self._counters.duplicate_packets += 1
            return []
        group.arrived |= bit
        self._count(packet.number, behind)
        rows = {packet.place: packet.body} if packet.kind == DATA else {}
        if number in self._open:
            rows |= self._hold(number, group, packet)
        return self._deliver(group, rows)

    def _count(self, number: int, behind: bool) -> None:
        skipped = ahead(number, self._expected)
        self._received += 1
        if skipped > 0 and behind:  # most likely our own drops, which more parity would add to
            self._received += skipped
        elif skipped > 0:
            self._gaps += 1
        self._expected += max(0, skipped + 1)

    def _begin(self, number: int, now: float) -> _Group | None:
        if number <= self._newest_group - _REMEMBERED:
            return None
        self._newest_group = max(self._newest_group, number)
        if len(self._groups) >= 2 * _REMEMBERED:
            floor = self._newest_group - _REMEMBERED
            self._groups = {n: group for n, group in self._groups.items() if n > floor}
        self.expire(now)
        group = self._groups[number] = self._open[number] = _Group(now)
        return group

    def expire(self, now: float) -> None:
        while self._open:
            number, group = next(iter(self._open.items()))
            if (
                now - group.began < _PATIENCE
                and self._held < _MAX_HELD
                and len(self._open) < _REMEMBERED
            ):
                return
            known = group.size or group.delivered.bit_length()
            self._counters.uncorrectable_frames += group.delivered.bit_count() < known
            self._close(number)

    def _hold(self, number: int, group: _Group, packet: DatagramPacket) -> dict[int, bytes]:
        """Keep the row, and return any rows that can now be rebuilt."""
        (group.data if packet.kind == DATA else group.parity)[packet.place] = packet.body
        group.size = group.size or (packet.size if packet.kind != DATA else 0)
        group.weight += len(packet.body) + 100
        self._held += len(packet.body) + 100
        rebuilt = {}
        if group.size and len(group.data) + len(group.parity) >= group.size:
            if len(group.data) < group.size > max(group.data, default=0):
                rebuilt = rebuild(group.size, group.data, group.parity)
                self._counters.rebuilt_rows += len(rebuilt)
            self._close(number)
        elif self._held >= _MAX_HELD:
            self.expire(0)
        return rebuilt

    def _close(self, number: int) -> None:
        group = self._open.pop(number)
        self._held -= group.weight
        group.data, group.parity = {}, {}

    def _deliver(self, group: _Group, rows: dict[int, bytes]) -> list[tuple[int, bytes]]:
        datagrams = []
        for place, row in rows.items():
            if not group.delivered >> place & 1 and (datagram := unpack_row(row)):
                group.delivered |= 1 << place
                datagrams.append(datagram)
                self._counters.datagrams_received += 1
                self._counters.bytes_received += len(datagram[1])
        return datagrams
