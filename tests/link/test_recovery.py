"""Delivery alone: a sender and a receiver, with real packet heads between them."""

from math import inf
from random import Random

import pytest

from hamstream.faults import Slips
from hamstream.link.options import MAX_UNACKED, ProtocolError
from hamstream.link.recovery import NO_DATA, Receiver, Sender
from hamstream.link.wire.packets import Ack, numbering, packet_head, parse_packet, widen
from tests.link.simulation import World
from tests.support import noise_bytes


def wind_on(sender, receiver, number, offset):
    """As if that many packets and bytes had already passed."""
    sender.next_number, sender._unsent_offset, sender.end_offset, sender.acked_offset = (
        number,
        offset,
        offset,
        offset,
    )
    receiver.newest_number = receiver._last_acked_number = number - 1
    receiver.offset = receiver._newest_end_offset = offset


class Pair:
    def __init__(self, number=0, offset=0):
        self.sender, self.receiver, self.received = Sender(0), Receiver(), bytearray()
        wind_on(self.sender, self.receiver, number, offset)

    def send(self, limit=100, arrives=True, probe=False, now=0):
        """Returns the packet's offset and size, and whether it was a resend."""
        sender = self.sender
        offset, data, again = (
            (sender.begin_probe(), NO_DATA, False) if probe else sender.take(limit, 999)
        )
        self.last = (
            packet_head(from_server=False, numbered=True)
            + numbering(sender.next_number, offset)
            + data
        )
        sender.note_sent(offset, data, len(data) + 20, 1.0, now)
        if arrives:
            self.deliver(self.last, now)
        return offset, len(data), again

    def deliver(self, payload, now=0):
        packet = parse_packet(memoryview(payload))
        ready = self.receiver.receive(packet.number, packet.offset, packet.data, now)
        self.received += b"".join(ready)

    def ack(self, arrives=True, now=0.1):
        acks, self.receiver.interim_acks = [*self.receiver.interim_acks, self.receiver.ack()], []
        self.receiver.note_ack_sent()
        for ack in filter(None, acks * arrives):
            head = packet_head(ack, from_server=True, numbered=False)
            self.sender.note_ack(parse_packet(memoryview(head)).ack, now)


STARTS = [(0, 0), (2**16 - 20, 2**32 - 2000), (5 * 2**16 - 1, 3 * 2**32 - 1), (2**15, 2**31 - 500)]
any_start = pytest.mark.parametrize("start", STARTS, ids=str)


@any_start
@pytest.mark.parametrize("loss", [0.1, 0.5])
def test_every_byte_arrives_once_and_in_order(start, loss):
    pair, random, data = Pair(*start), Random(0), noise_bytes(20_000)
    sender, old = pair.sender, []
    sender.queue(data[:5000])
    sender.queue(data[5000:])
    for _ in range(3000):
        arrives = random.random() > loss
        pair.send(random.choice([30, 100, 400]), arrives, probe=not sender.has_backlog())
        old += [pair.last] * arrives
        if old and random.random() < 0.1:
            pair.deliver(random.choice(old[-40:]))  # the line repeats itself
        if random.random() < 0.15:
            pair.ack(random.random() > loss)
        assert sender.acked_offset <= start[1] + len(pair.received)
        if sender.acked_offset == sender.end_offset:
            break
    pair.send(probe=True)
    pair.ack()
    assert (pair.received, sender.acked_offset, sender.end_offset) == (
        data,
        *2 * [start[1] + len(data)],
    )
    assert (sender.in_flight, pair.receiver._early_bytes, sender.probe_time) == (0, 0, inf)


@any_start
@pytest.mark.parametrize("lost", [[0], [1, 2, 7], [3, 50, 98], list(range(10, 60))], ids=len)
def test_just_what_was_lost_is_sent_again(start, lost):
    pair = Pair(*start)
    pair.sender.queue(bytes(10_000))
    for number in range(100):
        assert pair.send(arrives=number not in lost) == (start[1] + 100 * number, 100, False)
    pair.ack()
    assert (pair.sender.packets_lost, pair.sender.acked_offset) == (
        len(lost),
        start[1] + 100 * lost[0],
    )
    assert pair.sender.packets_delivered == pair.receiver.packets_received == 100 - len(lost)
    assert pair.receiver.packets_missed == min(32, len(lost))
    assert [pair.send() for _ in lost] == [(start[1] + 100 * n, 100, True) for n in lost]
    assert (pair.sender.has_backlog(), len(pair.received)) == (False, 10_000)


@pytest.mark.parametrize(
    ("limit", "sizes"), [(400, [500]), (399, [250, 250]), (170, [167, 167, 166])]
)
def test_a_resend_is_cut_evenly_and_only_if_need_be(limit, sizes):
    pair = Pair()
    pair.sender.queue(noise_bytes(500))
    pair.send(500, arrives=False)
    pair.send(probe=True)
    pair.ack()
    assert [pair.send(limit)[1] for _ in sizes] == sizes
    assert pair.received == noise_bytes(500)


