"""Timers that behave alike on asyncio's own event loop and on uvloop."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

# uvloop rounds to milliseconds. It would fire a wait of less than half of one at once, and the
# caller, finding nothing due yet, would spin.
_MIN_WAIT_SECONDS = 0.0006
# A toxic may ask for a delay of millions of years. This keeps such numbers from the event loop.
_MAX_WAIT_SECONDS = 3600.0


def call_later(seconds: float, callback: Callable[[], None]) -> asyncio.TimerHandle:
    """Schedule a callback. A very long wait ends early, so the callback must check the time."""
    wait = min(max(seconds, _MIN_WAIT_SECONDS), _MAX_WAIT_SECONDS) if seconds > 0 else 0.0
    return asyncio.get_running_loop().call_later(wait, callback)
