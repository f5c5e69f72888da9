"""Greetings: a client's hello, and the welcome or refusal that answers it."""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from hamstream.link.wire.escaping import XOFF, XON

VERSION = 1

# The bit of `Greeting.detail` that says that the client has a key.
WITH_TLS = 1
# The server's id in a hello that asks for a new session.
NEW_SESSION = 0

# The bits of `Extension.features`.
HALF_DUPLEX = 1
PRODUCT_CODES = 2
# The sender is of release 1.2 or later. It reads clocks, lazy packets, stamps and compressed data.
RELEASE_1_2 = 4
# `Extension.attempt` is one byte, and wraps.
ATTEMPT_NUMBERS = 256

_GREETING = struct.Struct(">BBBQQ")
_EXTENSION = struct.Struct(">BBB")
_PACE = struct.Struct(">H")
# Above that of the least duty cycle that is allowed. It bounds the waits that a peer can ask for.
_MAX_PACE_SECONDS = 1500
_ID_SIZE = 8
# What `--escape xonxoff` escapes: those two, and the escape byte. Any others would do in place.
_WITHOUT_ESCAPED = bytes.maketrans(bytes([XON, XOFF, 0x8D]), b"QSM")


class GreetingKind(IntEnum):
    """The first byte of a greeting."""

    HELLO = 1
    WELCOME = 2
    REFUSAL = 3


class Extension(NamedTuple):
    """What follows the rest of a greeting. Release 1.0 neither sends it nor minds it."""

    features: int
    escape: int  # The fingerprint of the bytes that the sender escapes.
    attempt: int  # It counts the client's hellos, and an answer repeats it.
    pace: int = 0  # The seconds between keepalives that its duty cycle can afford. 0 is not sent.


class Greeting(NamedTuple):
    """A hello or its answer."""

    kind: int
    version: int
    detail: int  # It may have the bit WITH_TLS; but in a refusal it is the reason.
    client_id: int
    server_id: int
    extension: Extension | None = None

    def pack(self) -> bytes:
        packed = _GREETING.pack(
            self.kind, self.version, self.detail, self.client_id, self.server_id
        )
        if extension := self.extension:
            packed += _EXTENSION.pack(extension.features, extension.escape, extension.attempt)
            if extension.pace:
                packed += _PACE.pack(extension.pace)
        return packed

    @classmethod
    def parse(cls, payload: memoryview) -> Greeting | None:
        """Return None if it is too short. Extra bytes are ignored: later versions may add some."""
        if len(payload) < _GREETING.size:
            return None
        greeting = cls(*_GREETING.unpack_from(payload))
        if len(payload) < _GREETING.size + _EXTENSION.size:
            return greeting
        extension = Extension(*_EXTENSION.unpack_from(payload, _GREETING.size))
        pace_start = _GREETING.size + _EXTENSION.size
        if len(payload) >= pace_start + _PACE.size:
            [pace] = _PACE.unpack_from(payload, pace_start)
            extension = extension._replace(pace=min(pace, _MAX_PACE_SECONDS))
        return greeting._replace(extension=extension)


def release_of(extension: Extension | None) -> str:
    """Return the earliest release that would greet with this extension."""
    if extension is None:
        return "1.0"
    return "1.2" if extension.features & RELEASE_1_2 else "1.1"


def explain_old_peer(*, lacks: str, release: str = "1.0") -> str:
    """Say that a peer cannot do what was asked. One whose greeting had no extension is of 1.0."""
    return f"the far end is hamstream {release}, which lacks {lacks}: upgrade it"


def plain_id(random_bits: int) -> int:
    """Make an id from 64 random bits. It is never 0, which would stand for a new session.

    An id is in every hello, so one that held XON or XOFF might never get through. Nor would
    the refusal that tells a client that it lacks `--escape`, if the id in it had to be escaped.
    """
    plain = random_bits.to_bytes(_ID_SIZE).translate(_WITHOUT_ESCAPED)
    return int.from_bytes(plain) or 1


def session_salt(client_id: int, server_id: int) -> int:
    """Return the salt of a session's frames. It is odd, and so never that of the greetings."""
    ids = client_id.to_bytes(_ID_SIZE) + server_id.to_bytes(_ID_SIZE)
    return xxh3_64_intdigest(ids) | 1
