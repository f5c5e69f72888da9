"""A TCP relay that damages, delays and cuts what passes through it, and adds no fault unasked."""

from __future__ import annotations

import asyncio
import socket
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from math import inf
from time import monotonic
from typing import cast

from hamstream.aio import (
    Address,
    Listener,
    Log,
    describe,
    dial,
    listen,
    name_of,
    reset_on_close,
    scratch,
)
from hamstream_service.noise.pipeline import Pipeline, Rule
from hamstream_service.noise.stages import ROOM, End, Item, Memory

WAYS = ("up", "down")  # towards the target, and back
MAX_CONNECTIONS = 4096
COUNTERS = (
    *("flipped_bits", "lost_bytes", "inserted_bytes", "repeated_bytes", "bytes_up", "bytes_down"),
    *("writes", "delayed_writes", "stalls", "resets", "cuts", "connections"),
)
_LEAST_READ, _MOST_READ, _ALL_READS = 16 * 1024, 256 * 1024, 8 << 20
_PATIENCE = 30.0  # with a reader that takes none of the last bytes before a reset or a cut
_GRACE = 0.05  # for those bytes to leave, where the system does not say whether they have


@dataclass
class Shared:
    """What all the relays of a process have in common."""

    log: Log
    memory: Memory = field(default_factory=Memory)
    connections: int = 0


class Relay:
    """A `gentle` one closes connections that it gives up, where another resets them."""

    def __init__(self, target: Address, seed: str, shared: Shared, gentle: bool = False) -> None:
        self.target, self.seed, self.shared, self.gentle = target, seed, shared, gentle
        self.rules: Mapping[str, Sequence[Rule]] = dict.fromkeys(WAYS, ())
        self.counters = dict.fromkeys(COUNTERS, 0)
        self.connections: set[Connection] = set()
        self.listener: Listener | None = None
        self._numbers = count()

    async def listen(self, address: Address) -> Address:
        """Returns the address with its real port."""
        self.listener = await listen(address, lambda: Connection(self, next(self._numbers)).up)
        return self.listener.address

    def stop_listening(self) -> None:
        if self.listener:
            self.listener.close()
            self.listener = None

    def drop_connections(self) -> None:
        for connection in list(self.connections):
            connection.give_up()

    def set_rules(self, rules: Mapping[str, Sequence[Rule]]) -> None:
        self.rules = rules
        for connection in list(self.connections):
            connection.configure()


