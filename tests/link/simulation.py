"""A client and a server joined by a line, on a fake clock."""

from heapq import heappop, heappush
from itertools import count
from math import inf
from random import Random

from hamstream.faults import Flips
from hamstream.link import (
    Carrier,
    Connection,
    Endpoint,
    LinkOptions,
    Service,
    SessionTable,
    State,
    events,
)
from tests.link.lines import TICK, Line

SERVICES = Service(), Service("ssh"), Service("mavlink", datagrams=True)


class App:
    """One end of a stream. It records what happens, and reads at once unless stalled."""

    def __init__(self, stream):
        self.stream, stream.owner = stream, self
        self.received, self.datagrams = bytearray(), []
        self.ended = self.delivered = self.stalled = self.echo = False
        self.reset = None

    def handle(self, event):
        match event:
            case events.DataReceived(stream, data) if stream.service.datagrams:
                self.datagrams.append(bytes(data))
            case events.DataReceived(stream, data):
                self.received += data
                if self.echo:
                    stream.write(bytes(data))
                if not self.stalled:
                    stream.consumed(len(data))
            case events.StreamEnded():
                self.ended = True
            case events.StreamDelivered():
                self.delivered = True
            case events.StreamReset(_, why):
                self.reset = why


def dispatch(pending, accepted, log):
    """Hand out events. Says whether there were any."""
    event = None
    for event in pending:
        if isinstance(event, events.Notice):
            log.append(event.text)
        elif isinstance(event, events.StreamOpened):
            accepted.append(App(event.stream))
        else:
            event.stream.owner.handle(event)
    return event is not None


def flips(ber):
    return lambda way: [Flips(ber, way)]


class Way:
    """One direction of the line."""

    def __init__(self, faults):
        self.faults, self.free, self.carried, self.frames = list(faults), 0.0, 0, []


class World:
    """The line has a speed, a delay and faults, and both directions are its own."""

    def __init__(
        self,
        bits_per_second=1e6,
        delay=0.01,
        faults=lambda way: [],
        serial=False,
        client=None,
        server=None,
        piece=4096,
        seed=0,
        hint=inf,
    ):
        self.rate, self.delay, self.piece = bits_per_second / 8, delay, piece
        self.carrier = Carrier(serial, hint)
        self.now, self.silent, self.echoing, self.recording = 1000.0, False, False, False
        self.random, self.arrivals, self.order = Random(seed), [], count()
        self.up, self.down = Way(faults("up")), Way(faults("down"))
        self.accepted, self.client_log, self.server_log = [], [], []
        self.server_options = server or LinkOptions()
        self.client_options = client or LinkOptions()
        self.restart_server()
        self.restart_client()

    def new_id(self):
        return self.random.getrandbits(64)

    def restart_server(self):
        self.table = SessionTable(Endpoint(self.server_options, SERVICES), self.new_id)
        self.accept_carrier()

    def accept_carrier(self):
        self.server = Connection.server(self.table, self.carrier)
        self.server.connect(self.now)

    def restart_client(self):
        endpoint = Endpoint(self.client_options, SERVICES)
        self.client = Connection.client(endpoint, self.carrier, self.new_id)
        self.client.connect(self.now)

    def cut(self):
        """Lose the carrier and all that is on it, and dial another."""
        self.arrivals.clear()
        self.client.disconnect("cut")
        self.server.disconnect("cut")
        self.dispatch()
        self.up.free = self.down.free = self.now
        self.accept_carrier()
        self.client.connect(self.now)

    def open(self, service=SERVICES[0], by_server=False):
        return App((self.table if by_server else self.client.handshake.mux).open(service, self.now))

    def pair(self, service=SERVICES[0], by_server=False, limit=60):
        """Both ends of a new stream, the opener's first."""
        known, near = len(self.accepted), self.open(service, by_server)
        assert self.run(limit, lambda: len(self.accepted) > known), (near.reset, self.client_log)
        return near, self.accepted[-1]

    def dispatch(self):
        orphans = [event for _, event in self.table.events]
        self.table.events.clear()
        return (
            dispatch(iter(self.client.next_event, None), self.accepted, self.client_log)
            | dispatch(iter(self.server.next_event, None), self.accepted, self.server_log)
            | dispatch(orphans, self.accepted, self.server_log)
        )

    def run(self, seconds, until=lambda: False):
        end, swept = self.now + seconds, 0
        while self.now < end:
            if self.now > swept + 0.5:
                self.table.sweep(swept := self.now)
            self.dispatch()
            for way, connection in (self.up, self.client), (self.down, self.server):
                frames = connection.transmit(self.now)
                way.carried += sum(map(len, frames))
                way.frames += frames * self.recording
                self.send(way, frames)
            if self.dispatch():
                continue
            if until():
                return True
            if State.HANGING_UP in (self.client.state, self.server.state) and not self.arrivals:
                self.now += 0.5
                self.cut()
                continue
            due = min(end, self.client.deadline(), self.server.deadline(), self.now + 1)
            assert due > self.now, "a timer that never clears"
            self.advance(due)
        self.dispatch()
        return until()

    def send(self, way, frames):
        for frame in frames:
            for at in range(0, len(frame), self.piece):
                data = frame[at : at + self.piece]
                way.free = max(way.free, self.now) + len(data) / self.rate
                for fault in way.faults:
                    data = fault(data)
                if data and not self.silent:
                    heappush(self.arrivals, (way.free + self.delay, next(self.order), way, data))

    def advance(self, due):
        """Move the clock to `due`, or to the first arrival before that."""
        if not self.arrivals or self.arrivals[0][0] > due:
            self.now = due
            return
        arrival, _, way, data = heappop(self.arrivals)
        self.now = max(self.now, arrival)
        far, near = (self.server, self.client) if way is self.up else (self.client, self.server)
        for connection in (far, near) if self.echoing else (far,):
            connection.receive(data, self.now)

    def transfer(self, size, limit=600, both_ways=False, by_server=False):
        """Send `size` bytes, check them, and return the share of the line rate that they got."""
        near, far = self.pair(by_server=by_server)
        data, start = self.random.randbytes(size), self.now
        near.stream.write(data)
        if both_ways:
            far.stream.write(data[::-1])
        back = size if both_ways else 0
        assert self.run(limit, lambda: len(far.received) >= size and len(near.received) >= back)
        assert far.received == data
        assert near.received == data[::-1][:back]
        return size / (self.now - start) / self.rate

    def goodput(self, seconds, settle, ways="up"):
        """What arrives of an endless transfer, in all, as a share of the line's capacity."""
        near, far = self.pair(limit=300)
        data = self.random.randbytes(int(self.rate * (seconds + settle)))
        for app, way in (near, "up"), (far, "down"):
            app.stream.write(data * (ways in (way, "both")))
        self.run(settle)
        before = len(near.received) + len(far.received)
        self.run(seconds)
        assert data.startswith(near.received)
        assert data.startswith(far.received)
        return (len(near.received) + len(far.received) - before) / seconds / self.rate


