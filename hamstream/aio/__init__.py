"""Links and forwards on asyncio. Internal, but for what `hamstream` itself exports.

api                   open_connection and start_server
forwards/             streams joined to sockets, devices and standard input
client, server        a link's carriers: dialling, listening, and whose stream is whose
broadcast, reception  the two ends of a one-way link, with their carriers
driver, transport     a connection, and one of its streams, on the event loop
sockets, serial, pty, udp, address, keys, log, stalls     the system's side
"""

from hamstream.aio.address import (
    LINKS,
    LISTENS,
    SOCKETS,
    TARGETS,
    Address,
    Kind,
    Networks,
    is_allowed,
    name_of,
    parse_address,
    parse_networks,
    tcp_address,
)
from hamstream.aio.broadcast import Broadcast
from hamstream.aio.client import ClientLink
from hamstream.aio.forwards import Forward, Hub, Switchboard
from hamstream.aio.keys import load_key, new_key
from hamstream.aio.log import Log, logger
from hamstream.aio.reception import Reception
from hamstream.aio.server import LinkServer, PeerLink
from hamstream.aio.sockets import Listener, describe, dial, listen, reset_on_close, scratch
from hamstream.aio.transport import StreamTransport
from hamstream.aio.udp import MAX_SENDERS, Destination, Port, Senders

__all__ = [
    "LINKS",
    "LISTENS",
    "MAX_SENDERS",
    "SOCKETS",
    "TARGETS",
    "Address",
    "Broadcast",
    "ClientLink",
    "Destination",
    "Forward",
    "Hub",
    "Kind",
    "LinkServer",
    "Listener",
    "Log",
    "Networks",
    "PeerLink",
    "Port",
    "Reception",
    "Senders",
    "StreamTransport",
    "Switchboard",
    "describe",
    "dial",
    "is_allowed",
    "listen",
    "load_key",
    "logger",
    "name_of",
    "new_key",
    "parse_address",
    "parse_networks",
    "reset_on_close",
    "scratch",
    "tcp_address",
]
