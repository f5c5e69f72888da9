"""The three packets: data, parity and the receiver's report."""

from __future__ import annotations

import struct
from typing import NamedTuple

from xxhash import xxh3_64_digest

VERSION = 1
DATA, PARITY, REPORT = 0, 1, 2
MAX_DATAGRAM = 65000
MAX_GROUP = 64

_HEAD = struct.Struct(">BQIIBB")
_ROW = struct.Struct(">IH")
_REPORT = struct.Struct(">QIII")
_CHECK_SIZE = 8
_SERVER = 8
OVERHEAD = _HEAD.size + _ROW.size + _CHECK_SIZE


class DatagramPacket(NamedTuple):
    """`origin` names one run of one sender; `size` is a parity packet's number of data rows."""

    kind: int
    from_server: bool
    origin: int
    number: int
    group: int
    place: int
    size: int
    body: bytes


def pack_packet(
    kind: int,
    from_server: bool,
    origin: int,
    number: int,
    group: int,
    place: int,
    size: int,
    body: bytes,
) -> bytes:
    """The fields are `DatagramPacket`'s; building one first would slow every datagram."""
    first = VERSION << 4 | _SERVER * from_server | kind
    packet = _HEAD.pack(first, origin, number & 0xFFFFFFFF, group & 0xFFFFFFFF, place, size) + body
    return packet + xxh3_64_digest(packet)


def parse_packet(raw: bytes) -> DatagramPacket | None:
    """None for anything damaged or not ours."""
    if len(raw) < OVERHEAD or xxh3_64_digest(raw[:-_CHECK_SIZE]) != raw[-_CHECK_SIZE:]:
        return None
    first, origin, number, group, place, size = _HEAD.unpack_from(raw)
    kind, body = first & 7, raw[_HEAD.size : -_CHECK_SIZE]
    if kind == DATA:
        sound = place < MAX_GROUP and _ROW.unpack_from(body)[1] == len(body) - _ROW.size
    elif kind == PARITY:
        sound = place < 2 * MAX_GROUP and 0 < size <= MAX_GROUP
    else:
        sound = kind == REPORT and len(body) >= _REPORT.size
    if not sound or first >> 4 != VERSION:
        return None
    return DatagramPacket(kind, bool(first & _SERVER), origin, number, group, place, size, body)


def pack_row(flow: int, payload: bytes) -> bytes:
    return _ROW.pack(flow, len(payload)) + payload


def unpack_row(row: bytes) -> tuple[int, bytes] | None:
    """The flow and the datagram. A rebuilt row is padded, and the padding must be zero."""
    flow, length = _ROW.unpack_from(row)
    end = _ROW.size + length
    return (flow, row[_ROW.size : end]) if end <= len(row) and not any(row[end:]) else None


class Tally(NamedTuple):
    """Running totals about one origin, so that a lost report costs nothing."""

    origin: int
    expected: int = 0
    received: int = 0
    gaps: int = 0

    def pack(self) -> bytes:
        return _REPORT.pack(self.origin, *(total & 0xFFFFFFFF for total in self[1:]))

    @classmethod
    def parse(cls, body: bytes) -> Tally:
        return cls(*_REPORT.unpack_from(body))


def ahead(number: int, of: int) -> int:
    """How far one 32-bit count is past another; negative if it is behind."""
    return (number - of + 2**31) % 2**32 - 2**31
