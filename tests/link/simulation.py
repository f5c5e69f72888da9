"""A client and a server joined by a line, on a fake clock.

*Up* is the direction from the client to the server. Of a stream's two applications, the one that
opened it is called `near` and the other `far`.
"""

from heapq import heappop, heappush
from itertools import count
from math import inf
from random import Random

from hamstream.faults import Bursts, Flips, Slips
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
from hamstream.link.wire.greetings import HALF_DUPLEX, PRODUCT_CODES
from tests.link.lines import TICK, Line, take_bytes

UNNAMED = Service()
SSH = Service("ssh")
MAVLINK = Service("mavlink", datagrams=True)
METER = Service("meter", max_age=0.3)
FRESH = Service("fresh", datagrams=True, max_age=0.3)
SERVICES = UNNAMED, SSH, MAVLINK
TIMED_SERVICES = *SERVICES, METER, FRESH

START_TIME = 1000.0
_SWEEP_SECONDS = 0.5
_REDIAL_SECONDS = 0.5


class App:
    """One end of a stream. It records what happens, and reads at once unless stalled."""

    def __init__(self, stream):
        self.stream = stream
        stream.owner = self
        self.stalled = False
        self.echo = False

        self.received = bytearray()
        self.datagrams = []  # Or a port's messages.
        self.ended = False
        self.delivered = False
        self.reset = None  # Or why.

    def handle(self, event):
        if isinstance(event, events.DataReceived):
            self._receive(event.data)
        elif isinstance(event, events.StreamEnded):
            self.ended = True
        elif isinstance(event, events.StreamDelivered):
            self.delivered = True
        elif isinstance(event, events.StreamReset):
            self.reset = event.why

    def _receive(self, data):
        if self.stream.has_messages:
            self.datagrams.append(bytes(data))
            return
        self.received += data
        if self.echo:
            self.stream.write(bytes(data))
        if not self.stalled:
            self.stream.consumed(len(data))


def dispatch(pending, accepted, log):
    """Hand out events. New streams are added to `accepted`, and notices to `log`."""
    for event in pending:
        _dispatch_one(event, accepted, log)


def _dispatch_one(event, accepted, log):
    if isinstance(event, events.Notice):
        log.append(event.text)
    elif isinstance(event, events.StreamOpened):
        accepted.append(App(event.stream))
    else:
        event.stream.owner.handle(event)


# What `World` takes as `faults`: functions from the name of a direction to its faults.


def no_faults(way):
    return []


def flips(ber):
    return lambda way: [Flips(ber, seed=way)]


def every_fault(way, seed=0):
    seed = f"{way}{seed}"
    slips = [Slips(kind, 2e-4, longest=252, seed=seed) for kind in ("lose", "insert", "repeat")]
    return [Flips(1e-3, seed=seed), Bursts(1e-5, length=300, seed=seed), *slips]


class Way:
    """One direction of the line."""

    def __init__(self, faults):
        self.faults = list(faults)
        self.free_time = 0.0
        self.wake_time = 0.0  # When the end that sends this way next transmits.
        self.carried = 0  # Bytes.
        self.frames = []  # Those sent while the world is `recording`.


