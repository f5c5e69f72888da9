"""Hands packets to the receiving end of a tunnel."""

from hamstream.datagram.options import DatagramCounters
from hamstream.datagram.packets import parse_packet
from hamstream.datagram.tunnel import Tunnel


def deliver(packets, receiver=None):
    receiver = receiver or tunnel(True)
    return [
        each
        for raw in packets
        if (packet := parse_packet(raw))
        for each in receiver.receive(packet, 0)
    ]


def tunnel(is_server=False):
    return Tunnel(int(is_server), is_server, DatagramCounters())
