"""Records: what the streams of a session say to each other. Each is a kind and two numbers."""

from __future__ import annotations

from hamstream.link.options import ProtocolError

OPEN, DATA, FIN, RESET, CREDIT, DRAIN, OPEN_DATAGRAMS = range(7)
ABORTED, REFUSED, UNREACHABLE, NO_SUCH_SERVICE = range(4)  # the values of a reset
MAX_HEAD = 18  # two numbers of nine bytes


def record(number: int, kind: int, value: int) -> bytes:
    if number < 16 and value < 128:
        return bytes((number << 3 | kind, value))
    head = bytearray()
    for field in (number << 3 | kind, value):
        while field > 127:
            head.append(field & 127 | 128)
            field >>= 7
        head.append(field)
    return bytes(head)


def varint(head: bytes, at: int) -> tuple[int, int]:
    """The value and where it ends, which is past `head` if it is not all there."""
    value = shift = 0
    for byte in head[at : at + 9]:
        value |= (byte & 127) << shift
        at, shift = at + 1, shift + 7
        if byte < 128:
            return value, at
    if shift == 63:
        raise ProtocolError("a number in a stream record is too long")
    return 0, len(head) + 1
