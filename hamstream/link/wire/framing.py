"""One frame on the wire: how to encode it, and how to correct and check it.

    | head                          | body                     | parity        | parity check |
    | sync word, mode, size, size   | payload, padding, hash   | rows, checks  | one byte     |

The head names the code (the *mode*) and the size of the body, in three *symbols* that are strongly
coded, since nothing else can be read without them. It has only ten bits for the size, so a long
body is padded up to a size that they can name.

The hash alone decides whether a frame is accepted. The last byte only saves time: if it holds too,
the frame has no errors to count, and is not decoded at all.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache
from math import log
from typing import NamedTuple, TypeAlias

from xxhash import xxh3_64_digest

from hamstream.buffers import ceiling
from hamstream.codes.hadamard import Hadamard
from hamstream.codes.hamming import MAX_R, MIN_R
from hamstream.frame.checks import crc32
from hamstream.frame.code import FrameCode, frame_code
from hamstream.frame.counts import Counts
from hamstream.frame.packed import buffer_for, parity_size, row_size
from hamstream.frame.product import ProductCode, product_code
from hamstream.link.options import MAX_FRAME

Chunk: TypeAlias = bytes | memoryview

SYNC = b"\xfa\xf3\x20"
# By the wire protocol, where a frame is expected. Random bytes come as near once in 1,300 times.
_MAX_WRONG_SYNC_BITS = 4

# A symbol is 5 bits in a word of 16, of which 3 may be wrong.
_SYMBOL_CODE = Hadamard(4, augmented=True)
_SYMBOL_VALUES = 32
_SYMBOL_SIZE = 2
HEAD_SIZE = len(SYNC) + 3 * _SYMBOL_SIZE
# What a frame has besides its body and its parity.
FRAMING_SIZE = HEAD_SIZE + 1

_HASH_SIZE = 8
GREETING_SALT = 0
# That of every frame on a one-way line. It is even, and so never a session's.
ONE_WAY_SALT = 2

# A size is sent like a floating-point number: it is exact up to 128, and above that has its seven
# leading bits. Such a body ends in padding and the padding's length, before the hash.
_SIZE_BITS = 7
_MAX_EXACT_SIZE = 1 << _SIZE_BITS
_SIZES_PER_DOUBLING = _MAX_EXACT_SIZE // 2
_PADDING_LENGTH_SIZE = 2

# Each r has two modes, for the plain and the extended code. The product codes follow, and these
# are the r and the width of each.
_FIRST_PRODUCT_MODE = 2 * (MAX_R - MIN_R + 1)
PRODUCTS = ((3, 3), (4, 3), (4, 7), (5, 3), (5, 7), (5, 15), (6, 7), (6, 15), (7, 15))
_MODES = _FIRST_PRODUCT_MODE + len(PRODUCTS)

# Random bytes leave 7 lanes in 8 wrong even in a code with only 3 parity rows. So a frame that is
# this bad has probably slipped, and its syndromes say nothing about flipped bits.
_GARBAGE_LANE_SHARE = 0.85

# A link uses few kinds of head, but noise makes any number of them.
_CACHED_HEADS = 4096


class FrameHead(NamedTuple):
    """What a frame's head says."""

    code: FrameCode
    body_size: int
    wire_size: int
    wrong_bits: int  # In the head itself.


class DecodedFrame(NamedTuple):
    """A frame after decoding."""

    payload: memoryview | None  # None if it is beyond repair.
    salt: int = GREETING_SALT
    wire_size: int = 0
    counts: Counts | None = None
    flips: float | None = 0  # Its wrong bits after the head, or None if there is no telling.


class _CorrectedFrame(NamedTuple):
    """What the code made of a frame, which may yet be wrong."""

    body: memoryview
    parity: memoryview
    counts: Counts
    wrong_lanes: int


# Sizes.


def round_down(size: int, bits: int) -> int:
    """Clear all but the leading `bits` bits of `size`."""
    shift = max(0, size.bit_length() - bits)
    return size >> shift << shift


def body_size(payload_size: int) -> int:
    """Return the smallest body that a head can name and that holds the payload."""
    size = payload_size + _HASH_SIZE
    if size <= _MAX_EXACT_SIZE:
        return size
    size += _PADDING_LENGTH_SIZE
    step = 1 << (size.bit_length() - _SIZE_BITS)
    return step * ceiling(size, step)


