"""The end that only writes: it chooses each next frame, and paces the line without any feedback.

A frame is built only when the line is free, by the baud rate and by the outbox, so nothing queues
below the streams. The next frame is the first of these that applies:

    parity    if it is due, unless the last frame was parity too and messages are waiting
    a row     if there are messages, or bytes that have waited for company
    parity    of the open group, which is closed for it once it is old enough
    a row     with only a roll call, if the line has been quiet for the keepalive time

A stream's end goes through three steps. Its last row is sent; then that row's parity, after which
the end is marked once more; and when that mark has left the carrier, the stream is delivered.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection
from math import inf
from typing import NamedTuple

from hamstream.link import Carrier, Endpoint, Service, Stream
from hamstream.link.air import HOUR_SECONDS
from hamstream.link.outbox import FrameOutbox
from hamstream.link.wire.escaping import Escaping
from hamstream.oneway.groups import Groups, ParityNeed
from hamstream.oneway.options import OneWayCounters, OneWayOptions
from hamstream.oneway.outgoing import Outgoing, Row
from hamstream.oneway.wire import Payload, encode_payload, row_room

# A port is given its next frame this long before it runs dry, which makes up for a late timer.
_LEAD_SECONDS = 0.01
# Bytes that would not fill a row wait until this long after the last. A port hands them over a few
# at a time, and a frame for each few would be nearly all overhead.
_GATHER_SECONDS = 0.1
# A radio would put several short frames into one packet, and lose them together. So a parity frame
# begins a packet's size after the last, or else later than such a radio holds a packet open.
_PACKET_BYTES = 256
_PACKET_SECONDS = 0.1
# A listener gives the sender up when so many frames in a row have not come.
_FRAMES_BEFORE_TIMEOUT = 4
# Roll calls take at most this share of a slow line or of a duty cycle, which leaves it to data.
_IDLE_SHARE = 0.1
# A new stream waits this long for a carrier, which allows for a listener that is restarting.
_CARRIER_WAIT_SECONDS = 10.0
# On a carrier with no pace of its own, this bounds how long one call keeps the caller busy.
_MAX_FRAMES_AT_ONCE = 64
# No event says that the carrier's buffers have emptied, so they are looked at this often.
_DRAIN_POLL_SECONDS = 0.02


class _EndingStream(NamedTuple):
    """A stream that waits for the parity of its last row."""

    stream: Stream
    row_number: int


class _LeavingStream(NamedTuple):
    """A stream whose last mark is on its way out of the carrier."""

    stream: Stream
    byte_count: int  # Of all that had been written by then.
    time: float  # When the line should have carried that.


class OneWaySender:
    """One run of a sender.

    Call `connect` when there is a carrier, and `disconnect` when it goes. Call `transmit` after
    those and after using a stream, by `deadline`, and at least once a second. Then take the events
    of `streams`.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        options: OneWayOptions,
        carrier: Carrier,
        *,
        origin: int,
        feeds: Collection[Service] = (),
    ) -> None:
        self.origin = origin
        self.counters = OneWayCounters()
        self.streams = Outgoing(endpoint, feeds)
        self.is_paused = False  # The carrier's owner sets it while that takes no more.
        self._endpoint = endpoint
        self._carrier = carrier
        self._trouble: str | None = "there is no carrier yet"
        self._groups = Groups()
        self._roll_call_size = 0  # Of the last to have a frame to itself.
        self.configure(options)

        escape = options.link.escape
        # It outlives the carriers, so that a redial does not renew what the duty cycle allows.
        self._outbox = FrameOutbox(endpoint, Escaping(escape) if escape else None)
        self._line_free_time = 0.0
        self._bytes_written = 0

        self._frame_time = -inf  # When the last frame was built; and likewise the last row.
        self._row_time = -inf
        self._roll_call_time = -inf
        self._last_was_parity = False
        self._spacing_time = -inf  # From when, and by how many bytes, parity has been spaced.
        self._spacing_bytes = 0

        self._ending: deque[_EndingStream] = deque()
        self._marked: list[Stream] = []  # Their last marks are in the outbox.
        self._leaving: deque[_LeavingStream] = deque()

    def configure(self, options: OneWayOptions) -> None:
        self.options = options
        self._endpoint.options = options.link
        self._full_frame_bytes = options.frame_wire_size
        self._update_waits()
        self._frame_time = -inf  # Listeners must hear of a longer timeout before the silence.

    def _update_waits(self) -> None:
        """Work out how long the line may stay quiet, and from that when a listener gives up."""
        link = self.options.link
        byte_time = self._carrier.byte_time(link)
        duty_cycle = link.duty_cycle or 1
        roll_call_seconds = self._roll_call_size * byte_time
        self._quiet_seconds = max(link.keepalive, roll_call_seconds / (_IDLE_SHARE * duty_cycle))
        longest_pause = HOUR_SECONDS if duty_cycle < 1 else 0  # Once the hour's air is spent.

        # A listener should sit out a few lost roll calls, and any fade that parity can bridge.
        parity_count = self.options.parity_count(self.options.group_rows, for_connection=True)
        fade_bytes = (_FRAMES_BEFORE_TIMEOUT + parity_count) * self.options.frame_wire_size
        self.timeout = longest_pause + max(
            _FRAMES_BEFORE_TIMEOUT * self._quiet_seconds, fade_bytes * byte_time
        )

    @property
    def is_up(self) -> bool:
        return self._trouble is None

    @property
    def has_unsent(self) -> bool:
        """Whether there is a carrier, and messages, marks or parity have yet to go to it."""
        groups = self._groups
        has_frames = groups.floor < groups.next_number or self._outbox.due_time != inf
        return self.is_up and (self.streams.has_urgent or has_frames)

    def connect(self) -> None:
        self._trouble = None
        self.is_paused = False
        self._frame_time = -inf

    def disconnect(self, why: str, *, flushed: bool = False) -> None:
        """Reset the streams that had begun. `flushed`: the carrier sent all that it was given."""
        if flushed:  # A listener that waited for one stream hangs up at its last mark.
            self._deliver_what_has_left(inf, self._bytes_written)
        self._trouble = why
        self._groups.abandon()
        self._ending.clear()
        self._marked.clear()
        self._leaving.clear()
        self.streams.fail(why, waiting_since=-inf)

    def close(self, why: str) -> None:
        """Reset the streams. Only the marks that say so, and waiting messages, are still sent."""
        self._groups.abandon()
        self.streams.fail(why)

    def transmit(self, now: float, *, unsent_bytes: Callable[[], int]) -> list[bytes]:
        """Return what to write now. `unsent_bytes` tells how many the carrier's buffers hold."""
        if self._trouble:
            self.streams.fail(self._trouble, waiting_since=now - _CARRIER_WAIT_SECONDS)
            return []
        if self._leaving:
            self._deliver_what_has_left(now, self._bytes_written - unsent_bytes())
        frames = self._take_frames(now)
        for _ in range(_MAX_FRAMES_AT_ONCE):
            if now < self._next_frame_time():
                break
            self._send_next(now)
            self._repeat_ends()
            frames += self._take_frames(now)
        return frames

    def deadline(self, now: float) -> float:
        """When `transmit` will next have something to do, if nothing happens meanwhile."""
        if self._trouble:
            return inf
        due = min(self._outbox.due_time, self._next_frame_time())
        if self._leaving:
            due = min(due, max(self._leaving[0].time, now + _DRAIN_POLL_SECONDS))
        return due

    # When each kind of frame is due.

    def _next_frame_time(self) -> float:
        outbox = self._outbox
        if self.is_paused or outbox.due_time != inf:
            return inf
        groups = self._groups
        quiet_time = max(self._frame_time + self._quiet_seconds, outbox.probe_time)
        parity_time = self._parity_time() if groups.has_parity else self._close_time()
        wanted_time = min(parity_time, self._next_row_time(), quiet_time)
        return max(wanted_time, outbox.free_time, self._line_free_time - _LEAD_SECONDS)

    def _close_time(self) -> float:
        if self._groups.is_full(self.options):
            return -inf
        # A line that only waits for air has no time to spare, and a short group costs more parity.
        is_held_back = self.streams.can_fill(self.options.link.max_frame)
        return inf if is_held_back else self._groups.close_time

    def _parity_time(self) -> float:
        if not self._groups.has_parity:
            return inf
        if self._spacing_bytes >= _PACKET_BYTES or self._groups.is_full(self.options):
            return -inf
        return self._spacing_time + _PACKET_SECONDS

    def _next_row_time(self) -> float:
        streams = self.streams
        if self._groups.is_full(self.options):
            return inf
        # A row that was made before there is air for it would age unseen in the outbox.
        air_time = self._outbox.air_time_for(self._full_frame_bytes)
        if streams.has_urgent or streams.can_fill(self.options.link.max_frame):
            return air_time
        return max(air_time, self._row_time + _GATHER_SECONDS) if streams.has_bytes else inf

    # Sending.

    def _send_next(self, now: float) -> None:
        groups = self._groups
        is_row_due = now >= self._next_row_time()
        messages_go_first = is_row_due and self._last_was_parity and self.streams.has_urgent
        if self._frame_time == -inf:
            self._send_roll_call(now)
        elif now >= self._parity_time() and not messages_go_first:
            self._send_parity(now)
        elif is_row_due:
            self._send_row(now)
        elif not groups.has_parity and now >= self._close_time():
            groups.close(self.options)
        else:
            self._send_roll_call(now)

    def _send_roll_call(self, now: float) -> None:
        """It is also a carrier's first frame, being short enough for an ordinary end to notice."""
        room = row_room(self.options, self._groups.next_number)
        self._roll_call_size = self._send(self.streams.roll_call(room), now)
        self._update_waits()
        self._roll_call_time = now

    def _send_row(self, now: float) -> None:
        room = row_room(self.options, self._groups.next_number)
        if now - self._roll_call_time >= self.options.link.keepalive:
            row = self.streams.roll_call(room)
            self._roll_call_time = now
        else:
            row = Row(room)
        self.streams.fill(row, now)
        self._row_time = now
        if row.data:  # Its messages may all have gone stale.
            self._send(row, now)

    def _send(self, row: Row, now: float) -> int:
        """Return the size of the row's frame."""
        groups = self._groups
        number = groups.next_number
        data = bytes(row.data)
        span = number - groups.floor
        size = self._put(Payload(self.origin, self.timeout, number, span, data), now)
        groups.add(data, row.need if self.options.redundancy else ParityNeed.NONE, now)
        if row.has_an_end:
            groups.hurry()
        self._ending += [_EndingStream(stream, number) for stream in row.ended]
        self._marked += row.ended_again
        self._last_was_parity = False
        if groups.has_parity:
            self._spacing_bytes += size
        else:
            self._begin_spacing(size, now)
        return size

    def _send_parity(self, now: float) -> None:
        first, rows, index, data = self._groups.take_parity()
        size = self._put(Payload(self.origin, self.timeout, first, rows, data, index), now)
        self.counters.parity_sent += 1
        self._last_was_parity = True
        self._begin_spacing(size, now)

    def _begin_spacing(self, size: int, now: float) -> None:
        self._spacing_time = now
        self._spacing_bytes = size

    def _put(self, payload: Payload, now: float) -> int:
        self._frame_time = now
        return self._outbox.put(encode_payload(payload, self.options), now)

    def _take_frames(self, now: float) -> list[bytes]:
        frames = self._outbox.take(now)
        if frames:
            size = sum(map(len, frames))
            seconds = size * self._carrier.byte_time(self.options.link)
            self._bytes_written += size
            self._line_free_time = max(self._line_free_time, now) + seconds
            for stream in self._marked:
                self._leaving.append(
                    _LeavingStream(stream, self._bytes_written, self._line_free_time)
                )
            self._marked.clear()
        return frames

    # The ends of streams.

    def _repeat_ends(self) -> None:
        while self._ending and self._ending[0].row_number < self._groups.floor:
            self.streams.repeat_end(self._ending.popleft().stream)

    def _deliver_what_has_left(self, now: float, bytes_gone: int) -> None:
        leaving = self._leaving
        while leaving and leaving[0].time <= now and leaving[0].byte_count <= bytes_gone:
            self.streams.deliver(leaving.popleft().stream)