class Connection:
    def __init__(self, relay: Relay, number: int) -> None:
        self.relay, self.peer = relay, ""
        self.over = False  # nothing more is passed on
        self.up, self.down = (_Pipe(self, way, f"{relay.seed} {number} {way}") for way in WAYS)
        self.up.other, self.down.other = self.down, self.up
        self._began = monotonic()
        self._timer: asyncio.TimerHandle | None = None  # to dial, or to end
        self._dialling: asyncio.Task[None] | None = None

    def begin(self, accepted: asyncio.Transport) -> None:
        relay, self.peer = self.relay, name_of(accepted.get_extra_info("peername"))
        if relay.shared.connections >= MAX_CONNECTIONS:
            relay.shared.log(
                True, f"connection from {self.peer}: refused: {MAX_CONNECTIONS} are open"
            )
            self.end(reset=True)
            return
        relay.connections.add(self)
        relay.shared.connections += 1
        relay.counters["connections"] += 1
        self.configure()

    def facts(self) -> dict[str, object]:
        return {
            "peer": self.peer,
            "state": "up",
            "bytes_up": self.up.passed,
            "bytes_down": self.down.passed,
        }

    def configure(self) -> None:
        if self.over:
            return
        for way, pipe in zip(WAYS, (self.up, self.down), strict=True):
            pipe.pipeline.configure(self.relay.rules[way], monotonic())
        self._dial_when_due()
        self.pump()

    def pump(self) -> None:
        self.up.pump()
        self.down.pump()

    def _dial_when_due(self) -> None:
        self._cancel_timer()
        wait = (
            self._began
            + max(self.up.pipeline.dial_delay, self.down.pipeline.dial_delay)
            - monotonic()
        )
        if wait > 0 and not self._dialling:
            self._timer = _call_later(wait, self._dial_when_due)
        elif not self._dialling:
            self._dialling = asyncio.create_task(self._dial())

    async def _dial(self) -> None:
        try:
            await dial(self.relay.target, lambda: self.down)
        except OSError as error:
            self.relay.shared.log(True, f"target {self.relay.target}: {describe(error)}")
            self.give_up()

    def give_up(self) -> None:
        self.end(reset=not self.relay.gentle)

    def end_after_delivery(self, to: _Pipe, reset: bool) -> None:
        """A reset discards what the system has yet to send, so it must wait for that to leave."""
        self.over = True
        self._cancel_timer()
        for pipe in (self.up, self.down):
            pipe.discard(end=not reset)
        self._await_delivery(to, reset, inf, monotonic(), 0.001)

    def _await_delivery(
        self, to: _Pipe, reset: bool, before: float, since: float, pause: float
    ) -> None:
        now, left = monotonic(), to.undelivered()
        since = now if left < before else since
        # A clean end gives the peers a moment: closing with their data unread would be a reset.
        settled = (reset and sys.platform == "linux") or now - since > _GRACE
        if now - since > _PATIENCE:
            text = f"its reader took nothing for {_PATIENCE:g} s, so {left:,} bytes are dropped"
            self.relay.shared.log(True, f"connection from {self.peer}: {text}")
            self.end(reset=True)
        elif settled and not left:
            self.end(reset)
        else:
            later = min(2 * pause, _GRACE)
            self._timer = _call_later(
                pause, lambda: self._await_delivery(to, reset, left, since, later)
            )

    def close_when_written(self) -> None:
        """Both directions have ended. A slow reader may take as long as it likes."""
        self.over = True
        for pipe in (self.up, self.down):
            pipe.close_when_written()

    def end(self, reset: bool) -> None:
        self.over = True
        self._cancel_timer()
        if self in self.relay.connections:
            self.relay.connections.remove(self)
            self.relay.shared.connections -= 1
        for pipe in (self.up, self.down):
            pipe.close(reset)

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None


