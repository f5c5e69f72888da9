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
from hamstream.link.options import Carrier, Endpoint
from hamstream.link.recognition import PeerRecognition
from hamstream.link.session import Session
from hamstream.link.waits import SILENCE_PACES, SILENCE_SECONDS, SILENCE_TIMEOUTS
from hamstream.link.wire.escaping import fingerprint
from hamstream.link.wire.greetings import (
    HALF_DUPLEX,
    PRODUCT_CODES,
    RELEASE_1_2,
    Extension,
    Greeting,
    explain_old_peer,
)

# Only whole frames are heard, and at 300 baud one takes 9 s. So about three are waited for.
_SILENCE_BYTES = 750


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
        self.round_trip = 0.0  # Of the last greeting to be answered on this carrier, if known.
        self.has_heard_two_servers = False  # Both answered the client of the latest session.
        self.heard_time = 0.0  # From when the peer's silence is counted.

    @property
    def byte_time(self) -> float:
        return self.carrier.byte_time(self.endpoint.options)

    def connect(self, now: float) -> None:
        self.state = State.CONNECTING
        self.heard_time = now
        self.round_trip = 0.0
        self.has_heard_two_servers = False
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

    def note_damage(self) -> None:
        """A frame was beyond repair."""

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
            self._name_what_peer_lacks(session)
        self.state = State.UP
        self.was_up = True

    def _name_what_peer_lacks(self, session: Session) -> None:
        options = self.endpoint.options
        liveness = session.liveness
        if options.half_duplex and not session.half_duplex:
            self.say(explain_old_peer(lacks="--half-duplex"), trouble=True)
        if options.pace and not liveness.peer_knows_pace:
            lack = explain_old_peer(lacks="--duty-cycle", release=liveness.peer_release)
            self.say(f"{lack}, or it will take a wait for air for a dead line", trouble=True)

    def _has_fallen_silent(self, timeout: float, now: float) -> bool:
        """Whether the link is up, but its peer silent for so long that the carrier seems dead."""
        session = self.session
        if session is None or self.state is not State.UP:
            return False
        frames_time = session.sender.congestion.time_for(_SILENCE_BYTES)
        retries_time = max(SILENCE_SECONDS, SILENCE_TIMEOUTS * timeout, frames_time)
        air_time = SILENCE_PACES * session.liveness.pace
        return now - self.heard_time > session.keepalive + retries_time + air_time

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
        return Extension(features, fingerprint(options.escape), attempt, options.pace)
