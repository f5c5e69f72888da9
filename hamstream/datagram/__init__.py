"""Datagrams over a link that loses packets, as state machines without I/O. Internal.

docs/datagram-protocol.md specifies the bytes.
"""

from hamstream.datagram.options import DatagramCounters, DatagramOptions
from hamstream.datagram.packets import MAX_DATAGRAM, REPORT, DatagramPacket, parse_packet
from hamstream.datagram.tunnel import Tunnel

__all__ = [
    "MAX_DATAGRAM",
    "REPORT",
    "DatagramCounters",
    "DatagramOptions",
    "DatagramPacket",
    "Tunnel",
    "parse_packet",
]
