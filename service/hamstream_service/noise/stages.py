"""The faults of a byte stream, each as a stage that the stream passes through.

A stage is a queue, and a rule for when the item at its head may leave. An item is a piece of data,
or the end of the stream. A stage does no I/O and reads no clock: it is given the time. Three things
hold for every stage:

- Items leave in the order in which they came. The end of a stream queues like its data, so it never
  overtakes any.
- The time at which an item may leave is worked out from the present settings, so a change of
  settings frees whatever was stuck.
- It holds a bounded amount. Once `has_room` is false, whatever feeds it must wait.

All times are in seconds.
"""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from random import Random
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

from hamstream.buffers import KIB, MIB
from hamstream.faults import Fault

# Any stage may hold this much. It is small, since each of thousands of connections may be stuck.
BASE_CAPACITY = 64 * KIB
# A latency or a high rate needs more, or it would limit throughput by accident. This is enough for
# 100 MB/s behind a latency of 300 ms.
_MAX_CAPACITY = 32 * MIB
# All stages together may hold this much before each is kept to BASE_CAPACITY.
_MAX_TOTAL_HELD = 4 * _MAX_CAPACITY
# A queued item counts for this many bytes beyond its data, so that a flood of tiny ones is bounded.
_ITEM_OVERHEAD = 128

# Dense damage is slow and insertions multiply the data, so a large read is damaged in pieces.
_MAX_DAMAGE_PIECE = 16 * KIB

# A limited line sends pieces that take this long: a few timer ticks, so that the flow is smooth.
_LINE_PIECE_SECONDS = 0.004
# A line makes up for a timer that is up to this late, or it would fall short of its rate. It does
# not make up for a longer stall, which would end in a burst.
_LINE_CATCH_UP_SECONDS = 0.1
# A line queues data for this long ahead, or a fast one would run dry between two reads.
_LINE_BACKLOG_SECONDS = 0.05

# Delayed data that is this overdue waits for the reader, and not merely for a late timer.
_OVERDUE_SECONDS = 0.05

# Event loops wake at whole milliseconds, so a shorter pause can be right only on average.
_TIMER_TICK_SECONDS = 0.001
# To reach that average, a slicer makes up for the pauses of this much past time.
_SLICER_CATCH_UP_SECONDS = 2 * _TIMER_TICK_SECONDS


class End(Enum):
    """The ways in which a stream can end."""

    FIN = auto()  # The sender ended this direction.
    RESET = auto()  # The sender reset the connection.
    CUT = auto()  # A fault ends the connection cleanly.
    ABORT = auto()  # A fault resets the connection.


Item: TypeAlias = memoryview | End
SettingsT = TypeVar("SettingsT")


@dataclass
class Memory:
    """The bytes that all the stages of a process hold, and how many they should hold at most."""

    held: int = 0
    limit: int = _MAX_TOTAL_HELD


class StageContext(NamedTuple):
    """What a stage is given besides its settings."""

    seed: str
    counters: dict[str, int]
    memory: Memory
    added_at: float  # When the stage was added to its connection.


class Stage(Generic[SettingsT]):
    """A queue that passes everything at once. A fault overrides `due`, `take` or both."""

    delays: ClassVar[bool] = False  # Whether what it passes counts as `delayed_writes`.

    def __init__(self, context: StageContext, settings: SettingsT) -> None:
        self._context = context
        self.queue: deque[tuple[float, Item]] = deque()  # Each item follows its time of arrival.
        self._held = 0
        self._set_up()
        self.configure(settings)

    def _set_up(self) -> None:
        """Set up the state that outlasts a change of settings."""

    def configure(self, settings: SettingsT) -> None:
        """Take the first settings, or changed ones. The queue stays as it is."""
        self.settings = settings

    def put(self, arrival: float, item: Item) -> None:
        self.queue.append((arrival, item))
        size = 0 if isinstance(item, End) else len(item)
        self._add_held(_ITEM_OVERHEAD + size)

    def has_room(self, now: float) -> bool:
        if self._held <= BASE_CAPACITY:
            return True
        memory = self._context.memory
        return self._held <= self._needed_capacity(now) and memory.held < memory.limit

    def _needed_capacity(self, now: float) -> float:
        """Return how many bytes it must hold so as not to limit throughput by accident."""
        return 0

    def due(self, now: float) -> float:
        """Return the time from which `take` may be called, or infinity if there is none yet."""
        if not self.queue:
            return inf
        arrival, _ = self.queue[0]
        return arrival

    def take(self) -> Item | None:
        """Return the item that is due, or None if the fault has left nothing of it."""
        return self._pop()

    def drain(self) -> list[Item]:
        """Empty a stage that is being removed, and return what goes on to the next one."""
        items = [item for _, item in self.queue]
        self.clear()
        return items

    def clear(self) -> None:
        self.queue.clear()
        self._add_held(-self._held)

    def _pop(self, max_size: int = sys.maxsize) -> Item:
        """Remove and return the item at the head, or its first `max_size` bytes."""
        arrival, item = self.queue.popleft()
        if isinstance(item, End):
            self._add_held(-_ITEM_OVERHEAD)
            return item
        size = len(item)
        if size > max_size:
            self.queue.appendleft((arrival, item[max_size:]))
            self._add_held(-max_size)
            return item[:max_size]
        self._add_held(-_ITEM_OVERHEAD - size)
        return item

    def _add_held(self, size: int) -> None:
        self._held += size
        self._context.memory.held += size


