"""Frames on their way to the carrier: escaped, counted, and held to `--line-rate`."""

from __future__ import annotations

from collections import deque
from math import inf

from hamstream.link.options import Endpoint
from hamstream.link.wire.escaping import Escaping

_CATCH_UP = 0.002  # timers fire about this late


class Output:
    """A frame leaves whole, and the next once the line has had time for it.

    Senders ask `free_time` before they build a frame, so that it holds the latest data and acks.
    Only a hello and a close, which cannot wait to be built, are ever queued here.
    """

    def __init__(self, endpoint: Endpoint, escaping: Escaping | None) -> None:
        self._endpoint, self._escaping = endpoint, escaping
        self.free_time = 0.0
        self._queue: deque[tuple[float, bytes]] = deque()

    @property
    def due(self) -> float:
        return self._queue[0][0] if self._queue else inf

    def put(self, frame: bytes, now: float) -> int:
        """Returns its size on the line."""
        if self._escaping:
            frame = self._escaping.encode(frame)
        self._queue.append((self.free_time, frame))
        if line_rate := self._endpoint.options.line_rate:
            self.free_time = max(self.free_time, now - _CATCH_UP) + 8 * len(frame) / line_rate
        return len(frame)

    def take(self, now: float) -> list[bytes]:
        frames, counters = [], self._endpoint.counters
        while self._queue and self._queue[0][0] <= now:
            frames.append(self._queue.popleft()[1])
            counters.frames_sent += 1
            counters.wire_bytes_sent += len(frames[-1])
        return frames
