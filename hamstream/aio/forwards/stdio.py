"""One stream for this process's standard input and output.

Threads do the reading and the writing. Files cannot be polled, and a pipe or terminal that was
made non-blocking would be so for every other process that shares it.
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
from typing import TypeVar

from hamstream.aio.forwards.base import Entrance, Forward, Hub
from hamstream.aio.sockets import describe
from hamstream.aio.transport import StreamTransport

T = TypeVar("T")

_READ = 256 * 1024
_MAX_UNWRITTEN = 1 << 20


class StdioEntrance(Entrance, asyncio.Protocol):
    """`outcome` gives None once both directions are over and delivered, or else what went wrong."""

    def __init__(self, forward: Forward, hub: Hub) -> None:
        super().__init__(forward, hub)
        self._loop = asyncio.get_running_loop()
        self.outcome: asyncio.Future[str | None] = self._loop.create_future()
        self._link: StreamTransport | None = None
        self._may_read = threading.Semaphore(0)  # one read at a time
        self._output: SimpleQueue[bytes] = SimpleQueue()  # ends with an empty piece
        self._unwritten = 0
        self._paused = self._input_ended = self._output_ended = self._written = self._gone = False
        self._failure: str | None = None

    async def start(self) -> None:
        self._hub.spawn(self._begin())

    async def _begin(self) -> None:
        if self._hub.is_server:  # a client gives up if no server is there; a server waits
            await self._hub.wait_for_link()
        self._link = self._hub.open(self.forward.service)
        self._link.start(self)
        self._may_read.release()
        for work in (self._keep_reading, self._keep_writing):
            threading.Thread(target=work, daemon=True).start()

    def busy(self) -> bool:
        return self._link is not None and not self.outcome.done()

    def close(self) -> None:
        self._fail("it was stopped")

    def _keep_reading(self) -> None:
        data = b"start"
        while data and self._may_read.acquire():
            try:
                data = _waiting(0, lambda: os.read(0, _READ))
            except OSError as error:
                self._tell(self._fail, f"standard input: {describe(error)}")
                return
            self._tell(self._on_input, data)

    def _keep_writing(self) -> None:
        try:
            while data := self._output.get():
                rest = memoryview(data)
                while rest:
                    rest = rest[_waiting(1, lambda: os.write(1, rest)) :]  # noqa: B023
                self._tell(self._on_written, len(data))
            _close_output()
        except OSError as error:
            self._tell(self._fail, f"standard output: {describe(error)}")
        self._tell(self._on_output_done)

    def _tell(self, callback: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _on_input(self, data: bytes) -> None:
        assert self._link
        if self._link.is_closing():
            return
        if data:
            self._link.write(data)
            if not self._paused:
                self._may_read.release()
        else:
            self._input_ended = True
            self._link.write_eof()
            self._close_if_over()

    def pause_writing(self) -> None:
        self._paused = True

    def resume_writing(self) -> None:
        self._paused = False
        self._may_read.release()

    def data_received(self, data: bytes) -> None:
        assert self._link
        self._output.put(bytes(data))
        self._unwritten += len(data)
        if self._unwritten > _MAX_UNWRITTEN or self._output.qsize() > 1024:
            self._link.pause_reading()

    def _on_written(self, count: int) -> None:
        assert self._link
        self._unwritten -= count
        if self._unwritten < _MAX_UNWRITTEN // 2 and self._output.qsize() < 512:
            self._link.resume_reading()

    def eof_received(self) -> bool:
        self._output_ended = True
        self._output.put(b"")
        self._close_if_over()
        return True

    def _close_if_over(self) -> None:
        if self._link and self._input_ended and self._output_ended:
            self._link.close()

    def connection_lost(self, exc: Exception | None) -> None:
        assert self._link
        if exc or not (self._input_ended and self._output_ended):
            self._failure = self._link.why_reset or "the connection was reset"
        self._gone = True
        self._output.put(b"")  # what did arrive is still written
        self._finish_if_done()

    def _on_output_done(self) -> None:
        self._written = True
        self._finish_if_done()

    def _finish_if_done(self) -> None:
        if self._gone and self._written and not self.outcome.done():
            self.outcome.set_result(self._failure)

    def _fail(self, why: str) -> None:
        if not self.outcome.done():
            self.outcome.set_result(why)
            if self._link:
                self._link.abort()


def _waiting(descriptor: int, call: Callable[[], T]) -> T:
    """Another process may have made the descriptor non-blocking."""
    while True:
        try:
            return call()
        except BlockingIOError:
            select.select([0] * (descriptor == 0), [1] * (descriptor == 1), [])


def _close_output() -> None:
    """So that the reader sees the end, though this process goes on."""
    if stat.S_ISSOCK(os.fstat(1).st_mode):  # input and output may be one socket
        with suppress(OSError), socket.socket(fileno=os.dup(1)) as shared:
            shared.shutdown(socket.SHUT_WR)
    null = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, 1)
    os.close(null)
