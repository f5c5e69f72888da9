"""Delivery alone: a sender and a receiver, with real packet heads between them."""

from math import inf
from random import Random
from typing import NamedTuple

import pytest

from hamstream.faults import Slips
from hamstream.link import LinkOptions
from hamstream.link.options import MAX_UNACKED_BYTES, ProtocolError
from hamstream.link.reassembly import Receiver
from hamstream.link.recovery import NO_DATA, Sender
from hamstream.link.wire.packets import Ack, numbering, packet_head, parse_packet
from tests.link.simulation import World
from tests.support import MIB, noise_bytes

MAX_PACKETS = 8192
FRAME_OVERHEAD = 20  # What `Pair` adds to a packet's data for its size on the wire.


class Start(NamedTuple):
    """How many packets and bytes have passed before a test begins."""

    number: int = 0
    offset: int = 0


class Sent(NamedTuple):
    offset: int
    size: int
    is_resend: bool


def wind_on(sender, receiver, start):
    sender.next_number = start.number
    sender.acked_offset = start.offset
    sender._unsent_offset = start.offset
    sender.end_offset = start.offset
    receiver.newest_number = start.number - 1
    receiver._last_acked_number = start.number - 1
    receiver.offset = start.offset
    receiver._newest_end_offset = start.offset


class Pair:
    """A sender that has `data` to send, and its receiver."""

    def __init__(self, data=b"", start=None):
        self.sender = Sender(now=0)
        self.receiver = Receiver()
        wind_on(self.sender, self.receiver, start or Start())
        self.sender.queue(data)
        self.received = bytearray()
        self.last_packet = None

    def send(self, size=100, *, arrives=True, now=0):
        offset, data, is_resend = self.sender.take(usual_size=size, max_size=999)
        self._send_packet(offset, data, arrives=arrives, now=now)
        return Sent(offset, len(data), is_resend)

    def probe(self, *, arrives=True, now=0):
        self._send_packet(self.sender.begin_probe(), NO_DATA, arrives=arrives, now=now)

    def _send_packet(self, offset, data, *, arrives, now):
        head = packet_head(from_server=False, numbered=True)
        self.last_packet = head + numbering(self.sender.next_number, offset) + data
        wire_size = len(data) + FRAME_OVERHEAD
        self.sender.note_sent(offset, data, wire_size, chance=1.0, now=now)
        if arrives:
            self.deliver(self.last_packet, now)

    def deliver(self, payload, now=0):
        packet = parse_packet(memoryview(payload))
        ready = self.receiver.receive(packet.number, packet.offset, packet.data, now)
        self.received += b"".join(ready)

    def ack(self, *, arrives=True, now=0.1):
        acks = [*self.receiver.interim_acks, self.receiver.ack()]
        self.receiver.interim_acks = []
        self.receiver.note_ack_sent()
        for ack in acks:
            if ack and arrives:
                head = packet_head(ack, from_server=True, numbered=False)
                self.sender.note_ack(parse_packet(memoryview(head)).ack, now)


any_start = pytest.mark.parametrize(
    "start",
    [
        pytest.param(Start(), id="zero"),
        pytest.param(Start(2**16 - 20, 2**32 - 2000), id="before the first wraps"),
        pytest.param(Start(5 * 2**16 - 1, 3 * 2**32 - 1), id="at later wraps"),
        pytest.param(Start(2**15, 2**31 - 500), id="halfway"),
    ],
)


@any_start
@pytest.mark.parametrize("loss", [0.1, 0.5])
def test_every_byte_arrives_once_and_in_order(start, loss):
    random = Random(0)
    data = noise_bytes(20_000)
    pair = Pair(data[:5000], start)
    sender = pair.sender
    sender.queue(data[5000:])

    arrived = []
    for _ in range(3000):
        arrives = random.random() > loss
        size = random.choice([30, 100, 400])
        if sender.has_backlog():
            pair.send(size, arrives=arrives)
        else:
            pair.probe(arrives=arrives)
        if arrives:
            arrived.append(pair.last_packet)
        if arrived and random.random() < 0.1:
            pair.deliver(random.choice(arrived[-40:]))  # The line repeats itself.
        if random.random() < 0.15:
            pair.ack(arrives=random.random() > loss)
        assert sender.acked_offset <= start.offset + len(pair.received)
        if sender.acked_offset == sender.end_offset:
            break

    pair.probe()
    pair.ack()
    assert pair.received == data
    assert sender.acked_offset == sender.end_offset == start.offset + len(data)
    assert sender.in_flight == 0
    assert sender.probe_time == inf
    assert pair.receiver._early_bytes == 0


