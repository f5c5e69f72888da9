"""What a half-duplex link has learnt of its line, and the turns and timeouts that follow from it.

A *cycle* is one of our turns and the peer's answer. Its time has two parts: turning the line
around twice, and sending the bytes. So the shortest cycle shows what the turnarounds cost, and the
cycle with the least time for each byte shows the line's rate.

Both estimates are minimums of figures that include the other part. So the rate errs on the low
side and the timeouts on the long side, which is the safe way round: an end that waits too long
loses some time, but one that speaks too soon destroys the peer's turn and its own.
"""

from __future__ import annotations

# Until something is measured, the shortest cycle is taken to be this delay and two bare acks.
_FIRST_TURNAROUND_SECONDS = 0.02
_TWO_ACKS_BYTES = 60
# A hello and its answer, of 72 bytes each on the wire.
_GREETING_CYCLE_BYTES = 144

# The estimates are minimums, so they must drift up or they would never notice a slower line. Each
# drifts only on the cycles that can measure it, and the next good one takes the drift back.
_CYCLE_TIME_DRIFT = 1.02
_BYTE_TIME_DRIFT = 1.05
# A cycle this small has little more than two bare acks, so it is nearly all turnaround.
_SMALL_CYCLE_BYTES = 100
# The longest silence is a maximum, so it must fade or one hiccup would slow every later timeout.
_SILENCE_DECAY = 0.9

# A radio that is slower than its port drops what does not fit in its buffer. The size of the
# buffer is found as TCP finds a window: turns grow quickly until one overflows, are cut back, and
# from then on grow slowly. They start at one frame of a slow line, and never go below that.
# Simulated LoRa without --line-rate gives 44%; it gave 24% with no cut, and 37% with quick growth.
_MIN_TURN_LIMIT_BYTES = 256.0
_GROWTH_BYTES = 64
_GROWTH_BEFORE_OVERFLOW = 0.7
_GROWTH_AFTER_OVERFLOW = 0.05
_CUT_ON_OVERFLOW = 0.7
# Noise takes a frame here and there, but an overflow takes the whole tail of a turn.
_OVERFLOW_LOSS = 0.3

# An answer is given half as long again as the quickest took, and somewhat more than the longest
# silence that has turned out to be harmless. The latter is what follows a line whose delay grows:
# without it, a simulated line that gained 0.2 s gave 4%, not 28%.
_CYCLE_TIME_MARGIN = 1.5
_SILENCE_MARGIN = 1.3
# A radio passes nothing on until a whole packet is in. LoRa and SiK packets have up to 255 bytes.
_RADIO_PACKET_BYTES = 300
# How late a busy computer may answer.
_SCHEDULING_SECONDS = 0.03

# With a turn this many times as long as the shortest cycle, turning around costs about a ninth.
SHORTEST_CYCLES_PER_TURN = 8
# A turn has room for a few frames, however quick the shortest cycle has been.
# Without this, simulated RS-485 at a bit error rate of 1e-3 gave 62%, not 73%.
_MIN_FRAMES_PER_TURN = 3
# On a quick line a turn of this length is still too short for a typist at the far end to mind.
MIN_TURN_SECONDS = 0.15
# The peer can say nothing during our turn, and a silent carrier is given up after 12 s.
_MAX_TURN_SECONDS = 8.0
# But on a very slow or long line that wait is longer too, and a turn must outlast turning around.
_MAX_TURN_CYCLES = 3
# Stands in for 0, which is the byte time of a carrier of which nothing is known.
_MIN_BYTE_TIME = 1e-9


class LineEstimate:
    """The timing of one half-duplex line. It starts from the `byte_time` of the carrier."""

    def __init__(self, byte_time: float) -> None:
        self.byte_time = byte_time  # Seconds for each byte.
        self.min_cycle_time = _FIRST_TURNAROUND_SECONDS + _TWO_ACKS_BYTES * byte_time
        self.turn_limit = _MIN_TURN_LIMIT_BYTES  # The bytes that a radio's buffer is trusted with.
        self._longest_silence = 0.0  # Within a cycle that went well.
        self._is_measured = False
        self._has_overflowed = False

    def record_greetings(self, round_trip: float) -> None:
        """Make a first guess from a hello and its answer. The first real cycle replaces it."""
        if not self._is_measured:
            self.min_cycle_time = max(self.min_cycle_time, round_trip)
            self.byte_time = max(self.byte_time, round_trip / _GREETING_CYCLE_BYTES)

    def record_cycle(self, *, seconds: float, size: int, silence: float, was_full: bool) -> None:
        """Learn from a cycle in which `size` bytes got through, counting both directions.

        `silence` is the longest that we waited for a byte of the answer. A turn `was_full` if it
        ended with data left over; only such a turn can show that the line has become slower.
        """
        byte_time = seconds / size
        if not self._is_measured:
            self.min_cycle_time = seconds
            self.byte_time = byte_time
            self._is_measured = True

        if size < _SMALL_CYCLE_BYTES:
            self.min_cycle_time *= _CYCLE_TIME_DRIFT
        self.min_cycle_time = min(seconds, self.min_cycle_time)

        if was_full:
            self.byte_time *= _BYTE_TIME_DRIFT
        self.byte_time = min(byte_time, self.byte_time)

        self._longest_silence = max(silence, _SILENCE_DECAY * self._longest_silence)

    def record_full_turn(self, size: int, *, lost_share: float) -> None:
        """Move `turn_limit` by what became of a full turn of `size` bytes."""
        if lost_share > _OVERFLOW_LOSS:
            too_much = min(size, self.turn_limit)
            self.turn_limit = max(_MIN_TURN_LIMIT_BYTES, _CUT_ON_OVERFLOW * too_much)
            self._has_overflowed = True
        elif size > self.turn_limit / 2:  # A much smaller turn has not tested the limit.
            growth = _GROWTH_AFTER_OVERFLOW if self._has_overflowed else _GROWTH_BEFORE_OVERFLOW
            self.turn_limit += _GROWTH_BYTES + self.turn_limit * growth

    def answer_timeout(self) -> float:
        """The longest silence that is to be expected while an answer is on its way."""
        radio_delay = _RADIO_PACKET_BYTES * self.byte_time
        expected = _CYCLE_TIME_MARGIN * self.min_cycle_time + radio_delay
        observed = _SILENCE_MARGIN * self._longest_silence
        return _SCHEDULING_SECONDS + max(expected, observed)

    def turn_size(self, *, frame_size: int) -> float:
        """The bytes for a turn: enough that turning around costs little, and no more."""
        byte_time = max(self.byte_time, _MIN_BYTE_TIME)
        seconds = max(
            MIN_TURN_SECONDS,
            SHORTEST_CYCLES_PER_TURN * self.min_cycle_time,
            _MIN_FRAMES_PER_TURN * frame_size * byte_time,
        )
        return min(seconds, self.longest_turn_time()) / byte_time

    def longest_turn_time(self) -> float:
        return max(_MAX_TURN_SECONDS, _MAX_TURN_CYCLES * self.min_cycle_time)
