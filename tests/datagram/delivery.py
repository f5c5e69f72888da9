"""Makes tunnels, and hands packets to the receiving end of one."""

from hamstream.datagram.options import DatagramCounters
from hamstream.datagram.packets import parse_packet
from hamstream.datagram.tunnel import Tunnel


def tunnel(*, is_server=False):
    origin = 1 if is_server else 0
    return Tunnel(origin, is_server=is_server, counters=DatagramCounters())


def deliver(packets):
    """Return the flow and the bytes of each datagram that a new server gets from these packets."""
    server = tunnel(is_server=True)
    datagrams = []
    for raw in packets:
        packet = parse_packet(raw)
        if packet is not None:
            datagrams += server.receive(packet, now=0)
    return datagrams
