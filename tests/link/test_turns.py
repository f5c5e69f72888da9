"""Half-duplex pairs, radios and other awkward lines, on a fake clock."""

from dataclasses import replace
from random import Random
from statistics import mean

import pytest

from hamstream.aio import load_key, new_key
from hamstream.faults import Flips, Slips
from hamstream.link import ClientHandshake, LinkOptions, ServerHandshake, State
from hamstream.link.wire.escaping import XON_XOFF
from tests.link.lines import model
from tests.link.simulation import SERVICES, SerialWorld, World, without_extension

HALF = {"half_duplex": True}
LORA = {"half_duplex": True, "line_rate": 2400}


@pytest.fixture
def keyed(tmp_path):
    """Keywords for a world whose ends hold the same key."""
    (key := tmp_path / "key").write_bytes(new_key())
    return lambda **flags: {
        role: LinkOptions(tls=load_key(key, role == "server"), **flags)
        for role in ("client", "server")
    }


@pytest.mark.parametrize(
    ("line", "flags", "ways", "seconds", "share"),
    [
        (model("rs485"), HALF, "up", 5, 0.75),
        (model("rs485"), HALF, "down", 5, 0.75),
        (model("rs485", baud=9600), HALF, "both", 30, 0.60),
        (model("rs485", baud=9600), HALF | {"bridged": True}, "both", 30, 0.60),
        (model("rs485", echo=True), HALF, "both", 5, 0.75),
        (model("rs485", ber=1e-3), HALF, "up", 5, 0.55),
        (model("rs485", delay=0.05), HALF, "both", 10, 0.75),
        (model("lora"), LORA, "up", 90, 0.55),
        (model("lora", packet=58), LORA, "down", 90, 0.55),
        (model("lora", loss=0.1), LORA, "up", 200, 0.30),
        (model("sik"), {}, "both", 40, 2 * 0.70),
        (model("uart", baud=57600, xonxoff=True), {"escape": XON_XOFF}, "up", 10, 0.80),
        (model("bridge"), {}, "up", 30, 0.80),
        (model("satellite"), {}, "up", 20, 0.85),
    ],
)
def test_goodput(line, flags, ways, seconds, share):
    seeds = range(3 if line.ber or line.loss else 1)
    worlds = [SerialWorld(line, seed, **flags) for seed in seeds]
    assert mean(world.goodput(seconds, seconds / 2, ways) for world in worlds) >= share
    assert [world.client_log for world in worlds] == [["up"]] * len(seeds)


def some_half_duplex_line(random):
    noise = {"ber": random.choice([0, 1e-4, 1e-3]), "delay": random.choice([0, 0, 0.02, 0.3])}
    if random.random() < 0.5:
        baud = random.choice([1200, 9600, 38400, 115200])
        return model("rs485", baud=baud, echo=random.random() < 0.5, **noise), HALF
    air = random.choice([1200, 2400, 4800])
    radio = model(
        "lora",
        air=air,
        packet=random.choice([32, 58, 200, 240]),
        loss=random.choice([0, 0.03, 0.1]),
        turns=random.choice(["none", "listen"]),
        **noise,
    )
    return radio, HALF | {"line_rate": air}


@pytest.mark.parametrize("seed", range(40))
def test_half_duplex_holds_on_any_line_whoever_speaks_or_restarts(seed, keyed):
    random = Random(seed)
    line, flags = some_half_duplex_line(random)
    ends = keyed(**flags) if seed % 3 == 0 else flags
    world = SerialWorld(line, seed, bridged=seed % 4 == 1, **ends)
    # Each step may take some round trips, and eight times what its bytes need; more with loss.
    limit = (8 + 5000 * line.loss / line.packet) * 3000 / line.capacity + 30 * line.delay + 5
    for restart in random.sample([world.restart_client, world.restart_server], 2):
        assert world.run(2 * limit, lambda: world.client.state is world.server.state is State.UP)
        world.transfer(3000, limit, by_server=random.random() < 0.5)
        world.run(random.uniform(0, 10))
        world.transfer(1500, limit, both_ways=True)
        near, far = world.pair()
        for app in random.sample([near, far], random.randrange(3)):
            app.stream.write(bytes(60_000))
        world.run(random.uniform(0, 2))
        restart()
        survivor = far if restart == world.restart_client else near
        assert world.run(2 * limit, lambda: survivor.reset)  # noqa: B023


