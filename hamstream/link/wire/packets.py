"""Packets: what the frames of a session carry.

A packet is a byte of flags, and then the fields that those name, in this order: a clock, an ack,
a report, a turn, a close, and data with its *numbering*, which is a packet number and an offset.
What comes before the numbering is the packet's *head*.

Numbers and offsets grow without bound, but only their low bits are sent. `widen` restores the rest.
"""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import NamedTuple

from hamstream.link.options import ProtocolError

# The flags.
_DATA = 0x01
_SHORT_ACK = 0x02
_FULL_ACK = 0x04
_REPORT = 0x08
_CLOSE = 0x10
_TURN = 0x20
_CLOCK = 0x40
_FROM_SERVER = 0x80
# A close never has data, so in a packet that has, its flag is free to say that no ack is due.
_LAZY = _CLOSE

NUMBER_BITS = 16
OFFSET_BITS = 32
ACK_BITMAP_BITS = 32
CLOCK_BITS = 32
CLOCK_RANGE = 1 << CLOCK_BITS
_NUMBER_MASK = (1 << NUMBER_BITS) - 1
_OFFSET_MASK = (1 << OFFSET_BITS) - 1
_BITMAP_MASK = (1 << ACK_BITMAP_BITS) - 1

_CLOCK_FIELD = struct.Struct(">I")
_SHORT_ACK_FIELDS = struct.Struct(">H")  # A number.
_FULL_ACK_FIELDS = struct.Struct(">HII")  # A number, a bitmap and an offset.
_NUMBERING_FIELDS = struct.Struct(">HI")  # A number and an offset.
NUMBERING_SIZE = _NUMBERING_FIELDS.size

# A turn is one byte: the handover in its top two bits, and the turn's number in the rest.
TURN_SIZE = 1
TURN_NUMBERS = 64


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
    """Put a reason into words. A newer peer may give one that is not known here."""
    return _EXPLANATIONS.get(reason, f"the far end gave reason {reason}")


class Ack(NamedTuple):
    """Says that packet `number` has arrived, and every byte before `offset`.

    Bit i of `earlier` says the same of packet `number` - 1 - i. A short ack has neither that nor
    an offset: it stands for every byte up to the end of its packet's data.
    """

    number: int
    earlier: int = 0
    offset: int | None = None

    def has_earlier(self, distance: int) -> bool:
        """Whether the bitmap says that packet `number` - `distance` has arrived."""
        return (self.earlier >> (distance - 1)) & 1 == 1


def advance_bitmap(earlier: int, missed: int) -> int:
    """Return `Ack.earlier` for a newer packet, which came after `missed` that did not."""
    with_previous_newest = (earlier << 1) | 1
    return (with_previous_newest << missed) & _BITMAP_MASK


class Handover(IntEnum):
    """How a turn on a half-duplex line ends."""

    OVER = 0  # The peer must answer.
    MORE = 1  # Likewise, and quickly: the sender has more.
    RELEASE = 2  # No answer is due, and the line is free for either end.


class Turn(NamedTuple):
    """The field that marks the last packet of a turn."""

    handover: Handover
    number: int


class Packet(NamedTuple):
    """A packet as it came. Its numbers and offsets have only their low bits."""

    from_server: bool
    ack: Ack | None
    report: int | None  # The bit error rate that its sender sees, as `tuning.rate_to_byte` has it.
    turn: Turn | None
    close: int | None  # The reason.
    number: int | None  # None unless it has data or is a probe.
    offset: int
    data: memoryview
    clock: int | None  # Its sender's, as `clock.ticks` has it.
    is_lazy: bool  # More is to follow, and its ack can wait for that.


def packet_head(
    ack: Ack | None = None, report: int | None = None, *, from_server: bool, numbered: bool
) -> bytes:
    """Build a head. If it is `numbered`, the numbering must follow."""
    flags = _FROM_SERVER if from_server else 0
    if numbered:
        flags |= _DATA

    fields = b""
    if ack is not None:
        number = ack.number & _NUMBER_MASK
        if ack.offset is None:
            flags |= _SHORT_ACK
            fields = _SHORT_ACK_FIELDS.pack(number)
        else:
            flags |= _FULL_ACK
            fields = _FULL_ACK_FIELDS.pack(number, ack.earlier, ack.offset & _OFFSET_MASK)
    if report is not None:
        flags |= _REPORT
        fields += report.to_bytes()
    return flags.to_bytes() + fields


def numbering(number: int, offset: int) -> bytes:
    return _NUMBERING_FIELDS.pack(number & _NUMBER_MASK, offset & _OFFSET_MASK)


def with_turn(head: bytes, turn: Turn) -> bytes:
    """Add a turn to a head, which is built before it is known whether the turn ends there."""
    return _with_last_field(head, _TURN, TURN_NUMBERS * turn.handover + turn.number)


def with_clock(head: bytes, clock: int) -> bytes:
    flags = head[0] | _CLOCK
    return flags.to_bytes() + _CLOCK_FIELD.pack(clock) + head[1:]


def as_lazy(head: bytes) -> bytes:
    """Mark the head of a packet with data as needing no ack of its own."""
    flags = head[0] | _LAZY
    return flags.to_bytes() + head[1:]


def close_packet(ack: Ack | None, reason: int, *, from_server: bool) -> bytes:
    head = packet_head(ack, from_server=from_server, numbered=False)
    return _with_last_field(head, _CLOSE, reason)


def _with_last_field(head: bytes, flag: int, value: int) -> bytes:
    flags = head[0] | flag
    return flags.to_bytes() + head[1:] + value.to_bytes()


def parse_packet(payload: memoryview) -> Packet:
    clock = ack = report = turn = close = number = None
    is_lazy = False
    offset = 0
    at = 1
    try:
        flags = payload[0]
        if flags & _CLOCK:
            [clock] = _CLOCK_FIELD.unpack_from(payload, at)
            at += _CLOCK_FIELD.size
        if flags & _SHORT_ACK:
            ack = Ack(*_SHORT_ACK_FIELDS.unpack_from(payload, at))
            at += _SHORT_ACK_FIELDS.size
        elif flags & _FULL_ACK:
            ack = Ack(*_FULL_ACK_FIELDS.unpack_from(payload, at))
            at += _FULL_ACK_FIELDS.size
        if flags & _REPORT:
            report = payload[at]
            at += 1
        if flags & _TURN:
            turn = _parse_turn(payload[at])
            at += 1
        if flags & _DATA:
            is_lazy = flags & _LAZY != 0
            number, offset = _NUMBERING_FIELDS.unpack_from(payload, at)
            at += NUMBERING_SIZE
        elif flags & _CLOSE:
            close = payload[at]
            at += 1
    except (IndexError, struct.error):
        raise ProtocolError("a packet is shorter than its flags say") from None

    if flags & _SHORT_ACK and flags & _FULL_ACK:
        raise ProtocolError(f"a packet has the flags {flags:#04x}")
    from_server = flags & _FROM_SERVER != 0
    return Packet(
        from_server, ack, report, turn, close, number, offset, payload[at:], clock, is_lazy
    )


def _parse_turn(byte: int) -> Turn:
    handover, number = divmod(byte, TURN_NUMBERS)
    # The one value that has no meaning is read as a release.
    return Turn(Handover(min(handover, Handover.RELEASE)), number)


def widen(low: int, near: int, bits: int) -> int:
    """Return the number nearest to `near` whose lowest `bits` bits are `low`."""
    modulus = 1 << bits
    half = modulus // 2
    distance = (low - near + half) % modulus - half
    return near + distance
