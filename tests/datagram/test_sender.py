"""How much parity the sender chooses, and what that achieves, on a simulated lossy path."""

from typing import NamedTuple

import pytest

from hamstream.datagram.options import DatagramOptions
from hamstream.datagram.packets import parse_packet
from hamstream.faults import Chance
from tests.datagram.delivery import tunnel

DATAGRAMS_PER_SECOND = 2000
DATAGRAM_BYTES = 1200
# Time for the last group's parity to be sent.
IDLE_TICKS_AT_THE_END = 100
FLOW = 1
PADDING = bytes(DATAGRAM_BYTES - 4)


def payload_of(number):
    return PADDING + number.to_bytes(4)


def number_of(payload):
    """Damage to the padding makes this far too large."""
    return int.from_bytes(payload.removeprefix(PADDING))


class Outcome(NamedTuple):
    residual_loss: float  # The share of datagrams that never arrived.
    overhead: float  # The extra bytes in both directions, over those of the datagrams.


class LossyPath:
    """A client that sends a steady stream of datagrams to a server, on a simulated clock."""

    def __init__(self, options=None, *, loss_run=1, has_return_path=True):
        self._options = options or DatagramOptions()
        self._loss_run = loss_run
        self._has_return_path = has_return_path
        self._client = tunnel()
        self._server = tunnel(is_server=True)
        self._now = 0

    def run(self, loss, *, seconds):
        """Send for so long, and check that nothing arrives twice or that was not sent."""
        return_loss = loss if self._has_return_path else 1
        is_lost_up = Chance(loss, run=self._loss_run, seed="up")
        is_lost_down = Chance(return_loss, run=self._loss_run, seed="down")
        count = DATAGRAMS_PER_SECOND * seconds
        arrived = []
        wire_bytes = 0
        for tick in range(count + IDLE_TICKS_AT_THE_END):
            self._now += 1 / DATAGRAMS_PER_SECOND
            packets = self._client.poll(self._options, self._now)
            if tick < count:
                payload = payload_of(tick)
                packets += self._client.sender.send(FLOW, payload, self._options, self._now)
            for packet in packets:
                wire_bytes += len(packet)
                if not is_lost_up():
                    datagrams = self._server.receive(parse_packet(packet), self._now)
                    arrived += [number_of(payload) for _, payload in datagrams]
            for report in self._server.poll(self._options, self._now):
                wire_bytes += len(report)
                if not is_lost_down():
                    self._client.receive(parse_packet(report), self._now)

        assert len(set(arrived)) == len(arrived)
        assert max(arrived) < count
        return Outcome(
            residual_loss=1 - len(arrived) / count,
            overhead=wire_bytes / (DATAGRAM_BYTES * count) - 1,
        )


@pytest.mark.parametrize(
    ("loss", "max_residual_loss", "max_overhead"),
    [(0, 0, 0.12), (0.05, 0.001, 0.40), (0.10, 0.002, 0.60)],
)
def test_little_stays_lost_at_a_bounded_cost(loss, max_residual_loss, max_overhead):
    outcome = LossyPath().run(loss, seconds=10)
    assert outcome.residual_loss <= max_residual_loss
    assert outcome.overhead <= max_overhead


def test_redundancy_keeps_to_its_cap_and_follows_loss_down():
    path = LossyPath(DatagramOptions(max_redundancy=0.5))
    assert 0.5 < path.run(loss=0.3, seconds=5).overhead < 0.55
    path.run(loss=0, seconds=5)
    assert path.run(loss=0, seconds=5).overhead < 0.12


def test_fixed_redundancy_needs_no_return_path():
    path = LossyPath(DatagramOptions(redundancy=0.35), has_return_path=False)
    outcome = path.run(loss=0.05, seconds=5)
    assert outcome.residual_loss < 0.001
    assert outcome.overhead == pytest.approx(0.39, abs=0.01)


def test_bursts_get_more_parity():
    outcome = LossyPath(loss_run=4).run(loss=0.05, seconds=5)
    assert outcome.residual_loss < 0.004
    assert 0.45 < outcome.overhead < 1
