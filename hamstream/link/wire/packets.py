"""What frames carry: a hello and its answer before a session, packets within one."""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from hamstream.link.options import ProtocolError

VERSION = 1

_HELLO = struct.Struct(">BBBQQ")
_EXTENSION = struct.Struct(">BBB")
_NUMBERED = struct.Struct(">HI")
_FULL_ACK = struct.Struct(">HII")
_DATA, _SHORT, _FULL, _REPORT, _CLOSE, _TURN, _RESERVED, _SERVER = (1 << bit for bit in range(8))
TURN_NUMBERS = 64

HALF_DUPLEX, PRODUCT_CODES = 1, 2  # the bits of `Extension.features`


class Kind(IntEnum):
    HELLO = 1
    WELCOME = 2
    REFUSAL = 3


class Reason(IntEnum):
    """Why a session is refused or closed."""

    DONE = 0
    UNKNOWN = 1
    BUSY = 2
    VERSION = 3
    KEY_NEEDED = 4
    KEY_UNWANTED = 5
    KEY_MISMATCH = 6
    PROTOCOL = 7
    ESCAPE = 8


_EXPLANATIONS: dict[int, str] = {
    Reason.DONE: "the far end closed it",
    Reason.UNKNOWN: "the server no longer knows it: it has restarted, or gave up waiting",
    Reason.BUSY: "the server has no room for another link, or is shutting down",
    Reason.VERSION: "the two ends share no protocol version: upgrade the older one",
    Reason.KEY_NEEDED: "key mismatch: the server has a key file and the client has none",
    Reason.KEY_UNWANTED: "key mismatch: the client has a key file and the server has none",
    Reason.KEY_MISMATCH: "key mismatch: the two ends do not hold the same key file",
    Reason.PROTOCOL: "one end broke the protocol",
    Reason.ESCAPE: "the two ends differ in --escape: give both the same",
}


def explain(reason: int) -> str:
    return _EXPLANATIONS.get(reason, f"the far end gave reason {reason}")


class Extension(NamedTuple):
    """Follows a hello or its answer. Release 1.0 neither sends it nor minds it."""

    features: int
    escape: int  # the fingerprint of the bytes that the sender escapes
    attempt: int  # counts the client's hellos; an answer repeats it


class Hello(NamedTuple):
    """A hello or its answer. `detail` is 1 for TLS, or in a refusal the reason."""

    kind: int
    version: int
    detail: int
    client_id: int
    server_id: int
    extension: Extension | None = None

    def pack(self) -> bytes:
        return _HELLO.pack(*self[:5]) + (
            _EXTENSION.pack(*self.extension) if self.extension else b""
        )

    @classmethod
    def parse(cls, payload: memoryview) -> Hello | None:
        """Later versions may append more."""
        if len(payload) < _HELLO.size:
            return None
        hello = cls(*_HELLO.unpack_from(payload))
        if len(payload) < _HELLO.size + _EXTENSION.size:
            return hello
        return hello._replace(extension=Extension(*_EXTENSION.unpack_from(payload, _HELLO.size)))


def plain_id(random: int) -> int:
    """An id is in every hello, so one that held XON or XOFF might never get through."""
    return int.from_bytes(random.to_bytes(8).translate(bytes.maketrans(b"\x11\x13", b"QS"))) or 1


def session_salt(client_id: int, server_id: int) -> int:
    return xxh3_64_intdigest(client_id.to_bytes(8) + server_id.to_bytes(8)) | 1


class Ack(NamedTuple):
    """Bit i of `earlier` stands for packet `number` - 1 - i; every byte before `offset` is in.

    A short ack has no `offset`: it means the end of that packet's data.
    """

    number: int
    earlier: int = 0
    offset: int | None = None


class Handover(IntEnum):
    """How a turn on a half-duplex line ends."""

    OVER = 0  # the peer must answer
    MORE = 1  # likewise, and quickly: the sender has more
    RELEASE = 2  # no answer is due, and the line is free for either end


class Turn(NamedTuple):
    handover: Handover
    number: int


class Packet(NamedTuple):
    """Numbers and offsets are as on the wire: their low 16 and 32 bits."""

    from_server: bool
    ack: Ack | None
    report: int | None
    turn: Turn | None
    close: int | None
    number: int | None
    offset: int
    data: memoryview


def packet_head(from_server: bool, ack: Ack | None, report: int | None, numbered: bool) -> bytes:
    """Everything before a packet's number."""
    flags, fields = _SERVER * from_server | _DATA * numbered, b""
    if ack and ack.offset is None:
        flags, fields = flags | _SHORT, (ack.number & 0xFFFF).to_bytes(2)
    elif ack and ack.offset is not None:
        flags |= _FULL
        fields = _FULL_ACK.pack(ack.number & 0xFFFF, ack.earlier, ack.offset & 0xFFFFFFFF)
    if report is not None:
        flags, fields = flags | _REPORT, fields + report.to_bytes()
    return flags.to_bytes() + fields


def numbering(number: int, offset: int) -> bytes:
    return _NUMBERED.pack(number & 0xFFFF, offset & 0xFFFFFFFF)


NUMBERING_SIZE = _NUMBERED.size


def with_turn(head: bytes, turn: Turn) -> bytes:
    return bytes([head[0] | _TURN, *head[1:], turn.handover << 6 | turn.number])


def close_packet(from_server: bool, ack: Ack | None, reason: int) -> bytes:
    head = packet_head(from_server, ack, None, numbered=False)
    return bytes([head[0] | _CLOSE, *head[1:], reason])


def parse_packet(payload: memoryview) -> Packet:
    ack = report = turn = close = number = None
    at, offset = 1, 0
    try:
        flags = payload[0]
        if flags & _SHORT:
            ack, at = Ack(payload[1] << 8 | payload[2]), 3
        elif flags & _FULL:
            ack, at = Ack(*_FULL_ACK.unpack_from(payload, 1)), 1 + _FULL_ACK.size
        if flags & _REPORT:
            report, at = payload[at], at + 1
        if flags & _TURN:
            handover = Handover(min(payload[at] >> 6, Handover.RELEASE))
            turn, at = Turn(handover, payload[at] % TURN_NUMBERS), at + 1
        if flags & _CLOSE:
            close, at = payload[at], at + 1
        if flags & _DATA:
            number, offset = _NUMBERED.unpack_from(payload, at)
            at += _NUMBERED.size
    except (IndexError, struct.error):
        raise ProtocolError("a packet is shorter than its flags say") from None
    if flags & _RESERVED or (flags & _SHORT and flags & _FULL):
        raise ProtocolError(f"a packet has the flags {flags:#04x}")
    return Packet(flags >= _SERVER, ack, report, turn, close, number, offset, payload[at:])


def widen(low: int, near: int, bits: int) -> int:
    """The number nearest to `near` that has these low bits."""
    half = 1 << bits - 1
    return near + ((low - near + half) & (2 * half - 1)) - half