@pytest.mark.parametrize("flagged", ["client", "server"])
def test_one_end_is_enough_to_ask_for_half_duplex(flagged):
    world = SerialWorld(model("rs485"), **{flagged: LinkOptions(half_duplex=True)})
    assert world.goodput(3, 3, "both") > 0.75


@pytest.mark.parametrize("seed", range(5))
def test_ends_that_speak_at_the_same_moment_both_get_through(seed):
    world = SerialWorld(model("rs485", baud=9600), seed, **HALF)
    near, far = world.pair()
    for count in range(1, 10):
        world.run(1.37)
        near.stream.write(b"n")
        far.stream.write(b"f")
        assert world.run(2, lambda: len(near.received) == len(far.received) == count)  # noqa: B023


@pytest.mark.parametrize("half_duplex", [False, True])
def test_the_line_rate_is_never_passed(half_duplex):
    options = LinkOptions(half_duplex=half_duplex, line_rate=8000, escape=XON_XOFF)
    world = World(faults=lambda way: [Flips(1e-3, way)], client=options, server=options)
    writes, send = {world.up: [], world.down: []}, world.send

    def noting(way, frames):
        writes[way] += [(world.now, len(frame)) for frame in frames]
        send(way, frames)

    world.send = noting
    world.transfer(20_000, both_ways=True)
    world.client.close("done", world.now)
    world.run(0.4)
    for each in writes.values():
        free = 0  # when a line of that rate would have sent all before
        for time, size in each:
            assert time > free - 0.0021
            free = max(free, time - 0.002) + size / 1000


@pytest.mark.parametrize("flags", [{}, HALF])
@pytest.mark.parametrize("with_key", [False, True])
def test_300_baud(flags, with_key, keyed):
    line = model("rs485" if flags else "uart", baud=300)
    world = SerialWorld(line, **(keyed(**flags) if with_key else flags))
    near = world.open()
    near.stream.write(b"k")
    limit = 150 if with_key else 30
    assert world.run(limit, lambda: world.accepted and world.accepted[0].received)
    world.accepted[0].stream.write(b"k")
    assert world.run(1000 + limit - world.now, lambda: near.received)
    world.run(600)
    assert world.client_log == world.server_log == ["up"]


def test_a_keystrokes_echo_during_an_upload():
    world = SerialWorld(model("uart"))
    world.pair()[0].stream.write(bytes(300_000))
    near, far = world.pair()
    far.echo, waits = True, []
    world.run(3)
    for count in range(1, 41):
        world.run(0.1037)
        near.stream.write(b"k")
        began = world.now
        assert world.run(1, lambda: len(near.received) == count)  # noqa: B023
        waits.append(world.now - began)
    assert mean(waits) < 0.055  # real processes add about 15 ms


@pytest.mark.parametrize("flags", [{}, HALF])
def test_an_idle_link_is_nearly_silent_and_still_notices_a_death(flags):
    world = SerialWorld(model("rs485" if flags else "uart"), keepalive=60, **flags)
    near, _ = world.pair()
    world.run(10)
    before = world.up.carried + world.down.carried
    world.run(600)
    assert world.up.carried + world.down.carried - before <= 10 * 150
    assert world.client_log == ["up"]
    world.silent = True
    assert world.run(80, lambda: world.client.state is not State.UP)
    assert world.run(130, lambda: near.reset)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("line", "flag"),
    [
        (model("rs485"), "--half-duplex"),
        (model("rs485", baud=9600), "--half-duplex"),
        (model("lora"), "--half-duplex"),
        (model("uart", baud=57600, xonxoff=True), "--escape xonxoff"),
    ],
)
def test_a_missing_flag_is_named(line, flag, seed):
    world = SerialWorld(line, seed)
    near, far = world.pair()
    near.stream.write(Random(seed).randbytes(200_000))
    far.echo = True

    def named():
        ends = (world.client, world.client_log), (world.server, world.server_log)
        return all(flag in (end.advice or "") and end.advice in log for end, log in ends)

    assert world.run(20 + 30_000 / line.capacity, named), (world.client_log, world.server_log)


@pytest.mark.parametrize(
    "line",
    [model("uart", ber=3e-3), model("uart", ber=1e-2), model("sik"), model("sik", loss=0.05)],
)
def test_other_trouble_is_not_blamed_on_a_flag(line):
    world = SerialWorld(line)
    world.goodput(20, 0, "both")
    assert world.client_log == world.server_log == ["up"]


