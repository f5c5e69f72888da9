"""Sends each datagram at once, and parity when its group fills or times out.

The user's redundancy gives each group an *allowance* of parity packets. With a fixed redundancy the
group gets all of it. Otherwise it gets as much of it as the reported loss calls for.
"""

from __future__ import annotations

from functools import lru_cache
from math import ceil, comb, inf

from hamstream.codes.erasure import MAX_PARITY_ROWS, parity_rows
from hamstream.datagram.options import DatagramCounters, DatagramOptions
from hamstream.datagram.packets import (
    DATA,
    MAX_GROUP_DATA,
    PARITY,
    ReceptionReport,
    pack_packet,
    pack_row,
    wrapped_difference,
)
from hamstream.frame.meter import Meter

# With our overhead, the most that a 1,500-byte IPv6 path carries whole.
_MAX_UNFRAGMENTED_BYTES = 1419

# The share of datagrams that may stay lost. It leaves room under the one in a thousand that a path
# with 5% loss is held to.
_TARGET_RESIDUAL_LOSS = 3e-4
# Until a report comes the path is taken for a bad one, so that the first datagrams are protected.
_ASSUMED_LOSS = 0.1
# So that a few percent of loss still rests on ten or more lost packets when traffic is sparse.
_MIN_METERED_PACKETS = 500
# The measured loss is only good to about a tenth, so parity is planned for that much more.
# Without the margin, a simulated path that lost 5% in runs left a third more datagrams lost.
_LOSS_MARGIN = 1.1
# At this loss a full group already needs all the parity that it can have.
_MAX_PLANNED_LOSS = 0.6
# The loss is rounded to this many decimals, so that `parity_needed` mostly finds it in its cache.
_LOSS_DECIMALS = 3
# That is room for 64 rates of loss with every size of group.
_CACHED_PARITY_COUNTS = 4096
# So few gaps say nothing about the length of runs.
_TOO_FEW_GAPS = 3
# Independent losses measure about 1, so a burstiness up to this is put down to chance.
_MAX_CHANCE_BURSTINESS = 1.5

# A share times a count can fall just short of the whole number that was meant.
_ROUNDING = 1e-9
# Only a fraction of a packet carries over, so that a quiet spell cannot save up for a flood.
_MAX_CARRIED_ALLOWANCE = 0.999
# Late packets can make a report count more as received than were newly expected. Past this many
# times as many, the receiver is taken to have started counting afresh.
_MAX_RECEIVED_PER_EXPECTED = 2


@lru_cache(maxsize=_CACHED_PARITY_COUNTS)
def parity_needed(data_count: int, loss: float) -> int:
    """Return the fewest parity packets that leave a datagram little chance of staying lost."""
    for parity_count in range(1, MAX_PARITY_ROWS):
        # A lost datagram is rebuilt if fewer than `parity_count` of the other packets are lost too.
        others = data_count + parity_count - 1
        rebuilt_chance = sum(
            comb(others, lost) * loss**lost * (1 - loss) ** (others - lost)
            for lost in range(parity_count)
        )
        if loss * (1 - rebuilt_chance) <= _TARGET_RESIDUAL_LOSS:
            return parity_count
    return MAX_PARITY_ROWS


