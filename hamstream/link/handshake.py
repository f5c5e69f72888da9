"""How the two ends find each other, and the state of their link.

    DISCONNECTED --a carrier--> CONNECTING <--silence, or the session's end-- UP
         ^                       |     '-----a packet of the session--------> |
         '---- HANGING_UP <------'<------------ the same, or a stranger ------'

A carrier that can be dialled again is hung up when it seems dead. On a permanent one, such as a
serial line, the ends go back to CONNECTING and find each other again on the same carrier.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from math import inf
from random import Random

from hamstream.link.events import Event, Notice
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import HANDSHAKE_TIME, Carrier, Endpoint
from hamstream.link.session import Session
from hamstream.link.table import SessionTable
from hamstream.link.wire.escaping import fingerprint
from hamstream.link.wire.packets import (
    HALF_DUPLEX,
    PRODUCT_CODES,
    VERSION,
    Extension,
    Hello,
    Kind,
    Reason,
    explain,
    plain_id,
)

_FIRST_RETRY, _LAST_RETRY = 0.25, 2.0
_HELLO_SIZE = 72
_SILENCE = 12.0
_MAX_GARBAGE = 64 * 1024
_LASTING = (
    *(Reason.KEY_NEEDED, Reason.KEY_UNWANTED, Reason.KEY_MISMATCH),
    *(Reason.VERSION, Reason.ESCAPE),
)
# The start of something else's first words, which no noise makes of ours.
_FOREIGN = (
    *(b"GET ", b"HEAD ", b"POST ", b"PUT ", b"OPTIONS ", b"CONNECT ", b"PRI * ", b"HTTP/"),
    *(b"SSH-", b"\x16\x03"),
)


class State(Enum):
    DISCONNECTED = auto()
    CONNECTING = auto()
    UP = auto()
    HANGING_UP = auto()  # the carrier should be closed, once its last frames have left


class Handshake:
    """What both roles share. A `Connection` drives it."""

    is_server: bool
    mux: Multiplexer | None = None

    def __init__(self, endpoint: Endpoint, carrier: Carrier) -> None:
        self.endpoint, self.carrier = endpoint, carrier
        self.state = State.DISCONNECTED
        self.session: Session | None = None
        self.candidate: Session | None = None  # takes the place of `session` if it is ever used
        self.events: deque[Event] = deque()
        self.hello_time = inf  # when `hello` has something to send
        self.heard = 0.0
        self.was_up = False
        self._unrecognised = 0  # bytes, until the first hello
        self._greeted = self._foreign = False

    def connect(self, now: float) -> None:
        self.state, self.heard = State.CONNECTING, now
        self._unrecognised, self._greeted, self._foreign = 0, False, False

    def disconnect(self, why: str) -> None:
        raise NotImplementedError

    def close(self, why: str) -> None:
        self.hello_time = inf
        if self.state is not State.DISCONNECTED:
            self.state = State.HANGING_UP

    def note_bytes(self, data: bytes | memoryview) -> None:
        if not self._greeted:
            self._foreign |= not self._unrecognised and bytes(data[:8]).startswith(_FOREIGN)
            self._unrecognised += len(data)

    def receive_hello(self, hello: Hello, now: float) -> float | None:
        """Returns the round trip, if this is the welcome for our latest hello."""
        raise NotImplementedError

    def note_packet(self, session: Session, now: float) -> None:
        """The peer has used `session` or `candidate`, and the link is not known to be up on it."""
        raise NotImplementedError

    def hello(self, now: float) -> Hello:
        """What to send at `hello_time`."""
        raise NotImplementedError

    def may_send(self) -> bool:
        """Whether the peer knows the session on this carrier."""
        raise NotImplementedError

    def watch(self, timeout: float, now: float) -> None:
        """Act on a session that has ended, and on silence. An answer may take `timeout`."""
        raise NotImplementedError

    def say(self, text: str, trouble: bool = False) -> None:
        self.events.append(Notice(trouble, text))

    def _come_up(self, session: Session) -> None:
        if session.established and not session.failure and self.state is State.CONNECTING:
            self.endpoint.counters.resumes += self.was_up
            self.say("resumed" if self.was_up else "up")
            if self.endpoint.options.half_duplex and not session.half_duplex and not self.was_up:
                self.say(
                    "the far end is hamstream 1.0, which lacks --half-duplex: upgrade it", True
                )
            self.state, self.was_up = State.UP, True

    def _is_silent(self, timeout: float, now: float) -> bool:
        session, slow = self.session, 1000 * self.carrier.byte_time(self.endpoint.options)
        if session and self.state is State.UP:
            frames = session.sender.congestion.time_for(750)
            return now - self.heard > session.keepalive + max(9.0, 4 * timeout, frames)
        return now - self.heard > max(_SILENCE, 4 * timeout, slow)

    def _go_down(self, now: float) -> None:
        self.say(f"down: nothing heard for {now - self.heard:.0f} s", trouble=True)
        self._give_up_carrier()

    def _give_up_carrier(self) -> None:
        if self.state in (State.CONNECTING, State.UP):
            self.state = State.CONNECTING if self.carrier.permanent else State.HANGING_UP

    def _extension(self, attempt: int) -> Extension:
        options = self.endpoint.options
        features = PRODUCT_CODES | HALF_DUPLEX * options.half_duplex
        return Extension(features, fingerprint(options.escape), attempt)


class ClientHandshake(Handshake):
    """Lives through any number of carriers and sessions. `new_id` gives 64 random bits."""

    is_server = False
    mux: Multiplexer  # the same for every session, so that streams can wait in it for a link

    def __init__(self, endpoint: Endpoint, carrier: Carrier, new_id: Callable[[], int]) -> None:
        super().__init__(endpoint, carrier)
        self.mux = Multiplexer(endpoint, is_server=False)
        self.trouble: str | None = None  # why the last attempt failed
        self.refused = False  # and whether trying again is pointless until something is changed
        self._new_id, self.client_id = new_id, plain_id(new_id())
        self._random = Random(self.client_id)
        self._welcomed = False
        self._next_hello, self._retry = inf, _FIRST_RETRY
        self._attempt, self._hello_sent = 0, 0.0

    def connect(self, now: float) -> None:
        super().connect(now)
        self._next_hello, self._retry = now, _FIRST_RETRY

    def disconnect(self, why: str) -> None:
        if self.state is State.UP:
            self.say(f"down: {why}", trouble=True)
        elif self.state is not State.HANGING_UP:
            self._fail(why)
        self.state, self._welcomed, self.hello_time = State.DISCONNECTED, False, inf

    def close(self, why: str) -> None:
        super().close(why)
        self.session, self._welcomed = None, False
        self.mux.fail(why)

    def receive_hello(self, hello: Hello, now: float) -> float | None:
        answer = hello.client_id == self.client_id and hello.kind in (Kind.WELCOME, Kind.REFUSAL)
        if not answer or self.state is State.HANGING_UP:
            return None
        self._greeted, self.heard = True, now
        if hello.kind == Kind.REFUSAL:
            self._start_over(hello.detail, explain(hello.detail), now)
        elif hello.version != VERSION:
            self._start_over(Reason.VERSION, explain(Reason.VERSION), now)
        elif self.endpoint.options.escape and not hello.extension:
            why = "the far end is hamstream 1.0, which lacks --escape: upgrade it"
            self._start_over(Reason.ESCAPE, why, now)
        else:
            if self.session is None:
                ids = self.client_id, hello.server_id
                self.session = Session(self.mux, ids, False, hello.extension, now)
            self._welcomed, self.hello_time = True, inf
            if hello.extension and hello.extension.attempt == self._attempt:
                return now - self._hello_sent
        return None

    def note_packet(self, session: Session, now: float) -> None:
        self._welcomed = self._greeted = True
        self._come_up(session)
        if self.state is State.UP:
            self.trouble, self.refused, self._retry = None, False, _FIRST_RETRY

    def hello(self, now: float) -> Hello:
        options = self.endpoint.options
        on_the_line = 3 * _HELLO_SIZE * self.carrier.byte_time(options)
        # At random, or on a half-duplex line each hello might meet the answer to the last.
        self._next_hello = now + (self._retry + on_the_line) * self._random.uniform(1, 1.3)
        self._retry = min(1.5 * self._retry, max(_LAST_RETRY, min(10, options.keepalive / 6)))
        self._attempt, self._hello_sent, self.hello_time = (self._attempt + 1) % 256, now, inf
        server_id = self.session.server_id if self.session else 0
        extension = self._extension(self._attempt)
        return Hello(Kind.HELLO, VERSION, bool(options.tls), self.client_id, server_id, extension)

    def may_send(self) -> bool:
        return self._welcomed

    def watch(self, timeout: float, now: float) -> None:
        if self.session and self.session.failure:
            self._start_over(self.session.reason, self.session.failure, now)
        if self.state is State.UP and self._is_silent(timeout, now):
            self._go_down(now)
        elif self.state is State.CONNECTING and (
            self._is_silent(timeout, now) or (self._foreign and not self.carrier.permanent)
        ):
            self._fail(self._why_unanswered())
            self._give_up_carrier()
            self.heard = now
        # Unanswered probes may mean that the far end of a serial line has restarted.
        doubtful = self.session is not None and self.session.sender.probes >= 3
        wanted = self.state in (State.CONNECTING, State.UP) and (doubtful or not self._welcomed)
        self.hello_time = self._next_hello if wanted else inf
        if self.mux.waiting and not self.session:  # there is nothing to resume, so say so soon
            wait = max(HANDSHAKE_TIME, 1000 * self.carrier.byte_time(self.endpoint.options))
            why = f"the link is down: {self.trouble or 'nothing answers'}"
            self.mux.expire_waiting(now - wait, why)

    def _why_unanswered(self) -> str:
        strange = self._unrecognised and not self._greeted
        why = "what answers is not hamstream" if strange else "nothing answers"
        if self.carrier.permanent and not self._greeted:
            why += "; check that the server runs, and that both ends agree on baud and --escape"
        return why

    def _start_over(self, reason: int, why: str, now: float) -> None:
        self.refused = reason in _LASTING
        if self.was_up:
            self.say(f"closed: {why}", trouble=reason != Reason.DONE)
            self.trouble = why
        else:
            self._fail(why)
        self.mux.fail(f"the link was lost: {why}", spare_waiting=not self.refused)
        self.session, self.client_id = None, plain_id(self._new_id())
        self._welcomed = self.was_up = False
        if reason == Reason.UNKNOWN:
            self._next_hello = now
            self.state = State.CONNECTING if self.state is State.UP else self.state
        else:
            self._next_hello = now + (_LAST_RETRY if self.refused else _FIRST_RETRY)
            self._give_up_carrier()

    def _fail(self, why: str) -> None:
        if why != self.trouble:  # the same failure at every redial is worth one line
            self.say(f"cannot connect: {why}", trouble=True)
        self.trouble = why


class ServerHandshake(Handshake):
    """For one carrier.

    A hello proves nothing: it may be part of some file that the link is carrying, laid bare by a
    lost byte. So it never ends a session. It gets a *candidate* with a fresh server id, which
    takes over only when a packet arrives under the new salt, and no recording can hold one.
    """

    is_server = True

    def __init__(self, table: SessionTable, carrier: Carrier) -> None:
        super().__init__(table.endpoint, carrier)
        self._table = table
        self._answer: Hello | None = None
        self._refusal: Reason | None = None

    def disconnect(self, why: str) -> None:
        if self._unrecognised and not self._greeted and self.state is not State.HANGING_UP:
            self.say("dropped: what connected is not hamstream", trouble=True)
        if self.state is State.UP:
            self.say(f"down: {why}", trouble=True)
        self._drop_candidate()
        if (session := self._release()) and not session.established:
            self._table.remove(session, why)
        self.state, self.hello_time = State.DISCONNECTED, inf

    def close(self, why: str) -> None:
        super().close(why)
        self._drop_candidate()
        if session := self._release():
            self._table.remove(session, why)

    def receive_hello(self, hello: Hello, now: float) -> None:
        if hello.kind != Kind.HELLO or self.state is State.HANGING_UP:
            return
        self._greeted, self.hello_time = True, now
        outcome = self._session_for(hello, now)
        # The count varies the answer's bytes, in case the line chokes on one of them.
        attempt = hello.extension.attempt if hello.extension else int(8 * now) % 256
        answer = hello._replace(version=VERSION, extension=self._extension(attempt))
        if isinstance(outcome, Session):
            detail, server_id = hello.detail & 1, outcome.server_id
            self._answer = answer._replace(kind=Kind.WELCOME, detail=detail, server_id=server_id)
            return
        why = explain(outcome)
        if outcome is Reason.ESCAPE and not hello.extension:
            why = "the far end is hamstream 1.0, which lacks --escape: upgrade it"
            outcome = Reason.VERSION  # the nearest reason that it knows
        if outcome not in (self._refusal, Reason.UNKNOWN) and self.state is not State.UP:
            self.say(f"refused: {why}", trouble=True)
            self._refusal = outcome
        self._answer = answer._replace(kind=Kind.REFUSAL, detail=outcome)

    def _session_for(self, hello: Hello, now: float) -> Session | Reason:
        for session in (self.session, self.candidate):
            if session and hello.client_id == session.client_id:
                # The line repeated the hello, or our answer was lost, or the client is in doubt.
                return session if hello.server_id in (0, session.server_id) else Reason.UNKNOWN
        in_use = bool(self.session and self.session.confirmed)
        if in_use and hello.client_id in self._table.by_client:
            return Reason.UNKNOWN  # a session changes carriers only to one that is free
        outcome = self._table.admit(hello, now)
        if isinstance(outcome, Session) and in_use:
            self._drop_candidate()
            self.candidate = outcome
        elif isinstance(outcome, Session):
            self._adopt(outcome)
        return outcome

    def _adopt(self, session: Session) -> None:
        if replaced := self._release():
            self._table.remove(replaced, "the client restarted")
        if earlier := self._table.carriers.get(session.mux):
            earlier._release()
            earlier._give_up_carrier()
        self._table.carriers[session.mux] = self
        self.session, self.mux, self.candidate, self._refusal = session, session.mux, None, None
        self.state, self.was_up = State.CONNECTING, session.established

    def _release(self) -> Session | None:
        session, self.session, self.mux = self.session, None, None
        if session:
            self._table.carriers.pop(session.mux, None)
            self.events += session.mux.events
            session.mux.events.clear()
        return session

    def _drop_candidate(self) -> None:
        if self.candidate:
            self._table.remove(self.candidate, "it was never used")
            self.candidate = None

    def note_packet(self, session: Session, now: float) -> None:
        if session is self.candidate:
            self._adopt(session)
        self._come_up(session)
        if self.state is State.UP:
            self._table.note_up(session)

    def hello(self, now: float) -> Hello:
        assert self._answer
        self.hello_time = inf
        return self._answer

    def may_send(self) -> bool:
        return bool(self.session and self.session.confirmed)

    def watch(self, timeout: float, now: float) -> None:
        if self.candidate and self.candidate.failure:
            self._drop_candidate()
        if self.session and self.session.failure and (session := self._release()):
            self._table.remove(session)
            if self.state is State.UP:  # the client hangs up, once it has read why
                self.state = State.CONNECTING
            self.heard = now
        if self.state is State.UP and self._is_silent(timeout, now):
            self._go_down(now)
        elif self.state is State.CONNECTING and not self.carrier.permanent:
            self._watch_stranger(timeout, now)

    def _watch_stranger(self, timeout: float, now: float) -> None:
        garbage = not self._greeted and (self._foreign or self._unrecognised > _MAX_GARBAGE)
        slow = 1000 * self.carrier.byte_time(self.endpoint.options)
        if garbage or now - self.heard > max(HANDSHAKE_TIME, 4 * timeout, slow):
            self.state = State.HANGING_UP
            if not self._greeted:
                silent = f"said nothing for {HANDSHAKE_TIME:g} s"
                what = "is not hamstream" if self._unrecognised else silent
                self.say(f"dropped: what connected {what}", trouble=True)
