"""Virtual serial ports, and the symbolic links that name them."""

import os
from pathlib import Path

import pytest

from tests.aio.rigs import open_port, read_exactly, start_pair
from tests.support import free_port, noise_bytes, run

REPLY = noise_bytes(3000)


def assert_a_program_reaches(device, request):
    with open_port("tty") as port:
        port.write(request)
        assert read_exactly(device.far_side, len(request)) == request
        device.far_side.write(REPLY)
        assert read_exactly(port, len(REPLY)) == REPLY


def test_a_virtual_port_outlives_the_programs_that_use_it(here, device, proxies):
    proxies.client_for(device.address, listen="pty:tty")
    assert_a_program_reaches(device, b"0")
    assert_a_program_reaches(device, b"1")


def test_a_new_client_takes_over_from_a_killed_one(processes, here, device, either_loop):
    client, server = start_pair(
        processes, server_flags=["--target", device.address], client_flags=["--listen=pty:tty"]
    )
    assert_a_program_reaches(device, b"0")
    client.kill()
    processes.client(server.port, listen="pty:tty")
    assert_a_program_reaches(device, b"1")


def test_a_virtual_port_in_use_is_not_taken_over(here, sockets, device, proxies):
    server = proxies.server(device.address)
    proxies.client(server.address, listen="pty:tty")
    second = run("proxy", "client", "--link", server.address, "--listen=pty:tty", code=4)
    assert "in use" in second.said
    assert_a_program_reaches(device, b"0")


def test_a_client_that_is_stopped_removes_its_virtual_port(processes, here, device, either_loop):
    client, _ = start_pair(
        processes, server_flags=["--target", device.address], client_flags=["--listen=pty:tty"]
    )
    assert_a_program_reaches(device, b"0")
    client.process.terminate()
    assert client.process.wait(timeout=10) == 0
    assert not os.path.lexists("tty")


@pytest.mark.parametrize("name", ["file", "link"])
def test_a_virtual_port_replaces_no_file(here, sockets, name):
    Path("file").write_text("precious")
    Path("link").symlink_to("file")
    result = run("proxy", "client", "--link", free_port(), f"--listen=pty:{name}", code=4)
    assert "exists" in result.said
    assert Path(name).read_text() == "precious"
