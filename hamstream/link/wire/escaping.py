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

XON_XOFF = frozenset(b"\x11\x13")
MAX_ESCAPED = 64


def parse_escape(value: str | Iterable[int]) -> frozenset[int]:
    """From "xonxoff", from hexadecimal such as "11,13,0x7e", or from the values themselves."""
    if isinstance(value, str):
        values = frozenset(byte for word in value.split(",") for byte in _named(word.strip()))
    else:
        values = frozenset(value)
    if len(values) > MAX_ESCAPED or not values <= set(range(256)):
        raise UsageError(f"at most {MAX_ESCAPED} bytes can be escaped, each from 00 to ff")
    return values


def _named(word: str) -> Iterable[int]:
    if word.lower() == "xonxoff":
        return XON_XOFF
    if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,2}", word):
        raise UsageError(
            f"{word[:40]!r} is not a byte to escape: write xonxoff, or hexadecimal like 11,13,7e"
        )
    return [int(word, 16)]


def fingerprint(escaped: frozenset[int]) -> int:
    """One byte by which two ends can tell that their settings differ."""
    return 1 + xxh3_64_intdigest(bytes(sorted(escaped))) % 255 if escaped else 0


class Escaping:
    """Both directions of one carrier."""

    def __init__(self, escaped: frozenset[int]) -> None:
        # From 0x8D on lie bytes that text and our own heads seldom hold.
        free = [byte % 256 for byte in range(0x8D, 0x8D + 256) if byte % 256 not in escaped]
        self._escape = bytes(free[:1])
        originals = [self._escape, *(bytes([byte]) for byte in sorted(escaped))]
        self._pairs = {
            original: self._escape + bytes([stand_in])
            for original, stand_in in zip(originals, free[1:], strict=False)
        }
        self._originals = {pair: original for original, pair in self._pairs.items()}
        self._any_pair = re.compile(b"|".join(map(re.escape, self._originals)))
        self._cut = b""  # an escape byte that ended the last read

    def encode(self, data: bytes) -> bytes:
        for original, pair in self._pairs.items():  # the escape byte comes first
            data = data.replace(original, pair)
        return data

    def decode(self, data: bytes | memoryview) -> bytes:
        """An escape byte before anything but a stand-in is noise, and is left as it is."""
        data, self._cut = self._cut + data, b""
        if data.endswith(self._escape):
            data, self._cut = data[:-1], self._escape
        return self._any_pair.sub(lambda match: self._originals[match[0]], data)
