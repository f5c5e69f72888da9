"""The server's side of the handshake, on one carrier: it answers hellos from its `table`.

A hello proves nothing: it may be part of some file that the link is carrying, laid bare by a lost
byte. So it never ends a session that is in use. It gets a *candidate* with a fresh server id, which
takes over only when a packet arrives under the new salt, and no recording can hold one.

These transitions are in addition to those in `handshake`, which also says what giving up means.
Each applies both in CONNECTING and in UP, but for the last.

    event                                        next        action
    -------------------------------------------  ----------  ---------------------------------
    a hello for our session or our candidate     the same    welcome it again
    a hello that the table admits, while no      CONNECTING  adopt its session, and welcome it
      confirmed session is here
    a hello for a new session, while a           the same    make that the candidate, and
      confirmed one is here                                    welcome it
    any other hello                              the same    refuse it
    another server's welcome for our client      the same    note it, for `diagnosis`
    a packet of the candidate                    CONNECTING  end our session, and adopt that
                                                               one, which may come up at once
    our session ends                             CONNECTING  take it out of the table
    another carrier adopts our session           (given up)
    silence or a foreign peer, while CONNECTING  HANGING_UP  if it never greeted us, say
      on a carrier that can be hung up                         "dropped"

When the carrier goes, an established session stays in the table, for its client to resume.
"""

from __future__ import annotations

from math import inf

from hamstream.link.handshake import Handshake, State
from hamstream.link.options import Carrier
from hamstream.link.session import Session
from hamstream.link.table import SessionTable
from hamstream.link.waits import answer_wait, first_answer_wait, hello_wait, stagger_time
from hamstream.link.wire.greetings import (
    ATTEMPT_NUMBERS,
    NEW_SESSION,
    VERSION,
    WITH_TLS,
    Greeting,
    GreetingKind,
    explain_old_peer,
)
from hamstream.link.wire.packets import Reason, explain

# A client of release 1.0 does not count its hellos, so the clock stands in. Hellos are at least a
# quarter of a second apart, so at this pace each answer has a count of its own.
_CLOCK_ATTEMPTS_PER_SECOND = 8
# A session's random id gives this many tosses of a coin.
_ID_BITS = 64


