"""A server's links: it listens, or keeps a serial port open, and accepts and opens streams."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic
from typing import TypeAlias

from hamstream.aio.address import Address, Networks, is_allowed, name_of
from hamstream.aio.client import new_id
from hamstream.aio.driver import CarrierProtocol, Driver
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

_Driver: TypeAlias = Driver[ServerHandshake]
_MAX_CARRIERS = 2 * MAX_LINKS


class LinkServer:
    """Gives each new stream to `accept`, which must call its `start`."""

    def __init__(
        self,
        address: Address,
        endpoint: Endpoint,
        accept: Callable[[StreamTransport], None],
        allow: Networks = (),
    ) -> None:
        self.address, self._accept, self._allow = address, accept, allow
        self.table = SessionTable(endpoint, new_id)
        self.listener: Listener | None = None
        self._drivers: dict[ServerHandshake, _Driver] = {}
        self._tasks: list[asyncio.Task[None]] = []
        # Strangers get a log of their own, so that they cannot crowd out the real links.
        self._log, self._strangers_log = Log(), Log()

    async def start(self) -> None:
        if self.address.kind == "serial":
            self._tasks.append(asyncio.create_task(self._keep_open()))
        else:
            self.listener = await listen(self.address, lambda: CarrierProtocol(self._made))
            self.address = self.listener.address
        self._tasks.append(asyncio.create_task(self._sweep()))

    @property
    def up(self) -> bool:
        return any(each.state is State.UP for each in self._drivers)

    @property
    def has_carriers(self) -> bool:
        return bool(self._drivers)

    def links(self) -> Iterator[tuple[str, Connection[ServerHandshake] | None, Session | None]]:
        """Each peer's name, with its carrier and its session if it has them."""
        carriers = {each.session: driver.connection for each, driver in list(self._drivers.items())}
        shown = [each for each in list(self.table.by_client.values()) if each.established]
        for session in shown:
            yield session.peer_name, carriers.get(session), session
        for early, connection in carriers.items():
            if early not in shown and connection.advice:
                yield (early and early.peer_name) or str(self.address), connection, None

    def open(self, service: Service) -> StreamTransport:
        """A new stream to a client. Call its `start`."""
        return StreamTransport(self.table.open(service, monotonic()), self, {})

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
        self.table.drain()
        for driver in list(self._drivers.values()):
            driver.flush()

    def close(self) -> None:
        """End every link now."""
        if self.listener:
            self.listener.close()
        self.table.close()
        for driver in list(self._drivers.values()):
            driver.close("the server is stopping")
        self._handle_uncarried()
        for task in self._tasks:
            task.cancel()

    def _driver_of(self, stream: Stream) -> _Driver | None:
        handshake = self.table.carrier_of(stream)
        return self._drivers.get(handshake) if handshake else None

    def _made(self, transport: asyncio.Transport) -> _Driver | None:
        serial = self.address.kind == "serial"
        peer = str(self.address) if serial else transport.get_extra_info("peername")
        name = peer if serial else name_of(peer)
        if not is_allowed(peer, self._allow):
            why = "its address is not allowed"
        elif len(self._drivers) >= _MAX_CARRIERS and not self._drop_a_stranger():
            why = f"{_MAX_CARRIERS} carriers are open"
        else:
            connection = Connection.server(self.table, self.address.carrier)
            handshake = connection.handshake
            handle, after = (partial(each, handshake, name) for each in (self._handle, self._after))
            driver = self._drivers[handshake] = Driver(connection, handle, after)
            return driver
        self._strangers_log(True, f"link from {name}: refused: {why}")
        return None

    def _drop_a_stranger(self) -> bool:
        for handshake, driver in self._drivers.items():
            session = handshake.session
            if handshake.state is not State.HANGING_UP and not (session and session.established):
                driver.close("its place was needed for another")
                return True
        return False

    def _handle(self, handshake: ServerHandshake, name: str, event: events.Event) -> None:
        if isinstance(event, events.Notice):
            log = self._log if handshake.was_up else self._strangers_log
            log(event.trouble, f"link from {name}: {event.text}")
        elif isinstance(event, events.StreamOpened):
            self._accept(StreamTransport(event.stream, self, self._drivers[handshake].extra_info()))
        else:
            event.stream.owner.handle(event)

    def _after(self, handshake: ServerHandshake, name: str) -> None:
        if handshake.session:
            handshake.session.peer_name = name
        if handshake.state is State.DISCONNECTED and handshake in self._drivers:
            self._drivers.pop(handshake).stop()
        if self.table.events:
            self._handle_uncarried()

    def _handle_uncarried(self) -> None:
        while self.table.events:
            session, event = self.table.events.popleft()
            if isinstance(event, events.Notice):
                log = self._log if session and session.established else self._strangers_log
                name = (session and session.peer_name) or "a client"
                log(event.trouble, f"link from {name}: {event.text}")
            elif event.stream.owner:
                event.stream.owner.handle(event)

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(1)
            self.table.sweep(monotonic())
            self._handle_uncarried()

    async def _keep_open(self) -> None:
        trouble = None
        while True:
            carrier = CarrierProtocol(self._made)
            try:
                await dial(self.address, lambda: carrier)  # noqa: B023
                self._log(False, f"{self.address}: open")
                why, trouble = await carrier.lost, None
            except OSError as error:
                why = describe(error)
            if why != trouble:
                self._log(True, f"{self.address}: {why}; waiting for it")
            trouble = why
            await asyncio.sleep(0.5)
