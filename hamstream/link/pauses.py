"""The messages of a serial port, which only pauses mark: finding them, and keeping them apart.

Protocols such as Modbus RTU end a frame with a silence of three and a half characters. A program
cannot time that, since a UART hands over its bytes some at a time and the system may be busy. So a
longer pause is waited for, and a longer one is left.
"""

from __future__ import annotations

from collections import deque
from math import inf
from typing import NamedTuple

from hamstream.link.messages import MAX_WAITING_BYTES, MAX_WAITING_MESSAGES

# The shortest pause that a busy computer can tell from its own lateness.
_MIN_PAUSE_SECONDS = 0.01
_PAUSE_BYTES = 4
# A UART with a FIFO hands over up to this many bytes at a time, and seems silent while it fills.
_FIFO_BYTES = 16

# A terminal holds 4,095 bytes for its reader, and a message must fit.
MAX_MESSAGE_BYTES = 4000
# A port that never pauses is cut into messages too, but none that could be one frame of a common
# protocol. Modbus has up to 256 bytes, and DNP3 292.
_LONGEST_FRAME_BYTES = 300


class SpokenMessage(NamedTuple):
    """A message from a port."""

    data: bytes
    written_time: float  # Of its last byte.


class DueMessage(NamedTuple):
    """A message for a port."""

    data: bytes
    expiry_time: float


def _pause(byte_time: float, extra_bytes: int = 0) -> float:
    return max(_MIN_PAUSE_SECONDS, (_PAUSE_BYTES + extra_bytes) * byte_time)


class Gatherer:
    """Joins what a port says into messages. Call `take` after `add`, and at `deadline`."""

    def __init__(self, byte_time: float, max_age: float) -> None:
        self._byte_time = byte_time
        self._max_age = max_age
        self._buffer = bytearray()
        self._first_byte_time = 0.0
        self._last_byte_time = 0.0
        self.deadline = inf

    def add(self, data: bytes, now: float, *, written_time: float) -> None:
        """Take bytes that were read just now, and that came no earlier than `written_time`."""
        if not self._buffer:
            self._first_byte_time = now
        self._buffer += data
        self._last_byte_time = written_time
        self.deadline = now + _pause(self._byte_time, min(len(data), _FIFO_BYTES))

    def take(self, now: float) -> list[SpokenMessage]:
        """Remove and return the messages that are complete."""
        buffer = self._buffer
        has_lasted = now - self._first_byte_time > self._max_age
        is_endless = has_lasted and len(buffer) > _LONGEST_FRAME_BYTES
        is_over = now >= self.deadline or is_endless

        messages = []
        while len(buffer) >= MAX_MESSAGE_BYTES or (buffer and is_over):
            messages.append(SpokenMessage(bytes(buffer[:MAX_MESSAGE_BYTES]), self._last_byte_time))
            del buffer[:MAX_MESSAGE_BYTES]
            self._first_byte_time = now
        if not buffer:
            self.deadline = inf
        return messages


class Spacer:
    """Messages that wait for a port, each with when it expires. A pause follows every one."""

    def __init__(self, byte_time: float) -> None:
        self._byte_time = byte_time
        self._waiting: deque[DueMessage] = deque()
        self._waiting_bytes = 0
        self.free_time = 0.0  # When the port will have sent the last message, and paused.

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def next_size(self) -> int:
        return len(self._waiting[0].data)

    def add(self, message: DueMessage) -> None:
        self._waiting.append(message)
        self._waiting_bytes += len(message.data)

    def drop_stale(self, now: float) -> int:
        """Drop the messages that have expired or do not fit, and return how many there were."""
        count = 0
        while self._waiting and (self._waiting[0].expiry_time < now or self._is_too_full()):
            self._pop()
            count += 1
        return count

    def take(self, now: float) -> DueMessage:
        """Remove and return the next message, which the port begins to send now."""
        message = self._pop()
        self.free_time = now + len(message.data) * self._byte_time + _pause(self._byte_time)
        return message

    def _is_too_full(self) -> bool:
        return len(self) > MAX_WAITING_MESSAGES or self._waiting_bytes > MAX_WAITING_BYTES

    def _pop(self) -> DueMessage:
        message = self._waiting.popleft()
        self._waiting_bytes -= len(message.data)
        return message
