"""Runs a one-way sender on the event loop: it dials, redials, and writes when the line is free.

Like a `Driver`, it follows whatever may have changed the sender with a flush, which hands out the
events, writes the frames and sets the one timer. A flush never runs inside another.
"""

from __future__ import annotations

import asyncio
import secrets
import socket
from collections.abc import Collection
from contextlib import suppress
from time import monotonic
from typing import cast

from hamstream.aio.address import Address
from hamstream.aio.driver import MAX_TIMER_SECONDS, MIN_TIMER_SECONDS
from hamstream.aio.log import Log
from hamstream.aio.serial import unsent_size
from hamstream.aio.sockets import describe, dial
from hamstream.aio.transport import StreamTransport
from hamstream.link import Counters, Endpoint, Service, Stream, events
from hamstream.oneway import OneWayOptions, OneWaySender, Tap
from hamstream.oneway.receiver import ORDINARY_PEER
from hamstream.oneway.wire import ORIGIN_BITS

# What waits below the streams delays every datagram, so a socket is allowed little of it.
_SOCKET_BUFFER_BYTES = 64 * 1024
_HIGH_WATER_BYTES = 4096
# Nothing is sent meanwhile, so a carrier is tried again soon. A try costs one `open` or one SYN.
_REDIAL_SECONDS = 0.5
# Whatever comes back is only looked at for an ordinary end's hello, which would be among the first.
_MAX_EXAMINED_BYTES = 4096


class Broadcast(asyncio.Protocol):
    """A sending link. It starts dialling at once, and goes on until it is closed; then `task` ends.

    It is also the protocol of each carrier in turn.
    """

    def __init__(
        self,
        address: Address,
        endpoint: Endpoint,
        options: OneWayOptions,
        log: Log,
        *,
        feeds: Collection[Service],
    ) -> None:
        origin = secrets.randbits(ORIGIN_BITS)
        self.sender = OneWaySender(endpoint, options, address.carrier, origin=origin, feeds=feeds)
        self.advice: str | None = None
        self._address = address
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._lost: asyncio.Future[str] = self._loop.create_future()
        self._timer: asyncio.TimerHandle | None = None
        self._flushing = False
        self._closed = False
        self._replies = Tap(str(address), options.link.escape, Counters())
        self._examined_bytes = 0
        self.task = asyncio.create_task(self._keep_dialling())

    def open(self, service: Service) -> StreamTransport:
        """Open a stream. The caller must call its `start`."""
        stream = self.sender.streams.open(service, monotonic())
        return StreamTransport(stream, route=self, extra={})

    def carries(self, stream: Stream) -> bool:
        return self.sender.is_up

    def flush(self, stream: Stream | None = None) -> None:
        """Hand out the events, and send whatever can be sent now."""
        if self._flushing:
            return
        self._flushing = True
        try:
            frames = self.sender.transmit(monotonic(), unsent_bytes=self._unsent_bytes)
            if frames and self._transport and not self._transport.is_closing():
                self._transport.write(b"".join(frames))
            self._dispatch_events()
        finally:
            self._flushing = False
        if self._closed and self._transport and not self.sender.has_unsent:
            self._transport.close()
        self._set_timer()

    def close(self) -> None:
        """Reset the streams, and let go of the carrier once the listeners have been told."""
        self._closed = True
        self.sender.close("the link was closed")
        self.flush()
        if self._transport is None:
            self.task.cancel()

    def _dispatch_events(self) -> None:
        waiting = self.sender.streams.events
        while waiting:
            event = waiting.popleft()
            assert isinstance(event, events.StreamEvent)
            event.stream.owner.handle(event)

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        now = monotonic()
        delay = min(self.sender.deadline(now) - now, MAX_TIMER_SECONDS)
        delay = max(delay, MIN_TIMER_SECONDS) if delay > 0 else 0
        self._timer = self._loop.call_later(delay, self.flush)

    def _unsent_bytes(self) -> int:
        """A socket's kernel goes on sending when this process ends, but a port's may not."""
        return unsent_size(self._transport) if self._transport else 0

    async def _keep_dialling(self) -> None:
        last_logged = None
        self.flush()
        while not self._closed:
            self._lost = self._loop.create_future()
            try:
                await dial(self._address, lambda: self)
                last_logged = None
                why = await self._lost
            except OSError as error:
                why = describe(error)
                self.sender.disconnect(f"cannot reach {self._address}: {why}")
            if self._closed:
                return
            if why != last_logged:
                self._log.warning(f"link to {self._address}: {why}; trying again")
                last_logged = why
            await asyncio.sleep(_REDIAL_SECONDS)

    # As a carrier's protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(high=_HIGH_WATER_BYTES)
        if self._address.kind != "serial":
            with suppress(OSError):
                carrier = transport.get_extra_info("socket")
                carrier.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER_BYTES)
        self._log.info(f"link to {self._address}: sending as {self.sender.origin:08x}")
        self.sender.connect()
        self._loop.call_soon(self.flush)

    def pause_writing(self) -> None:
        self.sender.is_paused = True

    def resume_writing(self) -> None:
        self.sender.is_paused = False
        self._loop.call_soon(self.flush)

    def data_received(self, data: bytes) -> None:
        examined = data[: _MAX_EXAMINED_BYTES - self._examined_bytes]
        self._examined_bytes += len(examined)
        self._replies.feed(examined, monotonic())
        while self._replies.take():
            pass  # A two-wire line echoes what is sent.
        if self._replies.hears_ordinary_peer and not self.advice:
            self.advice = ORDINARY_PEER
            self._log.warning(f"link to {self._address}: {self.advice}")

    def eof_received(self) -> bool:
        return False  # A listener says nothing, and so closes its side only when it goes.

    def connection_lost(self, exc: Exception | None) -> None:
        why = describe(exc)
        self._transport = None
        self.sender.disconnect(f"the link to {self._address} was lost: {why}", flushed=not exc)
        self.flush()
        if not self._lost.done():
            self._lost.set_result(why)
