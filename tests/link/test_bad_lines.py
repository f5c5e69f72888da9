"""The whole protocol, on a fake clock."""

import pytest

from hamstream.aio.keys import load_key, new_key
from hamstream.faults import Bursts, Flips, Slips
from hamstream.link import MAX_STREAMS, LinkOptions, State
from hamstream.link.streams import MAX_CREDIT
from hamstream_service.planner import plan_link
from tests.link.simulation import World, flips
from tests.support import MIB, noise_bytes


def everything(way, seed=0):
    slips = [Slips(kind, 2e-4, 252, f"{way}{seed}") for kind in ("lose", "insert", "repeat")]
    return [Flips(1e-3, f"{way}{seed}"), Bursts(1e-5, 300, seed=f"{way}{seed}"), *slips]


@pytest.mark.parametrize(
    ("faults", "share"),
    [
        (lambda way: [], 0.94),
        (flips(1e-4), 0.91),
        (lambda way: [Slips("lose", 1 / 20_000, 252, way)], 0.84),
        (lambda way: [Slips("insert", 1 / 20_000, 252, way)], 0.84),
    ],
    ids=["clean", "1e-4", "lost runs", "added runs"],
)
def test_goodput(faults, share):
    assert World(faults=faults).goodput(15, settle=2) >= share


@pytest.mark.parametrize(
    ("rate", "delay", "size"),
    [
        (9600, 0.001, 30_000),
        (115200, 0.05, 300_000),
        (1e6, 0.3, 5_000_000),
        (1e9, 1e-4, 30_000_000),
    ],
)
def test_any_clean_line_is_filled_and_nothing_is_resent(rate, delay, size):
    world = World(rate, delay, piece=MIB)
    assert world.transfer(size) > 0.8
    assert world.client.endpoint.counters.retransmits == 0


def test_only_what_was_lost_is_resent_when_frames_come_in_clumps():
    world = World(
        1e9,
        1e-3,
        faults=lambda way: [Slips("lose", 1e-5, 9)] * (way == "up"),
        client=LinkOptions(max_frame=500),
        piece=MIB,
    )
    send = world.send
    world.send = lambda way, frames: send(way, [b"".join(frames)])
    world.transfer(3_000_000)
    assert 20 < world.client.endpoint.counters.retransmits < 100


def test_both_directions_at_once():
    assert World().transfer(2_000_000, both_ways=True) > 0.85


@pytest.mark.parametrize("seed", range(12))
def test_every_fault_at_once_from_the_first_byte(seed):
    world = World(
        115200,
        faults=lambda way: everything(way, seed),
        serial=seed % 2,
        piece=[7, 64, 4096][seed % 3],
        seed=seed,
    )
    world.transfer(30_000, both_ways=True)
    assert world.table.endpoint.counters.resyncs > 0


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize("r", [2, 5, 12])
def test_ends_need_no_matching_settings(r, extended):
    world = World(faults=flips(1e-4), client=LinkOptions(r, extended))
    world.transfer(100_000, both_ways=True)
    assert (world.client.session.plan.code.r, world.client.session.plan.code.extended) == (
        r,
        extended,
    )


def test_corrections_are_counted_exactly():
    world = World(faults=flips(2e-6))
    world.transfer(4_000_000)
    world.run(0.5)
    counters = world.table.endpoint.counters
    assert (counters.corrected_bits, counters.uncorrectable_frames) == (world.up.faults[0].count, 0)


def test_the_code_follows_the_error_rate_both_ways_as_planned():
    world = World()
    near, _ = world.pair()
    near.stream.write(bytes(10 * MIB))
    for ber in (0, 1e-2, 1e-3, 0):
        world.up.faults = [Flips(ber)]
        world.run(12 if ber == 0 else 3)
        assert world.client.session.plan.code.r == pytest.approx(
            plan_link(None, True, 1e6, ber).r, abs=1
        )
    assert world.client.session.plan.body_size > 1000


@pytest.mark.parametrize("r", [3, 5, 7])
def test_the_planner_predicts_goodput(r):
    world = World(faults=flips(1e-3), client=LinkOptions(r))
    assert world.transfer(500_000) == pytest.approx(plan_link(r, True, 1e6, 1e-3).goodput, rel=0.08)


def test_it_follows_a_path_that_becomes_slower():
    world = World(delay=0.001)
    world.transfer(200_000)
    world.delay = 0.2
    world.transfer(1_000_000)
    assert world.transfer(2_000_000) > 0.8


def test_keystrokes_leave_at_once_in_forty_bytes():
    world = World(9600)
    near, far = world.pair()
    world.run(1)
    far.echo = world.recording = True
    for count in range(1, 40):
        sent = len(world.up.frames)
        near.stream.write(b"k")
        assert world.run(0.12, lambda: len(near.received) == count)  # noqa: B023
        assert len(world.up.frames) > sent
        world.run(0.1)
    assert max(map(len, world.up.frames + world.down.frames)) <= 40


@pytest.mark.parametrize(("rate", "patience"), [(1e6, 0.15), (9600, 1.0)])
def test_a_keystroke_does_not_wait_behind_bulk(rate, patience):
    world = World(rate)
    bulk, _ = world.pair()
    near, far = world.pair()
    bulk.stream.write(bytes(20 * MIB))
    for count in range(1, 30):
        world.run(1.013)
        near.stream.write(b"k")
        assert world.run(patience, lambda: len(far.received) == count)  # noqa: B023


