"""Links on serial ports, which socat makes of pseudo-terminals."""

import pytest

from hamstream.aio import server as link_server
from tests.aio.rigs import assert_echoes, port_of
from tests.link.lines import model
from tests.link.ptys import PtyLine
from tests.support import connect, eventually, exchange, free_port, noise_bytes, run, serving, tool

# Enough for several slips in each direction.
DATA = noise_bytes(40_000)
UART_FAULTS = {"ber": 1e-4, "lose": 1e-4, "insert": 1e-4, "run": 8, "rate": "2Mbit"}


def start_bridge(processes, path):
    """A serial port at `path`, which appears when something connects to the returned TCP port."""
    port = free_port()
    listen = f"TCP-LISTEN:{port},bind=127.0.0.1,nodelay"
    return processes.spawn(tool("socat"), listen, f"PTY,link={path},rawer", port=port), port


class NoisyCable:
    """Two serial ports with noise between them. They are there only while it is plugged in."""

    def __init__(self, processes, noisy_link):
        self._processes = processes
        self._noisy_link = noisy_link
        self._near = processes.folder / "near"
        self._far = processes.folder / "far"
        self.near_address = f"serial:{self._near}?baud=115200"
        self.far_address = f"serial:{self._far}?baud=115200"
        self._socats = []

    def plug_in(self):
        far_socat, port = start_bridge(self._processes, self._far)
        noise = self._noisy_link("127.0.0.1", port, **UART_FAULTS)
        near_socat = self._processes.spawn(
            tool("socat"), f"TCP:127.0.0.1:{noise.port},nodelay", f"PTY,link={self._near},rawer"
        )
        self._socats = [near_socat, far_socat]
        eventually(lambda: self._far.exists() and self._near.exists())

    def unplug(self):
        for socat in self._socats:
            socat.process.terminate()
            socat.process.wait()


@pytest.fixture
def cable(processes, noisy_link, monkeypatch):
    monkeypatch.setattr(link_server, "_REOPEN_SECONDS", 0.05)
    return NoisyCable(processes, noisy_link)


def test_ports_that_are_absent_at_first_are_waited_for(cable, proxies, caplog):
    with serving() as port:
        proxies.server(port, link=cable.far_address)
        client = proxies.client(cable.near_address)
        eventually(lambda: "waiting for it" in caplog.text)
        cable.plug_in()
        eventually(lambda: client.stats()["links_up"])
        assert exchange(port_of(client), DATA) == DATA
        assert client.stats()["corrected_bits"] > 0


def test_a_stream_survives_while_its_ports_are_unplugged(cable, proxies):
    cable.plug_in()
    with serving() as port:
        proxies.server(port, link=cable.far_address)
        client = proxies.client(cable.near_address)
        with connect(port_of(client)) as connection:
            assert_echoes(connection, b"1")
            cable.unplug()
            connection.sendall(b"2")
            cable.plug_in()
            assert connection.recv(1) == b"2"


def test_a_client_reaches_a_serial_server_through_a_tcp_bridge(processes, noisy_link, tmp_path):
    _, bridge_port = start_bridge(processes, tmp_path / "port")
    noise = noisy_link("127.0.0.1", bridge_port, **UART_FAULTS)
    with serving() as port:
        client = processes.client(noise.port)
        processes.server(port, link=f"serial:{tmp_path}/port")
        assert exchange(client.port, DATA) == DATA


def test_a_half_duplex_line_is_named_in_the_log_and_by_admin_links(processes):
    with PtyLine(model("rs485")) as line, serving() as port:
        far, near = line.addresses
        processes.server(port, link=far)
        client = processes.client(near)
        with connect(client.port) as connection:
            connection.sendall(noise_bytes(60_000))
            eventually(lambda: "--half-duplex" in client.log(), seconds=60)
            eventually(lambda: b"--half-duplex" in run("admin", "links").stdout, seconds=60)
