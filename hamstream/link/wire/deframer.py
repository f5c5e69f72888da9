"""Finds frames in a byte stream that flips, loses, inserts and repeats bytes.

A frame is expected where the last one ended, and there a badly damaged head will do. Once a frame
fails, bytes may be missing from it, so the search goes on from its second byte and is stricter.
Only a frame's own check makes it count, so a false start costs time and nothing else. All
searching is paid from a budget that grows with the input, which keeps the work linear.
"""

from __future__ import annotations

import re

from hamstream.frame.meter import Meter
from hamstream.link.options import Counters
from hamstream.link.wire.framing import (
    HEAD_SIZE,
    HELLO_SALT,
    SYNC,
    Chunk,
    Decoded,
    Head,
    decode_frame,
    read_head,
)

_MAX_HELLO = 256  # until a link is up, nothing longer is worth waiting for
_SILENCE = 0.2
_STORM = 5e-3  # a bit error rate
_TRICKLE = 4096
_MAX_EFFORT = 4 << 20


def _within_one_bit(word: bytes) -> re.Pattern[bytes]:
    exact = [re.escape(bytes([byte])) for byte in word]
    near = [b"[%s]" % re.escape(bytes(byte ^ 1 << bit >> 1 for bit in range(9))) for byte in word]
    options = (b"".join([*exact[:i], near[i], *exact[i + 1 :]]) for i in range(len(word)))
    return re.compile(b"|".join(options))


_NEAR_SYNC = _within_one_bit(SYNC)


class Deframer:
    """Feed it bytes, then take frames until it gives None. It holds one frame and one read."""

    def __init__(self, counters: Counters) -> None:
        self.salts: tuple[int, ...] = (HELLO_SALT,)  # any sessions' come first
        self.errors = Meter(least_exposure=20_000)  # wrong bits in what arrives
        self.short_frames = 0  # those that lacked a few bytes
        self._counters = counters
        self._buffer = bytearray()
        # Positions in the buffer: the search, where the last frame said the next would start,
        # how far the look-ahead got, a whole frame that it saw, and the first byte after a silence.
        self._at = self._expected = self._peeked = self._proof = self._fresh = 0
        self._trickling = self._slipped = self._stormy = False
        self._effort = _MAX_EFFORT
        self._now = 0.0

    def feed(self, data: Chunk, now: float) -> None:
        used, self._at = self._at, 0
        if used:  # a new buffer, since payloads may still be views of the old
            self._buffer = self._buffer[used:]
        self._expected -= used
        self._peeked -= used
        self._proof -= used
        self._fresh = len(self._buffer) if now - self._now > _SILENCE else self._fresh - used
        self._buffer += data
        self._now, self._trickling = now, len(data) <= _TRICKLE
        if self._effort < _MAX_EFFORT:
            self._effort += 8 * len(data)

    def take(self) -> Decoded | None:
        """The next frame that holds."""
        while self._at + HEAD_SIZE <= len(self._buffer):
            at, in_step = self._at, self._at == self._expected
            head = self._head(at, in_step)
            if head is None:
                self._hunt(at + 1)
                continue
            end = at + head.wire_size
            if end > len(self._buffer):
                if at >= self._proof and not self._look_ahead():
                    return None
                self._counters.uncorrectable_frames += 1
                self._hunt(at + 1)
                continue
            frame = decode_frame(head, memoryview(self._buffer)[at:end], self.salts)
            self._count(head, frame)
            if not in_step:
                self._slipped = True
                self.short_frames += 0 < self._expected - at <= 16 and not head.wrong_bits
            self._expected = end
            if frame.payload is not None:
                self._counters.resyncs += self._slipped
                self._at, self._slipped = end, False
                return frame
            # Bytes may be missing, so the next frame may begin inside this one. A stream of
            # nothing but heads would make that search quadratic, so it has a budget.
            self._effort -= head.wire_size
            self._hunt(at + 1 if self._effort > 0 else end)
        return None

    def _head(self, at: int, in_step: bool) -> Head | None:
        head = read_head(bytes(self._buffer[at : at + HEAD_SIZE]))
        if head is None or (head.wrong_bits > 3 and not in_step):
            return None
        return head if len(self.salts) > 1 or head.body_size <= _MAX_HELLO else None

    def _hunt(self, start: int) -> None:
        end = len(self._buffer)
        limit = self._expected if start <= self._expected <= end else end
        match = _NEAR_SYNC.search(self._buffer, start, limit + len(SYNC) - 1)
        if match:
            self._at = match.start()
        else:
            self._at = limit if limit == self._expected else max(start, end - len(SYNC) + 1)

    def _look_ahead(self) -> bool:
        """Whether a whole frame has arrived inside the one awaited, which will then never end."""
        if not self._trickling:
            return False  # at this pace the awaited frame fills by itself
        buffer = self._buffer
        at = max(self._at + 1, self._peeked, len(buffer) - 2 * _TRICKLE)
        self._peeked = len(buffer) - HEAD_SIZE + 1
        while self._effort > 0 and 0 <= (at := buffer.find(SYNC, at)) <= len(buffer) - HEAD_SIZE:
            head = self._head(at, in_step=False)
            self._effort -= 64
            if head and at + head.wire_size > len(buffer):
                self._peeked = min(self._peeked, at)
            elif head:
                # A healthy frame may carry another link's hello as its data.
                salts = self.salts if at == self._fresh else self.salts[:-1] or self.salts
                self._effort -= head.wire_size
                frame = decode_frame(head, memoryview(buffer[at : at + head.wire_size]), salts)
                if frame.payload is not None:
                    self._proof = at
                    return True
            at += 1
        return False

    def _count(self, head: Head, frame: Decoded) -> None:
        counters, bits = self._counters, 8 * head.wire_size
        if frame.counts:
            counters.add(frame.counts)
        if frame.payload is None:
            counters.uncorrectable_frames += 1
        else:
            counters.frames_received += 1
            counters.corrected_bits += head.wrong_bits
        # A burst may spoil a head too, but seldom two in a row: then the past says nothing.
        stormy = frame.payload is None and head.wrong_bits > 0
        if stormy and self._stormy and self.errors.rate < _STORM:
            self.errors.events = self.errors.exposure = 0.0
        self._stormy = stormy
        if frame.flips is None:  # the head is then the only fair sample
            self.errors.add(head.wrong_bits * bits / (8 * HEAD_SIZE), bits, self._now)
        else:
            self.errors.add(head.wrong_bits + frame.flips, bits, self._now)