class World:
    """The line has a speed, a delay and faults, and both directions are its own.

    Bytes arrive in reads of at most `piece`. `client` and `server` are the ends' options, and
    `hint` is the rate that their carriers suggest.
    """

    def __init__(
        self,
        bits_per_second=1e6,
        *,
        delay=0.01,
        faults=no_faults,
        serial=False,
        client=None,
        server=None,
        piece=4096,
        seed=0,
        hint=inf,
        services=SERVICES,
    ):
        self.services = services
        self.rate = bits_per_second / 8
        self.delay = delay
        self.piece = piece
        self.carrier = Carrier(permanent=serial, rate=hint)
        self.up = Way(faults("up"))
        self.down = Way(faults("down"))
        self.silent = False  # Nothing arrives.
        self.echoing = False  # Each end also hears itself.
        self.recording = False

        self.now = START_TIME
        self.random = Random(seed)
        self.arrivals = []  # A heap of what is on the line, by time and then by order of sending.
        self._order = count()

        self.accepted = []
        self.client_log = []
        self.server_log = []
        self.server_options = server or LinkOptions()
        self.client_options = client or LinkOptions()
        self.restart_server()
        self.restart_client()

    def new_id(self):
        return self.random.getrandbits(64)

    def restart_server(self):
        self.table = SessionTable(Endpoint(self.server_options, self.services), self.new_id)
        self.accept_carrier()

    def accept_carrier(self):
        self.server = Connection.server(self.table, self.carrier)
        self.server.connect(self.now)

    def restart_client(self):
        endpoint = Endpoint(self.client_options, self.services)
        self.client = Connection.client(endpoint, self.carrier, self.new_id)
        self.client.connect(self.now)

    def cut(self):
        """Lose the carrier and all that is on it, and dial another."""
        self.arrivals.clear()
        self.client.disconnect("cut")
        self.server.disconnect("cut")
        self.dispatch()
        self.up.free_time = self.now
        self.down.free_time = self.now
        self.accept_carrier()
        self.client.connect(self.now)

    def open(self, service=UNNAMED, *, by_server=False):
        opener = self.table if by_server else self.client.handshake.mux
        return App(opener.open(service, self.now))

    def pair(self, service=UNNAMED, *, by_server=False, limit=60):
        """Open a stream, run until it is accepted, and return its near and far ends."""
        known = len(self.accepted)
        near = self.open(service, by_server=by_server)
        assert self.run(limit, lambda: len(self.accepted) > known), (near.reset, self.client_log)
        return near, self.accepted[-1]

    def dispatch(self):
        """Hand out the events of both ends, and return whether there were any."""
        were_any = False
        while event := self.client.next_event():
            _dispatch_one(event, self.accepted, self.client_log)
            were_any = True
        while event := self.server.next_event():
            _dispatch_one(event, self.accepted, self.server_log)
            were_any = True
        while self.table.events:
            _, event = self.table.events.popleft()
            _dispatch_one(event, self.accepted, self.server_log)
            were_any = True
        return were_any

    def run(self, seconds, until=lambda: False):
        """Run for so long, or until the condition holds. Returns whether it does.

        As under a real driver, an end transmits only when something has happened to it, at its
        deadline, and once a second.
        """
        end_time = self.now + seconds
        swept_time = 0
        self._wake_both()  # The test may have done anything since the last run.
        while self.now < end_time:
            if self.now > swept_time + _SWEEP_SECONDS:
                swept_time = self.now
                self.table.sweep(self.now)
            if self.dispatch():
                self._wake_both()
            if self.now >= self.up.wake_time:
                self._transmit(self.client, self.up)
            if self.now >= self.down.wake_time:
                self._transmit(self.server, self.down)
            if self.dispatch():
                self._wake_both()
                continue
            if until():
                return True
            if not self.arrivals and State.HANGING_UP in (self.client.state, self.server.state):
                self.now += _REDIAL_SECONDS
                self.cut()
                self._wake_both()
                continue
            due = min(end_time, self.up.wake_time, self.down.wake_time)
            assert due > self.now, "a timer that never clears"
            self.advance(due)
        self.dispatch()
        return until()

    def run_until_received(self, app, size, *, limit):
        """Run until `app` has exactly `size` bytes. Returns whether it has within the limit."""
        return self.run(limit, lambda: len(app.received) == size)

    def _wake_both(self):
        self.up.wake_time = self.now
        self.down.wake_time = self.now

    def _give_to_client(self, data):
        self.client.receive(data, self.now)
        self.up.wake_time = self.now

    def _give_to_server(self, data):
        self.server.receive(data, self.now)
        self.down.wake_time = self.now

    def _transmit(self, connection, way):
        frames = connection.transmit(self.now)
        way.wake_time = min(connection.deadline(), self.now + 1)
        if frames:
            way.carried += sum(map(len, frames))
            if self.recording:
                way.frames += frames
            self.send(way, frames)

    def send(self, way, frames):
        for frame in frames:
            for start in range(0, len(frame), self.piece):
                data = frame[start : start + self.piece]
                way.free_time = max(way.free_time, self.now) + len(data) / self.rate
                for fault in way.faults:
                    data = fault(data)
                if data and not self.silent:
                    arrival_time = way.free_time + self.delay
                    heappush(self.arrivals, (arrival_time, next(self._order), way, data))

    def advance(self, due):
        """Move the clock to `due`, or to the first arrival before that."""
        if not self.arrivals:
            self.now = due
            return
        arrival_time, _, way, data = self.arrivals[0]
        if arrival_time > due:
            self.now = due
            return

        heappop(self.arrivals)
        self.now = max(self.now, arrival_time)
        if way is self.up or self.echoing:
            self._give_to_server(data)
        if way is self.down or self.echoing:
            self._give_to_client(data)

    def transfer(self, size, *, limit=600, both_ways=False, by_server=False):
        """Send `size` bytes, check them, and return the share of the line rate that they got."""
        near, far = self.pair(by_server=by_server)
        data = self.random.randbytes(size)
        reply = data[::-1] if both_ways else b""
        start_time = self.now
        near.stream.write(data)
        far.stream.write(reply)
        assert self.run(
            limit, lambda: len(far.received) >= size and len(near.received) >= len(reply)
        )
        assert far.received == data
        assert near.received == reply
        return size / (self.now - start_time) / self.rate

    def goodput(self, seconds, *, settle, ways="up"):
        """Return what arrives of an endless transfer, in all, as a share of the line's capacity.

        It is measured over `seconds`, after `settle` more. `ways` is "up", "down" or "both".
        """
        near, far = self.pair(limit=300)
        data = self.random.randbytes(int(self.rate * (seconds + settle)))
        if ways in ("up", "both"):
            near.stream.write(data)
        if ways in ("down", "both"):
            far.stream.write(data)
        self.run(settle)
        before = len(near.received) + len(far.received)
        self.run(seconds)
        assert data.startswith(near.received)
        assert data.startswith(far.received)
        return (len(near.received) + len(far.received) - before) / seconds / self.rate


