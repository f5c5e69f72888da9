"""The end that only reads: bytes and `now` go in, and only events come out.

    carrier -> tap (escaping, deframer) -> the origin's window -> its messages and streams

A listener follows each origin that it hears, so a sender that restarts is simply one more. Every
frame says how long a silence means that its sender is gone. The origin's streams are then reset,
but its window is kept, so that a frame which the line repeats later is still known for a repeat.
"""

from __future__ import annotations

from math import inf

from hamstream.link import Counters, events
from hamstream.link.diagnosis import EATS_XON_XOFF
from hamstream.link.options import Endpoint, ProtocolError
from hamstream.link.wire.deframer import Deframer
from hamstream.link.wire.escaping import XOFF, XON, Escaping
from hamstream.link.wire.framing import ONE_WAY_SALT, Chunk
from hamstream.oneway import wire
from hamstream.oneway.incoming import IncomingMessages, IncomingStreams
from hamstream.oneway.options import MAX_BODY, OneWayCounters
from hamstream.oneway.outlets import Outlets
from hamstream.oneway.window import Window

ORDINARY_PEER = "the far end is hamstream without --one-way: give that flag at both ends"
_NO_FRAMES = (
    "bytes arrive, but no frames: check that the far end is `hamstream proxy client --one-way`, "
    "with the same baud rate and --escape"
)
_LOSS = (
    "frames are lost beyond what parity rebuilds. If the sender's radio is slower than its port, "
    "give it --line-rate; otherwise more --redundancy"
)

# Each may hold a few megabytes. Past this many, the one that was heard longest ago is forgotten.
_MAX_ORIGINS = 32
# Twice the longest frame, in the code that makes it four times as long.
_MAX_BYTES_WITHOUT_A_FRAME = 8 * MAX_BODY
# Until the first frame, the advice comes after a few of the usual size, or two minutes' roll calls.
_MAX_BYTES_BEFORE_A_FRAME = 2048
# Fewer frames that lack a few bytes may be the work of a slip.
_SHORT_FRAMES_BEFORE_ADVICE = 3
# Advice about loss is logged at most this often, and stands for this long.
_LOSS_ADVICE_SECONDS = 60.0


class Tap:
    """Finds the frames that one carrier brings."""

    def __init__(self, name: str, escape: frozenset[int], counters: Counters) -> None:
        self.name = name
        self.deframer = Deframer(counters, max_body=MAX_BODY)
        self.deframer.expect_sessions([ONE_WAY_SALT])
        self.hears_ordinary_peer = False
        self.logged_advice: str | None = None
        self._escaping = Escaping(escape) if escape else None
        self._may_eat_xon = not escape  # Until one is seen to arrive.
        self._bytes_until_advice = _MAX_BYTES_BEFORE_A_FRAME

    @property
    def ber(self) -> float:
        return self.deframer.errors.rate

    @property
    def advice(self) -> str | None:
        """What seems to be wrong with the carrier, and the cure."""
        if self.hears_ordinary_peer:
            return ORDINARY_PEER
        if self._may_eat_xon and self.deframer.short_frames >= _SHORT_FRAMES_BEFORE_ADVICE:
            return EATS_XON_XOFF
        return _NO_FRAMES if self._bytes_until_advice < 0 else None

    def feed(self, data: Chunk, now: float) -> None:
        self._bytes_until_advice -= len(data)
        self._may_eat_xon = self._may_eat_xon and XON not in data and XOFF not in data
        self.deframer.feed(self._escaping.decode(data) if self._escaping else data, now)

    def take(self) -> memoryview | None:
        """Return the payload of the next one-way frame, if it has come."""
        while frame := self.deframer.take():
            self._bytes_until_advice = _MAX_BYTES_WITHOUT_A_FRAME
            self.hears_ordinary_peer = frame.salt != ONE_WAY_SALT
            if not self.hears_ordinary_peer:
                return frame.payload
        return None


class Origin:
    """What is known of one run of a sender."""

    def __init__(
        self, first: wire.Payload, tap: Tap, outlets: Outlets, counters: OneWayCounters
    ) -> None:
        self.name = f"{first.origin:08x}"
        self.tap = tap  # On which it was last heard.
        self.is_up = False
        self.heard_time = -inf
        self.timeout = first.timeout
        self.window = Window(first, counters)
        self.streams = IncomingStreams(outlets, counters)
        self.messages = IncomingMessages(outlets)


