"""Tells the marks of a failing medium from those of an edit, by the wrong bytes alone.

A medium flips bits here and there, or loses whole sectors, which come back blank or as garbage.
An edit changes bytes that lie together, and has no regard for sectors. Each test is one-sided:
what it does not know for rot is `OTHER`, and so may be somebody's work.
"""

from __future__ import annotations

from enum import Flag, auto

from bitarray import bitarray

from hamstream.buffers import Chunk


class Symptom(Flag):
    NONE = 0
    FLIPS = auto()  # single wrong bits, apart from one another
    BLANK = auto()  # a sector or more of zeros or of ones; or nothing else in the file
    GARBAGE = auto()  # whole sectors in which nothing is right
    UNREADABLE = auto()
    OTHER = auto()


LEAST_RECOGNISABLE = 16  # bytes: two shorter files can be a flip apart by chance

# A program that writes whole pages leaves garbage too, so that alone accuses no edit.
SIGNS_OF_ROT = Symptom.FLIPS | Symptom.BLANK | Symptom.UNREADABLE

_SECTOR = 512
_FILLS = b"\0", b"\xff"
# For each value of a byte XORed with the right one: 0 right, 1 one bit wrong, 2 more.
_GRADES = bytes(min(2, value.bit_count()) for value in range(256))
_QUIET = bytes(32)
_SQLITE = b"SQLite format 3\0"


def examine(offset: int, found: bytes, right: bytes, at_end: bool) -> Symptom:
    """`found` lies at `offset` of a file, and `at_end` says that nothing follows it."""
    grades = bytearray(_xor(found, right).translate(_GRADES))
    symptoms = _take_blanks(offset, found, grades, at_end) | _take_garbage(offset, grades)
    if found.startswith(_SQLITE) and found[24:28] == found[92:96] != right[24:28]:
        # Each write adds one to two counters in a database's header, often by a single bit.
        grades[24:96], symptoms = bytes(72), symptoms | Symptom.OTHER
    ones, twos = grades.count(1), grades.count(2)
    if not ones + twos:
        return symptoms
    # Random flips do sometimes share a byte, or lie side by side. How often follows from the rate.
    crowded, by_chance = twos + grades.count(b"\1\1"), 1.5 * ones * ones / len(grades)
    allowed = 0 if ones < 4 else 2 * by_chance + 4 * by_chance**0.5 + 1
    if crowded <= allowed and crowded < ones / 2 and ones <= 1 + len(grades) // 5:
        return symptoms | Symptom.FLIPS
    alone = (_QUIET + grades + _QUIET).count(_QUIET + b"\1" + _QUIET)
    return symptoms | Symptom.OTHER | (Symptom.FLIPS if alone else Symptom.NONE)


def wrong_bytes(found: bytes, right: bytes) -> int:
    return len(found) - _xor(found, right).count(0)


def _xor(a: bytes, b: bytes) -> bytes:
    return (bitarray(buffer=a) ^ bitarray(buffer=b)).tobytes()


def _take_blanks(offset: int, found: bytes, grades: bytearray, at_end: bool) -> Symptom:
    """Clear the grades of blank runs, if they account for most of what is wrong."""
    runs, bits = [], bitarray(buffer=found)
    for fill in _FILLS:
        at = 0
        while (start := found.find(fill * _SECTOR, at)) >= 0:
            other = bits.find(fill == b"\0", 8 * start)
            at = other // 8 if other >= 0 else len(found)
            runs.append((start, at))
        last_sector = (offset + len(found)) % _SECTOR
        if at_end and at < len(found) and last_sector >= 16 and found.endswith(fill * last_sector):
            runs.append((len(found.rstrip(fill)), len(found)))
    # A flip that clears the only bit in a sector is still a flip.
    wrong = {run: count for run in runs if (count := _wrong(grades, *run)) > 1}
    if not wrong or 2 * sum(wrong.values()) < _wrong(grades, 0, len(grades)):
        return Symptom.NONE
    for start, end in wrong:
        grades[start:end] = bytes(end - start)
    return Symptom.BLANK


def _take_garbage(offset: int, grades: bytearray) -> Symptom:
    """Clear the grades of runs of sectors that are wrong from end to end."""
    symptom = Symptom.NONE
    if grades.count(2) < _SECTOR // 2:
        return symptom
    for start in range(-offset % _SECTOR, len(grades) - _SECTOR + 1, _SECTOR):
        if _wrong(grades, start, start + _SECTOR) > _SECTOR * 31 // 32:
            grades[start : start + _SECTOR], symptom = bytes(_SECTOR), Symptom.GARBAGE
    return symptom


def _wrong(grades: bytearray, start: int, end: int) -> int:
    return end - start - grades.count(0, start, end)


def blank_bytes(data: Chunk) -> int:
    """How much of `data` lies in blank sectors, where nothing is known of the right bytes."""
    whole = bytes(data)
    sectors = (whole[at : at + _SECTOR] for at in range(0, len(whole), _SECTOR))
    return sum(len(each) for each in sectors if each in (bytes(len(each)), b"\xff" * len(each)))