class DamageRecipe(NamedTuple):
    """How to make one fault of `hamstream.faults`, and the counter that its damage adds to."""

    counter: str
    fault_class: Callable[..., Fault]
    arguments: tuple[Any, ...]

    def build(self, seed: int | str) -> Fault:
        return self.fault_class(*self.arguments, seed=seed)


class StreamDamage(Stage[DamageRecipe]):
    """Flips bits, or loses, inserts or repeats bytes."""

    def configure(self, settings: DamageRecipe) -> None:
        super().configure(settings)
        self._fault = settings.build(self._context.seed)

    def take(self) -> Item | None:
        item = self._pop(_MAX_DAMAGE_PIECE)
        if isinstance(item, End):
            return item
        count_before = self._fault.count
        damaged = self._fault(bytes(item))
        self._context.counters[self.settings.counter] += self._fault.count - count_before
        return memoryview(damaged) if damaged else None


@dataclass(eq=False)
class LineSchedule:
    """When a line is next free. Connections that share a rate limit take turns on one."""

    free_at: float = 0.0


class RateSettings(NamedTuple):
    """The settings of a `RateLimit`."""

    bytes_per_second: float  # 0 passes no data.
    shared_line: LineSchedule | None = None  # Without one, each connection has a line to itself.


class RateLimit(Stage[RateSettings]):
    """Books time on a line for one piece after another, and passes each when its time is over."""

    delays = True

    def configure(self, settings: RateSettings) -> None:
        super().configure(settings)
        self._line = settings.shared_line or LineSchedule()
        self._booked_size: int | None = None  # Of the piece that is on the line, if one is.
        self._booked_until = inf

    def _needed_capacity(self, now: float) -> float:
        return min(self.settings.bytes_per_second * _LINE_BACKLOG_SECONDS, _MAX_CAPACITY)

    def due(self, now: float) -> float:
        if self._booked_size is not None or not self.queue:
            return self._booked_until
        arrival, item = self.queue[0]
        if isinstance(item, End):
            return arrival
        rate = self.settings.bytes_per_second
        if not rate:
            return inf
        piece_size = max(1, int(rate * _LINE_PIECE_SECONDS))
        start = max(arrival, self._line.free_at, now - _LINE_CATCH_UP_SECONDS)
        self._booked_size = min(len(item), piece_size)
        self._booked_until = start + self._booked_size / rate
        self._line.free_at = self._booked_until
        return self._booked_until

    def take(self) -> Item:
        size = self._booked_size
        self._booked_size = None
        self._booked_until = inf
        return self._pop() if size is None else self._pop(size)


class DelaySettings(NamedTuple):
    """The settings of a `Delay`."""

    latency: float
    jitter: float  # How far the latency may vary, either way.


