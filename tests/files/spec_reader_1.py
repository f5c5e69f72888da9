"""A reader written from docs/file-format-1.md alone. It imports nothing from hamstream."""

import struct
import zlib
from typing import NamedTuple

import xxhash

POLYNOMIALS = {
    2: 0x7,
    3: 0xB,
    4: 0x13,
    5: 0x25,
    6: 0x43,
    7: 0x83,
    8: 0x11D,
    9: 0x211,
    10: 0x409,
    11: 0x805,
    12: 0x1053,
}
DESCRIPTOR_SIZE = 84
HEAD_SIZE = 5 * DESCRIPTOR_SIZE

# The bits of `kind`.
EXTENDED = 1
SIDECAR = 2
LAST = 4
SIZED = 8


def up(dividend, divisor):
    """Division that rounds up."""
    return (dividend + divisor - 1) // divisor


def columns(r, extended):
    powers = [1]
    while len(powers) < 2**r - 1:
        power = powers[-1] * 2
        if power & 2**r:
            power ^= POLYNOMIALS[r]
        powers.append(power)
    if extended:
        return [power + 2**r for power in [*powers, 0]]
    return powers


def is_frame(rows, r, extended):
    """Whether, for each bit, the rows whose column has that bit XOR to zero."""
    sums = [0] * (r + 1)
    for row, column in zip(rows, columns(r, extended)[-len(rows) :], strict=True):
        value = int.from_bytes(row)
        for bit in range(r + 1):
            if column & 2**bit:
                sums[bit] ^= value
    return not any(sums)


class Descriptor(NamedTuple):
    kind: int
    r: int
    sector_log: int
    copy: int
    full_frames: int
    file_id: int
    number: int
    length: int
    size: int
    mode: int
    mtime_ns: int
    digest: bytes
    parity_digest: int


class Stripe:
    """The stripe that starts at `start`, laid out as its first descriptor says."""

    def __init__(self, stored, start):
        self.stored = stored
        self.start = start
        self.raw = stored[start : start + DESCRIPTOR_SIZE]
        assert self.raw[:10] == bytes.fromhex("8948414d0d0a1ad70100")
        assert self.raw[10:14] == zlib.crc32(self.raw[:10]).to_bytes(4, "big")
        self.descriptor = Descriptor._make(struct.unpack("<BBBBIQIIQHq16sQ", self.raw[14:80]))
        self._lay_out(self.descriptor)
        self.table = stored[start + HEAD_SIZE : start + HEAD_SIZE + 8 * self.row_count]

    def _lay_out(self, descriptor):
        r = descriptor.r
        k = 2**r - 1 - r
        m = r + 1 if descriptor.kind & EXTENDED else r
        sector = 2**descriptor.sector_log
        length = descriptor.length
        self.frames = up(length, k * sector)
        aligned = self.frames >= 24 or length >= descriptor.full_frames * k * sector
        if aligned or length == 0:
            self.row_size = sector
        else:
            self.row_size = up(length, min(self.frames * k, up(length, 256)))
        data_rows = up(length, self.row_size)
        parity_rows = self.frames * m
        self.padded_length = data_rows * self.row_size
        self.row_count = data_rows + parity_rows
        self.index_size = HEAD_SIZE + 8 * self.row_count
        if aligned:
            self.index_size = up(self.index_size, sector) * sector
        stored_rows = parity_rows if descriptor.kind & SIDECAR else self.row_count
        first_run = min(stored_rows // 2, 3 * parity_rows // 2)
        self.rows_after_index = [first_run, stored_rows - first_run, 0]
        self.end = self.start + 3 * self.index_size + stored_rows * self.row_size

    def stored_rows(self):
        """The rows end to end, having checked the three indexes around them."""
        body = b""
        position = self.start
        for copy, row_count in enumerate(self.rows_after_index):
            descriptor = self.raw[:17] + bytes([copy]) + self.raw[18:80]
            descriptor += zlib.crc32(descriptor).to_bytes(4, "big")
            index = (descriptor * 5 + self.table).ljust(self.index_size, b"\0")
            assert self.stored[position : position + self.index_size] == index
            position += self.index_size
            body += self.stored[position : position + row_count * self.row_size]
            position += row_count * self.row_size
        return body

    def check(self, body):
        """Check all the rows, end to end, against the table, the code and the digests."""
        descriptor = self.descriptor
        rows = [body[p * self.row_size : (p + 1) * self.row_size] for p in range(self.row_count)]
        salt = descriptor.file_id + descriptor.number
        hashes = [
            (xxhash.xxh3_64_intdigest(row) ^ salt ^ (p * 0x9E3779B1)) % 2**32
            for p, row in enumerate(rows)
        ]
        crcs = [zlib.crc32(row) for row in rows]
        assert list(struct.unpack(f"<{2 * self.row_count}I", self.table)) == hashes + crcs
        for frame in range(self.frames):
            assert is_frame(rows[frame :: self.frames], descriptor.r, descriptor.kind & EXTENDED)
        assert descriptor.digest == xxhash.xxh3_128_digest(body[: descriptor.length])
        parity = body[self.padded_length :]
        assert descriptor.parity_digest == xxhash.xxh3_64_intdigest(parity + self.table)


def read(stored, original=None):
    """The data, having checked every stored byte."""
    data = b""
    position = 0
    number = 0
    while True:
        stripe = Stripe(stored, position)
        descriptor = stripe.descriptor
        assert descriptor.number == number
        body = stripe.stored_rows()
        if descriptor.kind & SIDECAR:
            own_data = original[len(data) : len(data) + descriptor.length]
            body = own_data.ljust(stripe.padded_length, b"\0") + body
        stripe.check(body)
        data += body[: descriptor.length]
        position = stripe.end
        number += 1
        if descriptor.kind & LAST:
            assert position == len(stored)
            assert descriptor.size == (len(data) if descriptor.kind & SIZED else 0)
            return data
