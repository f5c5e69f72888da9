"""Stores a mask of wrong bits in little room, whether a few of its bits are set or half of them.

A sparse mask is stored in bitarray's sparse encoding, and a dense one as a marker and its bytes.
"""

from __future__ import annotations

from bitarray import bitarray
from bitarray.util import sc_decode, sc_encode

# bitarray's sparse encoding never starts with this byte.
_DENSE_MARKER = b"\xff"
# A mask is dense if more than one bit in this many is set. The sparse encoding spends at least a
# byte on each set bit, so from there on it saves less and less, and it is ten times as slow.
_DENSE_ONE_IN = 32


def pack_mask(mask: bitarray) -> bytes:
    if mask.count() * _DENSE_ONE_IN > len(mask):
        return _DENSE_MARKER + mask.tobytes()
    return sc_encode(mask)


def unpack_mask(packed: bytes) -> bitarray:
    if packed.startswith(_DENSE_MARKER):
        return bitarray(packed.removeprefix(_DENSE_MARKER), endian="big")
    return sc_decode(packed)
