"""Serial lines and radios, a tick at a time: no I/O and no clock, so tests can supply either.

Each direction is: UART -> [modem buffer -> air -> UART] -> faults and delay. The two ends are
numbered 0 and 1.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from random import Random
from typing import NamedTuple

from hamstream.faults import Flips

TICK = 0.002
_UART_BITS_PER_BYTE = 10
# A modem sends a packet that is not full once its port has paused for this many bytes.
_PAUSE_BYTES = 3
_XON_XOFF = b"\x11\x13"


@dataclass(frozen=True)
class Model:
    baud: int = 115200
    back: int | None = None  # The baud from end 1 to end 0, if it is less; 0 for a one-way line.
    ber: float = 0.0
    delay: float = 0.0  # One way.
    xonxoff: bool = False  # 0x11 and 0x13 never arrive.
    two_wire: bool = False  # Bytes sent at the same time garble each other.
    echo: bool = False  # Each end hears its own bytes.
    air: int = 0  # Bits a second between two modems, at 8 to a byte; 0 for no modems.
    buffer: int = 512  # A modem's. What does not fit is dropped.
    packet: int = 200  # The most bytes in one transmission.
    preamble: int = 0  # What each transmission costs besides, in bytes of air time.
    loss: float = 0.0  # The share of packets lost.
    turns: str = "duplex"  # Or "none" (overlaps are lost), "listen" (waits for quiet), "slots".

    @property
    def capacity(self):
        """Bytes a second, when only one end sends."""
        air_rate = self.air / 8 if self.air else math.inf
        if self.turns == "slots":
            air_rate /= 2
        return min(self.baud / _UART_BITS_PER_BYTE, air_rate)


MODELS = {
    "uart": Model(),
    "rs485": Model(two_wire=True),
    "lora": Model(baud=9600, air=2400, turns="none"),
    "sik": Model(baud=57600, air=48000, buffer=2048, packet=252, loss=0.02, turns="slots"),
    "bridge": Model(baud=115200, air=7680, buffer=65536, packet=8),
    "satellite": Model(baud=256000, delay=0.6),
}


def model(name, **changes):
    return replace(MODELS[name], **changes)


class _Delayed(NamedTuple):
    arrival_time: float
    data: bytes


@dataclass(slots=True)
class _End:
    """One end's port and its modem, if the line has modems."""

    number: int
    baud: int  # Of what it sends.
    counts: Counter = field(default_factory=Counter)
    arriving: deque[_Delayed] = field(default_factory=deque)
    byte_fraction: float = 0.0  # What its UART had left over of the last tick.

    waiting: bytearray = field(default_factory=bytearray)  # From the port, for the air.
    fed_time: float = 0.0
    on_air: bytes = b""
    landing_time: float = 0.0
    has_collided: bool = False
    heard: bytearray = field(default_factory=bytearray)  # From the air, for the port.


