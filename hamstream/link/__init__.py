"""The wire protocol as state machines: bytes and `now` in, bytes and events out. Internal.

docs/wire-protocol.md specifies the protocol. The terms, from the outside in:

line        the cable, radio or network path, which may damage bytes but keeps their order
carrier     the socket or serial port by which an end reaches the line
link        a client and a server that talk over a line. Its state is that of its carrier
session     one conversation of a link, named by two random ids. It outlives its carriers
frame       a unit on the line: a head, a body with a hash, and parity. It arrives whole or not at
            all. The hash is seeded with a *salt*, which tells whose frame it is
greeting    what a frame carries before there is a session: a hello, a welcome or a refusal
packet      what a frame of a session carries: any of an ack, a report of the bit error rate
            (*ber*), a handover, a close, and numbered data
probe       a numbered packet without data, sent to get an ack
poll        a packet with data that asks for an ack. One that does not is *lazy*
turn        a burst of frames on a half-duplex line, the last of which hands the line over
record      a unit of the packets' data, once that is in order: it opens, feeds or ends a stream
stream      one connection of an application, to a *service* that the far end offers by name
message     a datagram, or what a serial port says between two pauses. It is never cut short
credit      how many more bytes a stream may send, as its reader allows
window      how many bytes a whole session may have unacknowledged, as the line allows
wire size   the bytes that something takes on the line, framing and parity included
air time    the seconds for which an end's frames keep a radio on the air, preambles included
pace        the time between keepalives that an end's duty cycle can afford
extended    of a link: both ends are newer than release 1.0. Of a code: it has one more parity bit

Times are in seconds. `inf` stands for never, and a *byte time* is the seconds that a byte takes.

The modules. Each imports only those that are listed after it:

connection                  one end of a link: the only part that a carrier talks to
  client_handshake          sending hellos, and starting over
  server_handshake, table   answering them on one carrier; all of a server's sessions
  handshake, recognition    the link's state; whether the peer is hamstream at all
  diagnosis                 naming the flag that a lossy line seems to need
  turns, line_estimate      when to send on a half-duplex line; how long to speak and to wait
  duplex                    when to send on a full-duplex line, and what any policy provides
  polling                   how often to ask for an ack
  rationing                 how a link idles and calls when either end has a duty cycle
  outbox                    frames on their way out, held to the line rate and the duty cycle
session                     packets in, frames out
  liveness, waits           how long the peer may be quiet; how long a link may take to come
  coder                     which code each frame gets
  reassembly, recovery      one ordered byte stream: numbered packets, selective acks, resends
  congestion, tuning        how much to have on the line; the best code and frame size for it
  tls                       optional, and above the repair, so that noise never reaches it
  multiplexer, schedule     many streams in that one; whose turn it is
  packing, unpacking        a stream's data as records, and back
  events                    what the owner is told
  messages, streams         streams that drop what is stale; any stream's backlog and credit
  clock, compression        the peer's time, to judge age by; deflate, and the bounds on it
pauses                      a serial port's messages, for the forwards
wire/                       the bytes themselves
options                     settings, limits and counters
air                         an end's budget of air time
"""

from hamstream.link import events
from hamstream.link.air import HOUR_SECONDS, hourly_bytes
from hamstream.link.client_handshake import ClientHandshake
from hamstream.link.connection import Connection
from hamstream.link.handshake import State
from hamstream.link.messages import DatagramStream, MessageStream, count_dropped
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
from hamstream.link.server_handshake import ServerHandshake
from hamstream.link.session import Session
from hamstream.link.streams import Stream
from hamstream.link.table import SessionTable
from hamstream.link.tuning import Choice, best_plan, frame_limit
from hamstream.link.wire.escaping import parse_escape
from hamstream.link.wire.framing import wire_size

__all__ = [
    "HOUR_SECONDS",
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
    "MessageStream",
    "ServerHandshake",
    "Service",
    "Session",
    "SessionTable",
    "State",
    "Stream",
    "best_plan",
    "check_name",
    "count_dropped",
    "events",
    "frame_limit",
    "hourly_bytes",
    "parse_escape",
    "wire_size",
]
