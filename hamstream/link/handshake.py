"""The state of a link on its carrier, and what the two roles share in bringing it up.

The client sends a hello, and the server answers with a welcome or a refusal. A welcome gives both
ends the ids of a session. But the link is up only when a packet of that session has arrived, since
only that proves that the peer is there now. These transitions hold for both roles, and
`client_handshake` and `server_handshake` each add their own:

    state       event                               next          action
    ----------  ----------------------------------  ------------  ---------------------------
    any         there is a new carrier (`connect`)  CONNECTING
    CONNECTING  a packet, and the session is then   UP            say "up" or "resumed"
                  established
    UP          silence, well past the keepalive    (given up)    say "down"
    CONNECTING, the owner calls `close`             HANGING_UP    drop the session
    UP
    any         the carrier is gone (`disconnect`)  DISCONNECTED  if it was UP, say "down"

To *give up* a carrier that can be dialled again is to go to HANGING_UP. A permanent one, such as a
serial line, cannot be hung up: the state is then CONNECTING, and the ends find each other again on
the same carrier. Either way the session lives on, until its resume timeout.
"""

from __future__ import annotations

from collections import deque
from enum import Enum, auto
from math import inf

from hamstream.link.events import Event, Notice
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import DEFAULT_KEEPALIVE_SECONDS, Carrier, Endpoint
from hamstream.link.recognition import PeerRecognition
from hamstream.link.session import Session
from hamstream.link.wire.escaping import fingerprint
from hamstream.link.wire.greetings import (
    HALF_DUPLEX,
    PRODUCT_CODES,
    RELEASE_1_2,
    Extension,
    Greeting,
    explain_old_peer,
)

# The wire protocol gives a carrier up after the keepalive and 9 s more, or four timeouts if that
# is longer. By then several probes have gone unanswered.
_SILENCE_SECONDS = 9.0
SILENCE_TIMEOUTS = 4
# Only whole frames are heard, and at 300 baud one takes 9 s. So about three are waited for.
_SILENCE_BYTES = 750
# Before the link is up, the wait is what it would be with the default keepalive.
_CONNECTING_SILENCE_SECONDS = DEFAULT_KEEPALIVE_SECONDS + _SILENCE_SECONDS
# On a very slow line every wait for a link lasts at least this long, enough for several hellos.
_SLOW_HANDSHAKE_BYTES = 1000


class State(Enum):
    """Where a link stands on its present carrier."""

    DISCONNECTED = auto()
    CONNECTING = auto()
    UP = auto()
    HANGING_UP = auto()  # The carrier should be closed, once its last frames have left.


class Handshake:
    """What both roles share. A `Connection` drives it."""

    is_server: bool
    mux: Multiplexer | None = None

    def __init__(self, endpoint: Endpoint, carrier: Carrier) -> None:
        self.endpoint = endpoint
        self.carrier = carrier
        self.state = State.DISCONNECTED
        self.session: Session | None = None
        self.candidate: Session | None = None  # It takes the place of `session` if it is ever used.
        self.was_up = False  # With this session, on any carrier.
        self.peer = PeerRecognition()
        self.events: deque[Event] = deque()
        self.greeting_time = inf  # When `next_greeting` has something to send.
        self.round_trip = 0.0  # Of the last hello to be answered on this carrier, if that is known.
        self.heard_time = 0.0  # From when the peer's silence is counted.

    @property
    def byte_time(self) -> float:
        return self.carrier.byte_time(self.endpoint.options)

    def connect(self, now: float) -> None:
        self.state = State.CONNECTING
        self.heard_time = now
        self.round_trip = 0.0
        self.peer = PeerRecognition()

    def disconnect(self, why: str) -> None:
        raise NotImplementedError

    def close(self, why: str) -> None:
        self.greeting_time = inf
        if self.state is not State.DISCONNECTED:
            self.state = State.HANGING_UP

    def receive_greeting(self, greeting: Greeting, now: float) -> float | None:
        """Act on a greeting. If it is the welcome for our latest hello, return the round trip."""
        raise NotImplementedError

    def note_packet(self, session: Session, now: float) -> None:
        """The peer has used `session` or `candidate`, and the link is not known to be up on it."""
        raise NotImplementedError

    def next_greeting(self, now: float) -> Greeting:
        """Return what to send, once `greeting_time` has come."""
        raise NotImplementedError

    def may_send(self) -> bool:
        """Whether the peer knows the session on this carrier."""
        raise NotImplementedError

    def watch(self, timeout: float, now: float) -> None:
        """Act on a session that has ended, and on silence. An answer may take `timeout`."""
        raise NotImplementedError

    def say(self, text: str, *, trouble: bool = False) -> None:
        self.events.append(Notice(trouble=trouble, text=text))

    def _come_up_if_ready(self, session: Session) -> None:
        if self.state is not State.CONNECTING or not session.established or session.end_message:
            return
        if self.was_up:
            self.endpoint.counters.resumes += 1
            self.say("resumed")
        else:
            self.say("up")
            if self.endpoint.options.half_duplex and not session.half_duplex:
                self.say(explain_old_peer(lacks="--half-duplex"), trouble=True)
        self.state = State.UP
        self.was_up = True

    def _is_silent(self, timeout: float, now: float) -> bool:
        """Whether the peer has been silent for so long that the carrier seems dead."""
        session = self.session
        timeouts = SILENCE_TIMEOUTS * timeout
        if session and self.state is State.UP:
            frames_time = session.sender.congestion.time_for(_SILENCE_BYTES)
            limit = session.keepalive + max(_SILENCE_SECONDS, timeouts, frames_time)
        else:
            limit = max(_CONNECTING_SILENCE_SECONDS, timeouts, self._slow_handshake_time())
        return now - self.heard_time > limit

    def _slow_handshake_time(self) -> float:
        return _SLOW_HANDSHAKE_BYTES * self.byte_time

    def _go_down(self, now: float) -> None:
        self.say(f"down: nothing heard for {now - self.heard_time:.0f} s", trouble=True)
        self._give_up_carrier()

    def _give_up_carrier(self) -> None:
        if self.state in (State.CONNECTING, State.UP):
            self.state = State.CONNECTING if self.carrier.permanent else State.HANGING_UP

    def _extension(self, attempt: int) -> Extension:
        options = self.endpoint.options
        features = PRODUCT_CODES | RELEASE_1_2
        if options.half_duplex:
            features |= HALF_DUPLEX
        return Extension(features, fingerprint(options.escape), attempt)
