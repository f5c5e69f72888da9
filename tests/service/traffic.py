"""Ways to load a connection, and to watch it end."""

import time
from contextlib import suppress

import pytest

from tests.support import KIB, MIB, noise_bytes

# Far more than anything under test should buffer, so that a flood ends even if nothing pushes back.
_MAX_FLOOD = 500 * MIB


def flood(connection, *, quiet_seconds=1):
    """Write until nothing has been taken for `quiet_seconds`, and return how many bytes were."""
    connection.settimeout(quiet_seconds)
    data = noise_bytes(MIB)
    sent = 0
    with suppress(TimeoutError):
        while sent < _MAX_FLOOD:
            sent += connection.send(data)
    return sent


def until_reset(connection, pause=0):
    """Return all that comes before a reset, and fail if the stream ends cleanly."""
    received = bytearray()
    with pytest.raises(ConnectionResetError):
        while data := connection.recv(64 * KIB):
            received += data
            time.sleep(pause)  # A pause makes this a slow reader.
    return received
