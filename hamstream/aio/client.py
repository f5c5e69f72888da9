"""A client's link: it dials, redials, and opens and accepts streams."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable
from random import uniform
from time import monotonic

from hamstream.aio.address import Address
from hamstream.aio.driver import CarrierProtocol, Driver
from hamstream.aio.log import Log
from hamstream.aio.sockets import describe, dial
from hamstream.aio.transport import StreamTransport
from hamstream.errors import LinkError, adopt
from hamstream.link import Connection, Endpoint, Service, State, Stream, events

_FIRST_WAIT, _LAST_WAIT = 0.1, 5.0


def new_id() -> int:
    return secrets.randbits(64)


class ClientLink:
    """Starts dialling at once, and goes on until it is closed; then `task` ends.

    `accept` gets the streams that the server opens, and must call their `start`. `on_drain` is
    called if the server asks for new streams to go elsewhere.
    """

    def __init__(
        self,
        address: Address,
        endpoint: Endpoint,
        log: Log,
        accept: Callable[[StreamTransport], None] = StreamTransport.abort,
        on_drain: Callable[[], None] | None = None,
    ) -> None:
        self.address, self._log, self._accept, self._on_drain = address, log, accept, on_drain
        self.connection = Connection.client(endpoint, address.carrier, new_id)
        self._handshake = self.connection.handshake
        self._driver = Driver(self.connection, self._handle, self._after)
        self._error: OSError | None = None
        self._decided = asyncio.Event()
        self._retiring = self._closed = self._worked = False
        self.task = asyncio.create_task(self._keep_dialling())

    @property
    def up(self) -> bool:
        return self.connection.state is State.UP

    def open(self, service: Service) -> StreamTransport:
        """A new stream. Call its `start`."""
        return self._transport(self._handshake.mux.open(service, monotonic()))

    def flush(self, stream: Stream) -> None:
        self._driver.flush()

    def carries(self, stream: Stream) -> bool:
        return self.up

    async def ready(self) -> None:
        """Wait for the first attempt to succeed, or raise why it did not."""
        await self._decided.wait()
        if self._error:
            raise adopt(LinkError, self._error)
        if not self._worked:
            raise LinkError(f"cannot connect to {self.address}: {self._handshake.trouble}")

    def drain(self) -> None:
        """Take no more streams from the server."""
        self._handshake.mux.refusing = True

    def retire(self) -> None:
        """Close once the open streams are done."""
        self._retiring = True
        self._driver.flush()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._driver.close("the link was closed")
            if self._driver.transport is None:
                self.task.cancel()

    def _transport(self, stream: Stream) -> StreamTransport:
        return StreamTransport(stream, self, self._driver.extra_info())

    def _handle(self, event: events.Event) -> None:
        if isinstance(event, events.Notice):
            self._log(event.trouble, f"link to {self.address}: {event.text}")
            self._worked |= self.up
            if self._worked or self._handshake.trouble:
                self._decided.set()
        elif isinstance(event, events.StreamOpened):
            self._accept(self._transport(event.stream))
        else:
            event.stream.owner.handle(event)

    def _after(self) -> None:
        mux = self._handshake.mux
        if mux.peer_draining and self._on_drain and not (self._retiring or self._closed):
            self._retiring = True
            self._on_drain()
        if self._retiring and not mux.streams_open:
            session = self.connection.session
            if not (self.up and session) or session.settled:
                self.close()

    async def _keep_dialling(self) -> None:
        wait = _FIRST_WAIT
        try:
            while True:
                began = monotonic()
                await self._use_a_carrier()
                if self._closed:
                    return
                if self._worked and not self._handshake.refused and monotonic() - began > 1:
                    wait = _FIRST_WAIT
                await asyncio.sleep(wait * uniform(0.75, 1))
                wait = min(1.6 * wait, _LAST_WAIT)
        finally:
            self.close()  # the loop may be cancelling every task on its way out
            self._driver.stop()
            if self._driver.transport:
                self._driver.transport.close()

    async def _use_a_carrier(self) -> None:
        carrier = CarrierProtocol(lambda _: None if self._closed else self._driver)
        try:
            await dial(self.address, lambda: carrier)
        except OSError as error:
            self._error = None if self._decided.is_set() else error
            self.connection.disconnect(describe(error))
            self._driver.flush()
        else:
            await carrier.lost