class OneWayReceiver:
    """A listener.

    Make a `tap` for each carrier, call `receive` with what it brings, and `disconnect` when it
    goes. Call `watch` a few times a second. After each, take the events of `outlets`.
    """

    def __init__(self, endpoint: Endpoint, outlets: Outlets) -> None:
        self.outlets = outlets
        self.counters = OneWayCounters()
        self.origins: dict[int, Origin] = {}
        self.loss_advice: str | None = None
        self._endpoint = endpoint
        self._loss_advice_time = -inf
        self._lost_frames_advised = 0

    def tap(self, name: str) -> Tap:
        return Tap(name, self._endpoint.options.escape, self._endpoint.counters)

    def heard_on(self, tap: Tap) -> list[Origin]:
        return [origin for origin in self.origins.values() if origin.tap is tap and origin.is_up]

    def receive(self, tap: Tap, data: Chunk, now: float) -> None:
        """Take bytes from a carrier, cut anywhere."""
        self._endpoint.counters.wire_bytes_received += len(data)
        tap.feed(data, now)
        self._take_frames(tap, now)
        advice = tap.advice
        if advice and advice != tap.logged_advice:
            tap.logged_advice = advice
            self.outlets.warn(f"{tap.name}: {advice}")

    def disconnect(self, tap: Tap, why: str, now: float) -> None:
        self._take_last_frames(tap, now)
        for origin in self.heard_on(tap):
            self._give_up(origin, why, now)

    def watch(self, now: float) -> None:
        """Act on silence."""
        for origin in list(self.origins.values()):
            origin.messages.expire(now)
            origin.streams.expire(ended_before=now - origin.timeout)
            if origin.is_up and now - origin.heard_time > origin.timeout:
                self._take_last_frames(origin.tap, now)
            silence = now - origin.heard_time
            if origin.is_up and silence > origin.timeout:
                self._give_up(origin, f"nothing was heard of the sender for {silence:.0f} s", now)
        self._advise_on_loss(now)

    def drain(self) -> None:
        """Take no new streams, and stop those that would never end."""
        self.outlets.drain()
        for origin in self.origins.values():
            origin.streams.stop_feeds()

    def _take_last_frames(self, tap: Tap, now: float) -> None:
        """Whole frames may lie behind one that was cut short, and that nothing will complete."""
        tap.deframer.stop_waiting()
        self._take_frames(tap, now)

    def _take_frames(self, tap: Tap, now: float) -> None:
        while (sent := tap.take()) is not None:
            try:
                payload = wire.parse_payload(sent)
            except ProtocolError as error:
                self._note_nonsense(error)
            else:
                self._receive_payload(payload, tap, now)

    def _receive_payload(self, payload: wire.Payload, tap: Tap, now: float) -> None:
        origin = self.origins.get(payload.origin) or self._add_origin(payload, tap, now)
        origin.tap = tap
        origin.heard_time = now
        origin.timeout = payload.timeout
        if not origin.is_up:
            origin.is_up = True
            self._say(origin, "up")

        for row in origin.window.add(payload, now):
            for record in self._records_of(row.data):
                if record.kind in wire.MESSAGE_KINDS:
                    origin.messages.receive(record, row.time, now)
        self._pass_on_released(origin, now)

    def _pass_on_released(self, origin: Origin, now: float) -> None:
        for row in origin.window.take_released():
            for record in self._records_of(row):
                if record.kind not in wire.MESSAGE_KINDS:
                    origin.streams.receive(record, now)

    def _records_of(self, row: bytes) -> list[wire.RowRecord]:
        try:
            return wire.parse_row(row)
        except ProtocolError as error:
            self._note_nonsense(error)
            return []

    def _note_nonsense(self, error: ProtocolError) -> None:
        self.outlets.warn_once(f"a frame is ignored, perhaps from a later hamstream: {error}")

    def _add_origin(self, first: wire.Payload, tap: Tap, now: float) -> Origin:
        if len(self.origins) >= _MAX_ORIGINS:
            oldest = min(self.origins, key=lambda number: self.origins[number].heard_time)
            forgotten = self.origins.pop(oldest)
            forgotten.streams.fail("there are too many senders")
            forgotten.messages.expire(now=inf)
        origin = Origin(first, tap, self.outlets, self.counters)
        self.origins[first.origin] = origin
        return origin

    def _give_up(self, origin: Origin, why: str, now: float) -> None:
        origin.is_up = False
        origin.window.give_up()
        self._pass_on_released(origin, now)
        self._say(origin, f"down: {why}")
        origin.streams.fail(why)

    def _say(self, origin: Origin, text: str) -> None:
        """A sender that has finished falls silent too, so that alone is no trouble."""
        text = f"link from {origin.tap.name}, sender {origin.name}: {text}"
        self.outlets.events.append(events.Notice(trouble=False, text=text))

    def _advise_on_loss(self, now: float) -> None:
        if now - self._loss_advice_time < _LOSS_ADVICE_SECONDS:
            return
        self.loss_advice = None
        if self.counters.lost_frames > self._lost_frames_advised:
            self._lost_frames_advised = self.counters.lost_frames
            self._loss_advice_time = now
            self.loss_advice = _LOSS
            self.outlets.warn(_LOSS)
