"""Joins an application's socket to a stream of a link, with back-pressure and half-close.

A socket gets a clean end only after the far application's own. Anything else is a reset, and
that includes the death of this process.
"""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from hamstream.aio.sockets import reset_on_close, scratch
from hamstream.aio.transport import StreamTransport

_LEAST_READ, _MOST_READ = 16 * 1024, 510 * 1024
_LINGER = 60.0


class Splice(asyncio.BufferedProtocol):
    """The socket's protocol. `link` is the stream, or opens one for a socket or refuses it."""

    def __init__(
        self,
        link: StreamTransport | Callable[[asyncio.Transport], StreamTransport | None],
        live: set[Splice],
    ) -> None:
        self._live = live
        self.socket: asyncio.Transport | None = None
        self.early: list[bytes] = []  # what a stream left behind before the socket was there
        self.link_ended = self.link_gone = self._socket_ended = self._finishing = False
        self._open = link if callable(link) else None
        if not callable(link):
            self._join(link)

    def _join(self, link: StreamTransport) -> None:
        self.link = link
        self._live.add(self)
        link.start(_LinkSide(self))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.socket = cast(asyncio.Transport, transport)
        reset_on_close(transport, True)
        if self._open and (link := self._open(self.socket)):
            self._join(link)
        elif self._open or (self.link_gone and not self.link_ended):
            self.socket.abort()
        else:
            self.socket.write(b"".join(self.early))
            self.link.resume_reading()
            self.pass_end()

    def get_buffer(self, sizehint: int) -> memoryview:
        return scratch.view[: max(_LEAST_READ, min(_MOST_READ, self.link.stream.credit))]

    def buffer_updated(self, nbytes: int) -> None:
        self.link.write(scratch.view[:nbytes])

    def eof_received(self) -> bool:
        self._socket_ended = True
        self.link.write_eof()
        self.pass_end()
        return True

    def pause_writing(self) -> None:
        self.link.pause_reading()

    def resume_writing(self) -> None:
        self.link.resume_reading()
        if self._finishing:
            asyncio.get_running_loop().call_soon(self._finish)

    def connection_lost(self, exc: Exception | None) -> None:
        self.socket = None
        if self in self._live:
            self._live.remove(self)
            if self._finishing and exc is None:
                self.link.close()
            else:
                self.link.abort()

    def pass_end(self) -> None:
        """Pass the stream's end on to the socket, and close it once both directions are over."""
        if not (self.link_ended and self.socket) or self.socket.is_closing():
            return
        if self._socket_ended or self.link_gone:
            self._finishing = True
            self.socket.set_write_buffer_limits(0)
            if self.link_gone and self.socket.get_write_buffer_size():
                asyncio.get_running_loop().call_later(_LINGER, self.abort)
            self._finish()
            return
        try:
            self.socket.write_eof()
        except OSError:
            self.socket.abort()

    def _finish(self) -> None:
        if self.socket and not (self.socket.get_write_buffer_size() or self.socket.is_closing()):
            reset_on_close(self.socket, False)
            self.socket.close()

    def check(self) -> None:
        """A socket that is not being read shows its reset only when asked."""
        if (
            self.socket
            and not self.socket.is_closing()
            and (self._socket_ended or not self.socket.is_reading())
        ):
            with suppress(OSError):
                if self.socket.get_extra_info("socket").getsockopt(
                    socket.SOL_SOCKET, socket.SO_ERROR
                ):
                    self.abort()

    def abort(self) -> None:
        self._finishing = False
        if self.socket:
            self.socket.abort()


class _LinkSide(asyncio.Protocol):
    def __init__(self, splice: Splice) -> None:
        self._splice = splice

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if self._splice.socket is None:
            self._splice.link.pause_reading()

    def data_received(self, data: bytes) -> None:
        socket = self._splice.socket
        if socket is None:
            self._splice.early.append(bytes(data))
        elif not socket.is_closing():
            socket.write(data if len(data) > _LEAST_READ else bytes(data))  # a view holds its frame

    def eof_received(self) -> bool:
        self._splice.link_ended = True
        self._splice.pass_end()
        return True

    def pause_writing(self) -> None:
        if self._splice.socket and not self._splice.socket.is_closing():
            self._splice.socket.pause_reading()

    def resume_writing(self) -> None:
        if self._splice.socket and not self._splice.socket.is_closing():
            self._splice.socket.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._splice.link_gone = True
        if self._splice.link_ended:
            self._splice.pass_end()
        else:
            self._splice.abort()
