"""Records: what the streams of a session say to each other.

A record's *head* is two numbers in unsigned LEB128: a stream's number with the record's kind in
its low bits, and a value. A data record's head is followed by that many bytes, and an open's by
the name of a service. A stamp has a third number.
"""

from __future__ import annotations

from typing import NamedTuple

from hamstream.link.options import MAX_NAME, ProtocolError, Service

# The kinds of record. Like the reasons below they are plain numbers, since a peer can send others.
OPEN = 0
DATA = 1
END = 2
RESET = 3
CREDIT = 4
DRAIN = 5
OPEN_DATAGRAMS = 6
DEFLATED = 7
# Two kinds have one meaning on NO_STREAM, and another on a stream.
STAMP = DRAIN
COMPRESS = DEFLATED
_KINDS = 8  # That the low three bits can name.

# The values of a reset.
ABORTED = 0
REFUSED = 1
UNREACHABLE = 2
NO_SUCH_SERVICE = 3

# Streams are numbered from 1.
NO_STREAM = 0
DATAGRAM_LENGTH_SIZE = 2

# Each byte of a number has seven bits of it, lowest first. The eighth says that more follow.
_DIGIT_BITS = 7
_DIGIT_MASK = 0x7F
_MORE = 0x80
_MAX_NUMBER_SIZE = 9

SHORT_HEAD_SIZE = 2
MAX_HEAD_SIZE = 2 * _MAX_NUMBER_SIZE  # Without a name or a step.


class RecordHead(NamedTuple):
    """All of a record but the bytes of a data record."""

    number: int
    kind: int
    value: int
    size: int  # In bytes, with any name.
    service: Service | None = None  # What it asks for, if it opens a stream.
    step: int = 0  # In a stamp, the ticks since the stream's last.


def record_head(number: int, kind: int, value: int) -> bytes:
    tag = _KINDS * number + kind
    if tag < _MORE and value < _MORE:
        return bytes((tag, value))
    return pack_number(tag) + pack_number(value)


def stamp_record(number: int, *, size: int, step: int) -> bytes:
    return record_head(number, STAMP, size) + pack_number(step)


def deflated_head(number: int, size: int, *, ends_block: bool) -> bytes:
    return record_head(number, DEFLATED, 2 * size + (1 if ends_block else 0))


def split_deflated_value(value: int) -> tuple[int, bool]:
    """Return how many bytes follow a deflated record's head, and whether they end a block."""
    size, last_bit = divmod(value, 2)
    return size, last_bit == 1


def parse_short_data_head(data: memoryview) -> tuple[int, int] | None:
    """Return the stream's number and the size, if `data` starts with a data head of two bytes."""
    if len(data) < SHORT_HEAD_SIZE:
        return None
    tag = data[0]
    size = data[1]
    if tag < _MORE and size < _MORE and tag % _KINDS == DATA:
        return tag // _KINDS, size
    return None


def parse_record_head(raw: bytes, *, extended: bool) -> RecordHead | None:
    """Return the head at the start of `raw`, or None if more of it has yet to come."""
    tag, tag_end = parse_number(raw, 0)
    if tag is None:
        return None
    value, value_end = parse_number(raw, tag_end)
    if value is None:
        return None

    number, kind = divmod(tag, _KINDS)
    if kind == STAMP and number != NO_STREAM:
        step, step_end = parse_number(raw, value_end)
        return None if step is None else RecordHead(number, kind, value, step_end, step=step)
    opens = kind == OPEN or (kind == OPEN_DATAGRAMS and extended)
    if not opens:
        return RecordHead(number, kind, value, value_end)

    name_size = value if extended else 0
    if name_size > MAX_NAME:
        raise ProtocolError(f"a service's name has more than {MAX_NAME} bytes")
    name_end = value_end + name_size
    if name_end > len(raw):
        return None
    name = raw[value_end:name_end].decode("latin-1")
    service = Service(name, datagrams=kind == OPEN_DATAGRAMS)
    return RecordHead(number, kind, value, name_end, service)


def pack_number(value: int) -> bytes:
    packed = bytearray()
    while value >= _MORE:
        packed.append(_MORE | (value & _DIGIT_MASK))
        value >>= _DIGIT_BITS
    packed.append(value)
    return bytes(packed)


def parse_number(raw: bytes, start: int) -> tuple[int | None, int]:
    """Return the number at `start`, which is None if it is not all there, and where it ends."""
    digits = raw[start : start + _MAX_NUMBER_SIZE]
    value = 0
    for index, byte in enumerate(digits):
        value |= (byte & _DIGIT_MASK) << (_DIGIT_BITS * index)
        if byte < _MORE:
            return value, start + index + 1
    if len(digits) == _MAX_NUMBER_SIZE:
        raise ProtocolError("a number is too long")
    return None, len(raw)
