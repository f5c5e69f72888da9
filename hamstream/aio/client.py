"""A client's link: it dials, redials, and opens and accepts streams.

The link has one `Connection` for its whole life. Carriers come and go beneath it, one at a time,
and the streams wait while there is none.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from random import uniform
from time import monotonic

from hamstream.aio.address import Address
from hamstream.aio.driver import CarrierProtocol, Driver, new_id
from hamstream.aio.keys import use_short_key_share
from hamstream.aio.log import Log
from hamstream.aio.sockets import describe, dial
from hamstream.aio.transport import StreamTransport
from hamstream.errors import LinkError, adopt
from hamstream.link import ClientHandshake, Connection, Endpoint, Service, State, Stream, events

# Redials back off exponentially: a brief cut costs a tenth of a second, and a server that stays
# down is tried every five. At this growth the longest wait is reached after nine failures.
_MIN_REDIAL_SECONDS = 0.1
_MAX_REDIAL_SECONDS = 5.0
_REDIAL_GROWTH = 1.6
# Each wait is cut to a random share of itself, so that clients that lost a server together do not
# all come back at the same instant.
_MIN_REDIAL_SHARE = 0.75
# Only a carrier that lasted this long ends the back-off. Otherwise a relay that accepts and hangs
# up at once would be dialled ten times a second.
_STABLE_CARRIER_SECONDS = 1
# At 9,600 baud or less, the longest key shares would add seconds to a handshake.
_SLOW_BYTE_SECONDS = 1 / 1200


class ClientLink:
    """A link that starts dialling at once, and goes on until it is closed; then `task` ends.

    `accept` gets the streams that the server opens, and must call their `start`. `on_drain` is
    called if the server asks for new streams to go elsewhere.
    """

    def __init__(
        self,
        address: Address,
        endpoint: Endpoint,
        log: Log,
        *,
        accept: Callable[[StreamTransport], None] = StreamTransport.abort,
        on_drain: Callable[[], None] | None = None,
    ) -> None:
        self.address = address
        self._log = log
        self._accept = accept
        self._on_drain = on_drain
        options = endpoint.options
        if options.tls and address.carrier.byte_time(options) >= _SLOW_BYTE_SECONDS:
            use_short_key_share(options.tls)
        self.connection = Connection.client(endpoint, address.carrier, new_id)
        self._handshake = self.connection.handshake
        self._driver = Driver(self.connection, self._on_event, self._after_flush)
        self._first_attempt_over = asyncio.Event()
        self._first_dial_error: OSError | None = None
        self._was_up = False
        self._closes_when_idle = False
        self._closed = False
        self.task = asyncio.create_task(self._keep_dialling())

    @property
    def is_up(self) -> bool:
        return self.connection.state is State.UP

    def open(self, service: Service) -> StreamTransport:
        """Open a stream to the server. The caller must call its `start`."""
        stream = self._handshake.mux.open(service, monotonic())
        return self._transport_for(stream)

    def flush(self, stream: Stream) -> None:
        self._driver.flush()

    def carries(self, stream: Stream) -> bool:
        return self.is_up

    async def wait_until_up(self) -> None:
        """Wait for the first attempt to succeed, or raise why it did not."""
        await self._first_attempt_over.wait()
        if self._first_dial_error:
            raise adopt(LinkError, self._first_dial_error)
        if not self._was_up:
            raise LinkError(f"cannot connect to {self.address}: {self._handshake.trouble}")

    def drain(self) -> None:
        """Take no more streams from the server."""
        self._handshake.mux.refusing = True

    def close_when_idle(self) -> None:
        """Close once the open streams are done."""
        self._closes_when_idle = True
        self._driver.flush()

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._driver.close("the link was closed")
        # With a carrier, the task ends by itself once the server has been told.
        if self._driver.transport is None:
            self.task.cancel()

    def _transport_for(self, stream: Stream) -> StreamTransport:
        return StreamTransport(stream, route=self, extra=self._driver.extra_info())

    def _on_event(self, event: events.Event) -> None:
        if isinstance(event, events.Notice):
            self._on_notice(event)
        elif isinstance(event, events.StreamOpened):
            self._accept(self._transport_for(event.stream))
        else:
            event.stream.owner.handle(event)

    def _on_notice(self, notice: events.Notice) -> None:
        self._log.report(f"link to {self.address}: {notice.text}", trouble=notice.trouble)
        if self.is_up:
            self._was_up = True
        if self._was_up or self._handshake.trouble:
            self._first_attempt_over.set()

    def _after_flush(self) -> None:
        mux = self._handshake.mux
        if mux.peer_draining and self._on_drain and not (self._closes_when_idle or self._closed):
            self._closes_when_idle = True
            self._on_drain()
        if self._closes_when_idle and not mux.streams_open and not self._is_still_sending():
            self.close()

    def _is_still_sending(self) -> bool:
        """Whether the link is up, and the server has yet to get the last of what was sent."""
        session = self.connection.session
        return self.is_up and session is not None and not session.settled

    async def _keep_dialling(self) -> None:
        wait_seconds = _MIN_REDIAL_SECONDS
        try:
            while True:
                began = monotonic()
                await self._dial_and_carry()
                if self._closed:
                    return
                was_welcome = self._was_up and not self._handshake.refused
                if was_welcome and monotonic() - began > _STABLE_CARRIER_SECONDS:
                    wait_seconds = _MIN_REDIAL_SECONDS
                await asyncio.sleep(wait_seconds * uniform(_MIN_REDIAL_SHARE, 1))
                wait_seconds = min(_REDIAL_GROWTH * wait_seconds, _MAX_REDIAL_SECONDS)
        finally:
            self.close()  # The loop may be cancelling every task on its way out.
            self._driver.stop()
            if self._driver.transport:
                self._driver.transport.close()

    async def _dial_and_carry(self) -> None:
        """Dial once, and return when that has failed or the carrier has gone."""
        carrier = CarrierProtocol(self._driver_for)
        try:
            await dial(self.address, lambda: carrier, seconds=self._handshake.dial_wait())
        except OSError as error:
            self._first_dial_error = None if self._first_attempt_over.is_set() else error
            self.connection.disconnect(describe(error))
            self._driver.flush()
        else:
            await carrier.lost

    def _driver_for(self, transport: asyncio.Transport) -> Driver[ClientHandshake] | None:
        """The link may have been closed while the dial was under way."""
        return None if self._closed else self._driver
