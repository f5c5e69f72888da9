"""Telemetry, alone and beside bulk data."""

from statistics import median

import pytest

from tests.aio.instruments import attitude, number_of
from tests.link.lines import model
from tests.link.simulation import MAVLINK, SerialWorld


def start_download(world):
    near, far = world.pair()
    far.stream.write(bytes(1_000_000))
    return near


def send_telemetry(world, rate, seconds):
    """Send MAVLink messages from the server. Return the share dropped, and the median delay."""
    near, far = world.pair(MAVLINK)
    world.run(3)
    start_time = world.now
    delays = []

    def note_arrivals():
        for datagram in near.datagrams[len(delays) :]:
            delays.append(world.now - start_time - number_of(datagram) / rate)

    for number in range(rate * seconds):
        far.stream.send(attitude(number), world.now)
        world.run(1 / rate, note_arrivals)
    world.run(3, note_arrivals)
    return 1 - len(delays) / (rate * seconds), median(delays)


@pytest.mark.parametrize("seed", range(3))
def test_telemetry_goes_ahead_of_a_download(seed):
    world = SerialWorld(model("sik"), seed)
    start_download(world)
    dropped_share, delay = send_telemetry(world, rate=40, seconds=30)
    assert dropped_share <= 0.03
    assert delay <= 0.5


def test_datagrams_share_frames_when_one_each_would_not_fit():
    world = SerialWorld(model("uart", baud=57600, ber=1e-4))
    dropped_share, delay = send_telemetry(world, rate=90, seconds=15)
    assert dropped_share == 0
    assert delay < 0.1


def test_a_flood_of_datagrams_leaves_a_download_a_share():
    world = SerialWorld(model("uart", baud=57600))
    download = start_download(world)
    send_telemetry(world, rate=200, seconds=2)
    _, far = world.pair(MAVLINK)
    before = len(download.received)
    for _ in range(2000):
        far.stream.send(bytes(40), world.now)
        world.run(1 / 200)
    assert 0.08 < (len(download.received) - before) / 10 / world.rate < 0.2


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        (model("satellite", baud=57600), 1),
        (model("uart", baud=9600), 5),
        (model("uart", baud=57600, delay=0.1), 5),
        (model("uart", baud=57600, back=2400), 10),
    ],
)
def test_a_few_datagrams_in_each_round_trip_do_not_hold_a_download_up(line, rate):
    world = SerialWorld(line, swapped=True)
    download = start_download(world)
    send_telemetry(world, rate=rate, seconds=40)
    assert len(download.received) > 0.4 * 46 * world.rate