class Line:
    """Call `tick` about every TICK. `counts[i]` is about what end i sent."""

    def __init__(self, model, seed=0):
        self.model = model
        self._random = Random(seed)
        self._flips = Flips(model.ber, seed) if model.ber else None
        back_baud = model.baud if model.back is None else model.back
        self._ends = _End(0, model.baud), _End(1, back_baud)
        self.counts = [end.counts for end in self._ends]
        self._last_tick_time = None
        self._last_slot = -1
        self.faded_until = 0.0  # Until then nothing arrives.
        self.transmissions = [], []  # For each end's modem: when each began, and its seconds.

    @property
    def empty(self):
        first, second = self._ends
        return not (_holds_bytes(first) or _holds_bytes(second))

    def rest(self):
        """No ticks will come until there is something to send."""
        self._last_tick_time = None

    def tick(self, read, now):
        """`read(i, size)` takes what end i has written. Returns what arrives at each end."""
        elapsed = TICK if self._last_tick_time is None else now - self._last_tick_time
        self._last_tick_time = now

        first, second = self._ends
        room = _uart_room(first, elapsed)
        back_room = _uart_room(second, elapsed)
        from_first = read(0, room) if room else b""
        from_second = read(1, back_room) if back_room else b""
        if from_first:
            first.counts["sent"] += len(from_first)
        if from_second:
            second.counts["sent"] += len(from_second)

        if self.model.air:
            to_first, to_second = self._pass_radio(from_first, from_second, room, now)
        else:
            to_first, to_second = self._pass_wire(from_first, from_second)
        return self._arrive(first, to_first, now), self._arrive(second, to_second, now)

    def _arrive(self, end, data, now):
        """Damage and delay `data`, and return what reaches the end now."""
        if data and now >= self.faded_until:
            if self._flips:
                data = self._flips(data)
            if self.model.xonxoff:
                data = data.translate(None, _XON_XOFF)
            if not self.model.delay:
                return data
            end.arriving.append(_Delayed(now + self.model.delay, data))
        arrived = b""
        while end.arriving and end.arriving[0].arrival_time <= now:
            arrived += end.arriving.popleft().data
        return arrived

    def _pass_wire(self, from_first, from_second):
        if self.model.two_wire and from_first and from_second:
            overlap = min(len(from_first), len(from_second))
            junk = self._random.randbytes(overlap)
            from_first = junk + from_first[overlap:]
            from_second = junk + from_second[overlap:]
            for counts in self.counts:
                counts["collided"] += overlap
        if self.model.echo:
            on_wire = max(from_first, from_second, key=len)
            return on_wire, on_wire
        return from_second, from_first

    def _pass_radio(self, from_first, from_second, room, now):
        first, second = self._ends
        slot = int(now * self.model.air / 8 / self.model.packet)
        self._work_modem(first, second, from_first, slot, now)
        self._work_modem(second, first, from_second, slot, now)
        self._last_slot = slot
        return take_bytes(first.heard, room), take_bytes(second.heard, room)

    def _work_modem(self, near, far, data, slot, now):
        model = self.model
        if data:
            room = model.buffer - len(near.waiting)
            near.waiting += data[:room]
            near.fed_time = now
            if len(data) > room:
                near.counts["overflowed"] += len(data) - room

        start_time = now
        if near.on_air:
            if now < near.landing_time:
                return
            self._land(near, far)
            start_time = near.landing_time
        if not near.waiting:
            return

        if model.turns == "slots":
            may_send = slot != self._last_slot and slot % 2 == near.number
            start_time = slot * model.packet * 8 / model.air
        elif model.turns == "listen" and far.on_air:
            may_send = False
        else:
            has_paused = now - near.fed_time > _PAUSE_BYTES * _UART_BITS_PER_BYTE / model.baud
            may_send = len(near.waiting) >= model.packet or has_paused
        if may_send:
            self._launch(near, far, start_time)

    def _launch(self, near, far, start_time):
        near.on_air = take_bytes(near.waiting, self.model.packet)
        seconds = (len(near.on_air) + self.model.preamble) * 8 / self.model.air
        self.transmissions[near.number].append((start_time, seconds))
        near.landing_time = start_time + seconds
        near.has_collided = False
        if self.model.turns == "none" and far.on_air and far.landing_time > start_time:
            near.has_collided = True
            far.has_collided = True

    def _land(self, near, far):
        if near.has_collided:
            near.counts["collided"] += len(near.on_air)
        elif self._random.random() < self.model.loss:
            near.counts["lost"] += len(near.on_air)
        else:
            far.heard += near.on_air
        near.on_air = b""


def _uart_room(end, seconds):
    """Return how many whole bytes the end's UART sends in this time."""
    byte_count = end.byte_fraction + seconds * end.baud / _UART_BITS_PER_BYTE
    room = int(byte_count)
    end.byte_fraction = byte_count - room
    return room


def _holds_bytes(end):
    return end.waiting or end.on_air or end.heard or end.arriving


def take_bytes(buffer, size):
    """Remove and return up to `size` bytes from the front of a bytearray."""
    if not buffer:
        return b""
    data = bytes(buffer[:size])
    del buffer[:size]
    return data
