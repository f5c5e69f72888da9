"""The faults of a byte stream. Each is a stage: a queue, and a rule for when its head may leave.

Times are worked out from the settings as they are now, so a change frees whatever was stuck. The
end of a stream queues like its data, so it never overtakes any.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from random import Random
from typing import Any, ClassVar, NamedTuple, TypeAlias

from hamstream.faults import Fault

ROOM = 64 * 1024  # what any stage may hold
_MAX_DELAYED = 32 << 20
_PIECE_COST = 128  # what a queued piece counts for beyond its bytes
_PIECE_TIME = 0.004  # a limited line lets this much of itself through at a time
_CATCH_UP = 0.1  # a line may make up for a timer that is this late, but not for a stall
_DAMAGED_AT_ONCE = 16 * 1024  # dense damage is slow, and insertions multiply


class End(Enum):
    FIN = auto()  # the sender ended this direction
    RESET = auto()  # the sender reset the connection
    CUT = auto()  # a fault ends the connection cleanly
    ABORT = auto()  # a fault resets it


Item: TypeAlias = memoryview | End


@dataclass
class Memory:
    """What all the stages of a process hold."""

    held: int = 0
    limit: int = 128 << 20  # past this, none has more than ROOM


class Context(NamedTuple):
    seed: str
    counters: dict[str, int]
    memory: Memory
    began: float  # when the stage was added to its connection


class Stage:
    """As it stands, it passes everything at once."""

    delays: ClassVar[bool] = False

    def __init__(self, context: Context, *settings: Any) -> None:
        self._context = context
        self.queue: deque[tuple[float, Item]] = deque()  # each with its time of arrival
        self.held = 0
        self.settings = settings
        self._begin()
        self.change(*settings)

    def _begin(self) -> None:
        """Set up what outlasts a change of settings."""

    def change(self, *settings: Any) -> None:
        pass

    def put(self, at: float, item: Item) -> None:
        self.queue.append((at, item))
        self._hold(_PIECE_COST + (0 if isinstance(item, End) else len(item)))

    def has_room(self, now: float) -> bool:
        memory = self._context.memory
        return self.held <= ROOM or (self.held <= self._wanted(now) and memory.held < memory.limit)

    def _wanted(self, now: float) -> float:
        """How much it must hold so as not to limit throughput by accident."""
        return 0

    def due(self, now: float) -> float:
        """When `take` may next be called."""
        return self.queue[0][0] if self.queue else inf

    def take(self) -> Item | None:
        return self._pop()

    def drain(self) -> list[tuple[float, Item]]:
        """What goes on to the next stage when this one is removed."""
        items = list(self.queue)
        self.queue.clear()
        self._hold(-self.held)
        return items

    def _pop(self, most: int = 1 << 62) -> Item:
        at, item = self.queue.popleft()
        if not isinstance(item, End) and len(item) > most:
            self.queue.appendleft((at, item[most:]))
            self._hold(-most)
            return item[:most]
        self._hold(-_PIECE_COST - (0 if isinstance(item, End) else len(item)))
        return item

    def _hold(self, size: int) -> None:
        self.held += size
        self._context.memory.held += size


class Damage(Stage):
    """Flips or slips. Settings: the counter to add to, the fault's class, and its arguments."""

    def change(self, *settings: Any) -> None:
        self._counter: str = settings[0]
        kind: Callable[..., Fault] = settings[1]
        self._fault = kind(*settings[2], seed=self._context.seed)

    def take(self) -> Item | None:
        item = self._pop(_DAMAGED_AT_ONCE)
        if isinstance(item, End):
            return item
        before, damaged = self._fault.count, self._fault(bytes(item))
        self._context.counters[self._counter] += self._fault.count - before
        return memoryview(damaged) if damaged else None


@dataclass(eq=False)
class Line:
    """One that several connections take turns on."""

    free: float = 0.0


