"""A reader written from docs/file-format.md alone. It imports nothing from hamstream.

It follows that page section by section, with its numbers as they stand there. It reads only intact
files, and asserts that every stored byte is what the page says.
"""

import struct
import zlib
from collections import defaultdict
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from xxhash import xxh3_64_intdigest, xxh3_128_digest

MAGIC = bytes.fromhex("8948414d0d0a1ad7")
VERSION_AND_FLAGS = bytes([2, 0])
DESCRIPTOR_SIZE = 84
HEAD_SIZE = 5 * DESCRIPTOR_SIZE
PIECE_SIZE = 16384

# The bits of a descriptor's kind.
INDEX = 1
SIDECAR = 2
LAST_GROUP = 4
SIZE_IS_GIVEN = 8


def ceil_div(dividend, divisor):
    return (dividend + divisor - 1) // divisor


def padded(data, multiple):
    return data + bytes(-len(data) % multiple)


def cut(data, size, lead=0):
    """Cut `data`, which starts at the offset `lead`, at each multiple of `size`."""
    edges = sorted({0, len(data), *range(-lead % size, len(data), size)})
    return [data[start:end] for start, end in pairwise(edges)]


def with_crc(data):
    return data + zlib.crc32(data).to_bytes(4, "big")


# Heads

PRELUDE = with_crc(MAGIC + VERSION_AND_FLAGS)
FIELDS = struct.Struct("<BHBHHQIIQHq16sQ")


class Descriptor(NamedTuple):
    kind: int
    redundancy: int
    log2_chunk_size: int
    full_chunks: int
    part: int
    file_id: int
    group_number: int
    length: int
    size: int
    mode: int
    mtime_ns: int
    digest: bytes
    following_hash: int

    @property
    def chunk_size(self):
        return 2**self.log2_chunk_size

    def seed(self, block):
        return self.file_id ^ (self.group_number * 2**32 + block)

    def head(self, *, kind, part, digest, following):
        """Another head of the same group, which comes before the bytes `following`."""
        fields = self._replace(
            kind=kind, part=part, digest=digest, following_hash=xxh3_64_intdigest(following)
        )
        return with_crc(PRELUDE + FIELDS.pack(*fields)) * 5


def read_descriptor(stored):
    assert stored.startswith(PRELUDE)
    return Descriptor._make(FIELDS.unpack_from(stored, len(PRELUDE)))


# The code


def draw(purpose, number):
    return xxh3_64_intdigest(struct.pack("<Q", 256 * number + purpose))


@cache
def shuffle(purpose, turn, count):
    return sorted(range(count), key=lambda each: draw(purpose, turn * count + each))


def column(number, r):
    return number if number.bit_count() % 2 == 1 else number + 2**r


def bits_of(number, count):
    return [(number >> bit) & 1 for bit in range(count)]


def is_usable(number, r):
    ring = bits_of(column(number, r), r + 1) * 2
    has_four_zeros = any(ring[start : start + 4] == [0, 0, 0, 0] for start in range(r + 1))
    return number.bit_count() >= 2 and not has_four_zeros


@cache
def tour(r):
    unlisted = [number for number in range(2**r) if is_usable(number, r)]
    queue = list(range(r))
    listed = [unlisted.pop(0)]
    while unlisted:
        latest = listed[-1]
        bit = next((bit for bit in queue if latest ^ 2**bit in unlisted), None)
        if bit is None:
            following = min(unlisted, key=lambda number: (number ^ latest).bit_count())
        else:
            following = latest ^ 2**bit
            queue.remove(bit)
            queue.append(bit)
        unlisted.remove(following)
        listed.append(following)
    return listed


