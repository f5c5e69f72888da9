"""Serial ports with a maximum age, on real pseudo-terminals."""

import os
import select
import signal
import termios
import time

import pytest

from tests.aio.instruments import ModbusMaster, modbus_device
from tests.aio.rigs import open_port, read_exactly
from tests.link.lines import model
from tests.link.ptys import PtyLine
from tests.support import eventually

MAX_AGE = 0.4


@pytest.fixture
def joined(proxies, device, tmp_path):
    """Gives a client whose `pty:` is joined to the device, and that port."""
    path = tmp_path / "port"
    server = proxies.server(f"{device.address}&max-age={MAX_AGE}s")
    client = proxies.client(server.address, listen=f"pty:{path}?max-age={MAX_AGE}s")
    eventually(lambda: server.stats()["streams_open"])
    with open_port(path) as port:
        port.write(b"ready?")
        assert read_exactly(device.far_side, 6) == b"ready?"
        yield client, port


def waiting_data(port):
    readable, _, _ = select.select([port], [], [], 0)
    return os.read(port.fileno(), 4096) if readable else b""


def test_what_nobody_reads_from_a_virtual_port_is_discarded_and_counted(joined, device):
    client, port = joined
    device.far_side.write(b"old")
    eventually(lambda: client.stats()["dropped_messages"] == 1)
    device.far_side.write(b"new")
    assert read_exactly(port, 3) == b"new"


def test_a_message_that_was_read_costs_the_next_nothing(joined, device):
    client, port = joined
    device.far_side.write(b"first")
    assert read_exactly(port, 5) == b"first"
    time.sleep(0.7 * MAX_AGE)
    device.far_side.write(b"second")
    time.sleep(0.5 * MAX_AGE)
    assert read_exactly(port, 6) == b"second"
    assert client.stats()["dropped_messages"] == 0


def test_the_rest_of_a_message_that_a_program_has_left_is_discarded(joined, device):
    client, port = joined
    device.far_side.write(b"message")
    assert read_exactly(port, 3) == b"mes"
    eventually(lambda: client.stats()["dropped_messages"] == 1)
    assert waiting_data(port) == b""


def test_a_terminal_that_swallows_bytes_is_left_no_part_of_a_stale_message(joined, device):
    client, port = joined
    input_flags, *others = termios.tcgetattr(port)
    termios.tcsetattr(port, termios.TCSANOW, [input_flags | termios.IGNCR, *others])
    device.far_side.write(b"$OLD,1234\r\n")
    eventually(lambda: client.stats()["dropped_messages"] == 1)
    assert waiting_data(port) == b""


def test_what_was_written_while_the_proxy_was_stopped_is_as_old_as_the_stop(
    processes, device, tmp_path
):
    path = tmp_path / "port"
    server = processes.server(f"{device.address}&max-age={MAX_AGE}s")
    client = processes.client(server.address, listen=f"pty:{path}?max-age={MAX_AGE}s")
    eventually(lambda: server.stats()["streams_open"])
    with open_port(path) as port:
        client.process.send_signal(signal.SIGSTOP)
        time.sleep(0.1)
        port.write(b"old")
        time.sleep(2 * MAX_AGE)
        client.process.send_signal(signal.SIGCONT)
        eventually(lambda: client.stats()["dropped_messages"] == 1)
        time.sleep(0.1)
        port.write(b"new")
        assert read_exactly(device.far_side, 3) == b"new"


def test_what_is_written_without_a_link_is_dropped_and_never_sent(proxies, device, tmp_path):
    path = tmp_path / "port"
    link = f"unix:{tmp_path / 'l'}"
    client = proxies.client(link, listen=f"pty:{path}?max-age=10s")
    with open_port(path) as port:
        port.write(b"old")
        eventually(lambda: client.stats()["dropped_messages"] == 1)
        server = proxies.server(f"{device.address}&max-age=10s", link=link)
        eventually(lambda: server.stats()["streams_open"])
        port.write(b"new")
        assert read_exactly(device.far_side, 3) == b"new"


def test_a_frame_that_needs_several_of_the_links_arrives_in_one_piece(proxies, device, tmp_path):
    path = tmp_path / "port"
    frame = bytes(range(250)) * 3
    server = proxies.server(f"{device.address}&max-age=10s", line_rate=38400, max_frame=128)
    proxies.client(server.address, listen=f"pty:{path}?max-age=10s")
    eventually(lambda: server.stats()["streams_open"])
    with open_port(path) as port:
        port.write(b"?")
        assert read_exactly(device.far_side, 1) == b"?"
        device.far_side.write(frame)
        assert eventually(lambda: waiting_data(port)) == frame


@pytest.fixture
def modbus(processes, tmp_path):
    """Gives a pymodbus master, and the line between it and a pymodbus device."""
    path = tmp_path / "meter"
    with PtyLine(model("uart", baud=57600)) as line, modbus_device() as address:
        near, far = line.addresses
        processes.server(f"{address}&max-age=300ms", link=far)
        processes.client(near, listen=f"pty:{path}?max-age=300ms")
        with ModbusMaster(path) as master:
            eventually(lambda: master.read(1) == 1)
            yield master, line


def test_a_modbus_master_gets_no_wrong_answer_after_a_fade(modbus):
    master, line = modbus
    line.fade(1.5)
    answers = {register: master.read(register) for register in range(2, 14)}
    answered = {register: value for register, value in answers.items() if value is not None}
    assert answers[2] is None
    assert len(answered) >= 6
    assert list(answered.values()) == list(answered)


def test_a_modbus_write_that_the_master_gave_up_on_is_not_carried_out(modbus):
    master, line = modbus
    line.fade(1.2)
    assert not master.write(7, 1234)
    assert eventually(lambda: master.read(7)) == 7
