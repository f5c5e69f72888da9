"""Moves one direction of a relayed connection from its socket, through its pipeline, to the other.

A connection has two sockets and two pipes. Each pipe is the asyncio protocol of the socket that it
*reads*, and it *writes* to the socket of the other pipe. So what asyncio says about a socket, that
it is full or lost, is recorded by one pipe and governs the writing of the other.

A pipe reads only while its pipeline has room, and writes only while the other socket has. That is
how a slow reader, or a fault, holds the sender back.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress
from math import inf
from time import monotonic
from typing import Protocol, cast

from hamstream.aio import reset_on_close, scratch
from hamstream.buffers import KIB, MIB
from hamstream_service.noise.delivery import undelivered_bytes
from hamstream_service.noise.pipeline import Pipeline
from hamstream_service.noise.shared import Shared
from hamstream_service.noise.stages import BASE_CAPACITY, End, Item
from hamstream_service.noise.timers import call_later

# Each connection may be left holding one read, so all of them divide this much between them.
_READ_BUDGET = 8 * MIB
# However many there are, a read stays large enough to be worth its system call.
_MIN_READ = 16 * KIB
# Without faults, a read may be as large as those of asyncio's own transports.
_MAX_READ = 256 * KIB


class PipeOwner(Protocol):
    """What a pipe needs of its connection. `RelayedConnection` describes each member."""

    is_over: bool

    def on_accepted(self, transport: asyncio.Transport) -> None: ...
    def pump(self) -> None: ...
    def close_when_written(self) -> None: ...
    def close_after_delivery(self, receiver: RelayPipe, *, reset: bool) -> None: ...
    def close(self, *, reset: bool) -> None: ...


class RelayPipe(asyncio.BufferedProtocol):
    """One direction of a connection. It reads its own socket, and writes to the `other` pipe's."""

    def __init__(
        self,
        connection: PipeOwner,
        direction: str,
        *,
        seed: str,
        counters: dict[str, int],
        shared: Shared,
    ) -> None:
        self._connection = connection
        self._reads_client = direction == "up"
        self._counters = counters
        self._bytes_counter = f"bytes_{direction}"
        self._shared = shared
        self.other = self  # The connection sets this, once it has made both.
        self.pipeline = Pipeline(seed, counters, shared.memory)
        self.bytes_passed = 0
        self._eof_passed = False  # Whether the end of this direction has come out of the pipeline.
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = inf

        # The state of this pipe's own socket.
        self._transport: asyncio.Transport | None = None
        self._eof_received = False
        self._is_lost = False
        self._is_full = False
        self._is_reading = True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # The death of this process must not look like the end of the data.
        reset_on_close(transport, reset=True)
        if self._connection.is_over:
            self._transport.abort()
        elif self._reads_client:
            self._connection.on_accepted(self._transport)
        else:
            self._connection.pump()

    def get_buffer(self, sizehint: int) -> memoryview:
        fair_share = max(_MIN_READ, _READ_BUDGET // (self._shared.connections or 1))
        limit = _MAX_READ if self.pipeline.is_plain else BASE_CAPACITY
        return scratch.view[: min(fair_share, limit)]

    def buffer_updated(self, nbytes: int) -> None:
        # The data may be queued, and the next read overwrites the scratch buffer.
        data = bytes(scratch.view[:nbytes])
        self._put(memoryview(data))

    def eof_received(self) -> bool:
        self._eof_received = True
        self._put(End.FIN)
        # A timeout discards the end of a stream too. Without this, every client that gave up
        # waiting would leave its connection open.
        has_timeout = self.pipeline.has_timeout or self.other.pipeline.has_timeout
        if self.other._eof_received and has_timeout and not self._connection.is_over:
            self._connection.close_when_written()
        return True  # Keep the socket open, for the other direction.

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_lost = True
        self._transport = None
        if self.other._is_lost:
            self._connection.close(reset=True)
        else:
            # The reset queues, so that what the peer sent before it is still delivered.
            self._put(End.RESET)
            self.other.pump()

    def pause_writing(self) -> None:
        self._is_full = True

    def resume_writing(self) -> None:
        self._is_full = False
        asyncio.get_running_loop().call_soon(self.other.pump)

    def _put(self, item: Item) -> None:
        if not (self._connection.is_over or self.other._is_lost):
            self.pipeline.put(item, monotonic())
            self.pump()

    def pump(self) -> None:
        """Write what is due, and read on only while there is room."""
        if self._connection.is_over:
            return
        now = monotonic()
        pipeline = self.pipeline
        other = self.other
        output = other._transport
        if other._is_lost:
            pipeline.clear()
        elif output and not (other._is_full or output.is_closing()):
            for item in pipeline.flow(now):
                if isinstance(item, End):
                    self._pass_end(item, output)
                else:
                    self._write(item, output)
                if self._connection.is_over or other._is_full or output.is_closing():
                    break
            else:
                self._wake_at(pipeline.due, now)
        if not self._connection.is_over:
            # Without faults there is no reason to queue anything for a full socket.
            is_blocked = pipeline.is_plain and other._is_full and not other._is_lost
            self._set_reading(wanted=pipeline.has_room(now) and not is_blocked)

    def _wake_at(self, due: float, now: float) -> None:
        """Pump again at `due`, unless the timer is set to do so sooner."""
        if due < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer = call_later(due - now, self._on_timer)
            self._timer_due = due

    def _on_timer(self) -> None:
        self._timer = None
        self._timer_due = inf
        self.pump()

    def _set_reading(self, *, wanted: bool) -> None:
        if wanted == self._is_reading:
            return
        transport = self._transport
        if not transport or self._eof_received or transport.is_closing():
            return
        self._is_reading = wanted
        if wanted:
            transport.resume_reading()
        else:
            transport.pause_reading()

    def _write(self, data: memoryview, output: asyncio.Transport) -> None:
        output.write(data)
        self.bytes_passed += len(data)
        counters = self._counters
        counters[self._bytes_counter] += len(data)
        counters["writes"] += 1
        if self.pipeline.delays:
            counters["delayed_writes"] += 1

    def _pass_end(self, end: End, output: asyncio.Transport) -> None:
        """Act on an end that has come out of the pipeline. Only a FIN spares the other pipe."""
        if end is End.FIN:
            self._eof_passed = True
            _write_eof(output)
            if self.other._eof_passed:
                self._connection.close_when_written()
            return
        if end is End.CUT:
            self._counters["cuts"] += 1
        elif end is End.ABORT:
            self._counters["resets"] += 1
        self._connection.close_after_delivery(self.other, reset=end is not End.CUT)

    def count_undelivered(self) -> int:
        """Return how many of the bytes written to this pipe's own socket are still on their way."""
        if self._transport is None or self._transport.is_closing():
            return 0
        return undelivered_bytes(self._transport)

    def start_discarding(self, *, send_eof: bool) -> None:
        """Pass nothing more, and read what comes only to drop it."""
        self._stop_passing()
        self._set_reading(wanted=True)
        if send_eof and self._transport and not self._transport.is_closing():
            _write_eof(self._transport)

    def close(self, *, reset: bool) -> None:
        """Close the socket at once. If that drops unsent data, the peer is reset in any case."""
        self._stop_passing()
        if self._transport:
            must_reset = reset or self._transport.get_write_buffer_size() > 0
            reset_on_close(self._transport, reset=must_reset)
            self._transport.abort()

    def close_when_written(self) -> None:
        """Close the socket cleanly, once it has sent all that it was given."""
        self._stop_passing()
        if self._transport and not self._transport.is_closing():
            reset_on_close(self._transport, reset=False)
            self._transport.close()

    def _stop_passing(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.pipeline.clear()


def _write_eof(transport: asyncio.Transport) -> None:
    # This fails if the peer has reset the socket, and then `connection_lost` is on its way.
    with suppress(OSError, RuntimeError):
        transport.write_eof()
