"""Standard input and output as a forward, and the exit code that says what became of them."""

import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.aio.rigs import LOOPS, ProxyThread, port_of, read_exactly
from tests.support import HAMSTREAM, MIB, abort, free_port, noise_bytes, run, serving

# More than all the buffers and windows on the way can hold.
BULK = noise_bytes(8 * MIB)


@pytest.fixture
def far_end(sockets):
    """Runs the proxy that the process under test talks to."""
    with ProxyThread(LOOPS["uvloop"]()) as thread:
        yield thread


def run_stdio_client(link, **more):
    return run("proxy", "client", "--listen", "stdio", "--link", link, **more)


def test_a_pipe_is_carried_through_noise_and_nothing_is_said(far_end, noisy_link, either_loop):
    with serving() as port:
        noise = noisy_link("127.0.0.1", port_of(far_end.server(port)), ber=1e-5)
        result = run_stdio_client(noise.port, stdin=BULK)
    is_intact = result.stdout == BULK  # pytest would take long to show how they differ.
    assert is_intact
    assert result.said == ""


def test_a_server_carries_its_input_and_output_when_they_are_files(processes, here):
    data = noise_bytes(300_000)
    Path("in").write_bytes(data)
    link = free_port()
    command = [HAMSTREAM, "proxy", "server", "--link", str(link), "--listen", "x=stdio"]
    with serving() as echo, open("in", "rb") as source, open("out", "wb") as sink:
        server = subprocess.Popen(command, stdin=source, stdout=sink)
        try:
            processes.start("proxy", "client", "--link", link, f"--target=x={echo}")
            assert server.wait(timeout=30) == 0
        finally:
            server.kill()
    assert Path("out").read_bytes() == data


def test_it_fails_if_the_target_resets(far_end):
    def read_a_little(connection):
        connection.recv(10)
        abort(connection)

    with serving(read_a_little) as port:
        server = far_end.server(port)
        assert "reset" in run_stdio_client(server.address, stdin=BULK, code=4).said


def test_it_fails_if_the_target_is_down(far_end):
    server = far_end.server(free_port())
    result = run_stdio_client(server.address, stdin=b"x", code=4)
    assert "could not reach its target" in result.said


def test_it_fails_if_the_server_lacks_the_service(far_end):
    server = far_end.server(f"a={free_port()}")
    assert "has no service without a name" in run_stdio_client(server.address, code=4).said


@contextmanager
def client_in_mid_stream(link):
    """A client on pipes, whose stream has carried a byte to an echo server and back."""
    command = [HAMSTREAM, "proxy", "client", "--listen", "stdio", "--link", str(link)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, bufsize=0, **pipes) as client:
        try:
            client.stdin.write(b"1")
            assert read_exactly(client.stdout, 1) == b"1"
            yield client
        finally:
            client.kill()


def assert_exits(client, *, code):
    assert client.wait(timeout=20) == code
    assert b"Traceback" not in client.stderr.read()


def test_it_fails_if_the_server_stops(processes):
    with serving() as port:
        server = processes.server(port)
        with client_in_mid_stream(server.port) as client:
            server.process.send_signal(signal.SIGINT)
            assert_exits(client, code=4)


def test_it_fails_if_the_reader_of_its_output_goes(far_end):
    with serving() as port, client_in_mid_stream(far_end.server(port).address) as client:
        client.stdout.close()
        client.stdin.write(b"2")
        assert_exits(client, code=4)


def test_ctrl_c_exits_as_an_interrupt(far_end):
    with serving() as port, client_in_mid_stream(far_end.server(port).address) as client:
        client.send_signal(signal.SIGINT)
        assert_exits(client, code=130)
