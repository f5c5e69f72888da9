"""Logging that a bad line, or a noisy neighbour, cannot flood."""

from __future__ import annotations

import logging
import time

logger = logging.getLogger("hamstream")
logger.addHandler(logging.NullHandler())

# A screenful may come at once. A flood that goes on then costs 12 lines a minute.
_BURST_LINES = 20
_SECONDS_PER_LINE = 5.0


class Log:
    """A token bucket for log lines. The next line to pass says how many were held back."""

    def __init__(self) -> None:
        self._lines_allowed = float(_BURST_LINES)
        self._refilled_at = time.monotonic()
        self._lines_held_back = 0

    def info(self, text: str) -> None:
        self._write(logging.INFO, text)

    def warning(self, text: str) -> None:
        self._write(logging.WARNING, text)

    def report(self, text: str, *, trouble: bool) -> None:
        """Log `text` as a warning if it tells of trouble, and otherwise as information."""
        self._write(logging.WARNING if trouble else logging.INFO, text)

    def _write(self, level: int, text: str) -> None:
        self._refill()
        if self._lines_allowed < 1:
            self._lines_held_back += 1
            return
        self._lines_allowed -= 1
        suffix = ""
        if self._lines_held_back:
            suffix = f" ({self._lines_held_back} earlier lines were held back)"
            self._lines_held_back = 0
        logger.log(level, "%s%s", text, suffix)

    def _refill(self) -> None:
        now = time.monotonic()
        lines_earned = (now - self._refilled_at) / _SECONDS_PER_LINE
        self._lines_allowed = min(_BURST_LINES, self._lines_allowed + lines_earned)
        self._refilled_at = now
