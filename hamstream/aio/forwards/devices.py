"""Forwards for serial ports, real and virtual.

A port differs from a socket in two ways. It has one user, so it is joined to one stream at a time.
And it cannot show an end, so silence must stand in for one.
"""

from __future__ import annotations

import asyncio
from time import monotonic

from hamstream.aio.forwards.base import (
    Entrance,
    Exit,
    Forward,
    ForwardHandler,
    Hub,
    seconds_before_reopening,
)
from hamstream.aio.forwards.ports import DevicePort, DeviceStream
from hamstream.aio.forwards.timed_ports import TimedPort, TimedPty, TimedStream
from hamstream.aio.pty import PtyTransport
from hamstream.aio.sockets import describe, dial
from hamstream.aio.transport import StreamTransport
from hamstream.errors import LinkError
from hamstream.link.wire.records import REFUSED, UNREACHABLE

# After a stream's last byte, a device that stays silent this long is taken to have answered.
_SILENCE_SECONDS = 1.0
# How often that is checked, which adds at most a twentieth to the wait.
_SILENCE_POLL_SECONDS = 0.05
# The pause after a port or a stream could not be opened, so that retries do not spin.
_RETRY_SECONDS = 1.0
# Streams wait for a target only while the one before them lets go of it. The bound keeps a peer
# that opens and ends streams quickly from queueing any number.
_MAX_WAITING_STREAMS = 2


class _DeviceHandler(ForwardHandler):
    """Makes the protocols of the kind that the forward needs."""

    def _new_port(self) -> DevicePort:
        max_age = self.forward.max_age
        stalls = self._hub.stalls
        if max_age is None:
            return DevicePort(self._seconds_per_byte)
        if self.forward.address.kind == "pty":
            return TimedPty(max_age, stalls, on_drop=self._count_dropped)
        return TimedPort(self._seconds_per_byte, max_age, stalls, on_drop=self._count_dropped)

    def _new_stream(self, transport: StreamTransport) -> DeviceStream:
        if self.forward.max_age is None:
            return DeviceStream(transport)
        return TimedStream(transport, self._seconds_per_byte, on_drop=self._count_dropped)

    @property
    def _seconds_per_byte(self) -> float:
        return 1 / self.forward.address.carrier.rate

    def _count_dropped(self, count: int) -> None:
        self._hub.count_dropped(self.forward.service, count)


class DeviceEntrance(_DeviceHandler, Entrance):
    """Keeps a port joined to the far target for as long as there is a link, as a cable would."""

    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._port = self._new_port()
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        if self.forward.address.kind == "pty":
            PtyTransport(self.forward.address.place, protocol=self._port)
        self._task = self._hub.spawn(self._keep_joined())

    async def _keep_joined(self) -> None:
        while True:
            await self._wait_for_port()
            await self._hub.wait_for_link()
            pause_seconds = await self._carry_one_stream()
            await asyncio.sleep(pause_seconds)

    async def _wait_for_port(self) -> None:
        """Open the port if it is not open. A failure that repeats is logged once."""
        last_logged = None
        while self._port.transport is None:
            self._port = self._new_port()
            try:
                await dial(self.forward.address, lambda: self._port)
            except OSError as error:
                why = describe(error)
                if why != last_logged:
                    self._hub.log.warning(f"{self.forward}: {why}; waiting for it")
                    last_logged = why
                await asyncio.sleep(_RETRY_SECONDS)

    async def _carry_one_stream(self) -> float:
        """Join a new stream to the port until it goes. Returns the seconds to pause afterwards."""
        if not self._port.transport:  # It was unplugged during the wait for a link.
            return _RETRY_SECONDS
        try:
            stream = self._new_stream(self._open_stream())
        except LinkError as error:
            self._hub.log.warning(f"{self.forward}: {error}")
            return _RETRY_SECONDS
        self._port.join(stream)
        await stream.lost.wait()
        return seconds_before_reopening(stream.transport)

    def check(self) -> None:
        stream = self._port.stream
        if stream and stream.ended:
            stream.transport.close()

    def drain(self) -> None:
        if self._task:
            self._task.cancel()
        if self._port.stream:
            self._port.stream.transport.close()

    def close(self) -> None:
        self.drain()
        if self._port.transport:
            self._port.transport.close()


class DeviceExit(_DeviceHandler, Exit):
    """Opens the port for a stream, and lets go of it afterwards."""

    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._newest: DeviceStream | None = None
        self._streams_waiting = 0
        self._port_lock = asyncio.Lock()  # Held until the port is closed again.

    def accept(self, stream: StreamTransport) -> None:
        if self._is_in_use() or self._streams_waiting >= _MAX_WAITING_STREAMS:
            self._warn("refused: another connection is using it")
            stream.abort(REFUSED)
            return
        if self._newest and not self._newest.ended:
            # If its link is down, the new stream may be from the same client after a restart.
            self._newest.transport.abort()
        self._newest = self._new_stream(stream)
        self._streams_waiting += 1
        self._hub.spawn(self._serve(self._newest))

    def _is_in_use(self) -> bool:
        """Whether the newest stream may have more to say to the device."""
        stream = self._newest
        if stream is None or stream.ended or stream.transport.is_closing():
            return False
        return stream.transport.is_link_up

    async def _serve(self, stream: DeviceStream) -> None:
        async with self._port_lock:
            self._streams_waiting -= 1
            port = self._new_port()
            try:
                transport = await dial(self.forward.address, lambda: port)
            except OSError as error:
                self._warn(describe(error))
                stream.transport.abort(UNREACHABLE)
                return
            try:
                await self._carry(stream, port)
            finally:
                transport.close()
            await port.lost

    async def _carry(self, stream: DeviceStream, port: DevicePort) -> None:
        """Join the two until the exchange is over or the port is lost, and end the stream."""
        if port.transport:
            port.join(stream)
        while port.transport and not self._is_exchange_over(stream, port):
            await asyncio.sleep(_SILENCE_POLL_SECONDS)
        if port.lost.done():
            self._warn(port.lost.result())
            stream.transport.abort(UNREACHABLE)
        stream.transport.close()

    def _is_exchange_over(self, stream: DeviceStream, port: DevicePort) -> bool:
        assert port.transport
        if not stream.ended:
            return stream.transport.is_closing()
        # A request that came in full is written in full, whatever has become of its stream.
        if port.transport.get_write_buffer_size() or stream.has_waiting_data:
            return False
        if stream is not self._newest or stream.transport.is_closing():
            return True
        return monotonic() > port.active_until + _SILENCE_SECONDS

    def busy(self) -> bool:
        return self._port_lock.locked()

    def close(self) -> None:
        if self._newest:
            self._newest.transport.abort()
