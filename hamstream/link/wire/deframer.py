"""Finds frames in a byte stream that flips, loses, inserts and repeats bytes.

A frame is expected where the last one ended. The deframer is then *in step*, and a badly damaged
head will do. Once a frame fails, bytes may be missing from it, so the search goes on from its
second byte and is stricter. Only a frame's own hash makes it count, so a false start costs time
and nothing else.

A frame whose tail was lost may wait for bytes that never come, since its sender waits for an ack.
So while one is incomplete the deframer *looks ahead*: a whole valid frame that starts inside it
proves that it will never end.

All searching is paid from a budget that grows with the input, which keeps the work linear.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from hamstream.buffers import MIB
from hamstream.frame.meter import Meter
from hamstream.link.options import MAX_FRAME, Counters
from hamstream.link.wire.framing import (
    GREETING_SALT,
    HEAD_SIZE,
    ONE_WAY_SALT,
    SYNC,
    Chunk,
    DecodedFrame,
    FrameHead,
    decode_frame,
    read_head,
)

# The wire protocol's bound on a greeting. Without a session nothing longer is worth waiting for.
_MAX_GREETING_BODY = 256
# A one-way sender's frames are then recognised too, but only so that the log can name the mistake.
_SALTS_WITHOUT_SESSION = (GREETING_SALT, ONE_WAY_SALT)
# Out of step, a head may have no more wrong bits than one of its symbols can correct. Data that
# happens to be near a sync word then seldom passes for a head.
_MAX_WRONG_BITS_OUT_OF_STEP = 3
# A frame that starts up to this much too soon shows that the last one lacked a few bytes. A line
# that eats XON and XOFF takes about two from a frame of 256.
_MAX_FEW_BYTES = 16

# Larger reads come from a line so fast that the frame which is awaited will soon fill by itself.
_MAX_TRICKLE_BYTES = 4096
# The frames that end a wait are probes and hellos, which are short, so the last two reads will do.
_LOOK_AHEAD_BYTES = 2 * _MAX_TRICKLE_BYTES
# A sender does not pause this long within a frame, and a client pauses longer between hellos.
_SILENCE_SECONDS = 0.2

# The budget is in bytes decoded in vain. It starts with enough for a few of the largest frames,
# and each byte that arrives may be tried several times over.
_MAX_BUDGET = 4 * MIB
_BUDGET_PER_BYTE = 8
# Looking at a head is charged like a short frame, so that a run of sync words is not free.
_HEAD_COST = 64

# The error rate is taken over at least this many bits, which at 1e-3 hold twenty errors.
_ERROR_MEMORY_BITS = 20_000
# A rate above this already says that there is a storm, so its past need not be thrown away.
# If it never was, a simulated link took over twice as long to recover from a sudden storm.
_STORM_BER = 5e-3


def _within_one_bit(word: bytes) -> re.Pattern[bytes]:
    """Return a pattern that matches `word` with at most one wrong bit."""
    alternatives = []
    for index, byte in enumerate(word):
        near_values = bytes([byte, *(byte ^ (1 << bit) for bit in range(8))])
        any_near_value = b"[" + re.escape(near_values) + b"]"
        alternatives.append(re.escape(word[:index]) + any_near_value + re.escape(word[index + 1 :]))
    return re.compile(b"|".join(alternatives))


_NEAR_SYNC = _within_one_bit(SYNC)


class Deframer:
    """Feed it bytes, then take frames until it gives None. It holds one frame and one read."""

    def __init__(self, counters: Counters, *, max_body: int = MAX_FRAME) -> None:
        self.errors = Meter(least_exposure=_ERROR_MEMORY_BITS)  # Wrong bits in what arrives.
        self.short_frames = 0  # Those that lacked a few bytes.
        self.hears_one_way = False  # There is no session, and the last frame was a one-way one.
        self._counters = counters
        self._max_body = max_body
        self._session_salts: Sequence[int] = ()
        self._all_salts: Sequence[int] = _SALTS_WITHOUT_SESSION
        self._buffer = bytearray()

        # Positions in the buffer. Those that have been left behind are negative.
        self._at = 0  # Where a frame is tried next.
        self._expected_at = 0  # Where the last frame's head said that the next would start.
        self._look_ahead_at = 0  # Where the look-ahead goes on.
        self._whole_frame_at = 0  # The start of the last frame that it found.
        self._after_silence_at = 0  # The first byte after the last silence.

        self._budget = _MAX_BUDGET
        self._read_time = 0.0
        self._is_trickling = False  # The last read was small.
        self._has_slipped = False  # A frame was tried out of step, since the last good one.
        self._last_was_stormy = False

    def expect_sessions(self, salts: Sequence[int]) -> None:
        """From now on accept frames with these salts, and greetings."""
        self._session_salts = salts
        self._all_salts = (*salts, GREETING_SALT) if salts else _SALTS_WITHOUT_SESSION
        self.hears_one_way &= not salts

    def feed(self, data: Chunk, now: float) -> None:
        used = self._at
        if used:
            self._buffer = self._buffer[used:]  # A new one, since payloads may be views of the old.
            self._at = 0
            self._expected_at -= used
            self._look_ahead_at -= used
            self._whole_frame_at -= used
            self._after_silence_at -= used

        if now - self._read_time > _SILENCE_SECONDS:
            self._after_silence_at = len(self._buffer)
        self._buffer += data
        self._read_time = now
        self._is_trickling = len(data) <= _MAX_TRICKLE_BYTES
        if self._budget < _MAX_BUDGET:
            self._budget += _BUDGET_PER_BYTE * len(data)

    def stop_waiting(self) -> None:
        """No more bytes will come for a frame that is incomplete, so let `take` look inside it."""
        self._whole_frame_at = len(self._buffer)

    def take(self) -> DecodedFrame | None:
        """Return the next frame whose hash holds, or None if more bytes are needed."""
        while self._at + HEAD_SIZE <= len(self._buffer):
            start = self._at
            in_step = start == self._expected_at
            head = self._head_at(start, in_step=in_step)
            if head is None:
                self._search_from(start + 1)
                continue

            end = start + head.wire_size
            if end > len(self._buffer):
                will_never_end = start < self._whole_frame_at or self._look_ahead()
                if not will_never_end:
                    return None
                self._counters.uncorrectable_frames += 1
                self._search_from(start + 1)
                continue

            frame = decode_frame(head, memoryview(self._buffer)[start:end], self._all_salts)
            self._count(head, frame)
            if not in_step:
                self._note_slip(head, missing_bytes=self._expected_at - start)
            self._expected_at = end
            if frame.payload is not None:
                self._at = end
                if self._has_slipped:
                    self._counters.resyncs += 1
                    self._has_slipped = False
                self.hears_one_way = frame.salt == ONE_WAY_SALT and not self._session_salts
                if self.hears_one_way:
                    continue
                return frame

            # Bytes may be missing, so the next frame may begin inside this one. A stream of
            # nothing but heads would make that search quadratic, but for the budget.
            self._budget -= head.wire_size
            self._search_from(start + 1 if self._budget > 0 else end)
        return None

    def _head_at(self, start: int, *, in_step: bool) -> FrameHead | None:
        """Return the head that starts here, if its frame is worth trying."""
        head = read_head(bytes(self._buffer[start : start + HEAD_SIZE]))
        if head is None:
            return None
        if not in_step and head.wrong_bits > _MAX_WRONG_BITS_OUT_OF_STEP:
            return None
        max_body = self._max_body if self._session_salts else _MAX_GREETING_BODY
        return head if head.body_size <= max_body else None

    def _search_from(self, start: int) -> None:
        """Move to the next likely sync word, but not past where a frame is expected."""
        end = len(self._buffer)
        limit = self._expected_at if start <= self._expected_at <= end else end
        overhang = len(SYNC) - 1
        if match := _NEAR_SYNC.search(self._buffer, start, limit + overhang):
            self._at = match.start()
        elif limit == self._expected_at:
            self._at = limit
        else:
            self._at = max(start, end - overhang)  # The last bytes may begin a sync word.

    def _look_ahead(self) -> bool:
        """Whether a whole frame has arrived inside the one that is awaited."""
        if not self._is_trickling:
            return False
        buffer = self._buffer
        last_start = len(buffer) - HEAD_SIZE
        start = max(self._at + 1, self._look_ahead_at, len(buffer) - _LOOK_AHEAD_BYTES)
        self._look_ahead_at = last_start + 1

        while self._budget > 0:
            start = buffer.find(SYNC, start)
            if not 0 <= start <= last_start:
                break
            head = self._head_at(start, in_step=False)
            self._budget -= _HEAD_COST
            if head and start + head.wire_size > len(buffer):
                self._look_ahead_at = min(self._look_ahead_at, start)  # It may yet be completed.
            elif head and self._is_valid_inner_frame(head, start):
                self._whole_frame_at = start
                return True
            start += 1
        return False

    def _is_valid_inner_frame(self, head: FrameHead, start: int) -> bool:
        # A healthy frame may carry another link's hello as its data. So while there is a session,
        # a greeting counts only if it came after a silence.
        salts = self._all_salts
        if self._session_salts and start != self._after_silence_at:
            salts = self._session_salts
        self._budget -= head.wire_size
        raw = memoryview(self._buffer[start : start + head.wire_size])
        return decode_frame(head, raw, salts).payload is not None

    def _note_slip(self, head: FrameHead, *, missing_bytes: int) -> None:
        self._has_slipped = True
        if 0 < missing_bytes <= _MAX_FEW_BYTES and not head.wrong_bits:
            self.short_frames += 1

    def _count(self, head: FrameHead, frame: DecodedFrame) -> None:
        """Add a frame to the counters, and to the estimate of the bit error rate."""
        counters = self._counters
        if frame.counts:
            counters.add(frame.counts)
        if frame.payload is None:
            counters.uncorrectable_frames += 1
        else:
            counters.frames_received += 1
            counters.corrected_bits += head.wrong_bits

        # A burst may spoil a frame and its head too, but seldom two in a row. That is a storm, of
        # which the calm before it says nothing.
        is_stormy = frame.payload is None and head.wrong_bits > 0
        if is_stormy and self._last_was_stormy and self.errors.rate < _STORM_BER:
            self.errors.events = 0.0
            self.errors.exposure = 0.0
        self._last_was_stormy = is_stormy

        bits = 8 * head.wire_size
        if frame.flips is None:
            flips = head.wrong_bits * bits / (8 * HEAD_SIZE)  # The head is the only fair sample.
        else:
            flips = head.wrong_bits + frame.flips
        self.errors.add(flips, bits, self._read_time)
