"""Joins a serial port to a stream.

A port and a stream each have a protocol here. Either may exist without the other, and is not read
until the two are joined. From then on each is paused whenever the other is full.
"""

from __future__ import annotations

import asyncio
from time import monotonic
from typing import cast

from hamstream.aio.sockets import describe
from hamstream.aio.transport import StreamTransport
from hamstream.link.wire.records import UNREACHABLE


class DevicePort(asyncio.Protocol):
    """A port's protocol. `lost` gives the reason once the port has gone."""

    def __init__(self, seconds_per_byte: float = 0.0) -> None:
        self.transport: asyncio.Transport | None = None
        self.stream: DeviceStream | None = None
        self.lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        # When the device last spoke, or when the UART will have sent all that it was given.
        self.active_until = monotonic()
        self._seconds_per_byte = seconds_per_byte
        self._is_full = False

    def join(self, stream: DeviceStream) -> None:
        assert self.transport
        self.stream = stream
        stream.port = self
        self.transport.resume_reading()
        self.write(b"".join(stream.early_data))
        if not self._is_full:
            stream.transport.resume_reading()

    def write(self, data: bytes) -> None:
        if self.transport and data and not self.transport.is_closing():
            sending_starts = max(self.active_until, monotonic())
            self.active_until = sending_starts + len(data) * self._seconds_per_byte
            self.transport.write(data)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        # A stream may be joined within this turn of the loop, and then no pause is needed.
        asyncio.get_running_loop().call_soon(self._choose_whether_to_read)

    def _choose_whether_to_read(self) -> None:
        if self.transport and not self.stream:
            self.transport.pause_reading()

    def data_received(self, data: bytes) -> None:
        self.active_until = max(self.active_until, monotonic())
        if self.stream and not self.stream.transport.is_closing():
            self.stream.transport.write(data)

    def pause_writing(self) -> None:
        self._is_full = True
        if self.stream:
            self.stream.transport.pause_reading()

    def resume_writing(self) -> None:
        self._is_full = False
        if self.stream:
            self.stream.transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self.transport = None
        if self.stream and not self.stream.transport.is_closing():
            self.stream.transport.abort(UNREACHABLE)
        if not self.lost.done():
            self.lost.set_result(describe(exc))


class DeviceStream(asyncio.Protocol):
    """The protocol of a stream that is, or will be, joined to a port."""

    def __init__(self, transport: StreamTransport) -> None:
        self.transport = transport
        self.port: DevicePort | None = None
        # A stream that is reset after its end hands over its data even though it is paused.
        self.early_data: list[bytes] = []
        self.ended = False
        self.lost = asyncio.Event()
        transport.start(self)
        self._pause_until_joined()

    @property
    def has_waiting_data(self) -> bool:
        """Whether it holds data for the port, though the two are joined."""
        return False

    def _pause_until_joined(self) -> None:
        self.transport.pause_reading()

    def data_received(self, data: bytes) -> None:
        if self.port:
            self.port.write(bytes(data))
        else:
            self.early_data.append(bytes(data))

    def eof_received(self) -> bool:
        self.ended = True
        return True  # Stay open for the device's answer.

    def pause_writing(self) -> None:
        if self.port and self.port.transport:
            self.port.transport.pause_reading()

    def resume_writing(self) -> None:
        if self.port and self.port.transport:
            self.port.transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        if self.port and self.port.stream is self:
            self.pause_writing()  # What the device says next waits for another stream.
            self.port.stream = None
        self.lost.set()