def capacity(size: int) -> int:
    """Return the longest payload whose body is at most `size` bytes."""
    size = round_down(size, _SIZE_BITS)
    if size <= _MAX_EXACT_SIZE:
        return size - _HASH_SIZE
    return size - _HASH_SIZE - _PADDING_LENGTH_SIZE


def wire_size(code: FrameCode, size: int) -> int:
    """Return the size of the whole frame for a body of `size` bytes."""
    total = FRAMING_SIZE + size + parity_size(code, size)
    if isinstance(code, ProductCode):
        total += row_count(code, size) * code.blocks(row_size(code, size))
    return total


def row_count(code: FrameCode, size: int) -> int:
    """Return how many rows, of data and of parity, a body of `size` bytes makes."""
    return ceiling(size, row_size(code, size)) + code.redundancy


# The head.


def _mode_of(code: FrameCode) -> int:
    if isinstance(code, ProductCode):
        return _FIRST_PRODUCT_MODE + PRODUCTS.index((code.r, code.width))
    plain_mode = 2 * (code.r - MIN_R)
    return plain_mode + 1 if code.extended else plain_mode


def _code_of(mode: int) -> FrameCode:
    if mode >= _FIRST_PRODUCT_MODE:
        r, width = PRODUCTS[mode - _FIRST_PRODUCT_MODE]
        return product_code(r, width)
    return frame_code(MIN_R + mode // 2, extended=mode % 2 == 1)


def _pack_size(size: int) -> int:
    shift = max(0, size.bit_length() - _SIZE_BITS)
    return _SIZES_PER_DOUBLING * shift + (size >> shift)


def _unpack_size(packed: int) -> int:
    if packed < _MAX_EXACT_SIZE:
        return packed
    doublings, fraction = divmod(packed, _SIZES_PER_DOUBLING)
    return (_SIZES_PER_DOUBLING + fraction) << (doublings - 1)


@cache
def _encode_symbol(value: int) -> bytes:
    word = _SYMBOL_CODE.encode(f"{value:05b}")
    return int(str(word), 2).to_bytes(_SYMBOL_SIZE)


@lru_cache(maxsize=_CACHED_HEADS)
def _decode_symbol(raw: bytes) -> int | None:
    message = _SYMBOL_CODE.decode(f"{int.from_bytes(raw):016b}").message
    return None if message is None else int(str(message), 2)


@lru_cache(maxsize=_CACHED_HEADS)
def _encode_head(code: FrameCode, size: int) -> bytes:
    size_high, size_low = divmod(_pack_size(size), _SYMBOL_VALUES)
    return SYNC + b"".join(map(_encode_symbol, (_mode_of(code), size_high, size_low)))


@lru_cache(maxsize=_CACHED_HEADS)
def read_head(raw: bytes) -> FrameHead | None:
    """Return what the nearest valid head says, if there is just one."""
    if _differing_bits(raw[: len(SYNC)], SYNC) > _MAX_WRONG_SYNC_BITS:
        return None
    starts = range(len(SYNC), HEAD_SIZE, _SYMBOL_SIZE)
    mode, size_high, size_low = (_decode_symbol(raw[at : at + _SYMBOL_SIZE]) for at in starts)
    if mode is None or size_high is None or size_low is None or mode >= _MODES:
        return None
    size = _unpack_size(_SYMBOL_VALUES * size_high + size_low)
    if not _HASH_SIZE < size <= MAX_FRAME:
        return None

    code = _code_of(mode)
    wrong_bits = _differing_bits(raw, _encode_head(code, size))
    return FrameHead(code, size, wire_size(code, size), wrong_bits)


def _differing_bits(first: bytes, second: bytes) -> int:
    return (int.from_bytes(first) ^ int.from_bytes(second)).bit_count()


# The whole frame.


def encode_frame(code: FrameCode, pieces: Sequence[Chunk], size: int, salt: int) -> bytes:
    """Return the frame for a payload that is given in pieces, and whose `body_size` is `size`."""
    buffer = buffer_for(code, size)
    body = buffer.body
    payload_end = buffer.fill(pieces)
    hash_start = size - _HASH_SIZE
    if size > _MAX_EXACT_SIZE:
        padding = hash_start - _PADDING_LENGTH_SIZE - payload_end
        body[payload_end:hash_start] = bytes(padding) + padding.to_bytes(_PADDING_LENGTH_SIZE)
    body[hash_start:size] = xxh3_64_digest(body[:hash_start], salt)

    buffer.encode(size)
    parity: Chunk = buffer.parity
    if isinstance(code, ProductCode):
        row_bytes = row_size(code, size)
        data_rows = body[: row_bytes * ceiling(size, row_bytes)]
        checks = code.checks(b"".join((data_rows, parity)), row_bytes)
        parity = b"".join((parity, checks))
    parity_check = _parity_check(parity).to_bytes()
    return b"".join((_encode_head(code, size), body[:size], parity, parity_check))


def decode_frame(head: FrameHead, frame: memoryview, salts: Sequence[int]) -> DecodedFrame:
    """Correct a whole frame, and accept it only if its hash holds under one of `salts`."""
    body_end = HEAD_SIZE + head.body_size
    body = frame[HEAD_SIZE:body_end]
    parity = frame[body_end:-1]
    parity_check = frame[-1]
    intact = _verify(body, salts, head)
    if intact and _parity_check(parity) == parity_check:
        return intact

    corrected = _correct(head.code, body, parity)
    accepted = intact or _verify(corrected.body, salts, head)
    if accepted is None:
        return _beyond_repair(head, corrected)

    counts = corrected.counts
    # Once the parity is known to be right, any difference in the last byte is that byte's own.
    if isinstance(head.code, ProductCode) or not counts.double_errors:
        counts.corrected_bits += (_parity_check(corrected.parity) ^ parity_check).bit_count()
    return accepted._replace(counts=counts, flips=counts.corrected_bits)


def _parity_check(parity: Chunk) -> int:
    return crc32(parity) & 0xFF


def _verify(body: memoryview, salts: Sequence[int], head: FrameHead) -> DecodedFrame | None:
    """Return the frame with this body, if its hash holds."""
    hashed = body[:-_HASH_SIZE]
    digest = body[-_HASH_SIZE:]
    for salt in salts:
        if xxh3_64_digest(hashed, salt) != digest:
            continue
        payload = hashed
        if len(body) > _MAX_EXACT_SIZE:
            padding = _PADDING_LENGTH_SIZE + int.from_bytes(hashed[-_PADDING_LENGTH_SIZE:])
            payload = hashed[: max(0, len(hashed) - padding)]
        return DecodedFrame(payload, salt, head.wire_size)
    return None


def _correct(code: FrameCode, body: memoryview, parity: memoryview) -> _CorrectedFrame:
    if isinstance(code, ProductCode):
        return _correct_product(code, body, parity)
    size = len(body)
    buffer = buffer_for(code, size)
    buffer.body[:size] = body
    buffer.parity[:] = parity
    counts, wrong_lanes = buffer.correct(size)
    # The payload must outlive the buffer's next use.
    body_copy = memoryview(bytes(buffer.body[:size]))
    return _CorrectedFrame(body_copy, buffer.parity, counts, wrong_lanes)


def _correct_product(code: ProductCode, body: memoryview, parity: memoryview) -> _CorrectedFrame:
    """Here `parity` is the parity rows and then the check bytes of all the rows."""
    size = len(body)
    row_bytes = row_size(code, size)
    parity_rows_size = parity_size(code, size)
    unsent_zeros = bytes(-size % row_bytes)
    rows = bytearray().join((body, unsent_zeros, parity[:parity_rows_size]))
    checks = bytearray(parity[parity_rows_size:])
    counts, wrong_lanes = code.correct(rows, checks, row_bytes)
    corrected_parity = memoryview(rows[-parity_rows_size:] + checks)
    return _CorrectedFrame(memoryview(rows)[:size], corrected_parity, counts, wrong_lanes)


def _beyond_repair(head: FrameHead, corrected: _CorrectedFrame) -> DecodedFrame:
    """Describe a frame whose hash does not hold, with an estimate of its flips if there is one."""
    counts = corrected.counts
    lanes = 8 * row_size(head.code, head.body_size)
    if counts.rebuilt_rows or corrected.wrong_lanes > _GARBAGE_LANE_SHARE * lanes:
        return DecodedFrame(payload=None, flips=None)

    counts.corrected_bits = 0
    # Flips that fall at random leave the share exp(-flips / lanes) of the lanes untouched.
    untouched_share = 1 - corrected.wrong_lanes / lanes
    return DecodedFrame(payload=None, counts=counts, flips=-lanes * log(untouched_share))
