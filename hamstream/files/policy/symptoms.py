"""Tells the marks of a failing medium from those of an edit, by the wrong bytes alone.

A medium flips bits here and there, or loses whole sectors, which come back blank or as garbage.
An edit changes bytes that lie together, and has no regard for sectors. Each test is one-sided:
what it does not know for rot is `OTHER`, and so may be somebody's work.

Each byte first gets a *grade*: right, one bit wrong, or more. Each test then clears the grades
that it can explain, and leaves the rest to the next.
"""

from __future__ import annotations

from enum import Flag, auto
from math import sqrt

from bitarray import bitarray

from hamstream.buffers import Chunk
from hamstream.ranges import Span


class Symptom(Flag):
    """What wrong bytes look like. One file can show several of these."""

    NONE = 0
    FLIPS = auto()  # Single wrong bits, apart from one another.
    BLANK = auto()  # A sector or more of zeros or of ones; or nothing else in the file.
    GARBAGE = auto()  # Whole sectors in which nothing is right.
    UNREADABLE = auto()
    OTHER = auto()


# A program that writes whole pages leaves garbage too, so garbage alone is no sign of rot.
SIGNS_OF_ROT = Symptom.FLIPS | Symptom.BLANK | Symptom.UNREADABLE

# The smallest unit that any disk loses.
_SECTOR = 512
_BLANK_BYTES = (b"\0", b"\xff")
# A file's last sector is short. Fewer blank bytes than this are common at the end of an edit.
_MIN_BLANK_END = 16
# Garbage matches one byte in 256 by chance, so 16 right bytes in a sector are far too many.
_MAX_RIGHT_IN_GARBAGE = 15
_MIN_GARBAGE_BYTES = _SECTOR - _MAX_RIGHT_IN_GARBAGE
# Nearly every byte of garbage has several wrong bits. With fewer such bytes there is none to find.
_MIN_BYTES_TO_SEEK_GARBAGE = _SECTOR // 2
# Blank runs, or scattered flips, are the explanation only if they are most of what is wrong.
_MAJORITY = 0.5

_RIGHT = 0
_ONE_BIT = 1
_MORE_BITS = 2
_GRADE_OF_XOR = bytes(min(_MORE_BITS, value.bit_count()) for value in range(256))
_NEIGHBOURING_FLIPS = bytes([_ONE_BIT, _ONE_BIT])
# No edit changes a single bit with this many right bytes on each side, except on purpose.
_RIGHT_RUN = bytes(32)
_LONE_FLIP = _RIGHT_RUN + bytes([_ONE_BIT]) + _RIGHT_RUN

# Two flips are *crowded* if they share a byte or lie in neighbouring ones. So the second of a pair
# has three bytes to fall in.
_CROWDED_PLACES = 3
# Among fewer flips than this, two that touch are an edit: a changed digit or two.
_MIN_FLIPS_FOR_CROWDING = 4
# The chance count is trusted to within a factor of two, and four standard deviations.
_CROWDING_FACTOR = 2
_CROWDING_DEVIATIONS = 4
# A change of case flips one bit in most bytes. Rot in a fifth of them is past any repair.
_MIN_BYTES_PER_FLIP = 5

# The header of an SQLite database has a counter of changes, and a copy of it.
_SQLITE_MARK = b"SQLite format 3\0"
_SQLITE_COUNTER = slice(24, 28)
_SQLITE_COUNTER_COPY = slice(92, 96)


def symptoms_of(found: bytes, right: bytes, *, offset: int, at_end: bool) -> Symptom:
    """What the differences between `found` and `right` look like.

    `found` lies at `offset` of a file, and `at_end` says that nothing follows it.
    """
    grades = bytearray(_xor(found, right).translate(_GRADE_OF_XOR))
    symptoms = _explain_blanks(grades, _blank_runs(found, offset, at_end=at_end))
    symptoms |= _explain_garbage(grades, offset)
    symptoms |= _explain_database_counters(grades, found, right)
    return symptoms | _explain_flips(grades)


def wrong_bytes(found: bytes, right: bytes) -> int:
    return len(found) - _xor(found, right).count(0)


def blank_bytes(data: Chunk) -> int:
    """How much of `data` lies in blank sectors, where nothing is known of the right bytes."""
    whole = bytes(data)
    count = 0
    for start in range(0, len(whole), _SECTOR):
        sector = whole[start : start + _SECTOR]
        if any(sector == blank * len(sector) for blank in _BLANK_BYTES):
            count += len(sector)
    return count


