"""What comes out of a tunnel when given packets are lost, damaged or repeated."""

from itertools import combinations
from random import Random

import pytest

from hamstream.datagram.options import DatagramOptions
from hamstream.datagram.packets import parse_packet
from hamstream.faults import Flips
from tests.datagram.delivery import deliver, tunnel

PATH_MTU = 1500
IPV6_AND_UDP_HEADERS = 48
MAX_UDP_PAYLOAD = 65_507


def packets_for(payloads, *, parity):
    """Send each payload on a flow of its own, with so many parity packets in all."""
    sender = tunnel().sender
    options = DatagramOptions(redundancy=parity / len(payloads))
    packets = []
    for flow, payload in enumerate(payloads):
        packets += sender.send(flow, payload, options, now=0)
    return packets + sender.close_group(options)


@pytest.mark.parametrize("parity", [1, 2, 4])
@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_each_datagram_that_can_be_had_arrives_once_whatever_is_lost(count, parity):
    random = Random(count)
    payloads = [random.randbytes(random.choice([0, 1, 30, 200])) for _ in range(count)]
    datagrams = list(enumerate(payloads))
    packets = packets_for(payloads, parity=parity)
    assert len(packets) == count + parity
    for kept_count in range(len(packets) + 1):
        for kept in combinations(range(len(packets)), kept_count):
            each_twice = [packets[index] for index in kept] * 2
            shuffled = random.sample(each_twice, len(each_twice))
            if kept_count >= count:
                expected = datagrams
            else:
                expected = [datagrams[index] for index in kept if index < count]
            assert sorted(deliver(shuffled)) == expected


def test_a_corrupted_packet_is_a_lost_one():
    packets = packets_for([b"one", b"two"], parity=1)
    packets[0] = Flips(0.05)(packets[0])
    assert deliver(packets) == [(1, b"two"), (0, b"one")]


def test_a_repeat_from_long_ago_is_not_delivered():
    sender = tunnel().sender
    options = DatagramOptions(redundancy=0)
    packets = []
    for number in range(6000):
        packets += sender.send(flow=0, payload=b"%d" % number, options=options, now=0)
        packets += sender.close_group(options)
    assert len(deliver(packets * 2)) == 6000


def test_usual_datagrams_and_their_parity_are_not_fragmented():
    packets = packets_for([bytes(1400)] * 5, parity=2)
    assert max(map(len, packets)) + IPV6_AND_UDP_HEADERS <= PATH_MTU


def test_a_large_datagram_has_a_group_of_its_own():
    payloads = [bytes(100), bytes(65_000), bytes(100)]
    packets = packets_for(payloads, parity=3)
    are_fragmented = [len(packet) > PATH_MTU for packet in packets]
    assert are_fragmented == [False, False, True, True, False, False]
    assert max(map(len, packets)) <= MAX_UDP_PAYLOAD
    parity_alone = packets[1::2]
    assert deliver(parity_alone) == list(enumerate(payloads))


@pytest.mark.parametrize(
    ("behind", "reported_loss"), [(False, 0.5), (True, 0)], ids=["keeping up", "overloaded"]
)
def test_an_overloaded_receiver_does_not_ask_for_more_parity(behind, reported_loss):
    client = tunnel()
    server = tunnel(is_server=True)
    options = DatagramOptions()
    packets = []
    for _ in range(200):
        packets += client.sender.send(flow=0, payload=b"data", options=options, now=0)
    for packet in packets[::2]:
        server.receive(parse_packet(packet), now=0, behind=behind)
    [report] = server.poll(options, now=1)
    client.receive(parse_packet(report), now=1)
    assert client.sender.loss == pytest.approx(reported_loss, abs=0.01)
