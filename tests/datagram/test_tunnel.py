from collections import Counter
from itertools import combinations
from random import Random

import pytest

from hamstream.codes import LinearCode
from hamstream.codes.erasure import coefficients
from hamstream.datagram.options import DatagramCounters, DatagramOptions
from hamstream.datagram.packets import parse_packet
from hamstream.datagram.tunnel import Tunnel
from hamstream.faults import Chance, Flips
from tests.datagram.delivery import deliver, tunnel


def group(payloads, parity):
    sender, options = tunnel().sender, DatagramOptions(redundancy=parity / len(payloads))
    return [
        p for flow, data in enumerate(payloads) for p in sender.send(flow, data, options, 0)
    ] + sender.close_group(options)


def test_the_code_is_a_shortened_hamming_code_and_the_best_possible():
    rows = [list(coefficients(j)[:9]) + [int(i == j) for i in range(3)] for j in range(3)]
    columns = list(zip(*rows, strict=True))
    assert len(set(columns)) == 12
    assert all(next(filter(None, column)) == 1 for column in columns)
    assert LinearCode(parity_check=rows, q=256).minimum_distance == 4


@pytest.mark.parametrize(("count", "parity"), [(k, m) for k in (1, 2, 3, 6) for m in (1, 2, 4)])
def test_every_loss_pattern(count, parity):
    random = Random(count)
    payloads = [random.randbytes(random.choice([0, 1, 30, 200])) for _ in range(count)]
    packets = group(payloads, parity)
    assert len(packets) == count + parity
    for size in range(len(packets) + 1):
        for kept in combinations(range(len(packets)), size):
            arriving = random.sample([packets[i] for i in kept] * 2, 2 * size)
            expected = [(i, data) for i, data in enumerate(payloads) if size >= count or i in kept]
            assert sorted(deliver(arriving)) == expected


def test_a_corrupted_packet_is_a_lost_one():
    packets = group([b"one", b"two"], 1)
    assert deliver([Flips(0.05)(packets[0]), *packets[1:]]) == [(1, b"two"), (0, b"one")]


def test_a_repeat_from_long_ago_is_not_delivered():
    sender, receiver, options = tunnel().sender, tunnel(True), DatagramOptions(redundancy=0)
    packets = [
        p
        for n in range(6000)
        for p in sender.send(0, b"%d" % n, options, 0) + sender.close_group(options)
    ]
    assert len(deliver(packets * 2, receiver)) == 6000


def test_sizes():
    assert max(map(len, group([bytes(1400)] * 5, 2))) + 48 <= 1500
    packets = group([bytes(100), bytes(65_000), bytes(100)], 3)
    assert [len(packet) > 1500 for packet in packets] == [False, False, True, True, False, False]
    assert max(map(len, packets)) <= 65_507
    assert deliver(packets[1::2]) == [(0, bytes(100)), (1, bytes(65_000)), (2, bytes(100))]


def simulate(losses, options=None, run=1, return_path=True, seconds=10):
    """2,000 datagrams a second. For each loss rate in turn: the loss left, and the extra bytes."""
    near, far, options, now, results = tunnel(), tunnel(True), options or DatagramOptions(), 0, []
    for loss in losses:
        up, down = Chance(loss, run, "up"), Chance(loss if return_path else 1, run, "down")
        wire, seen, count = 0, Counter(), 2000 * seconds
        for number in range(count + 100):
            now += 0.0005
            packets = near.poll(options, now)
            packets += (
                near.sender.send(1, number.to_bytes(1200), options, now) if number < count else []
            )
            for packet in packets:
                wire += len(packet)
                seen.update(
                    data for _, data in (() if up() else far.receive(parse_packet(packet), now))
                )
            for packet in far.poll(options, now):
                wire += len(packet)
                down() or near.receive(parse_packet(packet), now)
        assert set(seen.values()) == {1}
        assert max(map(int.from_bytes, seen)) < count
        results.append((1 - len(seen) / count, wire / (1200 * count) - 1))
    return results


@pytest.mark.parametrize(
    ("loss", "left", "extra"), [(0, 0, 0.12), (0.05, 0.001, 0.40), (0.10, 0.002, 0.60)]
)
def test_targets(loss, left, extra):
    [result] = simulate([loss])
    assert result[0] <= left
    assert result[1] <= extra


def test_redundancy_follows_loss_down_and_keeps_to_its_cap():
    high, _, low = simulate([0.3, 0, 0], DatagramOptions(max_redundancy=0.5), seconds=5)
    assert 0.5 < high[1] < 0.55
    assert low[1] < 0.12


def test_fixed_redundancy_needs_no_return_path():
    [(left, extra)] = simulate(
        [0.05], DatagramOptions(redundancy=0.35), return_path=False, seconds=5
    )
    assert left < 0.001
    assert extra == pytest.approx(0.39, abs=0.01)


def test_bursts_get_more_parity():
    [(left, extra)] = simulate([0.05], run=4, seconds=5)
    assert left < 0.004
    assert 0.45 < extra < 1


@pytest.mark.parametrize(("behind", "loss"), [(False, 0.5), (True, 0)])
def test_an_overloaded_receiver_does_not_ask_for_more_parity(behind, loss):
    near, far = Tunnel(1, False, DatagramCounters()), Tunnel(2, True, DatagramCounters())
    options = DatagramOptions()
    packets = [each for _ in range(200) for each in near.sender.send(0, b"data", options, 0)]
    for packet in packets[::2]:
        far.receive(parse_packet(packet), 0, behind)
    near.receive(parse_packet(far.poll(options, 1)[0]), 1)
    assert near.sender.loss == pytest.approx(loss, abs=0.01)
