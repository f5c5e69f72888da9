"""Whose turn it is, among the streams that have something to send.

Messages go ahead of bytes, since they are worthless when late. But they may get only so far ahead:
their *lead* grows with each byte of theirs that is sent, and shrinks several times as fast with
each byte of the others. Within each kind, streams take turns.
"""

from __future__ import annotations

from hamstream.link.streams import Stream

# When both kinds have more than the line takes, bytes get an eighth of it.
_LEAD_PAID_PER_BYTE = 7
# Enough for the datagrams that pile up while a lost frame is sent again to go all together. With a
# quarter of this, telemetry beside a download on a simulated SiK radio lost twice as many.
_MAX_LEAD_BYTES = 4096


class Schedule:
    """The streams that are ready, in the order of their turns."""

    def __init__(self) -> None:
        self._messages: dict[int, Stream] = {}  # Both are by number.
        self._bytes: dict[int, Stream] = {}
        self.size = 0  # Of both together.
        self._lead = 0
        self.newest: Stream | None = None  # The last to join a queue, while it is in it.
        self._promoted: Stream | None = None

    def add(self, stream: Stream) -> None:
        """Put a stream at the back of its queue, unless it is in it."""
        queue = self._messages if stream.has_messages else self._bytes
        if stream.number not in queue:
            queue[stream.number] = stream
            self.size += 1
            self.newest = stream

    def remove(self, stream: Stream) -> None:
        queue = self._messages if stream.has_messages else self._bytes
        if queue.pop(stream.number, None):
            self.size -= 1
        if stream is self.newest:
            self.newest = None
        if stream is self._promoted:
            self._promoted = None

    def promote(self, stream: Stream) -> None:
        """Give the next turn to a stream that is in a queue."""
        self._promoted = stream

    def pop(self) -> Stream:
        """Remove and return the stream whose turn it is."""
        messages_may_go = self._lead < _MAX_LEAD_BYTES or not self._bytes
        queue = self._messages if self._messages and messages_may_go else self._bytes
        stream = self._promoted or next(iter(queue.values()))
        self.remove(stream)
        return stream

    def note_sent(self, stream: Stream, size: int) -> None:
        """The stream has had its turn. Neither kind runs up a debt while the other is idle."""
        if stream.has_messages:
            self._lead += size
            if not self._bytes:
                self._lead = min(self._lead, _MAX_LEAD_BYTES)
        elif self._messages:
            self._lead -= _LEAD_PAID_PER_BYTE * size
        elif self._lead:
            self._lead = max(0, self._lead - _LEAD_PAID_PER_BYTE * size)
