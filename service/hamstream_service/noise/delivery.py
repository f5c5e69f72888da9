"""Waits until what was written to a socket has reached its peer.

A reset discards whatever the system has yet to send. So that the data before a reset or a cut still
arrives, the socket stays open until that data has left. No event announces this, so it is polled.
"""

from __future__ import annotations

import asyncio
import socket
import sys
from collections.abc import Callable
from math import inf
from time import monotonic

from hamstream_service.noise.timers import call_later

# A reader that takes nothing for this long is taken to be stuck, and not merely slow.
READER_TIMEOUT = 30.0
# The time that the last bytes get to leave, where the system does not say whether they have.
_GRACE_SECONDS = 0.05
# A nearby reader is done within a timer tick, and a slow one is not worth polling that often. So
# the interval starts at a tick, and doubles until it reaches the time of grace.
_FIRST_POLL_SECONDS = 0.001
_POLL_BACKOFF = 2

_C_INT_SIZE = 4


class DeliveryWait:
    """Polls a count of undelivered bytes until it is 0, or until it has long stopped falling.

    It then calls `on_delivered`, or `on_timeout` with the count. `before_reset` says whether a
    reset will follow, rather than a clean end.
    """

    def __init__(
        self,
        count_undelivered: Callable[[], int],
        *,
        before_reset: bool,
        on_delivered: Callable[[], None],
        on_timeout: Callable[[int], None],
    ) -> None:
        self._count_undelivered = count_undelivered
        self._on_delivered = on_delivered
        self._on_timeout = on_timeout
        # Only Linux says what a socket has yet to send. Even there, a clean end gives the peers a
        # moment, since closing with their data unread would be a reset.
        self._needs_grace = not before_reset or sys.platform != "linux"
        self._last_count: float = inf
        self._last_progress = monotonic()
        self._interval = _FIRST_POLL_SECONDS
        self._timer: asyncio.TimerHandle | None = None

    def poll(self) -> None:
        """Look now, and go on looking until the wait is over or is cancelled."""
        now = monotonic()
        count = self._count_undelivered()
        if count < self._last_count:
            self._last_progress = now
        self._last_count = count
        idle_seconds = now - self._last_progress
        in_grace = self._needs_grace and idle_seconds <= _GRACE_SECONDS

        if idle_seconds > READER_TIMEOUT:
            self._on_timeout(count)
        elif count or in_grace:
            self._timer = call_later(self._interval, self.poll)
            self._interval = min(_POLL_BACKOFF * self._interval, _GRACE_SECONDS)
        else:
            self._on_delivered()

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None


def undelivered_bytes(transport: asyncio.Transport) -> int:
    """Return how many of the bytes written have not reached the system at the far end."""
    return transport.get_write_buffer_size() + _unacknowledged_bytes(transport)


def _unacknowledged_bytes(transport: asyncio.Transport) -> int:
    """Return how many bytes Linux holds for a TCP socket, or 0 once the peer has reset it."""
    sock = transport.get_extra_info("socket")
    if sys.platform != "linux" or sock is None or sock.family == socket.AF_UNIX:
        return 0
    import fcntl
    import termios

    try:
        sock.getpeername()  # This fails after a reset.
        reply = fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, bytes(_C_INT_SIZE))
    except (OSError, ValueError):
        return 0
    return int.from_bytes(reply, sys.byteorder)
