"""Joins an application's socket to a stream of a link, with back-pressure and half-close.

A socket gets a clean end only after the far application's own. Anything else is a reset, and
that includes the death of this process. So a socket is set to reset when it is closed, and is
switched back only once the stream has ended and all of its data has been written.

At an entrance the socket comes first, and a stream is opened for it. At an exit the stream comes
first, and is paused until the socket has been dialled.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from socket import SO_ERROR, SOL_SOCKET
from typing import cast

from hamstream.aio.sockets import reset_on_close, scratch
from hamstream.aio.transport import StreamTransport

# A read takes what the stream has credit for, since the rest would have to be copied and kept.
# But it cannot be empty, and tiny reads would each cost a system call.
_MIN_READ_BYTES = 16 * 1024
# A little under the largest frame, 512 KiB, so that a read and its headers fit into one.
_MAX_READ_BYTES = 510 * 1024
# A view that waits in a socket's buffer keeps its whole frame alive, so small ones are copied.
_MAX_COPIED_BYTES = 16 * 1024
# Once its stream is gone, nothing else would end a socket whose reader never takes the last bytes.
# They are at most a stream's window, 2 MiB, for which a minute is ample.
_LAST_BYTES_TIMEOUT_SECONDS = 60.0


class Splice(asyncio.BufferedProtocol):
    """The socket's protocol. It is in the set `live` from `join` until the socket has gone.

    An exit calls `join` before it dials. An entrance gives `stream_for`, which opens a stream for
    the accepted socket, or refuses the socket with None.
    """

    def __init__(
        self,
        live: set[Splice],
        *,
        stream_for: Callable[[asyncio.Transport], StreamTransport | None] | None = None,
    ) -> None:
        self._live = live
        self._stream_for = stream_for
        self.stream: StreamTransport
        self.socket: asyncio.Transport | None = None
        # A stream that is reset after its end hands over its data even though it is paused.
        self.early_data: list[bytes] = []
        self._stream_ended = False
        self._stream_gone = False
        self._socket_ended = False
        self._closing_cleanly = False

    def join(self, stream: StreamTransport) -> None:
        self.stream = stream
        self._live.add(self)
        stream.start(_SplicedStream(self))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.socket = cast(asyncio.Transport, transport)
        reset_on_close(transport, reset=True)
        if self._stream_for:
            if stream := self._stream_for(self.socket):
                self.join(stream)
            else:
                self.socket.abort()
        elif self._stream_gone and not self._stream_ended:  # It was reset during the dial.
            self.socket.abort()
        else:
            self.socket.write(b"".join(self.early_data))
            self.stream.resume_reading()
            self._pass_on_end()

    def get_buffer(self, sizehint: int) -> memoryview:
        size = max(_MIN_READ_BYTES, min(_MAX_READ_BYTES, self.stream.credit))
        return scratch.view[:size]

    def buffer_updated(self, nbytes: int) -> None:
        self.stream.write(scratch.view[:nbytes])

    def eof_received(self) -> bool:
        self._socket_ended = True
        self.stream.write_eof()
        self._pass_on_end()
        return True  # Stay open for the other direction.

    def pause_writing(self) -> None:
        self.stream.pause_reading()

    def resume_writing(self) -> None:
        self.stream.resume_reading()
        if self._closing_cleanly:
            asyncio.get_running_loop().call_soon(self._close_if_written)

    def connection_lost(self, exc: Exception | None) -> None:
        self.socket = None
        if self not in self._live:  # It was refused, and never had a stream.
            return
        self._live.remove(self)
        if self._closing_cleanly and exc is None:
            self.stream.close()
        else:
            self.stream.abort()

    def on_stream_ended(self) -> None:
        self._stream_ended = True
        self._pass_on_end()

    def on_stream_gone(self) -> None:
        self._stream_gone = True
        if self._stream_ended:
            self._pass_on_end()
        else:
            self.abort()

    def check_for_reset(self) -> None:
        """Ask a socket that is not being read for its error: nothing else would show a reset."""
        socket = self.socket
        if not socket or socket.is_closing():
            return
        if not self._socket_ended and socket.is_reading():
            return
        with suppress(OSError):
            error_number = socket.get_extra_info("socket").getsockopt(SOL_SOCKET, SO_ERROR)
            if error_number:
                self.abort()

    def abort(self) -> None:
        """Reset the socket. Its `connection_lost` then resets the stream."""
        self._closing_cleanly = False
        if self.socket:
            self.socket.abort()

    def _pass_on_end(self) -> None:
        """If the stream has ended, tell the socket, and close it once both directions are over."""
        socket = self.socket
        if not self._stream_ended or not socket or socket.is_closing():
            return
        if self._socket_ended or self._stream_gone:
            self._close_cleanly(socket)
            return
        try:
            socket.write_eof()
        except OSError:
            socket.abort()

    def _close_cleanly(self, socket: asyncio.Transport) -> None:
        self._closing_cleanly = True
        socket.set_write_buffer_limits(high=0)  # So `resume_writing` says when all is written.
        if self._stream_gone and socket.get_write_buffer_size():
            asyncio.get_running_loop().call_later(_LAST_BYTES_TIMEOUT_SECONDS, self.abort)
        self._close_if_written()

    def _close_if_written(self) -> None:
        socket = self.socket
        if socket and not socket.get_write_buffer_size() and not socket.is_closing():
            reset_on_close(socket, reset=False)
            socket.close()


class _SplicedStream(asyncio.Protocol):
    """The stream's protocol, which passes everything on to the splice or its socket."""

    def __init__(self, splice: Splice) -> None:
        self._splice = splice

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if self._splice.socket is None:
            self._splice.stream.pause_reading()

    def data_received(self, data: bytes) -> None:
        socket = self._splice.socket
        if socket is None:
            self._splice.early_data.append(bytes(data))
        elif not socket.is_closing():
            socket.write(data if len(data) > _MAX_COPIED_BYTES else bytes(data))

    def eof_received(self) -> bool:
        self._splice.on_stream_ended()
        return True  # Stay open for the other direction.

    def pause_writing(self) -> None:
        socket = self._splice.socket
        if socket and not socket.is_closing():
            socket.pause_reading()

    def resume_writing(self) -> None:
        socket = self._splice.socket
        if socket and not socket.is_closing():
            socket.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._splice.on_stream_gone()
