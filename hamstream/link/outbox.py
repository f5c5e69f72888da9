"""Frames on their way to the carrier: escaped, counted, and held to `--line-rate`."""

from __future__ import annotations

from collections import deque
from math import inf

from hamstream.link.options import TIMER_LATENESS_SECONDS, Endpoint
from hamstream.link.wire.escaping import Escaping


class FrameOutbox:
    """The frames for one carrier. A frame leaves whole, and the next once the line has had time.

    Senders wait for `free_time` before they build a frame, so that it holds the latest data and
    acks. So only a few frames that are built together, such as the copies of a close, wait here.
    """

    def __init__(self, endpoint: Endpoint, escaping: Escaping | None) -> None:
        self._endpoint = endpoint
        self._escaping = escaping
        self.free_time = 0.0  # When the line can take another frame.
        self._queue: deque[tuple[float, bytes]] = deque()  # Each frame, after when it may leave.

    @property
    def due_time(self) -> float:
        """When the first frame that is waiting may leave."""
        if not self._queue:
            return inf
        due_time, _ = self._queue[0]
        return due_time

    @property
    def probe_time(self) -> float:
        """The earliest time for a frame that only asks whether the peer is there."""
        return self.free_time

    def put(self, frame: bytes, now: float) -> int:
        """Queue a frame, and return its size on the line."""
        if self._escaping:
            frame = self._escaping.encode(frame)
        self._queue.append((self.free_time, frame))
        if line_rate := self._endpoint.options.line_rate:
            start_time = max(self.free_time, now - TIMER_LATENESS_SECONDS)
            self.free_time = start_time + 8 * len(frame) / line_rate
        return len(frame)

    def take(self, now: float) -> list[bytes]:
        """Remove and return the frames that may leave now."""
        counters = self._endpoint.counters
        frames = []
        while self._queue:
            due_time, frame = self._queue[0]
            if due_time > now:
                break
            self._queue.popleft()
            frames.append(frame)
            counters.frames_sent += 1
            counters.wire_bytes_sent += len(frame)
        return frames
