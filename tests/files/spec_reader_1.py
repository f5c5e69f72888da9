"""A reader written from docs/file-format-1.md alone. It imports nothing from hamstream."""

import struct
import zlib

import xxhash

POLYNOMIALS = dict(
    zip(
        range(2, 13),
        [0x7, 0xB, 0x13, 0x25, 0x43, 0x83, 0x11D, 0x211, 0x409, 0x805, 0x1053],
        strict=True,
    )
)


def up(a, b):
    return (a + b - 1) // b


def columns(r, extended):
    powers = [1]
    while len(powers) < 2**r - 1:
        powers.append(powers[-1] * 2 ^ (POLYNOMIALS[r] if powers[-1] >> (r - 1) else 0))
    return [power + 2**r for power in [*powers, 0]] if extended else powers


def is_frame(rows, r, extended):
    used = columns(r, extended)[-len(rows) :]
    sums = [0] * (r + 1)
    for row, column in zip(rows, used, strict=True):
        sums = [total ^ int.from_bytes(row) * (column >> bit & 1) for bit, total in enumerate(sums)]
    return not any(sums)


def read(stored, original=None):
    """The data, having checked every stored byte."""
    data, at, number = b"", 0, 0
    while True:
        raw = stored[at : at + 84]
        assert raw[:10] == bytes.fromhex("8948414d0d0a1ad70100")
        assert raw[10:14] == zlib.crc32(raw[:10]).to_bytes(4, "big")
        kind, r, log, _, full_frames, file_id, stripe, length, size, _, _, digest, guard = (
            struct.unpack("<BBBBIQIIQHq16sQ", raw[14:80])
        )
        extended, sidecar, sector, k = kind & 1, kind & 2, 2**log, 2**r - 1 - r
        frames = up(length, k * sector)
        aligned = frames >= 24 or length >= full_frames * k * sector
        row = sector if aligned or length == 0 else up(length, min(frames * k, up(length, 256)))
        data_rows, parity_rows = up(length, row), frames * (r + extended)
        total = data_rows + parity_rows
        index = up(420 + 8 * total, sector) * sector if aligned else 420 + 8 * total
        count = parity_rows if sidecar else total
        before = min(count // 2, 3 * parity_rows // 2)
        table, body = stored[at + 420 : at + 420 + 8 * total], b""
        for copy, following in enumerate([before, count - before, 0]):
            descriptor = raw[:17] + bytes([copy]) + raw[18:80]
            descriptor += zlib.crc32(descriptor).to_bytes(4, "big")
            assert stored[at : at + index] == (descriptor * 5 + table).ljust(index, b"\0")
            body += stored[at + index : at + index + following * row]
            at += index + following * row
        if sidecar:
            body = original[len(data) : len(data) + length].ljust(data_rows * row, b"\0") + body
        rows = [body[i * row : (i + 1) * row] for i in range(total)]
        hashes = [
            (xxhash.xxh3_64_intdigest(each) ^ (file_id + number) ^ (p * 0x9E3779B1)) % 2**32
            for p, each in enumerate(rows)
        ]
        assert list(struct.unpack(f"<{2 * total}I", table)) == hashes + [
            zlib.crc32(each) for each in rows
        ]
        assert all(is_frame(rows[frame::frames], r, extended) for frame in range(frames))
        assert (stripe, digest) == (number, xxhash.xxh3_128_digest(body[:length]))
        assert guard == xxhash.xxh3_64_intdigest(body[data_rows * row :] + table)
        data, number = data + body[:length], number + 1
        if kind & 4:
            assert (at, size) == (len(stored), len(data) if kind & 8 else 0)
            return data
