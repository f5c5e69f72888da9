"""One frame on the wire: sync word, mode word, body, parity, and a byte that checks the parity."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache
from math import log
from typing import NamedTuple, TypeAlias

from xxhash import xxh3_64_digest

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
HEAD_SIZE = 9
CHECK_SIZE = 8
HELLO_SALT = 0
_EXACT = 128  # longer bodies are rounded up, and say by how much
_MODE = Hadamard(4, augmented=True)
_FIRST_PRODUCT = 2 * (MAX_R - MIN_R + 1)
# The r and the width of each mode from there on.
PRODUCTS = ((3, 3), (4, 3), (4, 7), (5, 3), (5, 7), (5, 15), (6, 7), (6, 15), (7, 15))
_BYTES = [bytes([value]) for value in range(256)]


def body_size(payload_size: int) -> int:
    """The smallest body that the mode word can name and that holds the payload."""
    size = payload_size + CHECK_SIZE
    if size <= _EXACT:
        return size
    size += 2
    return size + -size % (1 << size.bit_length() - 7)


def capacity(size: int) -> int:
    """The longest payload whose body is at most `size` bytes."""
    size -= size % (1 << max(0, size.bit_length() - 7))
    return size - CHECK_SIZE - (2 if size > _EXACT else 0)


def wire_size(code: FrameCode, size: int) -> int:
    checks = 0
    if isinstance(code, ProductCode):
        checks = row_count(code, size) * code.blocks(row_size(code, size))
    return HEAD_SIZE + size + parity_size(code, size) + checks + 1


def row_count(code: FrameCode, size: int) -> int:
    return -(-size // row_size(code, size)) + code.redundancy


def _mode_of(code: FrameCode) -> int:
    if isinstance(code, ProductCode):
        return _FIRST_PRODUCT + PRODUCTS.index((code.r, code.width))
    return 2 * (code.r - MIN_R) + code.extended


def _code_of(mode: int) -> FrameCode:
    if mode >= _FIRST_PRODUCT:
        return product_code(*PRODUCTS[mode - _FIRST_PRODUCT])
    return frame_code(mode // 2 + MIN_R, bool(mode & 1))


@cache
def _symbol(value: int) -> int:
    return int(str(_MODE.encode(f"{value:05b}")), 2)


@lru_cache(maxsize=4096)
def _nearest(word: int) -> int | None:
    message = _MODE.decode(f"{word:016b}").message
    return None if message is None else int(str(message), 2)


@lru_cache(maxsize=4096)
def _head_bytes(code: FrameCode, size: int) -> bytes:
    shift = max(0, size.bit_length() - 7)
    number = 64 * shift + (size >> shift)
    values = _mode_of(code), number >> 5, number & 31
    return SYNC + b"".join(_symbol(value).to_bytes(2) for value in values)


class Head(NamedTuple):
    code: FrameCode
    body_size: int
    wire_size: int
    wrong_bits: int


@lru_cache(maxsize=4096)
def read_head(raw: bytes) -> Head | None:
    """What the nearest valid head says, if there is just one."""
    if (int.from_bytes(raw[:3]) ^ int.from_bytes(SYNC)).bit_count() > 4:
        return None
    mode, high, low = (_nearest(int.from_bytes(raw[at : at + 2])) for at in (3, 5, 7))
    if mode is None or high is None or low is None or mode >= _FIRST_PRODUCT + len(PRODUCTS):
        return None
    number = high << 5 | low
    size = number if number < _EXACT else (64 + number % 64) << (number // 64 - 1)
    if not CHECK_SIZE < size <= MAX_FRAME:
        return None
    code = _code_of(mode)
    wrong = (int.from_bytes(raw) ^ int.from_bytes(_head_bytes(code, size))).bit_count()
    return Head(code, size, wire_size(code, size), wrong)


def encode_frame(code: FrameCode, pieces: Sequence[Chunk], size: int, salt: int) -> bytes:
    """The frame for a payload given in pieces, whose `body_size` is `size`."""
    buffer = buffer_for(code, size)
    body, end, checked = buffer.body, buffer.fill(pieces), size - CHECK_SIZE
    if size > _EXACT:
        padding = checked - 2 - end
        body[end:checked] = bytes(padding) + padding.to_bytes(2)
    body[checked:size] = xxh3_64_digest(body[:checked], salt)
    buffer.encode(size)
    parity: Chunk = buffer.parity
    if isinstance(code, ProductCode):
        row = row_size(code, size)
        rows = b"".join((body[: size + -size % row], parity))
        parity = b"".join((parity, code.checks(rows, row)))
    return b"".join((_head_bytes(code, size), body[:size], parity, _BYTES[crc32(parity) & 255]))


class Decoded(NamedTuple):
    """`payload` is None beyond repair. `flips` estimates its wrong bits, if it can."""

    payload: memoryview | None
    salt: int = HELLO_SALT
    counts: Counts | None = None
    flips: float | None = 0
    wire_size: int = 0


def decode_frame(head: Head, frame: memoryview, salts: Sequence[int]) -> Decoded:
    """Correct a whole frame, and accept it only if its check holds under one of `salts`."""
    size = head.body_size
    body, parity = frame[HEAD_SIZE : HEAD_SIZE + size], frame[HEAD_SIZE + size : -1]
    intact = _accepted(body, salts, head)
    if intact and crc32(parity) & 255 == frame[-1]:
        return intact
    mended, parity, counts, wrong_lanes = _corrected(head.code, body, parity)
    if good := intact or _accepted(mended, salts, head):
        if isinstance(head.code, ProductCode) or not counts.double_errors:
            counts.corrected_bits += (crc32(parity) & 255 ^ frame[-1]).bit_count()
        return good._replace(counts=counts, flips=counts.corrected_bits)
    lanes = 8 * row_size(head.code, size)
    if counts.rebuilt_rows or wrong_lanes > 0.85 * lanes:
        return Decoded(None, flips=None)  # garbage: its syndromes say nothing about bit flips
    counts.corrected_bits = 0
    return Decoded(None, counts=counts, flips=-lanes * log(1 - wrong_lanes / lanes))


def _corrected(
    code: FrameCode, body: memoryview, parity: memoryview
) -> tuple[memoryview, memoryview, Counts, int]:
    """The body and the parity after decoding, the counts, and how many lanes erred."""
    size = len(body)
    if isinstance(code, ProductCode):
        row, split = row_size(code, size), parity_size(code, size)
        rows = bytearray().join((body, bytes(-size % row), parity[:split]))
        checks = bytearray(parity[split:])
        found = code.correct(rows, checks, row)
        return memoryview(rows)[:size], memoryview(rows[-split:] + checks), *found
    buffer = buffer_for(code, size)
    buffer.body[:size], buffer.parity[:] = body, parity
    found = buffer.correct(size)
    return memoryview(bytes(buffer.body[:size])), buffer.parity, *found


def _accepted(body: memoryview, salts: Sequence[int], head: Head) -> Decoded | None:
    checked, check = body[:-CHECK_SIZE], body[-CHECK_SIZE:]
    for salt in salts:
        if xxh3_64_digest(checked, salt) == check:
            padding = 2 + int.from_bytes(checked[-2:]) if len(body) > _EXACT else 0
            return Decoded(checked[: max(0, len(checked) - padding)], salt, None, 0, head.wire_size)
    return None
