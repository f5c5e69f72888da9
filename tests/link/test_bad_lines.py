"""A whole link on lines that damage, echo or crawl."""

import pytest

from hamstream.faults import Slips
from hamstream.frame.product import ProductCode
from tests.link.lines import model
from tests.link.simulation import START_TIME, SerialWorld, World, every_fault, flips
from tests.support import MIB


@pytest.mark.parametrize("seed", range(12))
def test_data_survives_every_fault_at_once_from_the_first_byte(seed):
    world = World(
        115200,
        faults=lambda way: every_fault(way, seed),
        serial=seed % 2 == 1,
        piece=[7, 64, 4096][seed % 3],
        seed=seed,
    )
    world.transfer(30_000, both_ways=True)
    assert world.table.endpoint.counters.resyncs > 0


def test_corrections_by_a_plain_code_are_counted_exactly():
    world = World(faults=flips(2e-6))
    world.transfer(4_000_000)
    world.run(0.5)
    counters = world.table.endpoint.counters
    [noise] = world.up.faults
    assert counters.corrected_bits == noise.count
    assert counters.uncorrectable_frames == 0


def test_corrections_by_a_product_code_are_counted_exactly():
    world = World(faults=flips(2e-3))
    counters = world.table.endpoint.counters
    [noise] = world.up.faults
    # The first frames go before the error rate is known, and some are lost with their flips.
    world.transfer(100_000)
    world.run(0.5)
    uncounted_flips = noise.count - counters.corrected_bits
    lost_frames = counters.uncorrectable_frames

    world.transfer(50_000)
    world.run(0.5)
    assert noise.count - counters.corrected_bits == uncounted_flips
    assert counters.uncorrectable_frames == lost_frames
    assert isinstance(world.client.session.plan.code, ProductCode)


def test_an_echo_of_its_own_bytes_does_an_end_no_harm():
    world = World(115200, serial=True, piece=MIB)
    world.echoing = True
    world.transfer(50_000, both_ways=True)
    assert world.client.endpoint.counters.uncorrectable_frames == 0


@pytest.mark.parametrize("half_duplex", [False, True], ids=["full duplex", "half duplex"])
@pytest.mark.parametrize("with_key", [False, True], ids=["no key", "key"])
def test_a_link_comes_up_and_stays_up_at_300_baud(half_duplex, with_key, keyed):
    line = model("rs485" if half_duplex else "uart", baud=300)
    ends = keyed(half_duplex=half_duplex) if with_key else {"half_duplex": half_duplex}
    world = SerialWorld(line, **ends)
    deadline = START_TIME + (150 if with_key else 30)

    near = world.open()
    near.stream.write(b"k")
    assert world.run(deadline - world.now, lambda: world.accepted and world.accepted[0].received)
    world.accepted[0].stream.write(b"k")
    assert world.run(deadline - world.now, lambda: near.received)
    world.run(600)
    assert world.client_log == world.server_log == ["up"]


def test_a_link_can_carry_another_links_bytes():
    inner = World()
    inner.recording = True
    inner.transfer(3000)
    capture = b"".join(inner.up.frames) * 20

    world = World(9600, serial=True, piece=8, seed=1)
    near, far = world.pair()
    near.stream.write(capture)
    assert world.run_until_received(far, len(capture), limit=200)
    assert far.received == capture


@pytest.mark.parametrize("seed", range(6))
def test_a_captured_greeting_is_never_taken_for_protocol(seed):
    inner = World(seed=seed + 100)
    inner.recording = True
    inner.pair()
    hello = inner.up.frames[0]
    welcome = inner.down.frames[0]
    capture = (hello + welcome) * 300

    world = World(
        115200,
        faults=lambda way: [Slips("lose", 1e-3, longest=40, seed=f"{way}{seed}")],
        serial=seed % 2 == 1,
        piece=8,
    )
    near, far = world.pair()
    near.stream.write(capture)
    far.stream.write(capture)
    assert world.run(120, lambda: near.received == far.received == capture)
    assert world.client_log == world.server_log == ["up"]
