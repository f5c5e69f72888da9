"""What a release stored or sent is understood for good, and the specifications are complete."""

import io
import shutil
import zlib
from random import Random

import pytest
import xxhash

import hamstream
from hamstream.datagram.packets import parse_packet
from hamstream.link import Carrier, Connection, Endpoint, LinkOptions, SessionTable
from hamstream.link.wire.escaping import XON_XOFF
from tests.datagram.delivery import deliver
from tests.files import spec_reader_1 as spec_reader
from tests.files import spec_reader_2
from tests.fixtures.make import (
    DELETED,
    FOLDER,
    SHAPES,
    SHAPES_2,
    SPREAD_TREE,
    TREE,
    content,
    product_frames,
    spread_content,
    stable,
    stable_2,
)
from tests.link.simulation import SERVICES, App, dispatch
from tests.support import MIB, ROOT, noise_bytes

V1, V2 = FOLDER / "v1", FOLDER / "v2"


def test_the_same_bytes_are_still_written():
    for name, data in stable().items():
        assert data == (V1 / name).read_bytes(), name
    for name, data in stable_2().items():
        assert data == (V2 / name).read_bytes(), name
    assert product_frames() == (FOLDER / "extended/frames.bin").read_bytes()


@pytest.mark.parametrize("name", SHAPES)
def test_version_1_files(name, tmp_path):
    data, stored = content(SHAPES[name][0]), (V1 / name).read_bytes()
    assert spec_reader.read(stored, data) == data
    (tmp_path / "stripes").write_bytes(data)
    assert hamstream.verify(shutil.copy(V1 / name, tmp_path)).status == "clean"
    assert name.endswith("par") or hamstream.unwrap(stored) == data


@pytest.mark.parametrize("name", sorted(SHAPES_2.keys() - {"slices.hampar"}))
def test_version_2_files(name, tmp_path):
    data, stored = content(SHAPES_2[name][0]), (V2 / name).read_bytes()
    assert spec_reader_2.read(stored, data) == data
    (tmp_path / name.removesuffix(".hampar")).write_bytes(data)
    assert hamstream.verify(shutil.copy(V2 / name, tmp_path)).status == "clean"
    assert name.endswith("par") or hamstream.unwrap(stored) == data


@pytest.mark.parametrize("folder", [V1, V2])
def test_a_damaged_file(folder):
    assert hamstream.unwrap((folder / "damaged.ham").read_bytes()) == content(40_000)


@pytest.mark.parametrize(("version", "reader"), [(1, spec_reader), (2, spec_reader_2)])
@pytest.mark.parametrize("size", [1, 40_000, 2 * MIB, 12 * MIB, 40 * MIB])
def test_the_specification_covers_the_defaults(size, version, reader):
    data = noise_bytes(size)
    assert (reader.read(hamstream.wrap(data, format=version)) == data) is True


def test_a_version_1_set(tmp_path):
    tree = shutil.copytree(FOLDER / "set1", tmp_path / "tree")
    assert spec_reader_2.read_set(tree) == {name: content(size) for name, size in TREE.items()}
    (tree / "notes/short").unlink()
    (tree / "scratch.tmp").touch()
    assert hamstream.repair(tree).status == "repaired"
    assert (tree / "notes/short").read_bytes() == content(700)
    assert (tree / "notes/short").stat().st_mtime == 1_700_000_000


def test_a_version_1_set_with_a_roster(tmp_path):
    tree = shutil.copytree(FOLDER / "set1-roster", tmp_path / "tree")
    (tree / "notes/more").unlink()
    assert hamstream.repair(tree).status == "lost"
    (tree / "restored").write_bytes(content(TREE["squares"]))
    hamstream.repair(tree)
    assert (tree / "notes/more").read_bytes() == content(TREE["notes/more"])


def test_a_version_2_set_is_as_specified():
    deleted = spread_content(DELETED)
    extent_size = 1024
    dead = {len(piece): piece for piece in spec_reader_2.cut(deleted, extent_size)}
    right = {name: spread_content(name) for name in SPREAD_TREE if name != DELETED}
    assert spec_reader_2.read_set(FOLDER / "set2", dead) == right


def test_a_version_2_set_brings_back_a_folder_from_several_groups(tmp_path):
    tree = shutil.copytree(FOLDER / "set2", tmp_path / "tree")
    shutil.rmtree(tree / "album0")
    (tree / "album1/5").unlink()
    (tree / "scratch.tmp").touch()
    assert hamstream.repair(tree).status == "repaired"
    for name in ("album0/0", "album0/4", "album1/5"):
        assert (tree / name).read_bytes() == spread_content(name)
        assert (tree / name).stat().st_mtime == 1_700_000_000
    assert not (tree / DELETED).exists()