class _Pipe(asyncio.BufferedProtocol):
    """One direction. It reads its own socket, and writes to the other pipe's."""

    def __init__(self, connection: Connection, way: str, seed: str) -> None:
        self._connection, self._relay = connection, connection.relay
        self._is_up, self._counter = way == "up", f"bytes_{way}"
        self.other = self
        self.pipeline = Pipeline(seed, self._relay.counters, self._relay.shared.memory)
        self.passed = 0
        self._socket: asyncio.Transport | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = inf
        self._ended = self._lost = self._end_passed = self._full = self._paused = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        reset_on_close(transport, True)
        if self._connection.over:
            self._socket.abort()
        elif self._is_up:
            self._connection.begin(self._socket)
        else:
            self._connection.pump()

    def get_buffer(self, sizehint: int) -> memoryview:
        """Each connection may be left holding a read, so many connections get small ones."""
        share = max(_LEAST_READ, _ALL_READS // (self._relay.shared.connections or 1))
        return scratch.view[: min(share, _MOST_READ if self.pipeline.is_plain else ROOM)]

    def buffer_updated(self, nbytes: int) -> None:
        self._put(memoryview(bytes(scratch.view[:nbytes])))

    def eof_received(self) -> bool:
        self._ended = True
        self._put(End.FIN)
        hopeless = self.pipeline.discards or self.other.pipeline.discards
        if self.other._ended and hopeless and not self._connection.over:
            self._connection.close_when_written()  # or every client that gave up would leave one
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost, self._socket = True, None
        if self.other._lost:
            self._connection.end(reset=True)
        else:  # what it sent before is still delivered
            self._put(End.RESET)
            self.other.pump()

    def pause_writing(self) -> None:
        self._full = True

    def resume_writing(self) -> None:
        self._full = False
        asyncio.get_running_loop().call_soon(self.other.pump)

    def _put(self, item: Item) -> None:
        if not (self._connection.over or self.other._lost):
            self.pipeline.put(item, monotonic())
            self.pump()

    def pump(self) -> None:
        """Write what is due, and read on only while there is room."""
        if self._connection.over:
            return
        out, now, pipeline = self.other._socket, monotonic(), self.pipeline
        if self.other._lost:
            pipeline.clear()
        elif out and not (self.other._full or out.is_closing()):
            for item in pipeline.flow(now):
                if isinstance(item, End):
                    self._pass_end(item, out)
                else:
                    self._write(item, out)
                if self._connection.over or self.other._full or out.is_closing():
                    break
            else:
                self._wake_at(pipeline.due, now)
        if not self._connection.over:
            held_up = pipeline.is_plain and self.other._full and not self.other._lost
            self._set_reading(pipeline.has_room(now) and not held_up)

    def _wake_at(self, due: float, now: float) -> None:
        if due < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_due = _call_later(due - now, self._wake), due

    def _wake(self) -> None:
        self._timer, self._timer_due = None, inf
        self.pump()

    def _set_reading(self, reading: bool) -> None:
        own = self._socket
        if reading == self._paused and own and not (self._ended or own.is_closing()):
            self._paused = not reading
            (own.resume_reading if reading else own.pause_reading)()

    def _write(self, data: memoryview, out: asyncio.Transport) -> None:
        out.write(data)
        self.passed += len(data)
        counters = self._relay.counters
        counters[self._counter] += len(data)
        counters["writes"] += 1
        counters["delayed_writes"] += self.pipeline.delays

    def _pass_end(self, end: End, out: asyncio.Transport) -> None:
        if end is End.FIN:
            self._end_passed = True
            with suppress(OSError, RuntimeError):  # its own reset is on the way
                out.write_eof()
            if self.other._end_passed:
                self._connection.close_when_written()
            return
        self._relay.counters["cuts"] += end is End.CUT
        self._relay.counters["resets"] += end is End.ABORT
        self._connection.end_after_delivery(self.other, reset=end is not End.CUT)

    def undelivered(self) -> int:
        """What was written to this pipe's socket, and has not reached the system at its far end."""
        if self._socket is None or self._socket.is_closing():
            return 0
        return self._socket.get_write_buffer_size() + _unacknowledged(self._socket)

    def discard(self, end: bool) -> None:
        """Pass nothing more, and read what comes only to drop it."""
        self._stop()
        self._set_reading(True)
        if end and self._socket and not self._socket.is_closing():
            with suppress(OSError, RuntimeError):
                self._socket.write_eof()

    def close(self, reset: bool) -> None:
        self._stop()
        if self._socket:
            reset_on_close(self._socket, reset or bool(self._socket.get_write_buffer_size()))
            self._socket.abort()

    def close_when_written(self) -> None:
        self._stop()
        if self._socket and not self._socket.is_closing():
            reset_on_close(self._socket, False)
            self._socket.close()

    def _stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.pipeline.clear()


def _call_later(seconds: float, callback: Callable[[], None]) -> asyncio.TimerHandle:
    """uvloop rounds to milliseconds, and would spin on less than half of one."""
    seconds = min(max(seconds, 0.0006), 3600.0) if seconds > 0 else 0.0
    return asyncio.get_running_loop().call_later(seconds, callback)


def _unacknowledged(transport: asyncio.Transport) -> int:
    """The bytes that Linux holds for a TCP socket. 0 once the peer has reset it."""
    sock = transport.get_extra_info("socket")
    if sys.platform != "linux" or sock is None or sock.family == socket.AF_UNIX:
        return 0
    import fcntl
    import termios

    try:
        sock.getpeername()
        return int.from_bytes(fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    except (OSError, ValueError):
        return 0
