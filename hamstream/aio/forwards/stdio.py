"""One stream for this process's standard input and output.

Two threads do the reading and the writing. Files cannot be polled, and a pipe or terminal that was
made non-blocking would be so for every other process that shares it. The threads share only a
semaphore and a queue with the event loop, and all other state belongs to the loop.
"""

from __future__ import annotations

import asyncio
import os
import select
import socket
import stat
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

from hamstream.aio.forwards.base import Entrance, Forward, Hub
from hamstream.aio.sockets import describe
from hamstream.aio.transport import StreamTransport

_STDIN = 0
_STDOUT = 1
# Each read costs a trip between two threads, so a file is read in large pieces.
_READ_BYTES = 256 * 1024
# The stream is paused while more than this waits for a slow reader of the output, and resumed at
# half of it. Pieces are counted too, since a tiny one takes far more memory than its bytes.
_MAX_UNWRITTEN_BYTES = 1 << 20
_MAX_UNWRITTEN_PIECES = 1024
_END_OF_OUTPUT = b""
# What came before a one-way stream broke is of little use, so its reader is not awaited for long.
_LAST_OUTPUT_SECONDS = 2.0


class StdioEntrance(Entrance, asyncio.Protocol):
    """Opens one stream, and is its protocol.

    `outcome` gives None once both directions are over and delivered, or else what went wrong.
    """

    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._loop = asyncio.get_running_loop()
        self.outcome: asyncio.Future[str | None] = self._loop.create_future()
        self._stream: StreamTransport | None = None
        self._stream_gone = False
        self._failure: str | None = None

        self._may_read = threading.Semaphore(0)  # Released once for each read.
        self._input_paused = False
        self._input_ended = False

        self._output: SimpleQueue[bytes] = SimpleQueue()
        self._unwritten_bytes = 0
        self._output_ended = False
        self._writer_done = False

    async def start(self) -> None:
        self._hub.spawn(self._begin())

    async def _begin(self) -> None:
        if self._hub.is_server:  # A client gives up if no server is there, but a server waits.
            await self._hub.wait_for_link()
        self._stream = self._open_stream()
        self._stream.start(self)
        self._begin_input()
        threading.Thread(target=self._keep_writing, daemon=True).start()

    def _begin_input(self) -> None:
        self._may_read.release()
        threading.Thread(target=self._keep_reading, daemon=True).start()

    def busy(self) -> bool:
        return self._stream is not None and not self.outcome.done()

    def close(self) -> None:
        self._fail("it was stopped")

    # These three run in the threads.

    def _keep_reading(self) -> None:
        while True:
            self._may_read.acquire()
            try:
                data = _read_input()
            except OSError as error:
                self._call_in_loop(self._fail, f"standard input: {describe(error)}")
                return
            self._call_in_loop(self._on_input, data)
            if not data:
                return

    def _keep_writing(self) -> None:
        try:
            while data := self._output.get():
                _write_output(data)
                self._call_in_loop(self._on_written, len(data))
            _close_output()
        except OSError as error:
            self._call_in_loop(self._fail, f"standard output: {describe(error)}")
        self._call_in_loop(self._on_writer_done)

    def _call_in_loop(self, callback: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(callback, *arguments)

    # From standard input to the stream.

    def _on_input(self, data: bytes) -> None:
        assert self._stream
        if self._stream.is_closing():
            return
        if data:
            self._stream.write(data)
            if not self._input_paused:
                self._may_read.release()
        else:
            self._input_ended = True
            self._stream.write_eof()
            self._close_if_both_ended()

    def pause_writing(self) -> None:
        self._input_paused = True

    def resume_writing(self) -> None:
        self._input_paused = False
        self._may_read.release()

    # From the stream to standard output.

    def data_received(self, data: bytes) -> None:
        assert self._stream
        self._output.put(bytes(data))
        self._unwritten_bytes += len(data)
        if (
            self._unwritten_bytes > _MAX_UNWRITTEN_BYTES
            or self._output.qsize() > _MAX_UNWRITTEN_PIECES
        ):
            self._stream.pause_reading()

    def _on_written(self, byte_count: int) -> None:
        assert self._stream
        self._unwritten_bytes -= byte_count
        if (
            self._unwritten_bytes < _MAX_UNWRITTEN_BYTES // 2
            and self._output.qsize() < _MAX_UNWRITTEN_PIECES // 2
        ):
            self._stream.resume_reading()

    def eof_received(self) -> bool:
        self._output_ended = True
        self._output.put(_END_OF_OUTPUT)
        self._close_if_both_ended()
        return True  # Stay open for the rest of the input.

    # The end.

    def _close_if_both_ended(self) -> None:
        if self._stream and self._input_ended and self._output_ended:
            self._stream.close()

    def connection_lost(self, exc: Exception | None) -> None:
        assert self._stream
        if exc or not (self._input_ended and self._output_ended):
            self._failure = self._stream.why_reset or "the connection was reset"
        self._stream_gone = True
        self._output.put(_END_OF_OUTPUT)  # What did arrive is still written.
        self._finish_if_done()

    def _on_writer_done(self) -> None:
        self._writer_done = True
        self._finish_if_done()

    def _finish_if_done(self) -> None:
        if self._stream_gone and self._writer_done and not self.outcome.done():
            self.outcome.set_result(self._failure)

    def _fail(self, why: str) -> None:
        if not self.outcome.done():
            self.outcome.set_result(why)
            if self._stream:
                self._stream.abort()


class StdoutEntrance(StdioEntrance):
    """The same at a one-way listener, which has nowhere to send its input and leaves it alone."""

    def _begin_input(self) -> None:
        self._on_input(b"")

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._failure:  # The cause may be that nobody reads the output.
            self._loop.call_later(_LAST_OUTPUT_SECONDS, self._fail, self._failure)


def _read_input() -> bytes:
    """Wait for some input, even if another process has made the descriptor non-blocking."""
    while True:
        try:
            return os.read(_STDIN, _READ_BYTES)
        except BlockingIOError:
            select.select([_STDIN], [], [])


def _write_output(data: bytes) -> None:
    """Write all of `data`, even if another process has made the descriptor non-blocking."""
    rest = memoryview(data)
    while rest:
        try:
            written = os.write(_STDOUT, rest)
        except BlockingIOError:
            select.select([], [_STDOUT], [])
        else:
            rest = rest[written:]


def _close_output() -> None:
    """Let the reader of the output see its end, though this process goes on."""
    if stat.S_ISSOCK(os.fstat(_STDOUT).st_mode):  # Input and output may be one socket.
        with suppress(OSError), socket.socket(fileno=os.dup(_STDOUT)) as shared:
            shared.shutdown(socket.SHUT_WR)
    # The descriptor is replaced and not closed, or the next file to be opened would get its number.
    null = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, _STDOUT)
    os.close(null)