def _blank_runs(found: bytes, offset: int, *, at_end: bool) -> list[Span]:
    """The runs of zeros or ones that are a sector long, or fill the file's short last sector."""
    runs = []
    bits = bitarray(buffer=found)
    last_sector_size = (offset + len(found)) % _SECTOR
    may_end_blank = at_end and last_sector_size >= _MIN_BLANK_END
    for blank in _BLANK_BYTES:
        other_bit = 1 if blank == b"\0" else 0
        end = 0
        while (start := found.find(blank * _SECTOR, end)) >= 0:
            end_bit = bits.find(other_bit, 8 * start)
            end = end_bit // 8 if end_bit >= 0 else len(found)
            runs.append((start, end))
        if may_end_blank and end < len(found) and found.endswith(blank * last_sector_size):
            runs.append((len(found.rstrip(blank)), len(found)))
    return runs


def _explain_blanks(grades: bytearray, runs: list[Span]) -> Symptom:
    """Blank runs count only if they account for at least half of what is wrong."""
    # A flip that clears the only bit in a sector is still a flip.
    wrong_runs = [(start, end) for start, end in runs if _count_wrong(grades, start, end) > 1]
    explained = sum(_count_wrong(grades, start, end) for start, end in wrong_runs)
    if not wrong_runs or explained < _MAJORITY * _count_wrong(grades, 0, len(grades)):
        return Symptom.NONE
    for start, end in wrong_runs:
        _clear(grades, start, end)
    return Symptom.BLANK


def _explain_garbage(grades: bytearray, offset: int) -> Symptom:
    """Garbage is a sector that is wrong from end to end."""
    if grades.count(_MORE_BITS) < _MIN_BYTES_TO_SEEK_GARBAGE:
        return Symptom.NONE
    symptom = Symptom.NONE
    first_whole_sector = -offset % _SECTOR
    for start in range(first_whole_sector, len(grades) - _SECTOR + 1, _SECTOR):
        if _count_wrong(grades, start, start + _SECTOR) >= _MIN_GARBAGE_BYTES:
            _clear(grades, start, start + _SECTOR)
            symptom = Symptom.GARBAGE
    return symptom


def _explain_database_counters(grades: bytearray, found: bytes, right: bytes) -> Symptom:
    """Each write to a database adds one to both counters, which often changes a single bit."""
    if not found.startswith(_SQLITE_MARK):
        return Symptom.NONE
    counter = found[_SQLITE_COUNTER]
    if counter != found[_SQLITE_COUNTER_COPY] or counter == right[_SQLITE_COUNTER]:
        return Symptom.NONE
    _clear(grades, _SQLITE_COUNTER.start, _SQLITE_COUNTER_COPY.stop)
    return Symptom.OTHER


def _explain_flips(grades: bytearray) -> Symptom:
    """Judge whatever is still wrong: it is flips only if they are as scattered as chance has it."""
    flips = grades.count(_ONE_BIT)
    multi_bit_bytes = grades.count(_MORE_BITS)
    if not flips and not multi_bit_bytes:
        return Symptom.NONE
    crowded = multi_bit_bytes + grades.count(_NEIGHBOURING_FLIPS)
    is_scattered = (
        crowded <= _crowding_by_chance(flips, len(grades)) and crowded < _MAJORITY * flips
    )
    is_sparse = flips <= 1 + len(grades) // _MIN_BYTES_PER_FLIP
    if is_scattered and is_sparse:
        return Symptom.FLIPS
    if _LONE_FLIP in _RIGHT_RUN + grades + _RIGHT_RUN:
        return Symptom.OTHER | Symptom.FLIPS
    return Symptom.OTHER


def _crowding_by_chance(flips: int, size: int) -> float:
    """How many random flips may share a byte with another, or lie beside one."""
    if flips < _MIN_FLIPS_FOR_CROWDING:
        return 0
    pairs = flips * flips / 2
    expected = pairs * _CROWDED_PLACES / size
    return _CROWDING_FACTOR * expected + _CROWDING_DEVIATIONS * sqrt(expected) + 1


def _xor(a: bytes, b: bytes) -> bytes:
    return (bitarray(buffer=a) ^ bitarray(buffer=b)).tobytes()


def _count_wrong(grades: bytearray, start: int, end: int) -> int:
    return end - start - grades.count(_RIGHT, start, end)


def _clear(grades: bytearray, start: int, end: int) -> None:
    grades[start:end] = bytes(end - start)
