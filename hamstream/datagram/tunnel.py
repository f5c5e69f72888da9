"""One end's state for one peer: a sender, receivers, and the reports between them."""

from __future__ import annotations

from math import inf

from hamstream.datagram.options import DatagramCounters, DatagramOptions
from hamstream.datagram.packets import REPORT, DatagramPacket, ReceptionReport, pack_packet
from hamstream.datagram.receiver import DatagramReceiver
from hamstream.datagram.sender import DatagramSender

# The protocol allows a report at most this often.
_REPORT_DELAY_SECONDS = 0.1
# A peer that restarts has a new origin. The receivers of its last few are kept, so that a late
# repeat from one of those is not taken for new.
_MAX_ORIGINS = 4


class Tunnel:
    """Both directions between this end and one peer.

    Datagrams go out through `sender`, and packets come in through `receive`. The caller must also
    call `poll` once `deadline` has come.
    """

    def __init__(
        self,
        origin: int,
        *,
        is_server: bool,
        counters: DatagramCounters,
    ) -> None:
        self.sender = DatagramSender(origin, counters, is_server=is_server)
        self._is_server = is_server
        self._counters = counters
        self._receivers: dict[int, DatagramReceiver] = {}  # By origin, oldest first.
        self._receiver_to_report: DatagramReceiver | None = None
        self._report_deadline = inf

    @property
    def deadline(self) -> float:
        """When `poll` next has something to send."""
        return min(self.sender.deadline, self._report_deadline)

    def is_newest(self, packet: DatagramPacket) -> bool:
        """Say whether this is data or parity, sent after all that has come from its origin."""
        if packet.kind == REPORT:
            return False
        receiver = self._receivers.get(packet.origin)
        return receiver is None or receiver.is_newest(packet)

    def receive(
        self,
        packet: DatagramPacket,
        now: float,
        *,
        behind: bool = False,
    ) -> list[tuple[int, bytes]]:
        """Return the flow and the bytes of each datagram that this packet brings.

        `behind` says that this end cannot keep up with what arrives.
        """
        if packet.kind == REPORT:
            self.sender.record_report(ReceptionReport.parse(packet.body), now)
            return []
        receiver = self._receivers.get(packet.origin)
        if receiver is None:
            receiver = self._add_receiver(packet)
        if self._receiver_to_report is None:
            self._receiver_to_report = receiver
            self._report_deadline = now + _REPORT_DELAY_SECONDS
        return receiver.receive(packet, now, behind=behind)

    def poll(self, options: DatagramOptions, now: float) -> list[bytes]:
        """Return the parity and the report that are due, and close groups that have timed out."""
        packets = self.sender.close_group(options) if now >= self.sender.deadline else []
        if self._receiver_to_report is not None and now >= self._report_deadline:
            body = self._receiver_to_report.report().pack()
            packets.append(
                pack_packet(REPORT, body, from_server=self._is_server, origin=self.sender.origin)
            )
            self._receiver_to_report = None
            self._report_deadline = inf
        for receiver in self._receivers.values():
            receiver.expire(now)
        return packets

    def _add_receiver(self, first: DatagramPacket) -> DatagramReceiver:
        if len(self._receivers) == _MAX_ORIGINS:
            oldest_origin = next(iter(self._receivers))
            del self._receivers[oldest_origin]
        receiver = DatagramReceiver(first, self._counters)
        self._receivers[first.origin] = receiver
        return receiver
