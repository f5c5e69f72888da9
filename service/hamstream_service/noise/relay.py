"""A TCP relay that damages, delays and cuts what passes through it."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from random import Random
from time import monotonic
from typing import cast

from hamstream.aio import (
    Address,
    Listener,
    describe,
    dial,
    listen,
    name_of,
    reset_on_close,
    scratch,
)
from hamstream_service.daemon.instance import Facts, Instance
from hamstream_service.noise import conditions
from hamstream_service.noise.conditions import Damage, Ways

MAX_CONNECTIONS = 2048
_READ = 64 * 1024
_QUEUE = 512 * 1024
_PIECE_COST = 128  # what a queued piece counts for beyond its bytes
_PIECE_TIME = 0.004  # a limited line lets this much of itself through at a time
_SLICE_PAUSE = 0.001
_GRACE = 0.05  # for the last bytes before a reset to leave
_COUNTERS = (
    *("flipped_bits", "lost_bytes", "inserted_bytes", "repeated_bytes"),
    *(
        "bytes_up",
        "bytes_down",
        "writes",
        "delayed_writes",
        "stalls",
        "resets",
        "cuts",
        "connections",
    ),
)


class Noise(Instance):
    role = "noise"
    settable = conditions.keys_for(udp=False)

    def __init__(self, address: Address, target: Address, ways: Ways, seed: int) -> None:
        super().__init__(address)
        self.target, self.ways, self.seed = target, ways, seed
        self.counted = dict.fromkeys(_COUNTERS, 0)
        self.connections: set[_Connection] = set()
        self._numbers = count()
        self._listener: Listener | None = None

    async def start(self) -> None:
        self._listener = await listen(
            self.address, lambda: _Connection(self, next(self._numbers)).up
        )
        self.address = self._listener.address

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        for connection in list(self.connections):
            connection.end(reset=True)

    def counters(self) -> dict[str, int]:
        return dict(self.counted)

    def gauges(self) -> dict[str, float]:
        return {"streams_open": len(self.connections)}

    def links(self) -> list[Facts]:
        return [
            {
                "peer": each.peer,
                "state": "up",
                "bytes_up": each.up.passed,
                "bytes_down": each.down.passed,
            }
            for each in self.connections
        ]

    def change(self, settings: Mapping[str, object]) -> None:
        self.ways = conditions.changed(self.ways, settings, udp=False)
        for connection in list(self.connections):
            connection.pump()


class _Connection:
    def __init__(self, relay: Noise, number: int) -> None:
        self.relay, self.peer, self.over = relay, "", False
        self.up, self.down = (
            _Pipe(self, way, f"{relay.seed} {number} {way}") for way in conditions.WAYS
        )
        self.up.other, self.down.other = self.down, self.up
        self._dialling: asyncio.Task[None] | None = None

    def begin(self, socket: asyncio.Transport) -> None:
        self.peer = name_of(socket.get_extra_info("peername"))
        if len(self.relay.connections) >= MAX_CONNECTIONS:
            self.relay.log(
                True, f"connection from {self.peer}: refused: {MAX_CONNECTIONS} are open"
            )
            self.end(reset=True)
            return
        self.relay.connections.add(self)
        self.relay.counted["connections"] += 1
        self._dialling = asyncio.create_task(self._dial())

    async def _dial(self) -> None:
        try:
            await dial(self.relay.target, lambda: self.down)
        except OSError as error:
            self.relay.log(True, f"target {self.relay.target}: {describe(error)}")
            self.end(reset=True)

    def pump(self) -> None:
        self.up.pump()
        self.down.pump()

    def end(self, reset: bool) -> None:
        self.over = True
        self.relay.connections.discard(self)
        for pipe in (self.up, self.down):
            pipe.stop(reset)


class _Pipe(asyncio.BufferedProtocol):
    """One direction. It reads its own socket, and writes to the other pipe's."""

    def __init__(self, connection: _Connection, way: str, seed: str) -> None:
        self._connection, self._relay, self._way = connection, connection.relay, way
        self.other = self
        self.socket: asyncio.Transport | None = None
        self.passed = 0
        self._damage, self._random = Damage(seed, self._relay.counted), Random(seed)
        self._queue: deque[tuple[float, memoryview]] = deque()
        self._queued = 0
        self._line_free = self._last_write = 0.0
        self._sway = self._random.uniform(-1, 1)  # of the piece at the head, so that it holds still
        self._timer: asyncio.TimerHandle | None = None
        self._ended = self._end_passed = self._full = self._stalled = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.socket = cast(asyncio.Transport, transport)
        reset_on_close(transport, True)
        if self._connection.over:
            self.socket.abort()
        elif self._way == "up":
            self._connection.begin(self.socket)
        else:
            self._connection.pump()

    def get_buffer(self, sizehint: int) -> memoryview:
        return scratch.view[:_READ]

    def buffer_updated(self, nbytes: int) -> None:
        if self._connection.over:
            return
        if data := self._damage(bytes(scratch.view[:nbytes]), self._relay.ways[self._way]):
            self._queue.append((monotonic(), memoryview(data)))
            self._queued += len(data) + _PIECE_COST
        if self._timer is None or self._queued > _QUEUE:
            self.pump()

    def eof_received(self) -> bool:
        self._ended = True
        self.pump()
        return True

    def pause_writing(self) -> None:
        self._full = True

    def resume_writing(self) -> None:
        self._full = False
        asyncio.get_running_loop().call_soon(self.other.pump)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self._connection.over:
            self._connection.end(reset=True)

    def pump(self) -> None:
        """Write what is due. Times are worked out from the settings as they are now."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        out = self.other.socket
        if self._connection.over or self.socket is None or self.socket.is_closing():
            return
        if out and not out.is_closing():
            self._write_due(out)
        if not (self._ended or self.socket.is_closing()):
            (self.socket.pause_reading if self._queued > _QUEUE else self.socket.resume_reading)()

    def _write_due(self, out: asyncio.Transport) -> None:
        settings, counted, now = self._relay.ways[self._way], self._relay.counted, monotonic()
        limits = [n for n in (settings.reset_after, settings.cut_after) if n is not None]
        limit = min(limits, default=1 << 62)
        counted["stalls"] += settings.stall and not self._stalled
        self._stalled = settings.stall
        while (
            self._queue
            and self.passed < limit
            and not (settings.stall or self.other._full or out.is_closing())
        ):
            arrival, data = self._queue[0]
            size = min(len(data), limit - self.passed, settings.slice or len(data))
            line_free = arrival
            if settings.rate:
                size = min(size, max(1, int(settings.rate / 8 * _PIECE_TIME)))
                # The line may catch up after a late timer, but not after a stall.
                begun = max(
                    arrival, self._line_free, now - settings.latency - settings.jitter - 0.1
                )
                line_free = begun + 8 * size / settings.rate
            due = line_free + max(0.0, settings.latency + self._sway * settings.jitter)
            due = max(due, self._last_write + _SLICE_PAUSE) if settings.slice else due
            if due > now:
                self._timer = asyncio.get_running_loop().call_later(
                    max(due - now, 0.0005), self.pump
                )
                return
            out.write(data[:size])
            self._took(size, due > arrival)
            self._line_free, self._last_write = line_free, now
        if self.passed >= limit:
            self._break(reset=limit == settings.reset_after)
        elif self._ended and not (self._queue or self._end_passed or settings.stall):
            self._pass_end(out)

    def _took(self, size: int, delayed: bool) -> None:
        arrival, data = self._queue.popleft()
        if size < len(data):
            self._queue.appendleft((arrival, data[size:]))
        self._queued -= size + (_PIECE_COST if size == len(data) else 0)
        self.passed += size
        self._sway = self._random.uniform(-1, 1)
        counted = self._relay.counted
        counted[f"bytes_{self._way}"] += size
        counted["writes"] += 1
        counted["delayed_writes"] += delayed

    def _pass_end(self, out: asyncio.Transport) -> None:
        self._end_passed = True
        try:
            out.write_eof()
        except (OSError, RuntimeError):
            self._connection.end(reset=True)
        if self.other._end_passed and not self._connection.over:
            self._connection.end(reset=False)

    def _break(self, reset: bool, waited: int = 0) -> None:
        """End the connection, but only once the bytes before the break have left."""
        self._connection.over = True
        if waited and (
            waited > 100 or not (self.other.socket and self.other.socket.get_write_buffer_size())
        ):
            self._connection.end(reset)
            return
        if not waited:
            self._relay.counted["resets" if reset else "cuts"] += 1
            for pipe in (self, self.other):
                if pipe.socket and not (pipe._ended or pipe.socket.is_closing()):
                    pipe.socket.resume_reading()  # closing with unread data would be a reset
        asyncio.get_running_loop().call_later(_GRACE, self._break, reset, waited + 1)

    def stop(self, reset: bool) -> None:
        if self._timer:
            self._timer.cancel()
        self._queue.clear()
        if self.socket and reset:
            self.socket.abort()
        elif self.socket and not self.socket.is_closing():
            reset_on_close(self.socket, False)
            with suppress(OSError):
                self.socket.write_eof()
            self.socket.close()