class Delay(Stage[DelaySettings]):
    """Holds each item for the latency, give or take a random part of the jitter."""

    delays = True

    def _set_up(self) -> None:
        self._random = Random(self._context.seed)
        # This is drawn once for each item, so that the head's time is the same whenever asked.
        self._jitter_factor = self._random.uniform(-1, 1)

    def _needed_capacity(self, now: float) -> float:
        # Overdue data must hold the sender back, or the queue of a slow reader would always fill.
        on_time = self.due(now) > now - _OVERDUE_SECONDS
        return _MAX_CAPACITY if on_time else 0

    def due(self, now: float) -> float:
        delay = self.settings.latency + self._jitter_factor * self.settings.jitter
        return super().due(now) + max(0.0, delay)

    def take(self) -> Item:
        self._jitter_factor = self._random.uniform(-1, 1)
        return self._pop()


class SlicerSettings(NamedTuple):
    """The settings of a `Slicer`."""

    size: int  # Of a slice, on average. 0 leaves each item whole.
    variation: int  # How far the size may vary, either way.
    pause: float  # After each slice.


class Slicer(Stage[SlicerSettings]):
    """Cuts the data into slices, and pauses after each."""

    delays = True

    def _set_up(self) -> None:
        self._random = Random(self._context.seed)
        self._now = 0.0  # As `due` was last told, since `take` is not.

    def configure(self, settings: SlicerSettings) -> None:
        super().configure(settings)
        self._paused_until = 0.0

    def due(self, now: float) -> float:
        self._now = now
        return max(super().due(now), self._paused_until)

    def take(self) -> Item:
        settings = self.settings
        catch_up = _SLICER_CATCH_UP_SECONDS if settings.pause < _TIMER_TICK_SECONDS else 0.0
        self._paused_until = max(self._paused_until, self._now - catch_up) + settings.pause
        size = settings.size + self._random.randint(-settings.variation, settings.variation)
        return self._pop(max(1, size)) if settings.size else self._pop()


class Stall(Stage[None]):
    """Passes nothing and loses nothing, until it is removed."""

    def _set_up(self) -> None:
        self._context.counters["stalls"] += 1

    def due(self, now: float) -> float:
        return inf


class ByteLimitSettings(NamedTuple):
    """The settings of a `ByteLimit`."""

    size: int  # The bytes that may pass, counted from when the stage was added.
    end: End


class ByteLimit(Stage[ByteLimitSettings]):
    """Ends the connection once so many bytes have passed."""

    def _set_up(self) -> None:
        self._bytes_passed = 0
        self._has_ended = False

    def due(self, now: float) -> float:
        if self._has_ended:
            return inf
        if self._bytes_passed >= self.settings.size:
            return now
        return super().due(now)

    def take(self) -> Item:
        bytes_left = self.settings.size - self._bytes_passed
        if bytes_left <= 0:
            self._has_ended = True
            return self.settings.end
        item = self._pop(bytes_left)
        if not isinstance(item, End):
            self._bytes_passed += len(item)
        return item


class WaitSettings(NamedTuple):
    """The settings of a stage that has only a time to wait."""

    seconds: float


class SlowClose(Stage[WaitSettings]):
    """Passes data at once, and holds back the end of the stream."""

    def due(self, now: float) -> float:
        if not self.queue:
            return inf
        arrival, item = self.queue[0]
        return arrival + self.settings.seconds if isinstance(item, End) else arrival


class _Blackhole(Stage[WaitSettings]):
    """Discards everything, and ends the connection after a wait that a subclass starts."""

    _end: ClassVar[End]
    _waiting_since = inf  # Infinity before the wait has started, and after it has ended.

    def put(self, arrival: float, item: Item) -> None:
        if not isinstance(item, End):
            self._context.counters["lost_bytes"] += len(item)

    def due(self, now: float) -> float:
        return self._waiting_since + self.settings.seconds

    def take(self) -> Item:
        self._waiting_since = inf
        return self._end

    def drain(self) -> list[Item]:
        """End the stream if the wait has started: one that may have a hole in it cannot go on."""
        return [] if self._waiting_since == inf else [self._end]


class Timeout(_Blackhole):
    """Closes the connection a while after the stage was added. The wait may be infinite."""

    _end = End.CUT

    def _set_up(self) -> None:
        self._waiting_since = self._context.added_at


class ResetPeer(_Blackhole):
    """Resets the connection a while after the first item came."""

    _end = End.ABORT

    def put(self, arrival: float, item: Item) -> None:
        super().put(arrival, item)
        self._waiting_since = min(self._waiting_since, arrival)


class DialDelay(Stage[WaitSettings]):
    """Passes everything. Its settings tell the connection how long to wait before it dials."""