def test_an_aborted_backlog_is_dropped():
    world = World(9600)
    near, far = world.pair()
    near.stream.write(bytes(MIB))
    world.run(3)
    near.stream.reset()
    assert world.run(1.5, lambda: far.reset)
    assert len(far.received) < 5000
    assert not far.ended


def test_a_stalled_reader_holds_up_nobody():
    world = World(1e8)
    near, far = world.pair()
    far.stalled = True
    near.stream.write(bytes(20 * MIB))
    assert world.transfer(5 * MIB) > 0.6
    assert len(far.received) <= MAX_CREDIT


def test_a_thousand_streams_and_the_limit():
    world = World(1e7, faults=flips(1e-4))
    apps = [world.open() for _ in range(1000)]
    for number, app in enumerate(apps):
        app.stream.write(b"%d," % number * 200)
        app.stream.end()
    assert world.run(30, lambda: apps[-1].delivered and all(app.delivered for app in apps))
    assert [(app.received, app.ended) for app in world.accepted] == [
        (b"%d," % n * 200, True) for n in range(1000)
    ]
    with pytest.raises(ConnectionError, match="limit"):
        for _ in range(MAX_STREAMS):
            world.open()


def interrupted(world, interruption):
    near, far = world.pair()
    near.stream.write(noise_bytes(300_000))
    far.echo = True
    for _ in range(3):
        world.run(0.5)
        interruption()
    assert world.run(120, lambda: len(near.received) >= 300_000)
    assert near.received == noise_bytes(300_000)


def test_streams_survive_cut_carriers():
    world = World(faults=flips(1e-4))
    interrupted(world, world.cut)
    assert world.client.endpoint.counters.resumes == 3


@pytest.mark.parametrize("serial", [False, True])
def test_streams_survive_silence(serial):
    def silence():
        world.silent = True
        world.run(60)
        assert world.client.state is not State.UP
        world.silent = False
        assert world.run(15, lambda: world.client.state is State.UP)

    world = World(serial=serial)
    interrupted(world, silence)


def test_streams_are_reset_when_the_peer_stays_dead():
    world = World()
    near, far = world.pair()
    world.run(3600)
    assert world.client.state is State.UP
    world.silent = True
    world.run(110)
    assert not (near.reset or far.reset)
    world.run(20)
    assert near.reset
    assert far.reset
    assert not world.table.by_client


@pytest.mark.parametrize("serial", [False, True])
@pytest.mark.parametrize("who", ["client", "server"])
def test_a_restart_resets_streams_and_the_link_returns(serial, who):
    world = World(115200, serial=serial, piece=16)
    near, far = world.pair()
    near.stream.write(bytes(MIB))
    far.stream.write(bytes(MIB))
    world.run(2.01)
    getattr(world, f"restart_{who}")()
    if not serial:
        world.cut()
    survivor = far if who == "client" else near
    assert world.run(5 if serial or who == "server" else 130, lambda: survivor.reset)
    assert not survivor.ended
    world.transfer(10_000, limit=5)


def test_a_line_that_echoes():
    world = World(115200, serial=True, piece=MIB)
    world.echoing = True
    world.transfer(50_000, both_ways=True)
    assert world.client.endpoint.counters.uncorrectable_frames == 0


def test_a_link_can_carry_another_links_bytes():
    inner = World()
    inner.recording = True
    inner.transfer(3000)
    capture = b"".join(inner.up.frames) * 20
    world = World(9600, serial=True, piece=8, seed=1)
    near, far = world.pair()
    near.stream.write(capture)
    assert world.run(200, lambda: len(far.received) == len(capture))
    assert far.received == capture


def keyed(tmp_path, name, is_server):
    if name and not (tmp_path / name).exists():
        (tmp_path / name).write_bytes(new_key())
    return LinkOptions(tls=load_key(tmp_path / name, is_server) if name else None)


def test_tls_runs_above_the_repair(tmp_path):
    world = World(
        faults=everything, client=keyed(tmp_path, "a", False), server=keyed(tmp_path, "a", True)
    )
    world.recording = True
    interrupted(world, world.cut)
    assert noise_bytes(300_000)[1000:1016] not in b"".join(world.up.frames)


@pytest.mark.parametrize(("client", "server"), [("a", "b"), (None, "a"), ("a", None)])
def test_a_key_mismatch_is_named_at_both_ends(tmp_path, client, server):
    world = World(client=keyed(tmp_path, client, False), server=keyed(tmp_path, server, True))
    near = world.open()
    assert world.run(5, lambda: near.reset)
    world.run(1)
    assert "key mismatch" in near.reset
    assert "key mismatch" in str(world.client_log)
    assert "key mismatch" in str(world.server_log)
    assert not world.accepted


def test_a_session_that_fails_within_a_packet_is_never_resumed():
    world = World()
    near, far = world.pair()
    far.stream.receive = lambda data: 1 / 0
    near.stream.write(b"dropped")
    with pytest.raises(ZeroDivisionError):
        world.run(1)
    world.cut()
    assert world.run(15, lambda: near.reset and far.reset)
