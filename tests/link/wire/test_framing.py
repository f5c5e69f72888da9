"""Product codes: the decoder alone, and on a link."""

from random import Random

import pytest

from hamstream.faults import Bursts, Flips
from hamstream.frame.product import ProductCode, product_code
from hamstream.link import ClientHandshake, LinkOptions, ServerHandshake, tuning
from hamstream.link.wire.framing import (
    HEAD_SIZE,
    PRODUCTS,
    body_size,
    capacity,
    decode_frame,
    encode_frame,
    read_head,
)
from hamstream_service.planner import plan_link
from tests.link.simulation import World, flips, without_extension
from tests.support import noise_bytes

every_mode = pytest.mark.parametrize("code", [product_code(*each) for each in PRODUCTS], ids=str)


def framed(code, blocks=2):
    payload = noise_bytes(capacity(code.dimension * code.width * blocks))
    return payload, encode_frame(code, [payload], body_size(len(payload)), 9)


def decoded(frame, bits):
    """`bits` count from the end of the head."""
    hurt = bytearray(frame)
    for bit in bits:
        hurt[HEAD_SIZE + bit // 8] ^= 0x80 >> bit % 8
    return decode_frame(read_head(frame[:HEAD_SIZE]), memoryview(hurt), [9])


@every_mode
def test_any_three_flips_are_corrected_and_counted(code):
    (payload, frame), random = framed(code), Random(0)
    for count in [1, 2, 3] * 30:
        # One is in the body: flips in parity alone slip past the last byte once in 256 times.
        others = random.sample(range(64, 8 * (len(frame) - HEAD_SIZE)), count - 1)
        got = decoded(frame, [random.randrange(64), *others])
        assert (got.payload, got.counts.corrected_bits) == (payload, count)


@every_mode
def test_errors_that_share_a_lane(code):
    payload, frame = framed(code)
    row = 8 * 2 * code.width
    two, three = decoded(frame, [5, row + 5]), decoded(frame, [5, row + 5, 2 * row + 5])
    assert (two.payload, two.counts.corrected_bits, two.counts.double_errors) == (payload, 2, 1)
    assert (three.payload, three.counts.corrected_bits) == (payload, 3)


@every_mode
def test_a_burst_within_one_row(code):
    payload, frame = framed(code)
    assert decoded(frame, range(8 * 2 * code.width)).payload == payload


@every_mode
def test_a_frame_beyond_repair_is_never_accepted(code):
    (payload, frame), random = framed(code), Random(0)
    bits = range(8 * (len(frame) - HEAD_SIZE))
    assert not any(decoded(frame, random.sample(bits, len(bits) // 3)).payload for _ in range(5)), (
        payload
    )


@pytest.mark.parametrize(("r", "width", "ber"), [(4, 3, 3e-2), (5, 7, 2e-2), (6, 7, 1.4e-2)])
def test_the_model_is_near_the_decoder_where_it_starts_to_fail(r, width, ber):
    code = product_code(r, width)
    (payload, frame), noise = framed(code), Flips(ber)
    head = read_head(frame[:HEAD_SIZE])
    hurt = (frame[:HEAD_SIZE] + noise(frame[HEAD_SIZE:]) for _ in range(200))
    through = sum(decode_frame(head, memoryview(each), [9]).payload == payload for each in hurt)
    assert 0 < through < 200
    assert through / 200 == pytest.approx(tuning.survival(code, head.body_size, ber), abs=0.15)


@pytest.mark.parametrize(("ber", "share"), [(1e-3, 0.83), (3e-3, 0.80), (1e-2, 0.68), (2e-2, 0.5)])
def test_goodput_is_as_planned(ber, share):
    world = World(faults=flips(ber))
    measured = world.goodput(3, settle=3)
    assert isinstance(world.client.session.plan.code, ProductCode)
    assert measured >= share
    assert measured == pytest.approx(plan_link(None, True, 1e6, ber).goodput, abs=0.05)


def test_corrections_are_counted_exactly():
    world = World(faults=flips(2e-3))
    world.transfer(100_000)
    world.run(0.5)
    counters, flipped = world.table.endpoint.counters, world.up.faults[0]
    before = flipped.count - counters.corrected_bits, counters.uncorrectable_frames
    world.transfer(50_000)
    world.run(0.5)
    assert (flipped.count - counters.corrected_bits, counters.uncorrectable_frames) == before
    assert isinstance(world.client.session.plan.code, ProductCode)


def modes_sent(world):
    world.recording = True
    world.transfer(60_000, both_ways=True)
    return {read_head(frame[:HEAD_SIZE]).code for frame in world.up.frames + world.down.frames}


@pytest.mark.parametrize("role", [ClientHandshake, ServerHandshake])
def test_a_released_peer_is_sent_none(role, monkeypatch):
    assert any(isinstance(code, ProductCode) for code in modes_sent(World(faults=flips(5e-3))))
    without_extension(role, monkeypatch)
    assert not any(isinstance(code, ProductCode) for code in modes_sent(World(faults=flips(5e-3))))


def test_a_fixed_r_uses_that_code_alone():
    fixed = LinkOptions(r=4)
    modes = modes_sent(World(faults=flips(5e-3), client=fixed, server=fixed))
    assert set(map(str, modes)) == {"extended (16,11)", "extended (8,4)"}  # the second greets


@pytest.mark.parametrize(("rate", "bits"), [(1e-5, 300), (1e-4, 40)])
def test_bursts_fare_no_worse_than_without_them(rate, bits, monkeypatch):
    def goodput():
        return World(faults=lambda way: [Bursts(rate, bits, seed=way)]).goodput(8, settle=3)

    with_products = goodput()
    without_extension(ServerHandshake, monkeypatch)
    assert with_products > goodput() - 0.03
