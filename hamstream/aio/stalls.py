"""Notices when the event loop has not been running, as when the process was stopped or swapped out.

Nothing says when a port's bytes or a socket's datagrams came. They are usually read at once, but
what is read just after a stall may have waited for all of it.
"""

from __future__ import annotations

import asyncio
from math import inf
from time import monotonic

_TICK_SECONDS = 0.05
# A gap this long is more than a late timer.
_STALL_SECONDS = 2 * _TICK_SECONDS
# Long enough to read all that has piled up in the system's buffers.
_CATCH_UP_SECONDS = 0.05


class StallWatch:
    """It knows of no stall unless `keep_watching` is running."""

    def __init__(self) -> None:
        self._awake_time = inf
        self._stall_start_time = -inf
        self._stall_end_time = -inf

    async def keep_watching(self) -> None:
        self._awake_time = monotonic()
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._note_awake(monotonic())

    def earliest_arrival(self) -> float:
        """The earliest time at which something that is read now can have come."""
        now = monotonic()
        if self._awake_time == inf:
            return now
        self._note_awake(now)
        is_catching_up = now < self._stall_end_time + _CATCH_UP_SECONDS
        return self._stall_start_time if is_catching_up else now

    def _note_awake(self, now: float) -> None:
        if now - self._awake_time > _STALL_SECONDS:
            self._stall_start_time = self._awake_time
            self._stall_end_time = now
        self._awake_time = now
