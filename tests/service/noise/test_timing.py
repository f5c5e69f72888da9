"""Latency, rate limits and stalls, through the fixtures that users get."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.service.noise.helpers import LOOPBACK, fill, finish_and_read, seconds_to_echo
from tests.support import MIB, connect, eventually, exchange, noise_bytes, read_all, serving

DATA = noise_bytes(200_000)


@pytest.mark.parametrize(
    ("faults", "min_seconds"),
    [
        pytest.param({"latency": "150ms", "jitter": "50ms"}, 0.2, id="latency"),
        pytest.param({"rate": "up:400kB/s"}, 0.5, id="rate"),
    ],
)
def test_delayed_data_arrives_intact_and_no_sooner_than_set(
    noisy_link, target, faults, min_seconds
):
    link = noisy_link(*target, **faults)
    assert seconds_to_echo(link.port, DATA) >= min_seconds
    assert link.stats()["delayed_writes"] > 0


@pytest.mark.parametrize(
    ("fault", "value", "max_taken"),
    [
        pytest.param("stall", True, 20 * MIB, id="stall"),
        pytest.param("latency", "1h", 50 * MIB, id="latency"),
        pytest.param("rate", 8, 20 * MIB, id="rate"),
    ],
)
def test_a_change_frees_what_is_stuck(noisy_link, target, fault, value, max_taken):
    link = noisy_link(*target, **{fault: value})
    with connect(link.port) as connection:
        taken = fill(connection)
        assert taken < max_taken
        link.set(**{fault: "off"})
        assert len(finish_and_read(connection)) == taken


def test_latency_does_not_limit_throughput(noisy_link):
    """This goes by the bytes taken in before the first is due, as a timed test would be flaky."""
    data = noise_bytes(24 * MIB)
    all_taken = threading.Event()

    def send(connection):
        connection.sendall(data)
        all_taken.set()

    with serving(send) as port:
        link = noisy_link(LOOPBACK, port, latency="down:1h")
        with connect(link.port) as client:
            eventually(all_taken.is_set)
            link.set(latency="off")
            # Compared apart, or a failure would have pytest look for the difference in 24 MiB.
            is_intact = read_all(client) == data
            assert is_intact


def test_a_shared_rate_limits_all_connections_together(noisy_link, target):
    link = noisy_link(*target, shared_rate="up:1MB/s")
    began = time.monotonic()
    with ThreadPoolExecutor() as pool:
        echoes = [pool.submit(exchange, link.port, DATA) for _ in range(4)]
    assert time.monotonic() - began >= 0.8
    assert [echo.result() for echo in echoes] == [DATA] * 4


def test_the_target_is_dialled_only_after_the_connect_delay(noisy_link):
    accepted = []
    with serving(accepted.append) as port:
        link = noisy_link(LOOPBACK, port, connect_delay="1h")
        with connect(link.port):
            time.sleep(0.3)  # Long enough to show that nothing happens.
            assert not accepted
            link.set(connect_delay="100ms")
            eventually(lambda: accepted)
