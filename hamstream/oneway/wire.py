"""The payload of a one-way frame, and the records in a row. docs/one-way.md has the layout.

Every byte of a payload is sent one higher than it is. A deframer that has lost its place searches
inside frames, and would otherwise take a frame that is only being carried, as part of a recording
of the line, for one of the line's own.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable
from math import ceil, log2
from typing import NamedTuple

from hamstream.codes.erasure import MAX_PARITY_ROWS
from hamstream.errors import UsageError
from hamstream.link import check_name
from hamstream.link.options import ProtocolError
from hamstream.link.wire.framing import ONE_WAY_SALT, body_size, capacity, encode_frame
from hamstream.link.wire.records import pack_number, parse_number
from hamstream.oneway.options import MAX_GROUP_ROWS, OneWayOptions

# The kinds of record. A zero in place of one begins the padding of a rebuilt row.
CONNECTION = 1
FEED = 2
DATAGRAM = 3
PORT_MESSAGE = 4
ROLL_CALL = 5
MESSAGE_KINDS = (DATAGRAM, PORT_MESSAGE)
_KIND_MASK = 0x0F
# Its flags.
END = 0x10
RESET = 0x20
PART = 0x40
_KNOWN_BITS = _KIND_MASK | END | RESET | PART

# No UDP datagram is larger.
MAX_MESSAGE = 65535
ORIGIN_BITS = 32

# The origin, the timeout, the kind and the span. A number follows.
_HEAD = struct.Struct(">IBBB")
_DATA_KIND = 0
# A timeout is one byte v, which stands for 2 ** (v / 12) quarters of a second: up to a week.
_SHORTEST_TIMEOUT_SECONDS = 0.25
_STEPS_PER_DOUBLING = 12
_MAX_BYTE = 255

_BYTE_VALUES = bytes(range(256))
_ONE_HIGHER = _BYTE_VALUES[1:] + _BYTE_VALUES[:1]
_ONE_LOWER = _BYTE_VALUES[-1:] + _BYTE_VALUES[:-1]


class Payload(NamedTuple):
    """What a frame carries: a row, or one of a group's parity rows."""

    origin: int
    timeout: float  # After this many seconds without a frame, the sender is gone.
    number: int  # Of the row, or of the group's first.
    span: int  # How far the row is above the floor, or how many rows the group has.
    row: bytes
    parity_index: int | None = None


class RowRecord(NamedTuple):
    """Part of a row. In a roll call, `position` and `stream` are the first and the last covered."""

    kind: int
    name: str
    stream: int
    position: int  # The stream's bytes before these, or its messages before this one.
    data: bytes = b""
    flags: int = 0
    message_size: int = 0  # These two come only with PART.
    offset: int = 0

    def pack(self) -> bytes:
        numbers = [self.stream, self.position]
        if self.flags & PART:
            numbers += [self.message_size, self.offset]
        numbers.append(len(self.data))
        name = self.name.encode()
        return bytes([self.kind | self.flags, len(name)]) + name + pack_numbers(numbers) + self.data

    def room_for_data(self, room: int) -> int:
        """Return how much data this empty record can be given, if it is to fit in `room` bytes."""
        extra_length_digits = len(pack_numbers([max(0, room)])) - 1
        return room - len(self.pack()) - extra_length_digits


def pack_numbers(numbers: Iterable[int]) -> bytes:
    return b"".join(map(pack_number, numbers))


class _FieldReader:
    """Takes fields from the front of some bytes, and raises ProtocolError if they run out."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    @property
    def remaining(self) -> int:
        return len(self._data) - self._at

    def take(self, count: int) -> bytes:
        if count > self.remaining:
            raise ProtocolError("a field is cut short")
        self._at += count
        return self._data[self._at - count : self._at]

    def byte(self) -> int:
        return self.take(1)[0]

    def number(self) -> int:
        value, end = parse_number(self._data, self._at)
        if value is None:
            raise ProtocolError("a field is cut short")
        self._at = end
        return value


def row_room(options: OneWayOptions, number: int) -> int:
    """Return the most bytes that the row with this number may have."""
    return capacity(options.link.max_frame) - _HEAD.size - len(pack_numbers([number]))


def encode_payload(payload: Payload, options: OneWayOptions) -> bytes:
    """Return the whole frame."""
    steps = ceil(_STEPS_PER_DOUBLING * log2(payload.timeout / _SHORTEST_TIMEOUT_SECONDS))
    timeout = max(0, min(_MAX_BYTE, steps))
    kind = _DATA_KIND if payload.parity_index is None else 1 + payload.parity_index
    head = _HEAD.pack(payload.origin, timeout, kind, payload.span)
    raw = head + pack_numbers([payload.number]) + payload.row
    size = body_size(len(raw))
    return encode_frame(options.code_for(size), [raw.translate(_ONE_HIGHER)], size, ONE_WAY_SALT)


def parse_payload(sent: memoryview) -> Payload:
    fields = _FieldReader(bytes(sent).translate(_ONE_LOWER))
    origin, steps, kind, span = _HEAD.unpack(fields.take(_HEAD.size))
    timeout = _SHORTEST_TIMEOUT_SECONDS * 2 ** (steps / _STEPS_PER_DOUBLING)
    number = fields.number()
    row = fields.take(fields.remaining)
    if kind == _DATA_KIND and row and span <= number:
        return Payload(origin, timeout, number, span, row)
    if _DATA_KIND < kind <= MAX_PARITY_ROWS and row and 0 < span <= MAX_GROUP_ROWS:
        return Payload(origin, timeout, number, span, row, parity_index=kind - 1)
    raise ProtocolError("its head is out of range")


def parse_row(row: bytes) -> list[RowRecord]:
    fields = _FieldReader(row)
    records = []
    while fields.remaining and (tag := fields.byte()):
        records.append(_parse_record(tag, fields))
    return records


def _parse_record(tag: int, fields: _FieldReader) -> RowRecord:
    kind = tag & _KIND_MASK
    if tag & ~_KNOWN_BITS or not CONNECTION <= kind <= ROLL_CALL:
        raise ProtocolError(f"a record begins with the byte {tag}")
    try:
        name = check_name(fields.take(fields.byte()).decode("latin-1"))
    except UsageError:
        raise ProtocolError("a record names a service that cannot exist") from None
    stream = fields.number()
    position = fields.number()
    message_size = fields.number() if tag & PART else 0
    offset = fields.number() if tag & PART else 0
    data = fields.take(fields.number())
    if tag & PART and not offset + len(data) <= message_size <= MAX_MESSAGE:
        raise ProtocolError("part of a message lies outside it")
    if kind == ROLL_CALL:
        parse_roll_call(data)
    return RowRecord(kind, name, stream, position, data, tag & ~_KIND_MASK, message_size, offset)


def parse_roll_call(data: bytes) -> dict[int, int]:
    """Return the position of each open stream, by its number."""
    fields = _FieldReader(data)
    positions = {}
    while fields.remaining:
        stream = fields.number()
        positions[stream] = fields.number()
    return positions
