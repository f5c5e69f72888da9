"""The client's side of the handshake: it says hello until it is answered.

These transitions are in addition to those in `handshake`, which also says what giving up means.

    state       event                               next        action
    ----------  ----------------------------------  ----------  -------------------------------
    CONNECTING, a hello is due, and there is no     the same    send it, and back off
    UP            welcome yet or probes go
                  unanswered
    CONNECTING, a welcome                           the same    begin a session if there is
    UP                                                            none; packets may be sent
    CONNECTING, a second server's welcome           the same    note it, for `diagnosis`
    UP
    CONNECTING  silence; or another protocol, on    (given up)  say "cannot connect"
                  a carrier that can be hung up
    CONNECTING, the server does not know the        CONNECTING  start over, with a hello at once
    UP            session, or the session expires
    CONNECTING, any other refusal or end of the     (given up)  start over, with a hello after
    UP            session, or a welcome that                      a pause
                  cannot be used

To *start over* is to drop the session, reset its streams and draw a new client id. Streams that
were still waiting for a link go on waiting, unless the refusal is one that will last.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from random import Random

from hamstream.link.handshake import Handshake, State
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import Carrier, Endpoint
from hamstream.link.session import Session
from hamstream.link.waits import NO_CARRIER_SECONDS, answer_wait, first_answer_wait, stagger_time
from hamstream.link.wire.greetings import (
    ATTEMPT_NUMBERS,
    NEW_SESSION,
    VERSION,
    WITH_TLS,
    Greeting,
    GreetingKind,
    explain_old_peer,
    plain_id,
)
from hamstream.link.wire.packets import Reason, explain

# A second hello soon follows the first, which may have been lost. But one direction may be far
# slower than the port, and hellos or their answers would queue up there. So the rest are as far
# apart as one takes at 300 baud. That costs a dead line little, yet a new server is soon found.
_FIRST_RETRY_SECONDS = 0.5
_LAST_RETRY_SECONDS = 2.5
# A damaged frame shows that it is noise that is in the way. Then the waits start short, and grow.
_NOISY_RETRY_SECONDS = 0.25
_NOISY_RETRY_BACKOFF = 1.5
# A long keepalive says that bytes are dear, so hellos slow down with it. At the keepalive of 60 s
# that the manual suggests they reach their bound.
_HELLOS_PER_KEEPALIVE = 6
_MAX_RETRY_SECONDS = 10.0
# Each wait also allows for sending a hello and its answer, of 72 bytes each, and one to spare.
_EXCHANGE_BYTES = 3 * 72
# Waits are stretched at random by up to this. Otherwise, on a half-duplex line, each hello might
# meet the answer to the last.
_MAX_JITTER = 1.3

# So many unanswered probes may mean that the far end of a serial line has restarted. The wire
# protocol then calls for a hello, to which that end can say that it does not know the session.
_PROBES_BEFORE_HELLO = 3

# Refusals that will be repeated until someone changes a setting.
_LASTING_REFUSALS = (
    Reason.KEY_NEEDED,
    Reason.KEY_UNWANTED,
    Reason.KEY_MISMATCH,
    Reason.VERSION,
    Reason.ESCAPE,
)


class ClientHandshake(Handshake):
    """A client's handshake, through any number of carriers and sessions.

    `new_id` gives 64 random bits.
    """

    is_server = False
    mux: Multiplexer  # The same for every session, so that streams can wait in it for a link.

    def __init__(self, endpoint: Endpoint, carrier: Carrier, new_id: Callable[[], int]) -> None:
        super().__init__(endpoint, carrier)
        self.mux = Multiplexer(endpoint, is_server=False)
        self.trouble: str | None = None  # Why the last attempt failed.
        self.refused = False  # Whether trying again is pointless until something is changed.
        self._new_id = new_id
        self.client_id = plain_id(new_id())
        self._random = Random(self.client_id)
        self._is_welcomed = False  # On this carrier, and to this session.

        self._attempt = 0
        self._hello_times: dict[int, float] = {}  # By attempt, on this carrier.
        self._next_hello_time = inf  # The earliest for another, if one is wanted.
        self._hello_count = 0  # Since the carrier was new, or the link last came up.
        self._is_noisy = False
        self._welcomed_attempt: int | None = None  # The last that the session's server answered.
        self._known_round_trip: float | None = None  # On any carrier.

    def connect(self, now: float) -> None:
        super().connect(now)
        self._hello_times.clear()
        self._next_hello_time = now
        self._hello_count = 0
        self._is_noisy = False

    def disconnect(self, why: str) -> None:
        if self.state is State.UP:
            self.say(f"down: {why}", trouble=True)
        elif self.state is not State.HANGING_UP:
            self._report_failed_attempt(why)
        self.state = State.DISCONNECTED
        self._is_welcomed = False
        self.greeting_time = inf

    def close(self, why: str) -> None:
        super().close(why)
        self.session = None
        self._is_welcomed = False
        self.mux.fail(why)

    def may_send(self) -> bool:
        return self._is_welcomed

    def next_greeting(self, now: float) -> Greeting:
        self._hello_count += 1
        self._next_hello_time = now + self._retry_wait()
        self._attempt = (self._attempt + 1) % ATTEMPT_NUMBERS
        self._hello_times[self._attempt] = now
        self.greeting_time = inf
        return Greeting(
            kind=GreetingKind.HELLO,
            version=VERSION,
            detail=WITH_TLS if self.endpoint.options.tls else 0,
            client_id=self.client_id,
            server_id=self.session.server_id if self.session else NEW_SESSION,
            extension=self._extension(self._attempt),
        )

    def _retry_wait(self) -> float:
        """How long the latest hello is given before another follows."""
        by_keepalive = self.endpoint.options.keepalive / _HELLOS_PER_KEEPALIVE
        longest = max(_LAST_RETRY_SECONDS, min(_MAX_RETRY_SECONDS, by_keepalive))
        if self._is_noisy:
            steps = min(self._hello_count - 1, ATTEMPT_NUMBERS)  # That keeps the power finite.
            wait = min(longest, _NOISY_RETRY_SECONDS * _NOISY_RETRY_BACKOFF**steps)
            if self.carrier.permanent and self._hello_count > 1:
                wait = max(wait, _NOISY_RETRY_SECONDS + stagger_time(self.byte_time))
        else:
            wait = _FIRST_RETRY_SECONDS if self._hello_count == 1 else longest
        exchange_time = max(_EXCHANGE_BYTES * self.byte_time, self.round_trip)
        return (wait + exchange_time) * self._random.uniform(1, _MAX_JITTER)

    def note_damage(self) -> None:
        if self._is_noisy:
            return
        self._is_noisy = True
        if self._attempt in self._hello_times:
            retry_time = self._hello_times[self._attempt] + self._retry_wait()
            self._next_hello_time = min(self._next_hello_time, retry_time)

    def receive_greeting(self, greeting: Greeting, now: float) -> float | None:
        is_answer = greeting.kind in (GreetingKind.WELCOME, GreetingKind.REFUSAL)
        if not is_answer or greeting.client_id != self.client_id or self.state is State.HANGING_UP:
            return None
        self.peer.is_hamstream = True
        self.heard_time = now

        if greeting.kind == GreetingKind.REFUSAL:
            self._start_over(greeting.detail, explain(greeting.detail), now)
        elif greeting.version != VERSION:
            self._start_over(Reason.VERSION, explain(Reason.VERSION), now)
        elif self.endpoint.options.escape and not greeting.extension:
            self._start_over(Reason.ESCAPE, explain_old_peer(lacks="--escape"), now)
        else:
            return self._accept_welcome(greeting, now)
        return None

    def _accept_welcome(self, welcome: Greeting, now: float) -> float | None:
        attempt = welcome.extension.attempt if welcome.extension else None
        if self.session is None:
            self.session = Session(
                self.mux,
                client_id=self.client_id,
                server_id=welcome.server_id,
                is_server=False,
                peer_extension=welcome.extension,
                now=now,
            )
            self.session.liveness.note_peer(welcome.extension)
            self.has_heard_two_servers = False
        elif welcome.server_id != self.session.server_id:
            # If it is for another hello, the server may only have restarted in between.
            if attempt == self._welcomed_attempt:
                self.has_heard_two_servers = True
            return None
        self._welcomed_attempt = attempt
        self._is_welcomed = True
        self.greeting_time = inf
        if attempt is None or attempt not in self._hello_times:
            return None
        self.round_trip = now - self._hello_times[attempt]
        self._known_round_trip = self.round_trip
        return self.round_trip if attempt == self._attempt else None

    def note_packet(self, session: Session, now: float) -> None:
        # A packet shows that the server knows the session, even if its welcome was lost.
        self._is_welcomed = True
        self.peer.is_hamstream = True
        self._come_up_if_ready(session)
        if self.state is State.UP:
            self.trouble = None
            self.refused = False
            self._hello_count = 0

    def watch(self, timeout: float, now: float) -> None:
        if self.session and self.session.end_message:
            self._start_over(self.session.reason, self.session.end_message, now)

        if self._has_fallen_silent(timeout, now):
            self._go_down(now)
        elif self.state is State.CONNECTING and self._is_unanswered(timeout, now):
            self._report_failed_attempt(self._why_unanswered())
            self._give_up_carrier()
            self.heard_time = now

        self.greeting_time = self._next_hello_time if self._wants_hello() else inf
        if self.mux.waiting and not self.session:
            self._expire_waiting_streams(now)

    def _is_unanswered(self, timeout: float, now: float) -> bool:
        is_wrong_server = self.peer.began_as_other_protocol and not self.carrier.permanent
        return is_wrong_server or now - self.heard_time > self._answer_wait(timeout)

    def _answer_wait(self, timeout: float) -> float:
        """How long the server may take to answer, while the link is not up."""
        options = self.endpoint.options
        timeout = max(timeout, self._known_round_trip or 0.0)
        if self.session:
            return answer_wait(timeout, self.byte_time, self.session.liveness.pace)
        if self._known_round_trip is None:
            return first_answer_wait(options, self.byte_time)
        return answer_wait(timeout, self.byte_time, options.pace)

    def dial_wait(self) -> float:
        """How long a dial may take. That is a round trip too, but not slowed by a radio."""
        if self._known_round_trip is None:
            return first_answer_wait(self.endpoint.options, byte_time=0.0)
        return answer_wait(self._known_round_trip, byte_time=0.0, pace=0)

    def _why_unanswered(self) -> str:
        why = "what answers is not hamstream" if self.peer.is_unidentified else "nothing answers"
        if self.carrier.permanent and not self.peer.is_hamstream:
            why += "; check that the server runs, and that both ends agree on baud and --escape"
            if self.peer.is_unidentified:
                why += ". Two servers on one bus would also garble each other's answers"
        return why

    def _wants_hello(self) -> bool:
        if self.state not in (State.CONNECTING, State.UP):
            return False
        if self.session and self.session.sender.unanswered_probes >= _PROBES_BEFORE_HELLO:
            return True
        return not self._is_welcomed

    def _expire_waiting_streams(self, now: float) -> None:
        """With no session there is nothing to resume, so streams are soon told of that."""
        if self.trouble is None:
            return  # The first attempt is not over.
        has_carrier = self.state is State.CONNECTING
        wait = self._answer_wait(timeout=0.0) if has_carrier else NO_CARRIER_SECONDS
        why = f"the link is down: {self.trouble}"
        self.mux.expire_waiting(opened_before=now - wait, why=why)

    def _start_over(self, reason: int, why: str, now: float) -> None:
        self.refused = reason in _LASTING_REFUSALS
        if self.was_up:
            self.say(f"closed: {why}", trouble=reason != Reason.DONE)
            self.trouble = why
        else:
            self._report_failed_attempt(why)
        self.mux.fail(f"the link was lost: {why}", keep_waiting=not self.refused)

        self.session = None
        self.client_id = plain_id(self._new_id())
        self._is_welcomed = False
        self.was_up = False

        if reason == Reason.UNKNOWN:
            # Nothing is known to be wrong with the carrier, so a new session is asked for on it.
            self._next_hello_time = now
            if self.state is State.UP:
                self.state = State.CONNECTING
        else:
            pause = _LAST_RETRY_SECONDS if self.refused else _FIRST_RETRY_SECONDS
            self._next_hello_time = now + pause
            self._give_up_carrier()

    def _report_failed_attempt(self, why: str) -> None:
        if why != self.trouble:  # The same failure at every redial is worth only one line.
            self.say(f"cannot connect: {why}", trouble=True)
        self.trouble = why