class ServerHandshake(Handshake):
    """A server's handshake on one carrier."""

    is_server = True

    def __init__(self, table: SessionTable, carrier: Carrier) -> None:
        super().__init__(table.endpoint, carrier)
        self._table = table
        self._answer: Greeting | None = None
        self._reported_refusal: Reason | None = None
        self._welcome_time: float | None = None  # Of the first that no packet has followed yet.

    def disconnect(self, why: str) -> None:
        if self.peer.is_unidentified and self.state is not State.HANGING_UP:
            self.say("dropped: what connected is not hamstream", trouble=True)
        if self.state is State.UP:
            self.say(f"down: {why}", trouble=True)
        self._drop_candidate()
        session = self._detach_session()
        if session and not session.established:
            self._table.remove(session, why)
        self.state = State.DISCONNECTED
        self.greeting_time = inf

    def close(self, why: str) -> None:
        super().close(why)
        self._drop_candidate()
        self._remove_session(why)

    def may_send(self) -> bool:
        return self.session is not None and self.session.confirmed

    # Answering hellos.

    def receive_greeting(self, greeting: Greeting, now: float) -> None:
        if greeting.kind == GreetingKind.WELCOME:
            self._overhear_welcome(greeting)
        if greeting.kind != GreetingKind.HELLO or self.state is State.HANGING_UP:
            return
        self.peer.is_hamstream = True
        self.greeting_time = now

        known_sessions = (self.session, self.candidate)
        outcome = self._session_for(greeting, now)
        answer = greeting._replace(
            version=VERSION, extension=self._extension(_attempt_of(greeting, now))
        )
        if isinstance(outcome, Session):
            self._answer = answer._replace(
                kind=GreetingKind.WELCOME,
                detail=greeting.detail & WITH_TLS,
                server_id=outcome.server_id,
            )
            if outcome in known_sessions:
                self.greeting_time += self._stagger(outcome, _attempt_of(greeting, now))
            elif outcome is self.session:
                self._welcome_time = now
        else:
            reason = self._refuse(greeting, outcome)
            self._answer = answer._replace(kind=GreetingKind.REFUSAL, detail=reason)

    def _stagger(self, session: Session, attempt: int) -> float:
        """How long to hold back a welcome that has been sent before.

        Two servers on one bus answer together, and the client hears neither. So half of the time,
        each lets any other go first.
        """
        if session.confirmed or not self.carrier.permanent:
            return 0.0
        is_held = session.server_id >> (attempt % _ID_BITS) & 1
        return stagger_time(self.byte_time) if is_held else 0.0

    def _overhear_welcome(self, welcome: Greeting) -> None:
        """Note another server's. One for a candidate may be mere data, as its hello may be."""
        session = self.session
        if session is None or welcome.client_id != session.client_id:
            return
        if welcome.server_id != session.server_id:  # Otherwise it is the echo of our own.
            self.has_heard_two_servers = True

    def next_greeting(self, now: float) -> Greeting:
        assert self._answer
        self.greeting_time = inf
        return self._answer

    def _session_for(self, hello: Greeting, now: float) -> Session | Reason:
        """Find or begin the session that a hello asks for, or return why it is refused."""
        for session in (self.session, self.candidate):
            if session and hello.client_id == session.client_id:
                # The line repeated the hello, or our answer was lost, or the client is in doubt.
                if hello.server_id in (NEW_SESSION, session.server_id):
                    return session
                return Reason.UNKNOWN

        carrier_is_in_use = self.session is not None and self.session.confirmed
        if carrier_is_in_use and hello.client_id in self._table.by_client:
            return Reason.UNKNOWN  # A session moves only to a carrier that is free.

        outcome = self._table.admit(hello, now)
        if isinstance(outcome, Session):
            if carrier_is_in_use:
                self._drop_candidate()
                self.candidate = outcome
            else:
                self._adopt(outcome)
        return outcome

    def _refuse(self, hello: Greeting, reason: Reason) -> Reason:
        """Log a refusal if it is news, and return the reason to give the client."""
        why = explain(reason)
        if reason is Reason.ESCAPE and not hello.extension:
            why = explain_old_peer(lacks="--escape")
            reason = Reason.VERSION  # The nearest reason that it knows.

        # An unknown session is routine after a restart, and while the link is up a hello is
        # probably only data.
        is_routine = reason is Reason.UNKNOWN or self.state is State.UP
        if not is_routine and reason is not self._reported_refusal:
            self.say(f"refused: {why}", trouble=True)
            self._reported_refusal = reason
        return reason

    # Taking and giving up sessions.

    def note_packet(self, session: Session, now: float) -> None:
        if session is self.candidate:
            self._adopt(session)
        if self._welcome_time is not None:
            # The client speaks once it is welcomed. If welcomes were lost this errs on the long
            # side, and the first ack corrects it.
            longest = first_answer_wait(self.endpoint.options, self.byte_time)
            self.round_trip = min(now - self._welcome_time, longest)
            self._welcome_time = None
        self._come_up_if_ready(session)
        if self.state is State.UP:
            self._table.note_up(session)

    def surrender_session(self) -> None:
        """The client has resumed on another carrier, before this one was seen to be dead."""
        self._detach_session()
        self._give_up_carrier()

    def _adopt(self, session: Session) -> None:
        self._remove_session("the client restarted")
        self._table.attach(session, self)
        self.session = session
        self.mux = session.mux
        self.candidate = None
        self._reported_refusal = None
        self._welcome_time = None
        self.has_heard_two_servers = False
        self.state = State.CONNECTING
        self.was_up = session.established

    def _detach_session(self) -> Session | None:
        """Leave our session in the table without a carrier, and return it."""
        session = self.session
        self.session = None
        self.mux = None
        if session:
            self._table.detach(session)
            # What happened while it was here is still for this connection's owner to hear.
            self.events += session.mux.events
            session.mux.events.clear()
        return session

    def _remove_session(self, why: str | None = None) -> None:
        if session := self._detach_session():
            self._table.remove(session, why)

    def _drop_candidate(self) -> None:
        if self.candidate:
            self._table.remove(self.candidate, "it was never used")
            self.candidate = None

    # Timers.

    def watch(self, timeout: float, now: float) -> None:
        if self.candidate and self.candidate.end_message:
            self._drop_candidate()
        if self.session and self.session.end_message:
            self._remove_session()
            if self.state is State.UP:
                self.state = State.CONNECTING  # The client hangs up, once it has read why.
            self.heard_time = now

        if self._has_fallen_silent(timeout, now):
            self._go_down(now)
        elif self.state is State.CONNECTING and not self.carrier.permanent:
            self._hang_up_if_hopeless(timeout, now)

    def _hang_up_if_hopeless(self, timeout: float, now: float) -> None:
        limit = self._silence_limit(timeout)
        if not self.peer.is_foreign and now - self.heard_time <= limit:
            return
        self.state = State.HANGING_UP
        if self.peer.is_unidentified:
            self.say("dropped: what connected is not hamstream", trouble=True)
        elif not self.peer.is_hamstream:
            text = f"dropped: what connected said nothing for {limit:.0f} s"
            self.say(text, trouble=True)

    def _silence_limit(self, timeout: float) -> float:
        """How long the client may be silent, while the link is not up."""
        options = self.endpoint.options
        until_hello = hello_wait(options, self.byte_time)
        if self.session is None:
            return until_hello
        limit = answer_wait(timeout, self.byte_time, self.session.liveness.pace)
        if self._welcome_time is None:
            return limit
        # Hellos do not count as hearing the client, or they could hold a carrier for good.
        return max(limit, until_hello + first_answer_wait(options, self.byte_time))


def _attempt_of(hello: Greeting, now: float) -> int:
    """The count for the answer. It varies the answer's bytes, in case the line chokes on one."""
    if hello.extension:
        return hello.extension.attempt
    return int(_CLOCK_ATTEMPTS_PER_SECOND * now) % ATTEMPT_NUMBERS
