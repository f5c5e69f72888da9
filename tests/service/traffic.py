"""Ways to load a connection, and to watch it end."""

import time
from contextlib import suppress

import pytest

from tests.support import MIB, noise_bytes


def flood(connection):
    """Write until nothing more is taken, and say how much was."""
    connection.settimeout(1)
    data = noise_bytes(MIB)
    sent = 0
    with suppress(TimeoutError):
        while sent < 500 * MIB:
            sent += connection.send(data)
    return sent


def until_reset(connection, pause=0):
    received = bytearray()
    with pytest.raises(ConnectionResetError):
        while data := connection.recv(65536):
            received += data
            time.sleep(pause)
    return received
