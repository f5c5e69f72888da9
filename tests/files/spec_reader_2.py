"""A reader written from docs/file-format.md alone. It imports nothing from hamstream."""

import struct
import zlib
from functools import cache

from xxhash import xxh3_64_intdigest, xxh3_128_digest


def up(a, b):
    return (a + b - 1) // b


def draw(purpose, n):
    return xxh3_64_intdigest(struct.pack("<Q", 256 * n + purpose))


@cache
def shuffle(purpose, turn, count):
    return sorted(range(count), key=lambda i: draw(purpose, turn * count + i))


def column(number, r):
    return number + (0 if bin(number).count("1") % 2 else 2**r)


@cache
def tour(r):
    def usable(number):
        ring = [column(number, r) >> bit & 1 for bit in range(r + 1)] * 2
        return bin(number).count("1") >= 2 and all(any(ring[i : i + 4]) for i in range(r + 1))

    left, queue = [number for number in range(2**r) if usable(number)], list(range(r))
    listed = [left.pop(0)]
    while left:
        for bit in queue:
            if listed[-1] ^ 2**bit in left:
                queue = [*(each for each in queue if each != bit), bit]
                following = listed[-1] ^ 2**bit
                break
        else:
            following = min(left, key=lambda number: bin(number ^ listed[-1]).count("1"))
        left.remove(following)
        listed.append(following)
    return listed


