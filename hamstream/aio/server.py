"""A server's links: it listens, or keeps a serial port open, and accepts and opens streams.

Each carrier has a `Connection` and a driver of its own, which go when it does. Sessions outlive
their carriers in a `SessionTable`, so a stream's carrier is looked up whenever it is needed.

Anyone who can reach the server can open a carrier. A peer is *unidentified* until its link has
come up, and such peers must not crowd out the others: they have a log of their own, and theirs are
the carriers that are closed when there are too many.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic
from typing import Any, NamedTuple, TypeAlias

from hamstream.aio.address import Address, Networks, is_allowed, name_of
from hamstream.aio.driver import CarrierProtocol, Driver, new_id
from hamstream.aio.log import Log
from hamstream.aio.sockets import Listener, describe, dial, listen
from hamstream.aio.transport import StreamTransport
from hamstream.link import (
    MAX_LINKS,
    Connection,
    Endpoint,
    ServerHandshake,
    Service,
    Session,
    SessionTable,
    State,
    Stream,
    events,
)

_ServerDriver: TypeAlias = Driver[ServerHandshake]

# Room for every link to resume on a new carrier before its old one has been found dead.
_MAX_CARRIERS = 2 * MAX_LINKS
# A `SessionTable` asks to be swept about once a second.
_SWEEP_SECONDS = 1
# How often a missing serial port is looked for. A try costs one `open`, so it needs no back-off.
_REOPEN_SECONDS = 0.5


class PeerLink(NamedTuple):
    """The link with one peer. It may be between carriers, or have no session yet."""

    peer: str
    connection: Connection[Any] | None
    session: Session | None

    @property
    def is_up(self) -> bool:
        return self.connection is not None and self.connection.state is State.UP


class LinkServer:
    """All the links at one address. `accept` gets each new stream, and must call its `start`."""

    def __init__(
        self,
        address: Address,
        endpoint: Endpoint,
        accept: Callable[[StreamTransport], None],
        allow: Networks = (),
    ) -> None:
        self.address = address  # With the real port, once it has started.
        self.endpoint = endpoint
        self.listener: Listener | None = None
        self._accept = accept
        self._allow = allow
        self._table = SessionTable(endpoint, new_id, address.carrier)
        self._drivers: dict[ServerHandshake, _ServerDriver] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._log = Log()
        self._unidentified_log = Log()

    async def start(self) -> None:
        if self.address.kind == "serial":
            self._tasks.append(asyncio.create_task(self._keep_port_open()))
        else:
            self.listener = await listen(self.address, self._new_carrier)
            self.address = self.listener.address
        self._tasks.append(asyncio.create_task(self._keep_sweeping()))

    @property
    def is_up(self) -> bool:
        """Whether any link is."""
        return any(handshake.state is State.UP for handshake in self._drivers)

    @property
    def has_carriers(self) -> bool:
        return bool(self._drivers)

    def has_undelivered_ends(self) -> bool:
        """Whether some stream has been ended here, and its peer has yet to get all of it."""
        for session in self._table.by_client.values():
            for stream in session.mux.streams.values():
                if stream.ending and not stream.delivered:
                    return True
        return False

    def longest_silence(self) -> float:
        """How long the most patient of the sessions waits for its client."""
        limits = [
            session.liveness.resume_limit(session.sender.congestion)
            for session in self._table.by_client.values()
        ]
        return max(limits, default=0.0)

    def links(self) -> Iterator[PeerLink]:
        """The established links, and then any others for which there is advice."""
        # The metrics thread calls this too, so each table is copied before it is walked.
        drivers = list(self._drivers.items())
        connections = {handshake.session: driver.connection for handshake, driver in drivers}
        sessions = list(self._table.by_client.values())
        established = [session for session in sessions if session.established]
        for session in established:
            yield PeerLink(session.peer_name, connections.get(session), session)
        for pending, connection in connections.items():
            if pending not in established and connection.advice:
                peer = _peer_name(pending, default=str(self.address))
                yield PeerLink(peer, connection, session=None)

    def open(self, service: Service) -> StreamTransport:
        """Open a stream to a client. The caller must call its `start`."""
        stream = self._table.open(service, monotonic())
        return StreamTransport(stream, route=self, extra={})

    def flush(self, stream: Stream) -> None:
        if driver := self._driver_of(stream):
            driver.flush()

    def carries(self, stream: Stream) -> bool:
        driver = self._driver_of(stream)
        return driver is not None and driver.connection.state is State.UP

    def drain(self) -> None:
        """Take no new links or streams."""
        if self.listener:
            self.listener.close()
        self._table.drain()
        for driver in list(self._drivers.values()):
            driver.flush()

    def close(self) -> None:
        """End every link now."""
        if self.listener:
            self.listener.close()
        self._table.close()
        for driver in list(self._drivers.values()):
            driver.close("the server is stopping")
        self._dispatch_table_events()
        for task in self._tasks:
            task.cancel()

    def _driver_of(self, stream: Stream) -> _ServerDriver | None:
        holder = self._table.holder_of(stream)
        return self._drivers.get(holder) if isinstance(holder, ServerHandshake) else None

    def _new_carrier(self) -> CarrierProtocol:
        return CarrierProtocol(self._admit)

    def _admit(self, transport: asyncio.Transport) -> _ServerDriver | None:
        """Give a new carrier a driver, or refuse it with None."""
        if self.address.kind == "serial":
            peer_name = str(self.address)
        else:
            peer = transport.get_extra_info("peername")
            peer_name = name_of(peer)
            if not is_allowed(peer, self._allow):
                self._log_refusal(peer_name, "its address is not allowed")
                return None
        if len(self._drivers) >= _MAX_CARRIERS and not self._close_an_unidentified_carrier():
            self._log_refusal(peer_name, f"{_MAX_CARRIERS} carriers are open")
            return None
        connection = Connection.server(self._table, self.address.carrier)
        handshake = connection.handshake
        driver = Driver(
            connection,
            on_event=partial(self._on_event, handshake, peer_name),
            after_flush=partial(self._after_flush, handshake, peer_name),
        )
        self._drivers[handshake] = driver
        return driver

    def _log_refusal(self, peer_name: str, why: str) -> None:
        self._unidentified_log.warning(f"link from {peer_name}: refused: {why}")

    def _close_an_unidentified_carrier(self) -> bool:
        """Close the oldest one, and say whether there was any."""
        for handshake, driver in self._drivers.items():
            if handshake.state is not State.HANGING_UP and not _is_established(handshake.session):
                driver.close("its place was needed for another")
                return True
        return False

    def _on_event(self, handshake: ServerHandshake, peer_name: str, event: events.Event) -> None:
        if isinstance(event, events.Notice):
            self._log_notice(event, peer_name, identified=handshake.was_up)
        elif isinstance(event, events.StreamOpened):
            extra = self._drivers[handshake].extra_info()
            self._accept(StreamTransport(event.stream, route=self, extra=extra))
        else:
            event.stream.owner.handle(event)

    def _after_flush(self, handshake: ServerHandshake, peer_name: str) -> None:
        if handshake.session:
            handshake.session.peer_name = peer_name
        if handshake.state is State.DISCONNECTED and handshake in self._drivers:
            self._drivers.pop(handshake).stop()
        if self._table.events:
            self._dispatch_table_events()

    def _dispatch_table_events(self) -> None:
        """Hand out the events of sessions that have no carrier, and so no driver to do it."""
        while self._table.events:
            session, event = self._table.events.popleft()
            if isinstance(event, events.Notice):
                peer_name = _peer_name(session, default="a client")
                self._log_notice(event, peer_name, identified=_is_established(session))
            elif event.stream.owner:
                event.stream.owner.handle(event)

    def _log_notice(self, notice: events.Notice, peer_name: str, *, identified: bool) -> None:
        log = self._log if identified else self._unidentified_log
        log.report(f"link from {peer_name}: {notice.text}", trouble=notice.trouble)

    async def _keep_sweeping(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            self._table.sweep(monotonic())
            self._dispatch_table_events()

    async def _keep_port_open(self) -> None:
        """Open the serial port whenever it is there. A failure that repeats is logged once."""
        last_logged = None
        while True:
            try:
                why = await self._open_port_and_carry()
                last_logged = None
            except OSError as error:
                why = describe(error)
            if why != last_logged:
                self._log.warning(f"{self.address}: {why}; waiting for it")
                last_logged = why
            await asyncio.sleep(_REOPEN_SECONDS)

    async def _open_port_and_carry(self) -> str:
        """Use the serial port until it is lost, and say why it was."""
        carrier = self._new_carrier()
        await dial(self.address, lambda: carrier)
        self._log.info(f"{self.address}: open")
        return await carrier.lost


def _is_established(session: Session | None) -> bool:
    return session is not None and session.established


def _peer_name(session: Session | None, *, default: str) -> str:
    return session.peer_name if session and session.peer_name else default
