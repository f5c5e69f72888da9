"""Says whether a file still has the modification time that it was protected with."""

from __future__ import annotations

from enum import Enum, auto

SECOND = 10**9

# In nanoseconds: ext4, NTFS, some network shares, some archives, exFAT, tar and FAT.
_CLOCK_TICKS = (1, 100, 10**3, 10**6, 10**7, SECOND, 2 * SECOND)
# Time zones are whole quarters of an hour apart, from UTC-12 to UTC+14.
_ZONE_STEP = 15 * 60 * SECOND
_ZONE_SPAN = 26 * 3600 * SECOND


class TimeMatch(Enum):
    """How a file's modification time compares with the one that was recorded."""

    SAME = auto()
    PLAUSIBLE = auto()  # A file system may have done this, but so may an edit by chance.
    NEW = auto()


def compare_times(found_ns: int, recorded_ns: int) -> TimeMatch:
    """Compare two times, allowing for what file systems do to them.

    Copies round a time, and FAT, which keeps local time, shifts it by whole time zones.
    """
    if found_ns == recorded_ns:
        return TimeMatch.SAME
    rounded_down = {recorded_ns - recorded_ns % tick for tick in _CLOCK_TICKS}
    if found_ns in rounded_down:
        return TimeMatch.SAME
    rounded_up = {recorded_ns + (-recorded_ns % tick) for tick in _CLOCK_TICKS}
    if not any(_is_zone_shift(found_ns - rounded) for rounded in rounded_down | rounded_up):
        return TimeMatch.NEW
    # Chance does not repeat a fraction of a second, but a coarse clock has none.
    has_fraction = found_ns % SECOND != 0
    return TimeMatch.SAME if has_fraction else TimeMatch.PLAUSIBLE


def is_same_time(found_ns: int, recorded_ns: int) -> bool:
    return compare_times(found_ns, recorded_ns) is TimeMatch.SAME


def _is_zone_shift(shift_ns: int) -> bool:
    return abs(shift_ns) <= _ZONE_SPAN and shift_ns % _ZONE_STEP == 0
