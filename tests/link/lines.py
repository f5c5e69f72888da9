"""Serial lines and radios, a tick at a time: no I/O and no clock, so tests can supply either.

Each direction is: UART -> [modem buffer -> air -> UART] -> faults and delay.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from random import Random

from hamstream.faults import Flips

TICK = 0.002


@dataclass(frozen=True)
class Model:
    baud: int = 115200  # at 10 bits a byte
    ber: float = 0.0
    delay: float = 0.0  # one way
    xonxoff: bool = False  # 0x11 and 0x13 never arrive
    two_wire: bool = False  # bytes sent at the same time garble each other
    echo: bool = False  # each end hears its own bytes
    air: int = 0  # bit/s between two modems, at 8 bits a byte; 0 for no modems
    buffer: int = 512  # a modem's; what does not fit is dropped
    packet: int = 200  # the most bytes in one transmission
    loss: float = 0.0  # the share of packets lost
    turns: str = "duplex"  # or "none" (overlaps are lost), "listen" (waits for quiet), "slots"

    @property
    def capacity(self):
        """Bytes a second, when only one end sends."""
        return min(self.baud / 10, self.air / (16 if self.turns == "slots" else 8) or math.inf)


MODELS = {
    "uart": Model(),
    "rs485": Model(two_wire=True),
    "lora": Model(9600, air=2400, turns="none"),
    "sik": Model(57600, air=48000, buffer=2048, packet=252, loss=0.02, turns="slots"),
    "bridge": Model(115200, air=7680, buffer=65536, packet=8),
    "satellite": Model(256000, delay=0.6),
}


def model(name, **changes):
    return replace(MODELS[name], **changes)


@dataclass
class _Modem:
    waiting: bytearray = field(default_factory=bytearray)
    fed: float = 0.0
    on_air: bytes = b""
    lands: float = 0.0
    spoilt: bool = False
    heard: bytearray = field(default_factory=bytearray)


class Line:
    """Call `tick` about every TICK. `counts[i]` is about what end i sent."""

    def __init__(self, model, seed=0):
        self.model, self._random = model, Random(seed)
        self.counts = Counter(), Counter()
        self._modems, self._delayed = (_Modem(), _Modem()), (deque(), deque())
        self._flips = Flips(model.ber, seed) if model.ber else bytes
        self._last, self._fraction, self._slot = None, 0.0, -1

    @property
    def empty(self):
        modems = (modem.waiting or modem.on_air or modem.heard for modem in self._modems)
        return not (any(modems) or any(self._delayed))

    def rest(self):
        """No ticks will come until there is something to send."""
        self._last = None

    def tick(self, read, now):
        """`read(i, size)` takes what end i has written. Returns what arrives at each end."""
        elapsed, self._last = TICK if self._last is None else now - self._last, now
        room, self._fraction = divmod(self._fraction + elapsed * self.model.baud / 10, 1)
        sent = [read(end, int(room)) if room else b"" for end in (0, 1)]
        for count, data in zip(self.counts, sent, strict=True):
            count["sent"] += len(data)
        passed = self._radio(sent, int(room), now) if self.model.air else self._wire(*sent)
        arrived = [b"", b""]
        for end, (delayed, data) in enumerate(zip(self._delayed, passed, strict=True)):
            if data:
                eaten = b"\x11\x13" * self.model.xonxoff
                delayed.append((now + self.model.delay, self._flips(data).translate(None, eaten)))
            while delayed and delayed[0][0] <= now:
                arrived[end] += delayed.popleft()[1]
        return arrived

    def _wire(self, a, b):
        if self.model.two_wire and (both := min(len(a), len(b))):
            junk = self._random.randbytes(both)
            a, b = junk + a[both:], junk + b[both:]
            for count in self.counts:
                count["collided"] += both
        return [max(a, b, key=len)] * 2 if self.model.echo else [b, a]

    def _radio(self, sent, room, now):
        slot = int(now * self.model.air / 8 / self.model.packet)
        for end, data in enumerate(sent):
            self._work_modem(end, data, slot, now)
        self._slot = slot
        passed = [bytes(modem.heard[:room]) for modem in self._modems]
        for modem in self._modems:
            del modem.heard[:room]
        return passed

    def _work_modem(self, end, data, slot, now):
        model, near, far, count = (
            self.model,
            self._modems[end],
            self._modems[~end],
            self.counts[end],
        )
        if data:
            fits = model.buffer - len(near.waiting)
            near.waiting += data[:fits]
            near.fed = now
            count["overflowed"] += len(data[fits:])
        start = now
        if near.on_air and now >= near.lands:
            if near.spoilt or self._random.random() < model.loss:
                count["collided" if near.spoilt else "lost"] += len(near.on_air)
            else:
                far.heard += near.on_air
            near.on_air, start = b"", near.lands
        if model.turns == "slots":
            ready = slot != self._slot and slot % 2 == end
            start = slot * model.packet * 8 / model.air
        else:  # a full packet, or a pause of three bytes
            ready = len(near.waiting) >= model.packet or now - near.fed > 30 / model.baud
            ready &= not (model.turns == "listen" and far.on_air)
        if ready and near.waiting and not near.on_air:
            near.on_air = bytes(near.waiting[: model.packet])
            del near.waiting[: model.packet]
            near.lands, near.spoilt = start + len(near.on_air) * 8 / model.air, False
            if model.turns == "none" and far.on_air and far.lands > start:
                near.spoilt = far.spoilt = True
