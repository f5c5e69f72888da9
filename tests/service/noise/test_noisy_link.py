"""`NoisyLink` itself, and the pytest plugin that hands it out."""

import asyncio
import subprocess
import sys

import pytest

from hamstream_service.noisy_link import NoisyLink
from tests.service.noise.helpers import assert_echoes
from tests.service.traffic import until_reset
from tests.support import connect, eventually, exchange, free_port, noise_bytes

DATA = noise_bytes(200_000)


@pytest.mark.parametrize("protected", [False, True], ids=["plain", "protected"])
def test_a_link_listens_on_a_chosen_port_until_it_is_closed(target, protected):
    port = free_port()
    with NoisyLink(*target, listen=port, protected=protected), connect(port) as connection:
        assert_echoes(connection)
    with pytest.raises(ConnectionRefusedError):
        connect(port)


def test_a_plain_link_resets_and_refuses_connections_while_it_is_down(target):
    with NoisyLink(*target, listen=free_port()) as link, connect(link.port) as connection:
        assert_echoes(connection)
        with link.down(), link.down():
            assert until_reset(connection) == b""
            with pytest.raises(ConnectionRefusedError):
                connect(link.port)
        assert exchange(link.port, b"3") == b"3"


def test_the_streams_of_a_protected_link_wait_while_it_is_down(target):
    with NoisyLink(*target, protected=True) as link, connect(link.port) as connection:
        assert_echoes(connection)
        with link.down(), link.down():
            connection.sendall(b"2")
            eventually(lambda: not link.stats()["links_up"])
        assert connection.recv(1) == b"2"
        assert exchange(link.port, b"3") == b"3"


async def test_a_link_can_be_used_and_changed_in_an_async_test(protected_link, target):
    link = protected_link(*target, r=5)
    reader, writer = await asyncio.open_connection(*link.address)

    link.set()
    writer.write(DATA)
    assert await reader.readexactly(len(DATA)) == DATA
    assert link.stats()["corrected_bits"] == 0

    link.set(ber=1e-3)
    writer.write(DATA)
    assert await reader.readexactly(len(DATA)) == DATA
    assert link.stats()["corrected_bits"] > 0

    writer.close()
    eventually(lambda: link.stats("server")["bytes_sent"] == 2 * len(DATA))


TESTS_OF_ANOTHER_PROJECT = """
import sys

def test_nothing_is_loaded():
    assert sys.modules.keys().isdisjoint(["hamstream", "bitarray", "typer"])

def test_the_fixture_is_there(noisy_link):
    assert noisy_link({host!r}, {port}).port
"""


def test_the_plugin_is_found_and_imports_nothing_until_it_is_used(tmp_path, target):
    host, port = target
    (tmp_path / "test_theirs.py").write_text(TESTS_OF_ANOTHER_PROJECT.format(host=host, port=port))
    printed = subprocess.check_output([sys.executable, "-m", "pytest"], cwd=tmp_path, text=True)
    assert "2 passed" in printed
