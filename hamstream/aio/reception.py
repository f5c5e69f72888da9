"""Runs a one-way listener on the event loop: it accepts carriers, or keeps a port open, and reads.

Nothing here can write to a carrier: the only use of its transport is to close it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import cast

from hamstream.aio.address import Address, Networks, is_allowed, name_of
from hamstream.aio.log import Log
from hamstream.aio.sockets import Listener, describe, dial, listen
from hamstream.aio.transport import StreamTransport
from hamstream.link import MAX_LINKS, Service, Stream, events
from hamstream.oneway import OneWayReceiver, Tap

# This adds at most a fiftieth to the usual wait for a silent sender.
_WATCH_SECONDS = 0.25
# What is sent while a port is closed is missed, so a missing one is looked for often.
_REOPEN_SECONDS = 0.2


class Reception:
    """What is heard at one address. `accept` gets each new stream, and must call its `start`."""

    def __init__(
        self,
        address: Address,
        receiver: OneWayReceiver,
        accept: Callable[[StreamTransport], None],
        allow: Networks = (),
    ) -> None:
        self.address = address  # With the real port, once it has started.
        self.receiver = receiver
        self.carriers: dict[Tap, asyncio.Transport] = {}  # The one heard longest ago is first.
        self._accept = accept
        self._allow = allow
        self._listener: Listener | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._flushing = False
        self._log = Log()

    async def start(self) -> None:
        if self.address.kind == "serial":
            # The port is tried before this returns, so that what is sent from then on is heard.
            first_try_over = asyncio.Event()
            self._tasks.append(asyncio.create_task(self._keep_port_open(first_try_over)))
            await first_try_over.wait()
        else:
            self._listener = await listen(self.address, lambda: _ReadOnlyCarrier(self))
            self.address = self._listener.address
        self._tasks.append(asyncio.create_task(self._keep_watching()))

    def open(self, service: Service) -> StreamTransport:
        """Open the standing stream of a port or of standard output. The caller must `start` it."""
        return StreamTransport(self.receiver.outlets.open(service), route=self, extra={})

    def carries(self, stream: Stream) -> bool:
        return True

    def flush(self, stream: Stream | None = None) -> None:
        """Hand out the events."""
        if self._flushing:
            return
        self._flushing = True
        waiting = self.receiver.outlets.events
        try:
            while waiting:
                self._on_event(waiting.popleft())
        finally:
            self._flushing = False

    def drain(self) -> None:
        if self._listener:
            self._listener.close()
        self.receiver.drain()
        self.flush()

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        for task in self._tasks:
            task.cancel()
        while self.carriers:
            _, transport = self.carriers.popitem()
            transport.close()

    def admit(self, transport: asyncio.Transport) -> Tap | None:
        """Give a new carrier a tap, or refuse it with None."""
        name = str(self.address)
        if self.address.kind != "serial":
            peer = transport.get_extra_info("peername")
            name = name_of(peer)
            if not is_allowed(peer, self._allow):
                self._log.warning(f"link from {name}: refused: its address is not allowed")
                return None
        if len(self.carriers) >= MAX_LINKS:
            quietest = next(iter(self.carriers))
            self.carriers.pop(quietest).abort()
        tap = self.receiver.tap(name)
        self.carriers[tap] = transport
        return tap

    def _on_event(self, event: events.Event) -> None:
        if isinstance(event, events.Notice):
            self._log.report(event.text, trouble=event.trouble)
        elif isinstance(event, events.StreamOpened):
            self._accept(StreamTransport(event.stream, route=self, extra={}))
        else:
            event.stream.owner.handle(event)

    async def _keep_watching(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            self.receiver.watch(monotonic())
            self.flush()

    async def _keep_port_open(self, first_try_over: asyncio.Event) -> None:
        last_logged = None
        while True:
            try:
                transport = await dial(self.address, lambda: _ReadOnlyCarrier(self))
            except OSError as error:
                why = describe(error)
            else:
                first_try_over.set()
                self._log.info(f"{self.address}: open")
                last_logged = None
                why = await cast(_ReadOnlyCarrier, transport.get_protocol()).lost
            first_try_over.set()
            if why != last_logged:
                last_logged = why
                self._log.warning(f"{self.address}: {why}; waiting for it")
            await asyncio.sleep(_REOPEN_SECONDS)


class _ReadOnlyCarrier(asyncio.Protocol):
    """Passes on what one carrier brings. `lost` gives the reason once it has gone."""

    def __init__(self, reception: Reception) -> None:
        self._reception = reception
        self._tap: Tap | None = None
        self.lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport = cast(asyncio.Transport, transport)
        self._tap = self._reception.admit(transport)
        if self._tap is None:
            transport.abort()

    def data_received(self, data: bytes) -> None:
        reception = self._reception
        if self._tap in reception.carriers:
            reception.carriers[self._tap] = reception.carriers.pop(self._tap)
            reception.receiver.receive(self._tap, data, monotonic())
            reception.flush()

    def connection_lost(self, exc: Exception | None) -> None:
        why = describe(exc)
        if self._tap in self._reception.carriers:
            del self._reception.carriers[self._tap]
            self._reception.receiver.disconnect(self._tap, why, monotonic())
            self._reception.flush()
        if not self.lost.done():
            self.lost.set_result(why)