class SerialWorld(World):
    """The line is one of `lines`. Each end knows its baud rate, unless it is `bridged`.

    `flags` are the options of an end that is given none of its own. The client is at the line's
    end 0, from which it is never slower, unless the world is `swapped`.
    """

    def __init__(
        self,
        model,
        seed=0,
        *,
        bridged=False,
        swapped=False,
        client=None,
        server=None,
        services=SERVICES,
        **flags,
    ):
        self.line = Line(model, seed)
        self._client_end = 1 if swapped else 0
        # At least three bytes a tick, or slow lines would take long to simulate.
        self._tick = max(TICK, 3 / model.capacity)
        self._next_tick_time = 0.0
        self._client_port = bytearray()  # What it has written, and the line has not yet taken.
        self._server_port = bytearray()
        super().__init__(
            8 * model.capacity,
            serial=True,
            client=client or LinkOptions(**flags),
            server=server or LinkOptions(**flags),
            seed=seed,
            services=services,
            hint=inf if bridged else model.baud / 10,
        )

    def restart_server(self):
        self._server_port.clear()
        super().restart_server()

    def restart_client(self):
        self._client_port.clear()
        super().restart_client()

    def send(self, way, frames):
        port = self._client_port if way is self.up else self._server_port
        port += b"".join(frames)

    def fade(self, seconds):
        self.line.faded_until = self.now + seconds

    def _read_port(self, end, size):
        return take_bytes(self._client_port if end == self._client_end else self._server_port, size)

    def advance(self, due):
        while self._client_port or self._server_port or not self.line.empty:
            self._next_tick_time = max(self._next_tick_time, self.now + self._tick / 2)
            if self._next_tick_time > due:
                self.now = due
                return
            self.now = self._next_tick_time
            self._next_tick_time += self._tick
            arrived = self.line.tick(self._read_port, self.now)
            to_client = arrived[self._client_end]
            to_server = arrived[1 - self._client_end]
            if (to_client or to_server) and not self.silent:
                if to_client:
                    self._give_to_client(to_client)
                if to_server:
                    self._give_to_server(to_server)
                return
        self.line.rest()
        self.now = due


def echo_through(world, interrupt, data):
    """Have `data` echoed, and call `interrupt` three times meanwhile. All of it must come back."""
    near, far = world.pair()
    near.stream.write(data)
    far.echo = True
    for _ in range(3):
        world.run(0.5)
        interrupt()
    assert world.run(120, lambda: len(near.received) >= len(data))
    assert near.received == data


def without_extension(role, monkeypatch):
    """Make a class of handshake act as release 1.0, which neither sent nor read the extension."""
    receive_greeting = role.receive_greeting

    def receive_without_extension(self, greeting, now):
        return receive_greeting(self, greeting._replace(extension=None), now)

    monkeypatch.setattr(role, "_extension", lambda self, attempt: None)
    monkeypatch.setattr(role, "receive_greeting", receive_without_extension)


def as_release_1_1(role, monkeypatch):
    """Make a class of handshake greet as release 1.1, and take its peer for that too."""
    extension_of = role._extension
    receive_greeting = role.receive_greeting

    def older(extension):
        return extension._replace(features=extension.features & (HALF_DUPLEX | PRODUCT_CODES))

    def receive_older(self, greeting, now):
        return receive_greeting(self, greeting._replace(extension=older(greeting.extension)), now)

    monkeypatch.setattr(role, "_extension", lambda *arguments: older(extension_of(*arguments)))
    monkeypatch.setattr(role, "receive_greeting", receive_older)
