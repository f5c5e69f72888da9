"""The wire protocol as state machines: bytes and `now` in, bytes and events out. Internal.

connection             one end of a link: the only part that a carrier talks to
handshake, table       hellos and the link's state; a server's sessions
duplex, turns          when to send, on a full-duplex and on a half-duplex line
session                packets in, frames out; it outlives its carriers
  streams, multiplexer   many connections, each with its own credit
  tls                    optional, above the repair so that noise never reaches it
  recovery               one ordered byte stream: numbered packets, selective acks, resends
  congestion, tuning     how much to have on the line; in which code and frame size
wire/                  the bytes themselves, as docs/wire-protocol.md specifies them
"""

from hamstream.link import events
from hamstream.link.connection import Connection
from hamstream.link.handshake import ClientHandshake, ServerHandshake, State
from hamstream.link.options import (
    MAX_LINKS,
    MAX_STREAMS,
    Carrier,
    Counters,
    Endpoint,
    LinkOptions,
    Service,
    check_name,
)
from hamstream.link.session import Session
from hamstream.link.streams import DatagramStream, Stream
from hamstream.link.table import SessionTable
from hamstream.link.tuning import Choice, best_plan, frame_limit
from hamstream.link.wire.escaping import parse_escape
from hamstream.link.wire.framing import wire_size

__all__ = [
    "MAX_LINKS",
    "MAX_STREAMS",
    "Carrier",
    "Choice",
    "ClientHandshake",
    "Connection",
    "Counters",
    "DatagramStream",
    "Endpoint",
    "LinkOptions",
    "ServerHandshake",
    "Service",
    "Session",
    "SessionTable",
    "State",
    "Stream",
    "best_plan",
    "check_name",
    "events",
    "frame_limit",
    "parse_escape",
    "wire_size",
]
