"""A serial port as a target."""

import socket
import termios

import pytest

from hamstream.aio.forwards import devices
from tests.aio.rigs import port_of, read_exactly
from tests.support import connect, exchange, noise_bytes, read_all

DATA = noise_bytes(50_000)


def assert_reaches(device, connection, data):
    connection.sendall(data)
    assert read_exactly(device.far_side, len(data)) == data


def test_more_than_a_ports_buffer_arrives_intact(device, proxies):
    client = proxies.client_for(device.address)
    with connect(port_of(client)) as connection:
        assert_reaches(device, connection, DATA)


def test_the_port_is_set_up_as_its_address_says(device, proxies):
    client = proxies.client_for(f"{device.address}&stopbits=2")
    with connect(port_of(client)) as connection:
        assert_reaches(device, connection, b"x")
        _input_flags, _output_flags, control_flags, *_ = termios.tcgetattr(device.far_side)
        assert control_flags & termios.CSTOPB


def test_a_port_without_rs485_mode_works_and_is_mentioned(device, proxies, caplog):
    client = proxies.client_for(f"{device.address}&rs485=1")
    with connect(port_of(client)) as connection:
        assert_reaches(device, connection, b"x")
    assert "no RS-485 mode" in caplog.text


def test_a_second_connection_is_refused_and_the_first_goes_on(device, proxies, caplog):
    client = proxies.client_for(device.address)
    with connect(port_of(client)) as first:
        assert_reaches(device, first, b"first")
        with pytest.raises(ConnectionResetError):
            exchange(port_of(client), b"second")
        assert_reaches(device, first, b"still first")
    assert "another connection is using it" in caplog.text


def test_a_device_may_answer_after_the_request_has_ended(device, proxies):
    client = proxies.client_for(device.address)
    with connect(port_of(client)) as connection:
        assert_reaches(device, connection, b"request")
        connection.shutdown(socket.SHUT_WR)
        device.far_side.write(b"late answer")
        assert read_all(connection) == b"late answer"


@pytest.fixture
def short_silence(monkeypatch):
    monkeypatch.setattr(devices, "_SILENCE_SECONDS", 0.01)


def test_connections_are_served_one_after_another(device, proxies, short_silence):
    client = proxies.client_for(device.address)
    for request in (b"first", b"second"):
        assert exchange(port_of(client), request) == b""
        assert read_exactly(device.far_side, len(request)) == request


def test_a_device_that_was_unplugged_is_a_reset(device, proxies, short_silence):
    client = proxies.client_for(device.address)
    assert exchange(port_of(client), b"plugged in") == b""
    device.unplug()
    with pytest.raises(ConnectionResetError):
        exchange(port_of(client), b"unplugged")
