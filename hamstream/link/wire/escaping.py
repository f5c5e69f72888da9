"""Keeps certain byte values off a line that would swallow them or act on them.

Each such byte is sent as two: an escape byte, then a stand-in. This happens below the frames, so
a flipped bit that makes or unmakes an escape byte looks like a lost or an added byte, which the
deframer already copes with.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

from xxhash import xxh3_64_intdigest

from hamstream.errors import UsageError
from hamstream.link.options import MAX_QUOTED

XON = 0x11
XOFF = 0x13
XON_XOFF = frozenset((XON, XOFF))

# Each escaped value needs a stand-in from among the others. This leaves plenty, and is room for
# every control character, with and without its top bit.
MAX_ESCAPED = 64
# The escape byte and the stand-ins start here, among bytes that text and our heads seldom hold.
_FIRST_STAND_IN = 0x8D

# The fingerprint of an end that escapes nothing. The other values of a byte are for the rest.
NO_ESCAPING = 0
_FINGERPRINTS = 255


def parse_escape(value: str | Iterable[int]) -> frozenset[int]:
    """Return the values to escape, from "xonxoff", hexadecimal such as "11,13,0x7e", or numbers."""
    values: set[int] = set()
    if isinstance(value, str):
        for word in value.split(","):
            values.update(_parse_word(word.strip()))
    else:
        values.update(value)
    if len(values) > MAX_ESCAPED or not values <= set(range(256)):
        raise UsageError(f"at most {MAX_ESCAPED} bytes can be escaped, each from 00 to ff")
    return frozenset(values)


def _parse_word(word: str) -> Iterable[int]:
    if word.lower() == "xonxoff":
        return XON_XOFF
    if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,2}", word):
        raise UsageError(
            f"{word[:MAX_QUOTED]!r} is not a byte to escape: "
            "write xonxoff, or hexadecimal like 11,13,7e"
        )
    return [int(word, 16)]


def fingerprint(escaped: frozenset[int]) -> int:
    """Return one byte by which two ends can tell that their settings differ."""
    if not escaped:
        return NO_ESCAPING
    return 1 + xxh3_64_intdigest(bytes(sorted(escaped))) % _FINGERPRINTS


class Escaping:
    """Escapes what goes onto one carrier, and restores what comes from it."""

    def __init__(self, escaped: frozenset[int]) -> None:
        in_order = [*range(_FIRST_STAND_IN, 256), *range(_FIRST_STAND_IN)]
        escape, *stand_ins = [value for value in in_order if value not in escaped]
        self._escape = bytes([escape])
        # The escape byte comes first, so that `encode` does not escape the pairs that it has made.
        originals = [escape, *sorted(escaped)]
        self._pairs = {
            bytes([original]): bytes([escape, stand_in])
            for original, stand_in in zip(originals, stand_ins, strict=False)
        }
        self._originals = {pair: original for original, pair in self._pairs.items()}
        self._any_pair = re.compile(b"|".join(map(re.escape, self._originals)))
        self._held = b""  # An escape byte that ended the last read.

    def encode(self, data: bytes) -> bytes:
        for original, pair in self._pairs.items():
            data = data.replace(original, pair)
        return data

    def decode(self, data: bytes | memoryview) -> bytes:
        """Restore the next bytes. An escape byte with no stand-in is noise, and is left alone."""
        data = self._held + data
        self._held = b""
        if data.endswith(self._escape):
            self._held = self._escape
            data = data[:-1]
        return self._any_pair.sub(lambda match: self._originals[match.group()], data)
