"""Forwards for serial ports, real and virtual. A port has one stream at a time, and no end."""

from __future__ import annotations

import asyncio
from time import monotonic
from typing import cast

from hamstream.aio.forwards.base import Entrance, Exit, Forward, Hub, pause_after
from hamstream.aio.pty import PtyTransport
from hamstream.aio.sockets import describe, dial
from hamstream.aio.transport import StreamTransport
from hamstream.errors import LinkError
from hamstream.link.wire.records import REFUSED, UNREACHABLE

_QUIET = 1.0  # after a stream's last byte, how long a device must be silent to have answered
_RETRY_TIME = 1.0


class _Device(asyncio.Protocol):
    """A port's protocol. The port is read only while a stream is joined to it."""

    def __init__(self, byte_time: float = 0.0) -> None:
        self.port: asyncio.Transport | None = None
        self.stream: _Stream | None = None
        self.lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self.active = monotonic()  # when it last spoke, or will have sent what it was given
        self._byte_time, self._full = byte_time, False

    def join(self, stream: _Stream) -> None:
        assert self.port
        self.stream, stream.device = stream, self
        stream.resume_writing()
        self.write(b"".join(stream.early))
        if not self._full:
            stream.link.resume_reading()

    def write(self, data: bytes) -> None:
        if self.port and data and not self.port.is_closing():
            self.active = max(self.active, monotonic()) + len(data) * self._byte_time
            self.port.write(data)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.port = cast(asyncio.Transport, transport)
        asyncio.get_running_loop().call_soon(self._pause_if_alone)

    def _pause_if_alone(self) -> None:
        if self.port and not self.stream:
            self.port.pause_reading()

    def data_received(self, data: bytes) -> None:
        self.active = max(self.active, monotonic())
        if self.stream and not self.stream.link.is_closing():
            self.stream.link.write(data)

    def pause_writing(self) -> None:
        self._full = True
        if self.stream:
            self.stream.link.pause_reading()

    def resume_writing(self) -> None:
        self._full = False
        if self.stream:
            self.stream.link.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self.port = None
        if self.stream and not self.stream.link.is_closing():
            self.stream.link.abort(UNREACHABLE)
        if not self.lost.done():
            self.lost.set_result(describe(exc))


class _Stream(asyncio.Protocol):
    """A stream's protocol. The stream is read only once it is joined to a port."""

    def __init__(self, link: StreamTransport) -> None:
        self.link = link
        self.device: _Device | None = None
        self.early: list[bytes] = []  # what it left behind before the port was open
        self.ended = False
        self.lost = asyncio.Event()
        link.start(self)
        link.pause_reading()

    def data_received(self, data: bytes) -> None:
        if self.device:
            self.device.write(bytes(data))
        else:
            self.early.append(bytes(data))

    def eof_received(self) -> bool:
        self.ended = True
        return True

    def pause_writing(self) -> None:
        if self.device and self.device.port:
            self.device.port.pause_reading()

    def resume_writing(self) -> None:
        if self.device and self.device.port:
            self.device.port.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        if self.device and self.device.stream is self:
            self.pause_writing()
            self.device.stream = None
        self.lost.set()


class DeviceEntrance(Entrance):
    """Keeps a stream open for as long as there is a link, as a cable would be."""

    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._device = _Device()
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        if self.forward.address.kind == "pty":
            PtyTransport(self.forward.address.place, self._device)
        self._task = self._hub.spawn(self._keep_joined())

    async def _keep_joined(self) -> None:
        while True:
            await self._open_port()
            await self._hub.wait_for_link()
            pause = _RETRY_TIME
            if self._device.port:
                try:
                    stream = _Stream(self._hub.open(self.forward.service))
                except LinkError as error:
                    self._hub.log(True, f"{self.forward}: {error}")
                else:
                    self._device.join(stream)
                    await stream.lost.wait()
                    pause = pause_after(stream.link)
            await asyncio.sleep(pause)

    async def _open_port(self) -> None:
        trouble = None
        while self._device.port is None:
            self._device = _Device()
            try:
                await dial(self.forward.address, lambda: self._device)
            except OSError as error:
                if describe(error) != trouble:
                    trouble = describe(error)
                    self._hub.log(True, f"{self.forward}: {trouble}; waiting for it")
                await asyncio.sleep(_RETRY_TIME)

    def check(self) -> None:
        stream = self._device.stream
        if stream and stream.ended:
            stream.link.close()

    def drain(self) -> None:
        if self._task:
            self._task.cancel()
        if self._device.stream:
            self._device.stream.link.close()

    def close(self) -> None:
        self.drain()
        if self._device.port:
            self._device.port.close()


class DeviceExit(Exit):
    """Opens the port for a stream, and lets go of it afterwards."""

    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._current: _Stream | None = None
        self._waiting = 0
        self._turn = asyncio.Lock()  # held until the port is closed again

    def accept(self, link: StreamTransport) -> None:
        current = self._current
        over = not current or current.ended or current.link.is_closing() or not current.link.link_up
        if not over or self._waiting > 1:
            self._hub.log(True, f"target {self.forward}: refused: another connection is using it")
            link.abort(REFUSED)
            return
        if current and not current.ended:  # its link is down, and this may be its client, restarted
            current.link.abort()
        self._current = _Stream(link)
        self._waiting += 1
        self._hub.spawn(self._serve(self._current))

    async def _serve(self, stream: _Stream) -> None:
        async with self._turn:
            self._waiting -= 1
            device = _Device(1 / self.forward.address.carrier.rate)
            try:
                port = await dial(self.forward.address, lambda: device)
            except OSError as error:
                self._hub.log(True, f"target {self.forward}: {describe(error)}")
                stream.link.abort(UNREACHABLE)
                return
            try:
                if device.port:
                    device.join(stream)
                while device.port and not self._is_over(stream, device):
                    await asyncio.sleep(0.05)
                if device.lost.done():
                    self._hub.log(True, f"target {self.forward}: {device.lost.result()}")
                    stream.link.abort(UNREACHABLE)
                stream.link.close()
            finally:
                port.close()
            await device.lost

    def _is_over(self, stream: _Stream, device: _Device) -> bool:
        assert device.port
        if stream.link.is_closing() and not stream.ended:
            return True
        if not stream.ended or device.port.get_write_buffer_size():
            return False
        replaced = stream is not self._current or stream.link.is_closing()
        return replaced or monotonic() > device.active + _QUIET

    def busy(self) -> bool:
        return self._turn.locked()

    def close(self) -> None:
        if self._current:
            self._current.link.abort()