class DatagramSender:
    """Makes the data and parity packets of one origin, and learns from the reports on them."""

    def __init__(self, origin: int, counters: DatagramCounters, *, is_server: bool) -> None:
        self.origin = origin
        self.deadline = inf  # When the current group must be closed.
        self._is_server = is_server
        self._counters = counters
        self._next_packet_number = 0
        self._group_number = 0
        self._rows: list[bytes] = []  # Of the current group.
        self._carried_allowance = 0.0
        self._last_report = ReceptionReport(origin)
        self._loss_meter = Meter(least_exposure=_MIN_METERED_PACKETS)
        self._gap_meter = Meter(least_exposure=_MIN_METERED_PACKETS)

    @property
    def has_report(self) -> bool:
        return self._loss_meter.exposure > 0

    @property
    def loss(self) -> float:
        """The share of packets that the receiver misses."""
        return self._loss_meter.rate if self.has_report else _ASSUMED_LOSS

    def send(self, flow: int, payload: bytes, options: DatagramOptions, now: float) -> list[bytes]:
        """Return the packet for a datagram, with the parity of any group that it closes."""
        # Parity is as long as its group's longest row, so a large datagram goes alone.
        goes_alone = len(payload) > _MAX_UNFRAGMENTED_BYTES
        packets = self.close_group(options) if goes_alone else []
        if not self._rows:
            self.deadline = now + options.group_time
        row = pack_row(flow, payload)
        packets.append(self._next_packet(DATA, row, place=len(self._rows)))
        self._rows.append(row)
        self._counters.datagrams_sent += 1
        self._counters.bytes_sent += len(payload)
        if goes_alone or len(self._rows) == MAX_GROUP_DATA:
            packets += self.close_group(options)
        return packets

    def close_group(self, options: DatagramOptions) -> list[bytes]:
        """End the current group, and return its parity packets."""
        rows = self._rows
        self._rows = []
        self.deadline = inf
        if not rows:
            return []
        parity_count = self._spend_allowance(len(rows), options)
        packets = [
            self._next_packet(PARITY, row, place=place, group_size=len(rows))
            for place, row in enumerate(parity_rows(parity_count, rows))
        ]
        self._counters.parity_sent += parity_count
        self._group_number += 1
        return packets

    def record_report(self, report: ReceptionReport, now: float) -> None:
        """Update the estimates with what has happened since the last report."""
        counts_unsent_packets = wrapped_difference(report.expected, self._next_packet_number) > 0
        if report.origin != self.origin or counts_unsent_packets:
            return
        expected = wrapped_difference(report.expected, self._last_report.expected)
        received = wrapped_difference(report.received, self._last_report.received)
        gaps = wrapped_difference(report.gaps, self._last_report.gaps)
        if expected <= 0:
            return  # It was repeated or overtaken.
        self._last_report = report
        if not 0 <= received <= _MAX_RECEIVED_PER_EXPECTED * expected:
            return
        # Packets that came late take back earlier losses, but no more than the meter holds.
        lost = max(expected - received, -self._loss_meter.events)
        self._loss_meter.add(lost, exposure=expected, now=now)
        self._gap_meter.add(max(0, min(gaps, expected)), exposure=expected, now=now)

    def _spend_allowance(self, data_count: int, options: DatagramOptions) -> int:
        """Return how many parity packets a group gets, and carry over what is left."""
        share = options.max_redundancy if options.redundancy is None else options.redundancy
        allowance = self._carried_allowance + share * data_count + _ROUNDING
        parity_count = min(int(allowance), MAX_PARITY_ROWS)
        if options.redundancy is None:
            parity_count = min(parity_count, self._parity_for_the_loss(data_count))
        self._carried_allowance = min(allowance - parity_count, _MAX_CARRIED_ALLOWANCE)
        return parity_count

    def _parity_for_the_loss(self, data_count: int) -> int:
        planned_loss = min(_MAX_PLANNED_LOSS, round(_LOSS_MARGIN * self.loss, _LOSS_DECIMALS))
        # Losses that come in runs behave like independent losses of fewer, larger packets.
        burstiness = self._burstiness()
        return round(burstiness * parity_needed(ceil(data_count / burstiness), planned_loss))

    def _burstiness(self) -> float:
        """Return how many times as long the runs of lost packets are as chance would make them."""
        if self._gap_meter.events <= _TOO_FEW_GAPS:
            return 1
        # A gap begins where a packet that arrived is followed by one that did not.
        gap_rate_by_chance = self.loss * (1 - self.loss)
        burstiness = gap_rate_by_chance / self._gap_meter.rate
        return burstiness if burstiness > _MAX_CHANCE_BURSTINESS else 1

    def _next_packet(self, kind: int, body: bytes, place: int, group_size: int = 0) -> bytes:
        number = self._next_packet_number
        self._next_packet_number += 1
        return pack_packet(
            kind,
            body,
            from_server=self._is_server,
            origin=self.origin,
            number=number,
            group=self._group_number,
            place=place,
            group_size=group_size,
        )