def columns_of_data_row(number, shape):
    """The row's column in each of its two frames, by frame."""
    width = shape.width
    band = number // width
    first = shuffle(2, band, width)[number % width]
    offset = shuffle(1, band // width, width)[band % width]
    second = width + (first + offset) % width
    order = tour(shape.r)
    starts = shuffle(0, 0, len(order))
    return {
        frame: column(order[(starts[frame] + band) % len(order)], shape.r)
        for frame in (first, second)
    }


def columns_of_parity_row(number, shape):
    bit, frame = divmod(number, 2 * shape.width)
    return {frame: 2**bit}


def turned(row, number, cell_size):
    turn = draw(3, number) % (len(row) // cell_size)
    split = len(row) - turn * cell_size
    return row[split:] + row[:split]


def check_parity(payload, parity, shape):
    data_rows = max(1, ceil_div(len(payload), shape.row_size))
    rows = cut(payload.ljust(data_rows * shape.row_size, b"\0") + parity, shape.row_size)
    sums = defaultdict(int)
    for number, row in enumerate(rows):
        value = int.from_bytes(turned(row, number, shape.cell_size))
        if number < data_rows:
            columns = columns_of_data_row(number, shape)
        else:
            columns = columns_of_parity_row(number - data_rows, shape)
        for frame, its_column in columns.items():
            for bit, is_set in enumerate(bits_of(its_column, shape.r + 1)):
                if is_set:
                    sums[frame, bit] ^= value
    assert not any(sums.values())


# Groups


class Shape(NamedTuple):
    sector_size: int
    r: int
    width: int
    row_size: int

    @property
    def cell_size(self):
        return min(self.row_size, self.sector_size)

    @property
    def half_size(self):
        return self.width * (self.r + 1) * self.row_size


def shape_of(descriptor, payload_size, chunk_count):
    length = descriptor.length
    redundancy = descriptor.redundancy
    sector = 128
    while sector < min(4096, length / 32):
        sector *= 2

    room = length * (redundancy + 95) // 10_000
    if length < 2**20:
        room += 4096
    index = 420 + 16 * (chunk_count + 2) + 8 * (ceil_div(payload_size, sector) + 4)
    spare = room - (payload_size - length) - 3 * index - 4 * min(sector, max(32, room // 320))
    most = min(spare * sector // (sector + 25), 4 * payload_size)
    least = payload_size * redundancy // 10_000 * 15 // 16
    parity = max(most, least, 640)

    for r in range(9, 16):
        band = max(32, parity // (2 * r + 2))
        width, row_size = width_and_row_size(band, sector)
        if payload_size <= width * row_size * len(tour(r)):
            return Shape(sector, r, width, row_size)
    raise AssertionError("no r is large enough")


def width_and_row_size(band, sector):
    if band >= 32 * sector:
        width = max(range(16, 32), key=lambda width: width * (band // (width * sector)))
        return width, sector * (band // (width * sector))
    limit = max(band // 16, min(32, band // 4))
    row_size = 1
    while 2 * row_size <= limit:
        row_size *= 2
    return band // row_size, row_size


def chunk_head(descriptor, number, chunk):
    """What a wrapped file has before a chunk: its head, and the hashes of its pieces."""
    seed = descriptor.seed(number)
    hashes = b""
    for piece_number, piece in enumerate(cut(chunk, PIECE_SIZE)):
        piece_seed = seed ^ ((piece_number + 1) * 2**16)
        hashes += struct.pack("<Q", xxh3_64_intdigest(piece, piece_seed))
    digest = xxh3_128_digest(chunk, seed)
    head = descriptor.head(kind=descriptor.kind, part=number, digest=digest, following=hashes)
    return head + hashes


def read_chunks(descriptor, stored, original):
    """The group's chunks, and the payload that they should make."""
    chunk_size = descriptor.chunk_size
    chunks = []
    payload = b""
    for number in range(max(1, ceil_div(descriptor.length, chunk_size))):
        size = min(chunk_size, descriptor.length - number * chunk_size)
        if descriptor.kind & SIDECAR:
            chunk = original[len(payload) : len(payload) + size]
        else:
            start = len(payload) + HEAD_SIZE + 8 * ceil_div(size, PIECE_SIZE)
            chunk = stored[start : start + size]
            payload += chunk_head(descriptor, number, chunk)
        payload += chunk
        chunks.append(chunk)
    return chunks, payload


def table_of(descriptor, blocks, sectors):
    """A sector of None is an entry that is not used."""
    table = b""
    for number, block in enumerate(blocks):
        table += xxh3_128_digest(block, descriptor.seed(number))
    for number, sector in enumerate(sectors):
        entry = 0
        if sector is not None:
            entry = xxh3_64_intdigest(sector) % 2**32 + 2**32 * zlib.crc32(sector)
        salt = (descriptor.file_id ^ descriptor.group_number) % 2**32 + number * 0x9E3779B1
        table += struct.pack("<Q", entry ^ salt)
    return table


class Group(NamedTuple):
    descriptor: Descriptor
    data: bytes
    stored_size: int


def read_group(stored, original):
    """The group that `stored` begins with."""
    descriptor = read_descriptor(stored)
    chunks, payload = read_chunks(descriptor, stored, original)
    shape = shape_of(descriptor, len(payload), len(chunks))
    expected = b"" if descriptor.kind & SIDECAR else padded(payload, shape.cell_size)

    blocks = list(chunks)
    sectors = cut(expected or payload, shape.sector_size)
    entries_per_half = ceil_div(shape.half_size, shape.sector_size) + 1
    block_count = len(chunks) + 2 * ceil_div(shape.half_size, descriptor.chunk_size)
    table_size = 16 * block_count + 8 * (len(sectors) + 2 * entries_per_half)
    index_size = ceil_div(HEAD_SIZE + table_size, shape.cell_size) * shape.cell_size
    halves = []
    for number in range(2):
        start = len(expected) + index_size + number * (shape.half_size + index_size)
        half = stored[start : start + shape.half_size]
        halves.append(half)
        blocks += cut(half, descriptor.chunk_size)
        its_sectors = cut(half, shape.sector_size, lead=start)
        sectors += its_sectors + [None] * (entries_per_half - len(its_sectors))

    table = table_of(descriptor, blocks, sectors)
    digest = xxh3_128_digest(table[: 16 * len(chunks)])
    for copy, half in enumerate([*halves, b""]):
        head = descriptor.head(
            kind=descriptor.kind | INDEX, part=copy, digest=digest, following=table
        )
        expected += (head + table).ljust(index_size, b"\0") + half
    assert stored.startswith(expected)
    check_parity(payload, b"".join(halves), shape)
    return Group(descriptor, b"".join(chunks), stored_size=len(expected))


def read(stored, original=b""):
    """The data, having checked every stored byte."""
    data = b""
    number = 0
    while True:
        group = read_group(stored, original[len(data) :])
        descriptor = group.descriptor
        data += group.data
        stored = stored[group.stored_size :]
        assert descriptor.group_number == number
        full_length = descriptor.full_chunks * descriptor.chunk_size
        if descriptor.kind & LAST_GROUP:
            break
        assert len(group.data) == full_length
        number += 1

    assert stored == b""
    assert descriptor.size == (len(data) if descriptor.kind & SIZE_IS_GIVEN else 0)
    shortest_last = min(32, ceil_div(descriptor.full_chunks, 2)) * descriptor.chunk_size
    assert number == max(0, len(data) - shortest_last) // full_length
    return data


# Recovery sets


class SetGroup(NamedTuple):
    file_id: int
    stream_size: int
    sidecar_digest: bytes


class Extent(NamedTuple):
    start: int  # In its file.
    length: int
    digest: bytes
    group: int
    offset: int  # In that group's stream.


class SetFile(NamedTuple):
    name: str
    size: int
    extents: list[Extent]


class Cursor:
    """Takes fields from some bytes, in order."""

    def __init__(self, data):
        self._data = data
        self._position = 0

    def take(self, layout):
        fields = struct.unpack_from(layout, self._data, self._position)
        self._position += struct.calcsize(layout)
        return fields

    def take_many(self, layout, count):
        return [self.take(layout) for _ in range(count)]

    def rest(self):
        return self._data[self._position :]


def strings_in(data):
    """Each is followed by a zero."""
    return data.decode().split("\0")[:-1]


def manifest_1(body):
    """The groups and the files. In the layouts, `x` skips a byte that is of no use here."""
    cursor = Cursor(zlib.decompress(body))
    pattern_count, group_count, folder_count, file_count = cursor.take("<2x4I")
    groups = [SetGroup(*fields) for fields in cursor.take_many("<QQ16s", group_count)]
    cursor.take_many("<10x", folder_count)
    entries = cursor.take_many("<Q10x16sIQ", file_count)
    names = strings_in(cursor.rest())[pattern_count + folder_count :]
    files = []
    for name, (size, digest, group, offset) in zip(names, entries, strict=True):
        whole = Extent(start=0, length=size, digest=digest, group=group, offset=offset)
        files.append(SetFile(name, size, [whole]))
    return groups, files


def manifest_2(body):
    """The groups and the files."""
    cursor = Cursor(body)
    [extent_size] = cursor.take("<18xI")
    pattern_count, group_count, folder_count, file_count, extent_count = cursor.take("<5I")
    groups = [SetGroup(*fields) for fields in cursor.take_many("<QI16s9x", group_count)]
    cursor.take_many("<11x", folder_count)
    sizes = [size for [size] in cursor.take_many("<Q10x", file_count)]
    digests = [digest for [digest] in cursor.take_many("<16s", extent_count)]
    places = cursor.take_many("<II", extent_count)
    _tree_path, *strings = strings_in(zlib.decompress(cursor.rest()))
    names = strings[pattern_count + folder_count :]
    assert names == sorted(set(names))

    files = []
    number = 0
    for name, size in zip(names, sizes, strict=True):
        extents = []
        for start in range(0, max(1, size), extent_size):
            length = min(extent_size, size - start)
            group, offset = places[number]
            extents.append(Extent(start, length, digests[number], group, offset))
            number += 1
        files.append(SetFile(name, size, extents))
    assert number == extent_count
    return groups, files


def read_manifest(folder):
    manifest = read((folder / "manifest.ham").read_bytes())
    assert read((folder / "manifest-copy.ham").read_bytes()) == manifest
    cursor = Cursor(manifest)
    magic, version, _generation = cursor.take("<7sBQ")
    assert magic == b"hamset\0"
    read_body = {1: manifest_1, 2: manifest_2}[version]
    return read_body(cursor.rest())


def stream_of(pieces, size, dead):
    """Lay the pieces at their offsets, and fill the gaps from `dead`."""
    stream = b""
    for offset, piece in [*sorted(pieces), (size, b"")]:
        assert offset >= len(stream)
        if offset > len(stream):
            stream += dead[offset - len(stream)]
        stream += piece
    return stream


def read_set(tree, dead=None):
    """The content of each file, having checked the manifests and the parity.

    `dead` has the bytes that were in the streams' gaps, by their lengths.
    """
    folder = tree / ".hamstream"
    groups, files = read_manifest(folder)
    contents = {}
    pieces_by_group = [[] for _ in groups]
    for file in files:
        content = (tree / file.name).read_bytes()
        assert len(content) == file.size
        contents[file.name] = content
        for extent in file.extents:
            piece = content[extent.start : extent.start + extent.length]
            assert xxh3_128_digest(piece) == extent.digest
            pieces_by_group[extent.group].append((extent.offset, piece))

    for group, pieces in zip(groups, pieces_by_group, strict=True):
        stream = stream_of(pieces, group.stream_size, dead)
        sidecar = (folder / f"group-{group.file_id:016x}.hampar").read_bytes()
        assert read(sidecar, stream) == stream
        assert xxh3_128_digest(sidecar) == group.sidecar_digest
    return contents
