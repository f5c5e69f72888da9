"""A server's sessions, with or without a carrier.

The table decides which hellos get a session, keeps a session while its client is away, and picks
the client for a stream that the server opens. Each carrier's handshake uses the table. The table
knows of a handshake only as a `SessionHolder`.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Protocol

from hamstream.link.events import Event, Notice
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import MAX_LINKS, Carrier, Endpoint, Service
from hamstream.link.session import Session
from hamstream.link.streams import Stream, StreamHost
from hamstream.link.waits import hello_wait
from hamstream.link.wire.escaping import NO_ESCAPING, fingerprint
from hamstream.link.wire.greetings import NEW_SESSION, VERSION, WITH_TLS, Greeting, plain_id
from hamstream.link.wire.packets import Reason
from hamstream.link.wire.records import DRAIN, NO_STREAM


class SessionHolder(Protocol):
    """Whatever has a session on a carrier."""

    carrier: Carrier

    def surrender_session(self) -> None:
        """Let go of the session, which is moving to another carrier."""


class SessionTable:
    """All the sessions of one server. Call `sweep` about once a second.

    `carrier` is what is known of the carriers to come.

    `events` has those of sessions that have no carrier, each after its session; that is None for
    a stream that never had one. `new_id` gives 64 random bits.
    """

    def __init__(
        self, endpoint: Endpoint, new_id: Callable[[], int], carrier: Carrier | None = None
    ) -> None:
        self.endpoint = endpoint
        self._carrier = carrier or Carrier()
        self._new_id = new_id
        self.by_client: dict[int, Session] = {}  # The one that came up last is last.
        self.events: deque[tuple[Session | None, Event]] = deque()
        self.draining = False
        # By each session's multiplexer, which is all that a stream knows of its session.
        self._holders: dict[StreamHost, SessionHolder] = {}
        self._unlinked = Multiplexer(endpoint, is_server=True)  # Streams that wait for a client.

    # Streams.

    def open(self, service: Service, now: float) -> Stream:
        """Open a stream to the client that came up last and is still there, or wait for one."""
        for session in reversed(self.by_client.values()):
            if session.established and not session.end_message and self._has_carrier(session):
                return session.mux.open(service, now)
        return self._unlinked.open(service, now)

    def holder_of(self, stream: Stream) -> SessionHolder | None:
        """Return what has the stream's session on a carrier, if anything has."""
        return self._holders.get(stream.host)

    # Sessions.

    def admit(self, hello: Greeting, now: float) -> Session | Reason:
        """Find or begin the session that a hello asks for, or return why it is refused."""
        mismatch = self._mismatch(hello)
        if mismatch is not None:
            return mismatch

        if session := self.by_client.get(hello.client_id):
            # Without the server's id a hello can only be a repeat of the first.
            is_repeat = hello.server_id == NEW_SESSION and not session.confirmed
            if is_repeat or hello.server_id == session.server_id:
                return session
            return Reason.UNKNOWN
        if hello.server_id != NEW_SESSION:
            return Reason.UNKNOWN
        if self.draining or not self._make_room():
            return Reason.BUSY

        session = Session(
            Multiplexer(self.endpoint, is_server=True),
            client_id=hello.client_id,
            server_id=plain_id(self._new_id()),
            is_server=True,
            peer_extension=hello.extension,
            now=now,
        )
        session.liveness.note_peer(hello.extension)
        self.by_client[hello.client_id] = session
        return session

    def _mismatch(self, hello: Greeting) -> Reason | None:
        """Return what keeps this client from ever working with this server, if anything does."""
        options = self.endpoint.options
        if hello.version < VERSION:
            return Reason.VERSION
        client_has_key = bool(hello.detail & WITH_TLS)
        if client_has_key != bool(options.tls):
            return Reason.KEY_NEEDED if options.tls else Reason.KEY_UNWANTED
        client_escaping = hello.extension.escape if hello.extension else NO_ESCAPING
        if client_escaping != fingerprint(options.escape):
            return Reason.ESCAPE
        return None

    def _make_room(self) -> bool:
        """Whether another session fits, if need be in place of one that nobody would miss."""
        if len(self.by_client) < MAX_LINKS:
            return True
        for session in self.by_client.values():
            if not self._has_carrier(session) and not session.mux.streams_open:
                self.remove(session, "its place was needed for another")
                return True
        return False

    def attach(self, session: Session, holder: SessionHolder) -> None:
        """Put a session on a carrier, taking it from any other."""
        if earlier := self._holders.get(session.mux):
            earlier.surrender_session()
        self._holders[session.mux] = holder

    def detach(self, session: Session) -> None:
        self._holders.pop(session.mux, None)

    def _has_carrier(self, session: Session) -> bool:
        return session.mux in self._holders

    def note_up(self, session: Session) -> None:
        """Make this the session for the server's new streams, and give it those that wait."""
        self.by_client[session.client_id] = self.by_client.pop(session.client_id)
        session.mux.take_waiting(self._unlinked)

    def remove(self, session: Session, why: str | None = None) -> None:
        """End a session that has no carrier. `why` is needed unless it has ended by itself."""
        session.end(Reason.UNKNOWN, why, tell_peer=False)
        if self.by_client.get(session.client_id) is not session:
            return
        del self.by_client[session.client_id]
        self._unlinked.take_waiting(session.mux)
        session.mux.fail(f"the link was lost: {session.end_message}")
        if session.confirmed:
            is_trouble = session.reason != Reason.DONE
            session.mux.events.append(
                Notice(trouble=is_trouble, text=f"closed: {session.end_message}")
            )
        self._collect_events(session.mux, session)

    # The server as a whole.

    def drain(self) -> None:
        """Take no more links or streams, and tell clients that can go elsewhere to do so."""
        self.draining = True
        for session in self.by_client.values():
            session.mux.refusing = True
            holder = self._holders.get(session.mux)
            if holder is None or not holder.carrier.permanent:
                session.mux.send_control(NO_STREAM, DRAIN)

    def close(self) -> None:
        """End every session. Those with a carrier tell their clients."""
        self.draining = True
        for session in list(self.by_client.values()):
            session.end(Reason.DONE, "the server is stopping")
            if not self._has_carrier(session):
                self.remove(session)
        self._unlinked.fail("the server is stopping")
        self._collect_events(self._unlinked, session=None)

    def sweep(self, now: float) -> None:
        """Run the timers of the sessions and streams that no connection looks after."""
        for session in list(self.by_client.values()):
            if not self._has_carrier(session):
                session.expire(now)
                if session.end_message:
                    self.remove(session)

        # A client that is in mid-handshake, as on a slow or long line, is worth waiting for.
        if not any(map(self._is_coming_up, self.by_client.values())):
            options = self.endpoint.options
            wait = hello_wait(options, self._carrier.byte_time(options))
            why = "the link is down: no client is connected"
            self._unlinked.expire_waiting(opened_before=now - wait, why=why)
            self._collect_events(self._unlinked, session=None)

    def _is_coming_up(self, session: Session) -> bool:
        return self._has_carrier(session) and not session.established

    def _collect_events(self, mux: Multiplexer, session: Session | None) -> None:
        self.events.extend((session, event) for event in mux.events)
        mux.events.clear()