class SerialWorld(World):
    """The line is one of `lines`. Each end knows its baud rate, unless it is `bridged`."""

    def __init__(self, model, seed=0, bridged=False, client=None, server=None, **both):
        self.tick = max(TICK, 3 / model.capacity)  # slow lines would take long to simulate
        self.line, self.written = Line(model, seed), (bytearray(), bytearray())
        self.next_tick = 0.0
        super().__init__(
            8 * model.capacity,
            serial=True,
            client=client or LinkOptions(**both),
            server=server or LinkOptions(**both),
            seed=seed,
            hint=inf if bridged else model.baud / 10,
        )

    def restart_server(self):
        self.written[1].clear()
        super().restart_server()

    def restart_client(self):
        self.written[0].clear()
        super().restart_client()

    def send(self, way, frames):
        self.written[way is self.down].extend(b"".join(frames))

    def read(self, end, size):
        data = bytes(self.written[end][:size])
        del self.written[end][:size]
        return data

    def advance(self, due):
        while not self.line.empty or any(self.written):
            self.next_tick = max(self.next_tick, self.now + self.tick / 2)
            if self.next_tick > due:
                break
            self.now, self.next_tick = self.next_tick, self.next_tick + self.tick
            arrived = self.line.tick(self.read, self.now)
            if any(arrived) and not self.silent:
                for connection, data in zip((self.client, self.server), arrived, strict=True):
                    if data:
                        connection.receive(data, self.now)
                return
        else:
            self.line.rest()
        self.now = due


def without_extension(role, monkeypatch):
    """As release 1.0, which neither sent the hello's extension nor read it."""
    receive = role.receive_greeting
    monkeypatch.setattr(role, "_extension", lambda self, attempt: None)
    monkeypatch.setattr(
        role,
        "receive_greeting",
        lambda self, hello, now: receive(self, hello._replace(extension=None), now),
    )
