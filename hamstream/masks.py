"""Masks of wrong bits, stored in little room whether a few bits are set or half of them."""

from __future__ import annotations

from bitarray import bitarray
from bitarray.util import sc_decode, sc_encode

_PLAIN = b"\xff"  # bitarray's sparse encoding never starts so


def pack_mask(mask: bitarray) -> bytes:
    # Where it would save little, the sparse encoding is ten times as slow.
    return _PLAIN + mask.tobytes() if 32 * mask.count() > len(mask) else sc_encode(mask)


def unpack_mask(packed: bytes) -> bitarray:
    return bitarray(packed[1:], endian="big") if packed.startswith(_PLAIN) else sc_decode(packed)
