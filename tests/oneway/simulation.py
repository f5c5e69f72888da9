"""A one-way sender and its listener on a fake clock, and lines for what passes between them."""

from dataclasses import dataclass, field
from random import Random

from hamstream.faults import Flips
from hamstream.link import Carrier, Endpoint, LinkOptions, Service, events
from hamstream.oneway import (
    DEFAULT_FRAME,
    DEFAULT_REDUNDANCY,
    OneWayOptions,
    OneWayReceiver,
    OneWaySender,
    Outlets,
)

FILES = Service("files")
TELEMETRY = Service("telemetry", datagrams=True)
SENSOR = Service("sensor")
POLLS = Service("polls", max_age=0.3)
SERVICES = (FILES, TELEMETRY, SENSOR, POLLS)
_LEAST_STEP = 1e-4


def options(redundancy=DEFAULT_REDUNDANCY, max_frame=DEFAULT_FRAME, **link):
    return OneWayOptions(LinkOptions(max_frame=max_frame, **link), redundancy)


class Sending:
    """A sender on a port. `sent` has each frame, after the time at which it was written."""

    def __init__(self, settings=None, *, baud=115200, origin=1):
        settings = settings or options()
        self.endpoint = Endpoint(settings.link, used=SERVICES)
        carrier = Carrier(permanent=True, rate=baud / 10)
        self.sender = OneWaySender(self.endpoint, settings, carrier, origin=origin, feeds=[SENSOR])
        self.sender.connect()
        self.now = 0.0
        self.unsent_bytes = 0
        self.sent = []
        self.events = []

    @property
    def frames(self):
        return [frame for _, frame in self.sent]

    def open(self, service=FILES, data=b"", *, end=False):
        stream = self.sender.streams.open(service, self.now)
        stream.write(data)
        if end:
            stream.end()
        return stream

    def run(self, seconds, until=lambda: False):
        stop_time = self.now + seconds
        while True:
            frames = self.sender.transmit(self.now, unsent_bytes=lambda: self.unsent_bytes)
            self.sent += [(self.now, frame) for frame in frames]
            self.events += self.sender.streams.events
            self.sender.streams.events.clear()
            if self.now >= stop_time or until():
                return
            due = max(self.sender.deadline(self.now), self.now + _LEAST_STEP)
            self.now = min(stop_time, self.now + 1, due)

    def send_whole(self, data):
        """Send a stream, and stop once it is delivered, as a process would."""
        stream = self.open(FILES, data, end=True)
        self.run(1e6, until=lambda: stream.delivered)
        return self

    def send_messages(self, messages, *, interval, service=TELEMETRY, finish=True):
        """Returns the time at which each was written. With `finish`, it runs until all has gone."""
        stream = self.open(service)
        times = []
        for message in messages:
            times.append(self.now)
            stream.send(message, self.now)
            self.run(interval)
        if finish:
            self.run(1e6, until=lambda: not self.sender.has_unsent)
        return times


@dataclass
class Heard:
    """What came out of one of a listener's streams."""

    service: Service
    pieces: list = field(default_factory=list)
    times: list = field(default_factory=list)
    ended: bool = False
    why_reset: str | None = None

    @property
    def data(self):
        return b"".join(self.pieces)


class Listening:
    """A listener, whose targets take all that comes while `reads` is set."""

    def __init__(self, *, ports=(), outputs=(), offered=SERVICES, **link):
        self.endpoint = Endpoint(LinkOptions(**link), offered)
        self.receiver = OneWayReceiver(self.endpoint, Outlets(self.endpoint, ports, outputs))
        self.counters = self.receiver.counters
        self.tap = self.receiver.tap("line")
        self.now = 0.0
        self.reads = True
        self.outlets = []
        self.streams = []  # What came out of each of those.
        self.warnings = []
        self.standing = (*ports, *outputs)
        for service in self.standing:
            self._accept(self.receiver.outlets.open(service))

    def of(self, service):
        return [each for each in self.streams if each.service == service]

    def messages(self, service=TELEMETRY):
        return [piece for each in self.of(service) for piece in each.pieces]

    def hear(self, timed_pieces):
        for time, data in timed_pieces:
            self.wait(max(0, time - self.now))
            self.receiver.receive(self.tap, data, self.now)
            self._dispatch()
        return self

    def wait(self, seconds):
        self.now += seconds
        self.receiver.watch(self.now)
        self._dispatch()

    def _accept(self, stream):
        stream.owner = Heard(stream.service)
        self.outlets.append(stream)
        self.streams.append(stream.owner)

    def _dispatch(self):
        waiting = self.receiver.outlets.events
        while waiting:
            match waiting.popleft():
                case events.Notice(trouble=True, text=text):
                    self.warnings.append(text)
                case events.StreamOpened(stream):
                    self._accept(stream)
                case events.DataReceived(stream, data):
                    stream.owner.pieces.append(bytes(data))
                    stream.owner.times.append(self.now)
                    stream.consumed(len(data) if self.reads else 0)
                case events.StreamEnded(stream):
                    stream.owner.ended = True
                case events.StreamReset(stream, why):
                    stream.owner.why_reset = why


def over_a_radio(sent, *, ber=0.0, loss=0.0, packet=252, seed=0):
    """Cut the frames into packets without regard to their edges, and lose and damage those."""
    random = Random(seed)
    flips = Flips(ber, seed) if ber else bytes
    room = 0
    for time, frame in sent:
        arrived = b""
        at = 0
        while at < len(frame):
            if not room:
                room = packet
                is_lost = random.random() < loss
            piece = frame[at : at + room]
            at += len(piece)
            room -= len(piece)
            if not is_lost:
                arrived += piece
        if arrived:
            yield time, bytes(flips(arrived))


def without(sent, start, stop):
    """All but the frames from `start` up to `stop`."""
    return sent[:start] + sent[stop:]