@any_start
@pytest.mark.parametrize(
    "lost",
    [[0], [1, 2, 7], [3, 50, 98], range(10, 60)],
    ids=["the first", "a cluster", "scattered", "a long run"],
)
def test_just_what_was_lost_is_sent_again(start, lost):
    pair = Pair(bytes(10_000), start)
    offsets = [start.offset + 100 * number for number in range(100)]
    for number, offset in enumerate(offsets):
        assert pair.send(arrives=number not in lost) == Sent(offset, 100, is_resend=False)
    pair.ack()
    assert pair.sender.packets_lost == len(lost)
    assert pair.sender.acked_offset == offsets[min(lost)]
    assert pair.sender.packets_delivered == pair.receiver.packets_received == 100 - len(lost)
    assert pair.receiver.packets_missed == min(32, len(lost))

    for number in lost:
        assert pair.send() == Sent(offsets[number], 100, is_resend=True)
    assert not pair.sender.has_backlog()
    assert len(pair.received) == 10_000


@pytest.mark.parametrize(
    ("usual_size", "sizes"), [(400, [500]), (399, [250, 250]), (170, [167, 167, 166])]
)
def test_a_resend_is_cut_evenly_and_only_if_need_be(usual_size, sizes):
    pair = Pair(noise_bytes(500))
    pair.send(500, arrives=False)
    pair.probe()
    pair.ack()
    assert [pair.send(usual_size).size for _ in sizes] == sizes
    assert pair.received == noise_bytes(500)


@any_start
def test_a_short_ack_covers_its_packets_data_and_any_that_was_only_unacknowledged(start):
    pair = Pair(bytes(4000), start)
    for _ in range(40):  # More than a full ack's bitmap reaches.
        pair.send()
    assert pair.receiver.ack() == Ack(start.number + 39)
    assert pair.receiver.interim_acks == []
    pair.ack()
    assert pair.sender.acked_offset == start.offset + 4000
    assert pair.sender.packets_lost == 0
    assert pair.sender.delivered == 40 * (100 + FRAME_OVERHEAD)


def test_data_that_came_although_its_packet_did_not_is_not_sent_again():
    pair = Pair(bytes(200))
    pair.send(arrives=False)
    pair.send(arrives=False)
    pair.sender.note_ack(Ack(number=1, earlier=0, offset=100), now=1)
    assert not pair.sender.has_backlog()
    assert pair.sender.acked_offset == 100


def test_a_new_pair_starts_at_zero_with_nothing_to_acknowledge():
    sender = Sender(now=0)
    assert sender.next_number == sender.acked_offset == sender.end_offset == 0
    assert Receiver().ack() is None


def test_an_early_packet_is_held_once_until_the_gap_is_filled():
    receiver = Receiver()
    for _ in range(2):
        assert receiver.receive(number=0, offset=5, data=memoryview(b"later"), now=0) == []
    assert receiver.receive(number=1, offset=10, data=NO_DATA, now=0) == []
    assert receiver.ack() == Ack(number=1, earlier=0b11, offset=0)
    assert len(receiver._early) == 1
    ready = receiver.receive(number=2, offset=0, data=memoryview(b"first"), now=0)
    assert ready == [b"first", b"later"]


def pair_at_the_edge_of_the_window():
    """Its first ten bytes are lost, and the rest of the window has arrived."""
    pair = Pair(bytes(MAX_UNACKED_BYTES + 10), Start(number=7, offset=1000))
    pair.send(10, arrives=False)
    assert pair.send(MAX_UNACKED_BYTES).size == MAX_UNACKED_BYTES - 10
    return pair


def test_a_sender_at_the_edge_of_the_window_may_only_resend():
    pair = pair_at_the_edge_of_the_window()
    assert not pair.sender.within_limits()
    pair.ack()
    assert pair.sender.within_limits()


def test_data_past_the_window_is_a_protocol_error():
    pair = pair_at_the_edge_of_the_window()
    with pytest.raises(ProtocolError, match="past its window"):
        pair.receiver.receive(
            number=9, offset=1000 + MAX_UNACKED_BYTES, data=memoryview(b"x"), now=0
        )


