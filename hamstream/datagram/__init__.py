"""Datagrams over a link that loses packets, as state machines without I/O. Internal.

A datagram cannot wait to be sent again. So each goes out at once, in a data packet, and after every
*group* of them come parity packets, from which the receiver rebuilds those that were lost. The
receiver *reports* how many packets it misses, and the sender sizes the parity to suit.

A *flow* is one application's datagrams. An *origin* is the random number that names one run of one
sender. `Tunnel` joins the parts for one peer, and docs/datagram-protocol.md specifies the bytes.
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
