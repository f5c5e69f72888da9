"""Compression: what it gains, what it costs, and what a peer can make of it."""

import argparse
import zlib
from pathlib import Path
from random import Random

import pytest

from hamstream.link import Endpoint, LinkOptions, ServerHandshake
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import ProtocolError
from hamstream.link.wire.greetings import RELEASE_1_2, Extension
from hamstream.link.wire.records import deflated_head, record_head
from tests.link.lines import model
from tests.link.simulation import (
    SERVICES,
    SerialWorld,
    World,
    as_release_1_1,
    dispatch,
    echo_through,
    every_fault,
)
from tests.support import MIB, noise_bytes

TEXT = Path(argparse.__file__).read_bytes()[:90_000]
COMPRESSING = LinkOptions(compress=True)


def bytes_to_download(pieces, **ends):
    """Have the server write the pieces, one when the last has come. Return what it sends."""
    world = World(**ends)
    near, far = world.pair()
    for piece in pieces:
        size = len(near.received) + len(piece)
        far.stream.write(piece)
        assert world.run_until_received(near, size, limit=60)
    assert near.received == b"".join(pieces)
    return world.down.carried


@pytest.mark.parametrize("who", ["client", "server"])
def test_either_end_can_ask_and_text_then_gets_over_twice_the_line(who):
    world = SerialWorld(model("uart", baud=9600), **{who: COMPRESSING})
    near, far = world.pair()
    far.stream.write(TEXT)
    assert world.run(len(TEXT) / world.rate / 2.2, lambda: near.received == TEXT)


@pytest.mark.parametrize("size", [1, 36, 1000, 200_000])
def test_data_that_does_not_shrink_costs_under_two_percent(size):
    pieces = [noise_bytes(size, seed) for seed in range(min(200, 400_000 // size))]
    assert bytes_to_download(pieces, client=COMPRESSING) < 1.02 * bytes_to_download(pieces)


def test_text_is_compressed_again_after_data_that_does_not_shrink():
    mixed = noise_bytes(100_000) + TEXT
    assert bytes_to_download([mixed], client=COMPRESSING) < 100_000 + 0.55 * len(TEXT)


def test_short_lines_shrink_by_what_came_before_them():
    lines = [b'{"sensor": "north gate", "celsius": %d, "ok": true}\n' % n for n in range(100)]
    assert bytes_to_download(lines, client=COMPRESSING) < 0.65 * bytes_to_download(lines)


def test_one_stream_does_not_shrink_by_what_another_has_sent():
    world = World(client=COMPRESSING)
    secret = noise_bytes(500).hex().encode()
    costs = []
    for _ in range(2):
        near, far = world.pair()
        before = world.client.endpoint.counters.bytes_after_compression
        near.stream.write(secret)
        assert world.run_until_received(far, len(secret), limit=5)
        costs.append(world.client.endpoint.counters.bytes_after_compression - before)
    assert costs[0] == costs[1] > 500


@pytest.mark.parametrize("with_key", [False, True], ids=["no key", "key"])
def test_more_streams_than_compressors_each_get_their_own_bytes(with_key, keyed):
    ends = keyed(compress=True) if with_key else {"client": COMPRESSING}
    world = World(faults=every_fault, **ends)
    random = Random(0)
    contents = []
    apps = [world.open() for _ in range(20)]
    for app in apps:
        pieces = [TEXT[random.randrange(50_000) :][:20_000], random.randbytes(2000), TEXT[:3000]]
        random.shuffle(pieces)
        contents.append(b"".join(pieces))
        app.stream.write(contents[-1])
        app.stream.end()
    assert world.run(120, lambda: all(app.delivered for app in apps))
    assert [app.received for app in world.accepted] == contents


def test_a_compressed_stream_survives_cut_carriers():
    world = World(300_000, client=COMPRESSING)
    echo_through(world, world.cut, TEXT * 4)


def test_an_honest_sender_of_zeros_keeps_within_what_may_be_inflated():
    world = World(1e8, delay=0.1, client=COMPRESSING)
    pairs = [world.pair() for _ in range(6)]
    for near, _ in pairs:
        near.stream.write(bytes(8 * MIB))
    assert world.run(60, lambda: all(len(far.received) == 8 * MIB for _, far in pairs))


def test_an_older_peer_gets_plain_data_and_the_log_says_why(monkeypatch):
    as_release_1_1(ServerHandshake, monkeypatch)
    world = World(client=COMPRESSING)
    world.transfer(1000)
    assert "the far end is hamstream 1.1, which lacks --compress: upgrade it" in world.client_log


def received_from(records):
    mux = Multiplexer(Endpoint(LinkOptions(), SERVICES), is_server=True)
    mux.begin_session(Extension(RELEASE_1_2, escape=0, attempt=0))
    for piece in records:
        mux.feed(memoryview(piece))
    accepted = []
    dispatch(mux.events, accepted, log=[])
    return [app.received for app in accepted]


def opened_with(deflated, number=1):
    return (
        record_head(number, 0, 0) + deflated_head(number, len(deflated), ends_block=True) + deflated
    )


def block(data, mode=zlib.Z_SYNC_FLUSH):
    compressor = zlib.compressobj(wbits=-15)
    return (compressor.compress(data) + compressor.flush(mode)).removesuffix(b"\0\0\xff\xff")


def test_the_example_of_rfc_7692_inflates_wherever_it_is_cut():
    records = b"\x08\0" + b"\x0f\x0f\xf2\x48\xcd\xc9\xc9\x07\x00" + b"\x0f\x0b\xf2\x00\x11\x00\x00"
    for cut in range(len(records)):
        assert received_from([records[:cut], records[cut:]]) == [b"HelloHello"]


@pytest.mark.parametrize(
    "records",
    [
        pytest.param(opened_with(block(bytes(65537))), id="past the credit"),
        pytest.param(
            b"".join(opened_with(block(bytes(65536)), 2 * n + 1) for n in range(65)),
            id="past what may be unacknowledged",
        ),
        pytest.param(opened_with(b"\xff" * 9), id="not deflate"),
        pytest.param(opened_with(block(b"last", zlib.Z_FINISH)), id="a final block"),
        pytest.param(opened_with(b""), id="empty"),
    ],
)
def test_compressed_data_that_breaks_the_rules_is_a_protocol_error(records):
    with pytest.raises(ProtocolError):
        received_from([records])
