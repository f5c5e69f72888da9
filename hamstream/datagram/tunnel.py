"""One end's state for one peer: a sender, receivers, and the reports between them."""

from __future__ import annotations

from math import inf

from hamstream.datagram.options import DatagramCounters, DatagramOptions
from hamstream.datagram.packets import REPORT, DatagramPacket, Tally, pack_packet
from hamstream.datagram.receiver import Receiver
from hamstream.datagram.sender import Sender

_REPORT_TIME = 0.1
_ORIGINS = 4  # a restarted peer's stragglers must not be taken for new


class Tunnel:
    def __init__(self, origin: int, is_server: bool, counters: DatagramCounters) -> None:
        self.sender = Sender(origin, is_server, counters)
        self._is_server, self._counters = is_server, counters
        self._receivers: dict[int, Receiver] = {}
        self._report_time = inf
        self._reporting: Receiver | None = None

    @property
    def deadline(self) -> float:
        """When `poll` next has something to send."""
        return min(self.sender.deadline, self._report_time)

    def is_newest(self, packet: DatagramPacket) -> bool:
        receiver = self._receivers.get(packet.origin)
        return packet.kind != REPORT and (receiver is None or receiver.is_newest(packet))

    def receive(
        self, packet: DatagramPacket, now: float, behind: bool = False
    ) -> list[tuple[int, bytes]]:
        if packet.kind == REPORT:
            self.sender.note_report(Tally.parse(packet.body), now)
            return []
        receiver = self._receivers.get(packet.origin)
        if receiver is None:
            if len(self._receivers) == _ORIGINS:
                del self._receivers[next(iter(self._receivers))]
            receiver = self._receivers[packet.origin] = Receiver(packet, self._counters)
        if self._reporting is None:
            self._reporting, self._report_time = receiver, now + _REPORT_TIME
        return receiver.receive(packet, now, behind)

    def poll(self, options: DatagramOptions, now: float) -> list[bytes]:
        """The parity and reports that are due."""
        packets = self.sender.close_group(options) if now >= self.sender.deadline else []
        if self._reporting and now >= self._report_time:
            tally = self._reporting.tally.pack()
            packets.append(
                pack_packet(REPORT, self._is_server, self.sender.origin, 0, 0, 0, 0, tally)
            )
            self._reporting, self._report_time = None, inf
        for receiver in self._receivers.values():
            receiver.expire(now)
        return packets