def shape(length, payload, chunks, redundancy):
    sector = next(
        size for size in (128, 256, 512, 1024, 2048, 4096) if size >= min(4096, length / 32)
    )
    room = length * (redundancy + 95) // 10_000 + (4096 if length < 2**20 else 0)
    spare = room - (payload - length) - 4 * min(sector, max(32, room // 320))
    spare -= 3 * (420 + 16 * (chunks + 2) + 8 * (up(payload, sector) + 4))
    least = payload * redundancy // 10_000 * 15 // 16
    parity = max(min(spare * sector // (sector + 25), 4 * payload), least, 640)
    for r in range(9, 16):
        band = max(32, parity // (2 * r + 2))
        if band >= 32 * sector:
            width = min(range(16, 32), key=lambda w: -w * (band // (w * sector)))
            row = sector * (band // (width * sector))
        else:
            row = max(2**n for n in range(20) if 2**n <= max(band // 16, min(32, band // 4)))
            width = band // row
        if payload <= width * row * len(tour(r)):
            return sector, r, width, row
    raise AssertionError


def check_parity(rows, data_rows, r, width, cell):
    sums, order = {}, tour(r)
    for n, row in enumerate(rows):
        turn = draw(3, n) % (len(row) // cell) * cell
        value = int.from_bytes(row[len(row) - turn :] + row[: len(row) - turn])
        if n < data_rows:
            band = n // width
            first = shuffle(2, band, width)[n % width]
            frames = first, width + (first + shuffle(1, band // width, width)[band % width]) % width
            starts = shuffle(0, 0, len(order))
            places = [(g, column(order[(starts[g] + band) % len(order)], r)) for g in frames]
        else:
            places = [((n - data_rows) % (2 * width), 2 ** ((n - data_rows) // (2 * width)))]
        for frame, bits in places:
            for bit in range(r + 1):
                if bits >> bit & 1:
                    sums[frame, bit] = sums.get((frame, bit), 0) ^ value
    assert not any(sums.values())


def cut(data, size, lead=0):
    edges = sorted({0, len(data), *range(-lead % size, len(data), size)})
    return [data[a:b] for a, b in zip(edges, edges[1:], strict=False)]  # noqa: RUF007


def head(first, kind, part, digest, guard):
    raw = first[:14] + bytes([kind]) + first[15:20] + struct.pack("<H", part) + first[22:56]
    raw += digest + struct.pack("<Q", guard)
    return (raw + zlib.crc32(raw).to_bytes(4, "big")) * 5


def read_group(stored, original):
    """The data of the group that `stored` begins with, its stored size, and its fields."""
    first = stored[:84]
    assert first[:14] == bytes.fromhex("8948414d0d0a1ad70200") + zlib.crc32(first[:10]).to_bytes(4)
    fields = kind, redundancy, log, _, _, file_id, number, length, _ = struct.unpack(
        "<BHBHHQIIQ", first[14:46]
    )
    chunks, payload = [], b""
    for part in range(max(1, up(length, 2**log))):
        size, seed = min(2**log, length - part * 2**log), file_id ^ (number * 2**32 + part)
        if kind & 2:
            chunks.append(original[len(payload) : len(payload) + size])
        else:
            chunks.append(stored[len(payload) + 420 + 8 * up(size, 16384) :][:size])
            hashes = b"".join(
                struct.pack("<Q", xxh3_64_intdigest(piece, seed ^ (i + 1) * 2**16))
                for i, piece in enumerate(cut(chunks[-1], 16384))
            )
            digest = xxh3_128_digest(chunks[-1], seed)
            payload += head(first, kind, part, digest, xxh3_64_intdigest(hashes)) + hashes
        payload += chunks[-1]
    sector, r, width, row = shape(length, len(payload), len(chunks), redundancy)
    cell, data_rows, half = min(row, sector), max(1, up(len(payload), row)), width * (r + 1) * row
    right = b"" if kind & 2 else payload + bytes(-len(payload) % cell)
    sectors, per_half = cut(right or payload, sector), up(half, sector) + 1
    table_size = 16 * (len(chunks) + 2 * up(half, 2**log)) + 8 * (len(sectors) + 2 * per_half)
    index, halves = up(420 + table_size, cell) * cell, []
    for at in (len(right) + index, len(right) + 2 * index + half):
        halves.append(stored[at : at + half])
        sectors += [*cut(halves[-1], sector, at), None][:per_half]
    blocks = chunks + cut(halves[0], 2**log) + cut(halves[1], 2**log)
    table = b"".join(
        xxh3_128_digest(block, file_id ^ (number * 2**32 + b)) for b, block in enumerate(blocks)
    )
    digest = xxh3_128_digest(table[: 16 * len(chunks)])
    for e, each in enumerate(sectors):
        entry = 0 if each is None else xxh3_64_intdigest(each) % 2**32 + 2**32 * zlib.crc32(each)
        table += struct.pack("<Q", entry ^ ((file_id ^ number) % 2**32 + e * 0x9E3779B1))
    for copy, following in enumerate([*halves, b""]):
        own = head(first, kind | 1, copy, digest, xxh3_64_intdigest(table))
        right += (own + table).ljust(index, b"\0") + following
    assert (stored[: len(right)] == right) is True
    rows = cut(payload.ljust(data_rows * row, b"\0") + b"".join(halves), row)
    check_parity(rows, data_rows, r, width, cell)
    return b"".join(chunks), len(right), fields


def read(stored, original=b""):
    """The data, having checked every stored byte."""
    data, expected = b"", 0
    while True:
        more, size, (kind, _, log, full, _, _, number, _, total) = read_group(
            stored, original[len(data) :]
        )
        data, stored = data + more, stored[size:]
        assert number == expected
        expected += 1
        if kind & 4:
            assert (stored, total) == (b"", len(data) if kind & 8 else 0)
            assert number == max(0, len(data) - min(32, up(full, 2)) * 2**log) // (full * 2**log)
            return data
        assert len(more) == full * 2**log


def manifest_1(data):
    """Each group's id, size and digest; and each file's name and size, with its extents."""
    body = zlib.decompress(data)
    _, excludes, group_count, folder_count, file_count = struct.unpack_from("<H4I", body)
    groups = [struct.unpack_from("<QQ16s", body, 18 + 32 * n) for n in range(group_count)]
    files_at = 18 + 32 * group_count + 10 * folder_count
    names = body[files_at + 46 * file_count :].decode().split("\0")[excludes + folder_count : -1]
    files = []
    for n, name in enumerate(names):
        size, _, _, digest, group, offset = struct.unpack_from("<QqH16sIQ", body, files_at + 46 * n)
        files.append((name, size, [(0, size, digest, group, offset)]))
    return groups, files


def manifest_2(body):
    extent_size, *counts = struct.unpack_from("<6I", body, 18)
    excludes, group_count, folder_count, file_count, extent_count = counts
    groups = [struct.unpack_from("<QI16s", body, 42 + 37 * n) for n in range(group_count)]
    files_at = 42 + 37 * group_count + 11 * folder_count
    digests_at = files_at + 18 * file_count
    places_at = digests_at + 16 * extent_count
    text = zlib.decompress(body[places_at + 8 * extent_count :]).decode()
    names = text.split("\0")[1 + excludes + folder_count : -1]
    assert names == sorted(set(names))
    files = []
    number = 0
    for n, name in enumerate(names):
        [size] = struct.unpack_from("<Q", body, files_at + 18 * n)
        extents = []
        for start in range(0, max(1, size), extent_size):
            digest = body[digests_at + 16 * number :][:16]
            place = struct.unpack_from("<II", body, places_at + 8 * number)
            extents.append((start, min(extent_size, size - start), digest, *place))
            number += 1
        files.append((name, size, extents))
    assert number == extent_count
    return groups, files


def read_set(tree, dead=None):
    """The content of each file, having checked the manifests and the parity.

    `dead` has the bytes that were in the streams' gaps, by their lengths.
    """
    folder = tree / ".hamstream"
    [raw] = {read((folder / name).read_bytes()) for name in ("manifest.ham", "manifest-copy.ham")}
    assert raw[:7] == b"hamset\0"
    groups, files = {1: manifest_1, 2: manifest_2}[raw[7]](raw[16:])
    contents = {}
    pieces = [[] for _ in groups]
    for name, size, extents in files:
        contents[name] = (tree / name).read_bytes()
        assert len(contents[name]) == size
        for start, length, digest, group, offset in extents:
            piece = contents[name][start : start + length]
            assert xxh3_128_digest(piece) == digest
            pieces[group].append((offset, piece))
    for (file_id, size, digest), inside in zip(groups, pieces, strict=True):
        stream = b""
        for offset, piece in [*sorted(inside), (size, b"")]:
            assert offset >= len(stream)
            if offset > len(stream):
                stream += dead[offset - len(stream)]
            stream += piece
        parity = (folder / f"group-{file_id:016x}.hampar").read_bytes()
        assert (read(parity, stream), xxh3_128_digest(parity)) == (stream, digest)
    return contents
