"""A server's sessions, with or without a carrier."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from hamstream.link.events import Event, Notice
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import HANDSHAKE_TIME, MAX_LINKS, Endpoint, Service
from hamstream.link.session import Session
from hamstream.link.streams import Stream
from hamstream.link.wire.escaping import fingerprint
from hamstream.link.wire.packets import VERSION, Hello, Reason, plain_id
from hamstream.link.wire.records import DRAIN

if TYPE_CHECKING:
    from hamstream.link.handshake import ServerHandshake


class SessionTable:
    """Call `sweep` about once a second. `events` come from sessions that have no carrier."""

    def __init__(self, endpoint: Endpoint, new_id: Callable[[], int]) -> None:
        self.endpoint, self._new_id = endpoint, new_id
        self.by_client: dict[int, Session] = {}  # the one that came up last is last
        self.carriers: dict[Multiplexer, ServerHandshake] = {}  # by each session's multiplexer
        self.events: deque[tuple[Session | None, Event]] = deque()
        self.draining = False
        self._unlinked = Multiplexer(endpoint, is_server=True)  # streams that wait for a client

    def open(self, service: Service, now: float) -> Stream:
        """A stream to the client that came up last, and for choice one that is still there."""
        usable = [each for each in self.by_client.values() if each.established and not each.failure]
        carried = [each for each in usable if each.mux in self.carriers]
        return (carried[-1].mux if carried else self._unlinked).open(service, now)

    def carrier_of(self, stream: Stream) -> ServerHandshake | None:
        return self.carriers.get(stream.mux)

    def note_up(self, session: Session) -> None:
        self.by_client[session.client_id] = self.by_client.pop(session.client_id)
        session.mux.take_waiting(self._unlinked)

    def admit(self, hello: Hello, now: float) -> Session | Reason:
        options = self.endpoint.options
        if hello.version < VERSION:
            return Reason.VERSION
        if bool(hello.detail & 1) != bool(options.tls):
            return Reason.KEY_NEEDED if options.tls else Reason.KEY_UNWANTED
        if (hello.extension.escape if hello.extension else 0) != fingerprint(options.escape):
            return Reason.ESCAPE
        if session := self.by_client.get(hello.client_id):
            # Without the server's id a hello can only be a repeat of the first.
            first = not (hello.server_id or session.confirmed)
            return session if first or hello.server_id == session.server_id else Reason.UNKNOWN
        if hello.server_id:
            return Reason.UNKNOWN
        if self.draining or (len(self.by_client) >= MAX_LINKS and not self._make_room()):
            return Reason.BUSY
        ids, mux = (hello.client_id, plain_id(self._new_id())), Multiplexer(self.endpoint, True)
        session = self.by_client[hello.client_id] = Session(mux, ids, True, hello.extension, now)
        return session

    def _make_room(self) -> bool:
        for session in self.by_client.values():
            if session.mux not in self.carriers and not session.mux.streams_open:
                self.remove(session, "its place was needed for another")
                return True
        return False

    def remove(self, session: Session, why: str | None = None) -> None:
        """End a session that has no carrier. `why` is needed unless it has ended by itself."""
        session.end(Reason.UNKNOWN, why, tell=False)
        if self.by_client.get(session.client_id) is session:
            del self.by_client[session.client_id]
            self._unlinked.take_waiting(session.mux)
            session.mux.fail(f"the link was lost: {session.failure}")
            if session.confirmed:
                text = f"closed: {session.failure}"
                session.mux.events.append(Notice(session.reason != Reason.DONE, text))
            self._collect(session, session.mux)

    def drain(self) -> None:
        """Take no more links or streams, and tell clients that can go elsewhere to do so."""
        self.draining = True
        for session in self.by_client.values():
            session.mux.refusing = True
            if session.mux not in self.carriers or not self.carriers[session.mux].carrier.permanent:
                session.mux.control(0, DRAIN)

    def close(self) -> None:
        """End every session. Those with a carrier tell their clients."""
        self.draining = True
        for session in list(self.by_client.values()):
            session.end(Reason.DONE, "the server is stopping")
            if session.mux not in self.carriers:
                self.remove(session)
        self._unlinked.fail("the server is stopping")
        self._collect(None, self._unlinked)

    def sweep(self, now: float) -> None:
        for session in [each for each in self.by_client.values() if each.mux not in self.carriers]:
            session.expire(now)
            if session.failure:
                self.remove(session)
        # A client that is in mid-handshake, as on a very slow line, is worth waiting for.
        carried = (each for each in self.by_client.values() if each.mux in self.carriers)
        if not any(each.confirmed and not each.established for each in carried):
            why = "the link is down: no client is connected"
            self._unlinked.expire_waiting(now - HANDSHAKE_TIME, why)
            self._collect(None, self._unlinked)

    def _collect(self, session: Session | None, mux: Multiplexer) -> None:
        self.events += ((session, event) for event in mux.events)
        mux.events.clear()