def pair_with_the_most_packets_in_flight():
    """Each has one byte, and all but the first have arrived."""
    pair = Pair(bytes(9000))
    pair.send(1, arrives=False)
    while pair.sender.within_limits():
        pair.send(1)
    return pair


def test_packets_in_flight_are_bounded_and_further_probes_share_a_number():
    pair = pair_with_the_most_packets_in_flight()
    assert pair.sender.next_number == MAX_PACKETS
    for _ in range(5):
        pair.probe(arrives=False)
    assert pair.sender.next_number == MAX_PACKETS + 1
    assert pair.sender.in_flight == MAX_PACKETS * (1 + FRAME_OVERHEAD) + FRAME_OVERHEAD


def test_early_packets_past_the_bound_are_left_to_come_again():
    receiver = pair_with_the_most_packets_in_flight().receiver
    for number in range(MAX_PACKETS, MAX_PACKETS + 8):
        receiver.receive(number, offset=number, data=memoryview(b"x"), now=0)
    assert receiver.ack().number == MAX_PACKETS


@pytest.mark.parametrize("number", [9, 11], ids=["already settled", "never sent"])
def test_an_ack_for_a_packet_that_is_not_in_flight_is_ignored(number):
    pair = Pair(bytes(300), Start(number=10, offset=1000))
    pair.send()
    pair.sender.note_ack(Ack(number), now=1)
    assert pair.sender.acked_offset == 1000
    assert pair.sender.in_flight == 100 + FRAME_OVERHEAD


def test_an_ack_for_bytes_that_were_never_sent_is_a_protocol_error():
    pair = Pair(bytes(300), Start(number=10, offset=1000))
    pair.send()
    with pytest.raises(ProtocolError, match="never sent"):
        pair.sender.note_ack(Ack(number=10, earlier=0, offset=1101), now=1)


def pair_with_two_short_packets():
    pair = Pair(bytes(2000))
    pair.send(100, now=5)
    pair.send(100, now=5.001)
    return pair


def test_the_timers_of_an_ack_and_a_probe_run_from_the_first_packet():
    pair = pair_with_two_short_packets()
    assert pair.receiver.ack_due_time == 5.005
    assert pair.sender.probe_time == 5.5


def test_much_data_is_acknowledged_at_once():
    pair = pair_with_two_short_packets()
    pair.send(900, now=5.002)
    assert pair.receiver.ack_due_time == 5.002
    assert not pair.receiver.is_probed


def test_unanswered_probes_back_off_to_one_a_second():
    pair = pair_with_two_short_packets()
    waits = []
    for now in (6, 7, 8):
        pair.probe(now=now)
        waits.append(pair.sender.probe_time - now)
    assert waits == [0.75, 1, 1]


def test_a_probe_is_acknowledged_at_once():
    pair = pair_with_two_short_packets()
    pair.ack(arrives=False)
    pair.probe(now=8)
    assert pair.receiver.ack_due_time == 8
    assert pair.receiver.is_probed
    assert pair.receiver.ack() == Ack(number=2)


def test_the_ack_of_a_probe_ends_the_probing_and_times_the_line():
    pair = pair_with_two_short_packets()
    pair.probe(now=8)
    pair.ack(now=8.25)
    assert pair.receiver.ack_due_time == inf
    assert not pair.receiver.is_probed
    assert pair.sender.unanswered_probes == 0
    assert pair.sender.congestion.round_trip == 0.25


def test_a_whole_link_passes_both_wraps_on_a_lossy_line():
    world = World()
    world.pair()
    world.run(1)
    client = world.client.session
    server = world.server.session
    start = Start(number=2**16 - 15, offset=2**32 - 30_000)
    wind_on(client.sender, server.receiver, start)
    wind_on(server.sender, client.receiver, start)
    for way in (world.up, world.down):
        way.faults = [Slips("lose", 2e-4, longest=9)]

    world.transfer(60_000, both_ways=True)
    for session in (client, server):
        assert session.sender.next_number > 2**16
        assert session.sender.packets_lost


def test_only_what_was_lost_is_resent_when_frames_come_in_clumps():
    world = World(1e9, delay=1e-3, client=LinkOptions(max_frame=500), piece=MIB)
    world.up.faults = [Slips("lose", 1e-5, longest=9)]
    send = world.send
    world.send = lambda way, frames: send(way, [b"".join(frames)])
    world.transfer(3_000_000)
    assert 20 < world.client.endpoint.counters.retransmits < 100
