"""Frames on their way out: escaped, counted, and held to `--line-rate` and `--duty-cycle`."""

from __future__ import annotations

from collections import deque
from math import inf

from hamstream.link.air import CONTROL_BYTES, GREETING_BYTES, air_time
from hamstream.link.options import TIMER_LATENESS_SECONDS, Endpoint
from hamstream.link.wire.escaping import Escaping

# Data waits until there is air for a slow line's frame of 256 bytes, and for the few acks and
# probes that see it delivered.
_DATA_HEADROOM_BYTES = 256 + 4 * CONTROL_BYTES


class FrameOutbox:
    """The frames for one carrier. A frame leaves whole, and the next once the line has had time.

    Senders wait for `free_time` before they build a frame, so that it holds the latest data and
    acks. So only a few frames that are built together, such as the copies of a close, wait here.
    So does one for which the air does not yet suffice: whatever is put, the duty cycle holds.
    """

    def __init__(self, endpoint: Endpoint, escaping: Escaping | None) -> None:
        self._endpoint = endpoint
        self._escaping = escaping
        self._queue: deque[tuple[float, bytes]] = deque()  # Each frame, after when it may leave.
        self._line_free_time = 0.0  # By the line rate alone.
        self._is_idle = False
        self._quiet_until: float | None = None  # Until `ration` is called.

        self.free_time = 0.0  # When the line can take another frame, if only a short one.
        # When there is air for a short frame, for data and for a greeting, whatever the line rate.
        self.air_free_time = 0.0
        self.data_time = 0.0
        self.greeting_time = 0.0
        self.put_time = -inf  # When the last frame to be put leaves.
        self._consult_budget()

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
        quiet_until = self._quiet_until
        if quiet_until is None:
            # A sender that knows nothing of rationing still keeps to the pace that it can afford.
            quiet_until = self.put_time + self._endpoint.options.pace if self._endpoint.air else 0.0
        return max(self.free_time, quiet_until)

    def ration(self, *, is_idle: bool, quiet_until: float) -> None:
        """Say whether the next frames are those of an idle link, and hold back its probes."""
        self._quiet_until = quiet_until
        if is_idle != self._is_idle:
            self._is_idle = is_idle
            self._consult_budget()

    def put(self, frame: bytes, now: float, *, waits_for_air: bool = True) -> int:
        """Queue a frame, and return its size on the line.

        It is dropped if there will never be air for it; and unless it `waits_for_air`, if there is
        none now.
        """
        if self._escaping:
            frame = self._escaping.encode(frame)
        line_rate = self._endpoint.options.line_rate
        leave_time = max(self._line_free_time, now - TIMER_LATENESS_SECONDS)

        if line_rate and (air := self._endpoint.air):
            seconds = air_time(len(frame), line_rate)
            paid_time = air.time_for(seconds, is_idle=self._is_idle)
            if paid_time == inf or (paid_time > max(leave_time, now) and not waits_for_air):
                return len(frame)
            leave_time = max(leave_time, paid_time)
            air.spend(seconds, leave_time, is_idle=self._is_idle)

        self._queue.append((leave_time, frame))
        self.put_time = leave_time
        if line_rate:
            self._line_free_time = leave_time + 8 * len(frame) / line_rate
            self._consult_budget()
        return len(frame)

    def air_time_for(self, wire_size: int) -> float:
        """When the duty cycle will allow a frame of data of this size."""
        air = self._endpoint.air
        line_rate = self._endpoint.options.line_rate
        if not (air and line_rate):
            return 0.0
        return air.time_for(air_time(wire_size, line_rate), is_idle=False)

    def _consult_budget(self) -> None:
        air = self._endpoint.air
        line_rate = self._endpoint.options.line_rate
        if air and line_rate:
            control = air_time(CONTROL_BYTES, line_rate)
            self.air_free_time = air.time_for(control, is_idle=self._is_idle)
            self.data_time = self.air_time_for(_DATA_HEADROOM_BYTES)
            self.greeting_time = air.time_for(air_time(GREETING_BYTES, line_rate), is_idle=True)
        self.free_time = max(self._line_free_time, self.air_free_time)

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
