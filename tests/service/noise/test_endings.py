"""Cuts and resets, and the data that comes before them, through the fixtures that users get."""

import time

import pytest

from hamstream_service.noise import delivery
from tests.service.noise.helpers import LOOPBACK
from tests.service.traffic import until_reset
from tests.support import MIB, abort, connect, eventually, exchange, noise_bytes, serving

DATA = noise_bytes(200_000)


def test_a_cut_comes_after_exactly_so_many_bytes(noisy_link, target):
    link = noisy_link(*target, cut_after="down:1000")
    assert exchange(link.port, DATA) == DATA[:1000]
    assert link.stats()["cuts"] == 1
    assert link.stats()["resets"] == 0


def test_a_reset_in_place_of_a_cut_comes_after_exactly_so_many_bytes(noisy_link, target):
    link = noisy_link(*target, cut_after="down:1000")
    link.set(cut_after="off", reset_after="down:1000")
    with connect(link.port) as connection:
        connection.sendall(DATA[:5000])
        assert connection.recv(5000) == DATA[:1000]
        with pytest.raises(ConnectionResetError):
            connection.recv(1)
    assert link.stats()["cuts"] == 0
    assert link.stats()["resets"] == 1


def test_a_limit_counts_from_when_it_is_set(noisy_link, target):
    link = noisy_link(*target)
    with connect(link.port) as connection, connection.makefile("rb") as replies:
        connection.sendall(DATA[:1000])
        assert replies.read(1000) == DATA[:1000]
        link.set(cut_after="down:10")
        link.set(latency="1ms")
        connection.sendall(DATA[:1000])
        assert replies.read() == DATA[:10]


def test_a_reset_by_the_target_is_passed_on(noisy_link):
    with serving(abort) as port:
        link = noisy_link(LOOPBACK, port)
        with pytest.raises(ConnectionResetError):
            exchange(link.port, b"")


def test_a_reply_before_a_reset_is_delivered_however_late(noisy_link):
    def reply_and_reset(connection):
        connection.recv(1)
        connection.sendall(b"sorry")
        time.sleep(0.05)  # So that the reset comes while the relay is delaying the reply.
        abort(connection)

    with serving(reply_and_reset) as port:
        link = noisy_link(LOOPBACK, port, latency="down:300ms")
        with connect(link.port) as client:
            client.sendall(b"?")
            assert until_reset(client) == b"sorry"


@pytest.fixture(scope="module")
def download():
    return noise_bytes(8 * MIB)


@pytest.fixture
def resetting_link(noisy_link, download):
    """A link that resets a download after 2 MiB, which is more than an idle client takes in."""
    with serving(lambda connection: connection.sendall(download)) as port:
        yield noisy_link(LOOPBACK, port, reset_after="down:2M")


def test_a_slow_reader_gets_all_that_comes_before_a_reset(resetting_link, download):
    with connect(resetting_link.port) as client:
        eventually(lambda: resetting_link.stats()["resets"])
        assert until_reset(client, pause=0.01) == download[: 2 * MIB]


def test_a_reset_gives_up_on_a_reader_that_takes_nothing(resetting_link, monkeypatch, caplog):
    monkeypatch.setattr(delivery, "READER_TIMEOUT", 0.1)
    with connect(resetting_link.port):
        eventually(lambda: "its reader took nothing" in caplog.text)
