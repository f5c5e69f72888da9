"""Packs and parses the three kinds of packet: data, parity and the receiver's report.

A packet is a head, a body and a check. The body of a data packet is a *row*: a datagram with its
flow and its length. Parity covers whole rows, so a rebuilt row says where it goes and how much of
it is padding.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from xxhash import xxh3_64_digest

VERSION = 1

# The kinds of packet.
DATA = 0
PARITY = 1
REPORT = 2

# With our overhead, this still fits the 65,507 bytes that one UDP packet can carry.
MAX_DATAGRAM = 65000
# The most data packets and parity packets in one group, as the protocol fixes them.
MAX_GROUP_DATA = 64
MAX_GROUP_PARITY = 128

# The first byte, the origin, the packet number, the group, the place and the group's size.
_HEAD = struct.Struct(">BQIIBB")
# The flow and the datagram's length.
_ROW_HEAD = struct.Struct(">IH")
# The fields of a `ReceptionReport`.
_REPORT_BODY = struct.Struct(">QIII")
_CHECK_SIZE = 8
# What a datagram grows by, and so also the size of the smallest packet.
OVERHEAD = _HEAD.size + _ROW_HEAD.size + _CHECK_SIZE

# The parts of the first byte.
_VERSION_SHIFT = 4
_FROM_SERVER_FLAG = 0b1000
_KIND_MASK = 0b0111

# Packet numbers, group numbers and a report's totals are sent as 32 bits, and wrap around.
_COUNTER_RANGE = 2**32
_HALF_COUNTER_RANGE = _COUNTER_RANGE // 2


class DatagramPacket(NamedTuple):
    """A packet that has passed its check, and whose fields are within their limits."""

    kind: int
    from_server: bool
    origin: int
    number: int  # It counts the origin's data and parity packets together.
    group: int
    place: int  # Among the group's packets of this kind.
    group_size: int  # The number of the group's data packets. Only parity gives it.
    body: bytes


def pack_packet(
    kind: int,
    body: bytes,
    *,
    from_server: bool,
    origin: int,
    number: int = 0,
    group: int = 0,
    place: int = 0,
    group_size: int = 0,
) -> bytes:
    """Pack the fields of a `DatagramPacket`. Building one first would slow every datagram."""
    first_byte = (VERSION << _VERSION_SHIFT) | kind
    if from_server:
        first_byte |= _FROM_SERVER_FLAG
    head = _HEAD.pack(
        first_byte, origin, number % _COUNTER_RANGE, group % _COUNTER_RANGE, place, group_size
    )
    checked = head + body
    return checked + xxh3_64_digest(checked)


def parse_packet(raw: bytes) -> DatagramPacket | None:
    """Parse a packet, or return None for anything that is damaged or not ours."""
    if len(raw) < OVERHEAD or xxh3_64_digest(raw[:-_CHECK_SIZE]) != raw[-_CHECK_SIZE:]:
        return None
    first_byte, origin, number, group, place, group_size = _HEAD.unpack_from(raw)
    if first_byte >> _VERSION_SHIFT != VERSION:
        return None
    kind = first_byte & _KIND_MASK
    body = raw[_HEAD.size : -_CHECK_SIZE]
    if kind == DATA:
        _, length = _ROW_HEAD.unpack_from(body)
        is_valid = place < MAX_GROUP_DATA and length == len(body) - _ROW_HEAD.size
    elif kind == PARITY:
        is_valid = place < MAX_GROUP_PARITY and 0 < group_size <= MAX_GROUP_DATA
    else:
        is_valid = kind == REPORT and len(body) >= _REPORT_BODY.size
    if not is_valid:
        return None
    from_server = bool(first_byte & _FROM_SERVER_FLAG)
    return DatagramPacket(kind, from_server, origin, number, group, place, group_size, body)


def pack_row(flow: int, payload: bytes) -> bytes:
    return _ROW_HEAD.pack(flow, len(payload)) + payload


def unpack_row(row: bytes) -> tuple[int, bytes] | None:
    """Return the flow and the datagram, or None if the row was rebuilt wrongly.

    A rebuilt row is padded to the longest of its group, and the padding must be zero.
    """
    flow, length = _ROW_HEAD.unpack_from(row)
    end = _ROW_HEAD.size + length
    if end > len(row) or any(row[end:]):
        return None
    return flow, row[_ROW_HEAD.size : end]


class ReceptionReport(NamedTuple):
    """What a receiver has had from one origin: running totals, so a lost report costs nothing."""

    origin: int
    expected: int = 0  # The highest packet number seen, plus one.
    received: int = 0  # The first packet number seen, plus the distinct packets received.
    gaps: int = 0  # Runs of missing packet numbers.

    def pack(self) -> bytes:
        return _REPORT_BODY.pack(
            self.origin,
            self.expected % _COUNTER_RANGE,
            self.received % _COUNTER_RANGE,
            self.gaps % _COUNTER_RANGE,
        )

    @classmethod
    def parse(cls, body: bytes) -> ReceptionReport:
        origin, expected, received, gaps = _REPORT_BODY.unpack_from(body)
        return cls(origin, expected, received, gaps)


def wrapped_difference(counter: int, other: int) -> int:
    """Return `counter - other`, the shorter way round, for counters that wrap at 32 bits."""
    return (counter - other + _HALF_COUNTER_RANGE) % _COUNTER_RANGE - _HALF_COUNTER_RANGE