@pytest.mark.parametrize("ends", [("client",), ("server",)])
def test_ends_that_differ_in_escaping_say_so(ends):
    world = SerialWorld(model("uart"), **dict.fromkeys(ends, LinkOptions(escape=XON_XOFF)))
    near = world.open()
    assert world.run(20, lambda: near.reset)
    assert "--escape" in near.reset


@pytest.mark.parametrize("seed", range(6))
def test_a_captured_hello_is_never_taken_for_protocol(seed):
    inner = World(seed=seed + 100)
    inner.recording = True
    inner.pair()
    capture = (inner.up.frames[0] + inner.down.frames[0]) * 300
    world = World(
        115200,
        faults=lambda way: [Slips("lose", 1e-3, 40, f"{way}{seed}")],
        serial=seed % 2,
        piece=8,
    )
    near, far = world.pair()
    for app in (near, far):
        app.stream.write(capture)
    assert world.run(120, lambda: near.received == far.received == capture)
    assert world.client_log == world.server_log == ["up"]


@pytest.mark.parametrize("rate", [115200, 1e6])
@pytest.mark.parametrize("seed", range(4))
def test_the_code_follows_a_sudden_storm_within_a_few_round_trips(rate, seed):
    world = World(rate, delay=0.025)
    near, far = world.pair()
    near.stream.write(bytes(5_000_000))
    world.run(10)
    trip = world.client.session.sender.congestion.round_trip
    for way in (world.up, world.down):
        way.faults = [Flips(3e-2, f"{seed}{way is world.up}")]
    tuner = world.client.session.sender.tuner
    assert world.run(8 * trip, lambda: tuner.ber > 0.015)
    before = len(far.received)
    assert world.run(20, lambda: len(far.received) > before + 20_000)


def test_each_stream_has_its_own_wait_for_a_link():
    world = World()
    world.silent = True
    first = world.open()
    world.run(8)
    second = world.open()
    world.run(4)
    assert first.reset
    assert not second.reset
    world.silent = False
    assert world.run(5, lambda: world.accepted)


def test_streams_both_ways_by_name():
    world = World(faults=lambda way: [Flips(1e-3, way)])
    for by_server in (False, True, True, False):
        near, far = world.pair(SERVICES[1], by_server)
        far.echo = True
        near.stream.write(b"hello")
        assert world.run(2, lambda: near.received == b"hello")  # noqa: B023
        unknown = world.open(SERVICES[1]._replace(name="vnc"), by_server)
        unknown.stream.write(bytes(5000))
        assert world.run(2, lambda: unknown.reset)  # noqa: B023
        assert unknown.reset == "the far end has no service 'vnc'"
    assert len(world.accepted) == 4
    assert sum("vnc" in line for line in world.server_log) == 4
    assert world.table.endpoint.services["ssh"].bytes_sent == 20


@pytest.mark.parametrize("line", [model("sik"), model("rs485", baud=9600)])
def test_datagrams_stay_fresh_when_the_line_is_behind(line):
    world = SerialWorld(replace(line, ber=1e-4), half_duplex=line.two_wire)
    near, far = world.pair(SERVICES[2])
    step = 50 / line.capacity  # twice what the line can take
    for number in range(1200):
        near.stream.send(number.to_bytes(2) * 50, world.now)
        world.run(step)
    numbers = [int.from_bytes(each[:2]) for each in far.datagrams]
    assert far.datagrams == [number.to_bytes(2) * 50 for number in sorted(set(numbers))]
    assert len(numbers) > 300
    assert (1200 - numbers[-1]) * step < 4
    world.run(10)
    assert len(far.datagrams) + world.client.endpoint.counters.dropped_datagrams == 1200


@pytest.mark.parametrize("old", ["client", "server"])
def test_a_peer_of_release_1_0_is_named_when_it_lacks_something(old, monkeypatch):
    without_extension({"client": ClientHandshake, "server": ServerHandshake}[old], monkeypatch)
    new = "server" if old == "client" else "client"
    world = World(**{new: LinkOptions(half_duplex=True)})
    world.transfer(50_000, both_ways=True)
    assert "1.0, which lacks --half-duplex" in str(getattr(world, f"{new}_log"))
    for service in SERVICES[1:]:
        named = world.open(service, by_server=old == "client")
        world.run(1)
        assert "1.0, which lacks" in named.reset
    world = World(**{new: LinkOptions(escape=XON_XOFF)})
    world.run(20)
    assert "1.0, which lacks --escape" in str(getattr(world, f"{new}_log"))