def test_the_specification_covers_a_set_with_the_defaults(tmp_path):
    files = {"video": noise_bytes(5 * MIB + 1), "empty": b"", "note": b"a note"}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    hamstream.protect(tmp_path, set=True)
    assert (spec_reader_2.read_set(tmp_path) == files) is True


def symbol(word):
    words = [0]
    for row in reversed([0xFFFF, 0x00FF, 0x0F0F, 0x3333, 0x5555]):
        words += [each ^ row for each in words]
    return words.index(int.from_bytes(word))


def is_row_codeword(data, check):
    """One bit to a row: the data, highest bit first, then the check byte, lowest bit first."""
    bits = [byte >> 7 - bit & 1 for byte in data for bit in range(8)]
    bits += [check >> bit & 1 for bit in range(8)]
    return spec_reader.is_frame([bytes([bit]) for bit in bits], 7, True)


@pytest.mark.parametrize("folder", ["v1", "extended"])
def test_frames_by_the_specification(folder):
    products = [(3, 3), (4, 3), (4, 7), (5, 3), (5, 7), (5, 15), (6, 7), (6, 15), (7, 15)]
    wire, payloads = io.BytesIO((FOLDER / folder / "frames.bin").read_bytes()), set()
    while sync := wire.read(3):
        assert sync == bytes.fromhex("faf320")
        mode, high, low = (symbol(wire.read(2)) for _ in range(3))
        r, width = products[mode - 22] if mode >= 22 else (mode // 2 + 2, None)
        extended, number = mode >= 22 or mode % 2, 32 * high + low
        size = number if number < 128 else (64 + number % 64) * 2 ** (number // 64 - 1)
        length = spec_reader.up(size, 2**r - 1 - r)
        body, parity = wire.read(size), wire.read((r + extended) * length)
        padded = body + bytes(-size % length) + parity
        rows = [padded[at : at + length] for at in range(0, len(padded), length)]
        assert spec_reader.is_frame(rows, r, extended)
        blocks = spec_reader.up(length, width) if width else 0
        for row in rows:
            parity += (checks := wire.read(blocks))
            assert all(is_row_codeword(row[b::blocks], checks[b]) for b in range(blocks))
        assert body[-8:] == xxhash.xxh3_64_digest(body[:-8], seed=9)
        assert wire.read(1)[0] == zlib.crc32(parity) % 256
        payloads.add(body[: -10 - int.from_bytes(body[-10:-8])] if size > 128 else body[:-8])
    assert payloads == {content(1), content(121), content(1000)}


def replay(folder, ids, service, options):
    """The streams that a server makes of the client's recording, and a client of the server's."""
    served, called = [], []
    table = SessionTable(Endpoint(options, SERVICES), lambda: ids[1])
    server = Connection.server(table, Carrier())
    server.connect(0)
    server.receive((folder / "client.bin").read_bytes(), 0)
    dispatch(iter(server.next_event, None), served, [])
    client = Connection.client(Endpoint(options, SERVICES), Carrier(), lambda: ids[0])
    client.connect(0)
    called.append(App(client.handshake.mux.open(service, 0)))
    for byte in (folder / "server.bin").read_bytes():
        client.receive(bytes([byte]), 0)
        if client.session and client.session.mux.waiting:
            client.session.mux.pull(100)  # as if it had told the server of its stream
    dispatch(iter(client.next_event, None), called, [])
    return served, called


def test_a_version_1_conversation(monkeypatch):
    # Release 1.0 drew its ids from all numbers.
    for module in ("client_handshake", "table"):
        monkeypatch.setattr(f"hamstream.link.{module}.plain_id", int)
    random = Random(0)
    ids = random.getrandbits(64), random.getrandbits(64)
    served, called = replay(V1, ids, SERVICES[0], LinkOptions())
    assert [(app.received, app.ended) for app in served + called] == [(content(3000), True)] * 2
    assert (V1 / "client.bin").read_bytes()[:65].hex() in "".join(
        (ROOT / "docs/wire-protocol.md").read_text().split()
    )


def test_a_conversation_with_every_extension():
    random, options = Random(0), LinkOptions(half_duplex=True, escape=XON_XOFF)
    ids = random.getrandbits(64), random.getrandbits(64)
    [ssh], [reply, mavlink] = replay(FOLDER / "extended", ids, SERVICES[1], options)
    assert [(app.received, app.ended) for app in (ssh, reply)] == [(content(3000), True)] * 2
    assert mavlink.datagrams == [content(size) for size in (0, 1, 300)]


def test_version_1_datagrams():
    packets = [bytes.fromhex(line) for line in (V1 / "datagrams.hex").read_text().split()]
    assert deliver(packets[3:6]) == [(flow, content(5 + flow)) for flow in range(3)]
    assert parse_packet(packets[6]).from_server
    assert packets[0].hex() in "".join((ROOT / "docs/datagram-protocol.md").read_text().split())