@any_start
def test_a_short_ack_covers_its_packets_data_and_any_that_was_only_unacknowledged(start):
    pair = Pair(*start)
    pair.sender.queue(bytes(4000))
    for _ in range(40):  # more than a full ack's bitmap reaches
        pair.send()
    assert (pair.receiver.ack(), pair.receiver.interim_acks) == (Ack(start[0] + 39), [])
    pair.ack()
    assert (pair.sender.acked_offset, pair.sender.packets_lost) == (start[1] + 4000, 0)
    assert pair.sender.delivered == 40 * 120


def test_data_that_came_although_its_packet_did_not_is_not_sent_again():
    pair = Pair()
    pair.sender.queue(bytes(200))
    pair.send(arrives=False)
    pair.send(arrives=False)
    pair.sender.note_ack(Ack(1, 0, 100), 1)
    assert (pair.sender.has_backlog(), pair.sender.acked_offset) == (False, 100)


def test_a_new_pair_starts_at_zero_and_holds_an_early_packet_once():
    sender, receiver = Sender(0), Receiver()
    assert (sender.next_number, sender.acked_offset, sender.end_offset, receiver.ack()) == (
        0,
        0,
        0,
        None,
    )
    for _ in range(2):
        assert receiver.receive(0, 5, memoryview(b"later"), 0) == []
    assert receiver.receive(1, 10, NO_DATA, 0) == []
    assert (receiver.ack(), len(receiver._early)) == (Ack(1, 0b11, 0), 1)
    assert receiver.receive(2, 0, memoryview(b"first"), 0) == [b"first", b"later"]


@pytest.mark.parametrize("payload", [b"\x40", b"\x06" + bytes(12), b"\x01\0", b""])
def test_packets_that_break_the_rules(payload):
    with pytest.raises(ProtocolError, match="flags"):
        parse_packet(memoryview(payload))


def test_the_edges_of_the_window():
    pair = Pair(7, 1000)
    pair.sender.queue(bytes(MAX_UNACKED + 10))
    pair.send(10, arrives=False)
    assert pair.send(MAX_UNACKED)[1] == MAX_UNACKED - 10
    assert not pair.sender.within_limits()
    with pytest.raises(ProtocolError, match="past its window"):
        pair.receiver.receive(9, 1000 + MAX_UNACKED, memoryview(b"x"), 0)
    pair.ack()
    assert pair.sender.within_limits()


def test_packets_in_flight_and_held_are_bounded():
    pair = Pair()
    pair.sender.queue(bytes(9000))
    pair.send(1, arrives=False)
    while pair.sender.within_limits():
        pair.send(1)
    assert pair.sender.next_number == 8192
    for _ in range(5):
        pair.send(probe=True, arrives=False)
    assert (pair.sender.next_number, pair.sender.in_flight) == (8193, 8192 * 21 + 20)
    for number in range(8192, 8200):
        pair.receiver.receive(number, number, memoryview(b"x"), 0)
    assert pair.receiver.ack().number == 8192  # the rest are left to come again


def test_acks_that_make_no_sense():
    pair = Pair(10, 1000)
    pair.sender.queue(bytes(300))
    pair.send()
    for stale in (9, 11):
        pair.sender.note_ack(Ack(stale), 1)
    assert (pair.sender.acked_offset, pair.sender.in_flight) == (1000, 120)
    with pytest.raises(ProtocolError, match="never sent"):
        pair.sender.note_ack(Ack(10, 0, 1101), 1)


def test_when_acks_and_probes_are_due():
    pair = Pair()
    assert pair.receiver.ack() is None
    pair.sender.queue(bytes(2000))
    pair.send(100, now=5)
    pair.send(100, now=5.001)
    assert (pair.receiver.ack_time, pair.sender.probe_time) == (5.005, 5.5)
    pair.send(900, now=5.002)
    assert (pair.receiver.ack_time, pair.receiver.is_probed) == (5.002, False)
    waits = []
    for now in (6, 7, 8):
        pair.send(probe=True, now=now)
        waits.append(pair.sender.probe_time - now)
    assert (waits, pair.receiver.ack_time, pair.receiver.is_probed) == ([0.75, 1, 1], 8, True)
    assert pair.receiver.ack() == Ack(5)
    pair.ack(now=8.25)
    assert (pair.receiver.ack_time, pair.receiver.is_probed, pair.sender.unanswered_probes) == (
        inf,
        False,
        0,
    )
    assert pair.sender.congestion.round_trip == 0.25


@pytest.mark.parametrize("bits", [16, 32])
def test_widen_takes_the_nearest(bits):
    half = 2 ** (bits - 1)
    for near in (half, half + 12_345, 2 * half - 1, 2 * half, 14 * half + 3):
        for step in (-half, -1, 0, 1, half - 1):
            assert widen((near + step) % 2**bits, near, bits) == near + step


def test_a_whole_link_passes_both_wraps_on_a_lossy_line():
    world = World()
    world.pair()
    world.run(1)
    ends = world.client.session, world.server.session
    for near, far in (ends, ends[::-1]):
        wind_on(near.sender, far.receiver, 2**16 - 15, 2**32 - 30_000)
    world.up.faults, world.down.faults = [Slips("lose", 2e-4, 9)], [Slips("lose", 2e-4, 9)]
    world.transfer(60_000, both_ways=True)
    assert all(end.sender.next_number > 2**16 and end.sender.packets_lost for end in ends)