class Rate(Stage):
    """Settings: bytes a second, where 0 passes nothing; and the line, if it is shared."""

    delays = True

    def change(self, *settings: Any) -> None:
        self._rate: float = settings[0]
        self._line: Line = settings[1] or Line()
        self._booked: tuple[float, int] | None = None  # when the next piece is through; its size

    def _wanted(self, now: float) -> float:
        return min(self._rate * 0.05, _MAX_DELAYED)

    def due(self, now: float) -> float:
        if self._booked is None and self.queue:
            at, item = self.queue[0]
            if isinstance(item, End):
                return at
            if self._rate:
                size = min(len(item), max(1, int(self._rate * _PIECE_TIME)))
                self._line.free = max(at, self._line.free, now - _CATCH_UP) + size / self._rate
                self._booked = self._line.free, size
        return self._booked[0] if self._booked else inf

    def take(self) -> Item:
        booked, self._booked = self._booked, None
        return self._pop(booked[1]) if booked else self._pop()


class Delay(Stage):
    """Settings: the latency, and how far it may vary either way."""

    delays = True

    def _begin(self) -> None:
        self._random = Random(self._context.seed)
        self._sway = self._random.uniform(-1, 1)  # of the piece at the head, so that it holds still

    def change(self, *settings: Any) -> None:
        self._latency: float = settings[0]
        self._jitter: float = settings[1]

    def _wanted(self, now: float) -> float:
        # Data that is overdue is waiting for something else, and must hold the sender back.
        return _MAX_DELAYED if self.due(now) > now - 0.05 else 0

    def due(self, now: float) -> float:
        return super().due(now) + max(0.0, self._latency + self._sway * self._jitter)

    def take(self) -> Item:
        self._sway = self._random.uniform(-1, 1)
        return self._pop()


class Slice(Stage):
    """Settings: the size of a piece, how far it may vary either way, and the pause after each."""

    delays = True

    def _begin(self) -> None:
        self._random, self._next, self._now = Random(self._context.seed), 0.0, 0.0

    def change(self, *settings: Any) -> None:
        self._size: int = settings[0]
        self._variation: int = settings[1]
        self._pause: float = settings[2]
        self._next = 0.0

    def due(self, now: float) -> float:
        self._now = now
        return max(super().due(now), self._next)

    def take(self) -> Item:
        # Timers tick in milliseconds, so shorter pauses can be right only on average.
        slack = 0.002 if self._pause < 0.001 else 0.0
        self._next = max(self._next, self._now - slack) + self._pause
        size = self._size + self._random.randint(-self._variation, self._variation)
        return self._pop(max(1, size)) if self._size else self._pop()


class Stall(Stage):
    def _begin(self) -> None:
        self._context.counters["stalls"] += 1

    def due(self, now: float) -> float:
        return inf


class Limit(Stage):
    """Settings: how many bytes may pass from when it was added, and the end that follows."""

    def _begin(self) -> None:
        self._passed, self._over = 0, False

    def change(self, *settings: Any) -> None:
        self._limit: int = settings[0]
        self._end: End = settings[1]

    def due(self, now: float) -> float:
        return inf if self._over else now if self._passed >= self._limit else super().due(now)

    def take(self) -> Item:
        if self._passed >= self._limit:
            self._over = True
            return self._end
        item = self._pop(self._limit - self._passed)
        self._passed += 0 if isinstance(item, End) else len(item)
        return item


class SlowClose(Stage):
    """Settings: how long the end is held back."""

    def due(self, now: float) -> float:
        ending = bool(self.queue) and isinstance(self.queue[0][1], End)
        delay: float = self.settings[0]
        return super().due(now) + delay * ending


class _Void(Stage):
    """Discards everything, and ends the connection a while after `_since`."""

    _end: ClassVar[End]
    _since = inf

    def put(self, at: float, item: Item) -> None:
        if not isinstance(item, End):
            self._context.counters["lost_bytes"] += len(item)

    def due(self, now: float) -> float:
        wait: float = self.settings[0]
        return self._since + wait

    def take(self) -> Item:
        self._since = inf
        return self._end

    def drain(self) -> list[tuple[float, Item]]:
        """A stream that may have a hole in it cannot go on."""
        return [(self._since, self._end)] if self._since != inf else []


class Timeout(_Void):
    """Settings: how long until it closes the connection, which may be for ever."""

    _end = End.CUT

    def _begin(self) -> None:
        self._since = self._context.began


class ResetPeer(_Void):
    """Settings: how long after the first data it resets the connection."""

    _end = End.ABORT

    def put(self, at: float, item: Item) -> None:
        super().put(at, item)
        self._since = min(self._since, at)


class DialDelay(Stage):
    """Settings: how long the relay waits before it dials the target."""
