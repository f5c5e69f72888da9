"""Many forwards on one link, of every kind and in both directions, through real processes."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.aio.rigs import (
    MAX_DATAGRAM,
    FakeDevice,
    open_port,
    read_exactly,
    shared_processes,
    start_pair,
    udp_port,
    udp_socket,
    write_key,
)
from tests.support import connect, exchange, noise_bytes, read_all, run, serving

DATA = noise_bytes(300_000)


def echo_after(prefix):
    return lambda connection: connection.sendall(prefix + read_all(connection))


@pytest.fixture(scope="module", params=["without a key", "with a key"])
def pair(request, tmp_path_factory):
    """Two proxies on a noisy line, with every kind of forward at once."""
    with ExitStack() as stack:
        processes = stack.enter_context(shared_processes(tmp_path_factory))
        ssh = stack.enter_context(serving(echo_after(b"ssh")))
        unnamed = stack.enter_context(serving(echo_after(b"unnamed")))
        mqtt = stack.enter_context(serving(echo_after(b"mqtt")))
        autopilot = stack.enter_context(udp_socket())
        meter = stack.enter_context(FakeDevice(processes.folder))
        virtual_port = processes.folder / "tty"
        key_flags = []
        if request.param == "with a key":
            key_flags = ["--key-file", write_key(processes.folder / "key")]
        server_flags = [
            f"--target=ssh={ssh}",
            f"--target={unnamed}",
            "--listen=mqtt=0",
            f"--target=meter={meter.address}",
            f"--target=mav=udp:{udp_port(autopilot)}",
        ]
        client_flags = [
            "--listen=0",
            "--listen=ssh=0",
            f"--target=mqtt={mqtt}",
            "--listen=mav=udp:0",
            f"--listen=meter=pty:{virtual_port}",
        ]
        client, server = start_pair(
            processes,
            server_flags=key_flags + server_flags,
            client_flags=key_flags + client_flags,
            faults=["--ber", "1e-4"],
        )
        yield SimpleNamespace(
            client=client,
            server=server,
            autopilot=autopilot,
            meter=meter,
            virtual_port=virtual_port,
        )


def test_a_connection_without_a_name_reaches_the_target_without_one(pair):
    assert exchange(pair.client.port, DATA) == b"unnamed" + DATA


def test_a_named_connection_reaches_the_target_of_that_name(pair):
    assert exchange(pair.client.port_of("ssh"), DATA) == b"ssh" + DATA


def test_a_connection_to_the_server_reaches_the_clients_target(pair):
    assert exchange(pair.server.port_of("mqtt"), b"up") == b"mqttup"


def test_datagrams_keep_their_boundaries_and_replies_find_their_sender(pair):
    with udp_socket() as station:
        for size in (0, 1, 1400, 60_000):
            station.sendto(DATA[:size], ("127.0.0.1", pair.client.port_of("mav")))
            datagram, sender = pair.autopilot.recvfrom(MAX_DATAGRAM)
            pair.autopilot.sendto(datagram[::-1], sender)
            assert station.recv(MAX_DATAGRAM) == DATA[:size][::-1]


def test_serial_ports_pass_the_bytes_that_a_terminal_would_act_on(pair):
    every_byte = bytes(range(256))
    control_characters = b"\r\n\x03\x11"
    with open_port(pair.virtual_port) as port:
        port.write(every_byte)
        assert read_exactly(pair.meter.far_side, len(every_byte)) == every_byte
        pair.meter.far_side.write(control_characters)
        assert read_exactly(port, len(control_characters)) == control_characters


def test_each_service_has_counters_of_its_own(pair):
    run("admin", "reset")
    exchange(pair.client.port_of("ssh"), DATA)
    exchange(pair.server.port_of("mqtt"), b"up")
    services = pair.client.stats()["services"]
    assert services["ssh"]["bytes_sent"] == len(DATA)
    assert services["mqtt"]["bytes_sent"] == len(b"mqttup")
    _, _, services_table = run("admin", "stats").stdout.decode().rpartition("\n\n")
    assert "300,003" in services_table


def test_an_unknown_name_gets_a_reset_and_one_line_and_no_counters(processes):
    with serving() as port:
        client, server = start_pair(
            processes,
            server_flags=[f"--target=ssh={port}"],
            client_flags=["--listen=shh=0", "--listen=ssh=0"],
        )
        with pytest.raises(ConnectionResetError):
            exchange(client.port_of("shh"), DATA[:1000])
        assert exchange(client.port_of("ssh"), b"hi") == b"hi"
    assert client.log().count("no service 'shh'") == 1
    assert server.log().count("no service 'shh'") == 1
    assert list(server.stats()["services"]) == ["ssh"]


def test_a_server_waits_for_a_client_to_take_its_connection(processes):
    with serving() as port:
        server = processes.start("proxy", "server", "--link", 0, "--listen=back=0")
        with connect(server.port_of("back")) as early:
            early.sendall(b"early")
            processes.start("proxy", "client", "--link", server.port, f"--target=back={port}")
            assert early.recv(5) == b"early"
