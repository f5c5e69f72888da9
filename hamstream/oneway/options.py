"""What a user can set about a one-way link, what follows from that, and what is counted."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from math import ceil

from hamstream.codes.erasure import MAX_PARITY_ROWS
from hamstream.errors import UsageError
from hamstream.frame.code import FrameCode
from hamstream.link import Choice, LinkOptions, wire_size
from hamstream.link.air import hourly_bytes
from hamstream.link.tuning import survival
from hamstream.link.wire.framing import body_size, capacity

# The body of a full frame. In the default code that is about 520 bytes on the line: two or three
# packets of a radio, so that one lost packet costs little.
DEFAULT_FRAME = 396
# The least has room for the longest heads and some data. The most is the format's.
MIN_BODY = 128
MAX_BODY = 4096

# Enough for a megabyte to get through a radio that loses 2% of its packets.
DEFAULT_REDUNDANCY = 0.2
# A generous bound, which catches a percentage given as a share.
_MAX_REDUNDANCY = 8
# The Reed-Solomon code has room for as many rows of data as of parity.
MAX_GROUP_ROWS = MAX_PARITY_ROWS
# One failed group resets a whole connection, so its parity shrinks only with the square root of the
# rows, as the scatter of losses does. Messages and feeds get a power halfway from that to a plain
# share, with which a simulated radio that lost 2% of its packets cost 2% of long datagrams.
_CONNECTION_EXPONENT = 0.5
_MESSAGE_EXPONENT = 0.75
# A share times a count can land just past the whole number that was meant.
_ROUNDING = 1e-9

# A duty cycle is reckoned by the hour, and a frame for which it never saves enough cannot be sent.
_LEAST_FRAMES_IN_AN_HOUR = 2

# With no reports to follow, the default code is the cheapest that loses at most one frame in a
# thousand at this bit error rate.
_ASSUMED_BER = 1e-3
_WANTED_SURVIVAL = 0.999
# There is room for every size of body that a head can name.
_CACHED_CODES = 512


@dataclass(frozen=True)
class OneWayOptions:
    """The settings of one end. `redundancy` is the parity frames for each row of a full group."""

    link: LinkOptions = field(default_factory=lambda: LinkOptions(max_frame=DEFAULT_FRAME))
    redundancy: float = DEFAULT_REDUNDANCY

    def __post_init__(self) -> None:
        if not 0 <= self.redundancy <= _MAX_REDUNDANCY:
            raise UsageError(
                f"redundancy must be between 0% and 800%, not {100 * self.redundancy:g}%"
            )
        if not MIN_BODY <= self.link.max_frame <= MAX_BODY:
            raise UsageError(
                f"one way, the largest frame must be between {MIN_BODY} and {MAX_BODY} bytes, not "
                f"{self.link.max_frame}"
            )
        self._check_air_for_a_frame()

    def _check_air_for_a_frame(self) -> None:
        link = self.link
        if not (link.duty_cycle and link.line_rate):
            return
        allowed = hourly_bytes(link.duty_cycle, link.line_rate)
        if allowed < _LEAST_FRAMES_IN_AN_HOUR * self.frame_wire_size:
            raise UsageError(
                f"the duty cycle allows {allowed:,.0f} bytes an hour, which is too little for "
                f"frames of {self.frame_wire_size:,}: lower --max-frame, down to {MIN_BODY}"
            )

    @property
    def frame_size(self) -> int:
        """The body of a full frame."""
        return body_size(capacity(self.link.max_frame))

    @property
    def frame_wire_size(self) -> int:
        return wire_size(self.code_for(self.frame_size), self.frame_size)

    @property
    def group_rows(self) -> int:
        """The rows of a full group."""
        if self.redundancy <= 1:
            return MAX_GROUP_ROWS
        return int(MAX_PARITY_ROWS / self.redundancy)

    def parity_count(self, rows: int, *, for_connection: bool) -> int:
        """Return how many parity frames a group of so many rows gets.

        Luck evens out less in a short group, so it gets more than its share. That costs little,
        since a group is cut short only when the line has time to spare.
        """
        exponent = _CONNECTION_EXPONENT if for_connection else _MESSAGE_EXPONENT
        fullness = rows / self.group_rows
        count = self.redundancy * self.group_rows * fullness**exponent
        return min(MAX_PARITY_ROWS, ceil(count - _ROUNDING))

    def code_for(self, size: int) -> FrameCode:
        return _cheapest_safe_code(Choice(self.link.r, self.link.extended), size)


@lru_cache(maxsize=_CACHED_CODES)
def _cheapest_safe_code(choice: Choice, size: int) -> FrameCode:
    """If none of the choice is safe, return the safest."""
    chances = {code: survival(code, size, _ASSUMED_BER) for code in choice.codes()}
    enough = min(_WANTED_SURVIVAL, max(chances.values()))
    safe = [code for code, chance in chances.items() if chance >= enough]
    return min(safe, key=lambda code: (wire_size(code, size), -chances[code]))


@dataclass
class OneWayCounters:
    """What is counted besides a link's usual totals, under the names by which it is reported."""

    parity_sent: int = 0
    rebuilt_frames: int = 0  # From parity.
    lost_frames: int = 0  # Beyond the parity.
    duplicate_frames: int = 0
    missed_streams: int = 0  # Connections whose start was not heard.
    feed_gaps: int = 0
