"""What a release stored or sent is understood for good, and the specifications are complete."""

import io
import shutil
import zlib
from math import ceil
from random import Random

import pytest
import xxhash

import hamstream
from hamstream.datagram.packets import parse_packet
from hamstream.link import Carrier, Connection, Endpoint, LinkOptions, SessionTable
from hamstream.link.wire.escaping import XON_XOFF
from tests.datagram.delivery import deliver
from tests.files import spec_reader_1, spec_reader_2
from tests.fixtures.make import (
    DELETED,
    FILE_TIME,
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
from tests.link.simulation import SERVICES, SSH, TIMED_SERVICES, UNNAMED, App, dispatch
from tests.support import MIB, ROOT, noise_bytes

V1 = FOLDER / "v1"
V2 = FOLDER / "v2"
EXTENDED = FOLDER / "extended"


@pytest.mark.parametrize(("write", "folder"), [(stable, V1), (stable_2, V2)], ids=["v1", "v2"])
def test_the_same_bytes_are_still_written(write, folder):
    for name, data in write().items():
        assert data == (folder / name).read_bytes(), name


def test_the_same_frames_are_still_sent_in_the_product_codes():
    assert product_frames() == (EXTENDED / "frames.bin").read_bytes()


def check_stored_file(path, data, reader, scratch):
    """Both the library and a reader that was written from the specification understand it."""
    stored = path.read_bytes()
    assert reader.read(stored, data) == data
    is_sidecar = path.suffix == ".hampar"
    if is_sidecar:
        (scratch / path.stem).write_bytes(data)
    assert hamstream.verify(shutil.copy(path, scratch)).status == "clean"
    if not is_sidecar:
        assert hamstream.unwrap(stored) == data


@pytest.mark.parametrize("name", SHAPES)
def test_a_version_1_file_is_understood(name, tmp_path):
    size, _ = SHAPES[name]
    check_stored_file(V1 / name, content(size), spec_reader_1, tmp_path)


@pytest.mark.parametrize("name", sorted(SHAPES_2.keys() - {"slices.hampar"}))
def test_a_version_2_file_is_understood(name, tmp_path):
    size, _ = SHAPES_2[name]
    check_stored_file(V2 / name, content(size), spec_reader_2, tmp_path)


@pytest.mark.parametrize("folder", [V1, V2], ids=["v1", "v2"])
def test_a_damaged_file_is_still_repaired(folder):
    assert hamstream.unwrap((folder / "damaged.ham").read_bytes()) == content(40_000)


@pytest.mark.parametrize(
    ("version", "reader"), [(1, spec_reader_1), (2, spec_reader_2)], ids=["v1", "v2"]
)
@pytest.mark.parametrize("size", [1, 40_000, 2 * MIB, 12 * MIB, 40 * MIB])
def test_the_specification_covers_the_defaults(size, version, reader):
    data = noise_bytes(size)
    # Compared apart, or a failure would have pytest print the difference of megabytes.
    is_same = reader.read(hamstream.wrap(data, format=version)) == data
    assert is_same


def test_a_version_1_set_is_as_specified():
    files = {name: content(size) for name, size in TREE.items()}
    assert spec_reader_2.read_set(FOLDER / "set1") == files


def test_a_version_1_set_brings_back_a_file(tmp_path):
    tree = shutil.copytree(FOLDER / "set1", tmp_path / "tree")
    (tree / "notes/short").unlink()
    (tree / "scratch.tmp").touch()
    assert hamstream.repair(tree).status == "repaired"
    assert (tree / "notes/short").read_bytes() == content(700)
    assert (tree / "notes/short").stat().st_mtime == FILE_TIME


def test_a_version_1_set_with_a_roster_uses_a_dropped_file_that_returns(tmp_path):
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
        assert (tree / name).stat().st_mtime == FILE_TIME
    assert not (tree / DELETED).exists()


def test_the_specification_covers_a_set_with_the_defaults(tmp_path):
    files = {"video": noise_bytes(5 * MIB + 1), "empty": b"", "note": b"a note"}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    hamstream.protect(tmp_path, set=True)
    is_same = spec_reader_2.read_set(tmp_path) == files
    assert is_same


# A reader of frames, written from docs/wire-protocol.md alone, and so with its own numbers.

FIRST_PRODUCT_MODE = 22
PRODUCT_MODES = [(3, 3), (4, 3), (4, 7), (5, 3), (5, 7), (5, 15), (6, 7), (6, 15), (7, 15)]


def read_symbol(wire):
    words = [0]
    for row in reversed([0xFFFF, 0x00FF, 0x0F0F, 0x3333, 0x5555]):
        words += [word ^ row for word in words]
    return words.index(int.from_bytes(wire.read(2)))


def read_mode(wire):
    """Return r, whether the code is extended, and the width if it is a product code."""
    mode = read_symbol(wire)
    if mode < FIRST_PRODUCT_MODE:
        return mode // 2 + 2, mode % 2 == 1, None
    r, width = PRODUCT_MODES[mode - FIRST_PRODUCT_MODE]
    return r, True, width


def read_body_size(wire):
    high = read_symbol(wire)
    low = read_symbol(wire)
    z = 32 * high + low
    return z if z < 128 else (64 + z % 64) * 2 ** (z // 64 - 1)


def bits_of(byte):
    """Highest first."""
    return [int(digit) for digit in f"{byte:08b}"]


def is_block_codeword(block, check):
    """One bit to a row: the block, highest bit first, then the check byte, lowest bit first."""
    bits = []
    for byte in block:
        bits += bits_of(byte)
    bits += reversed(bits_of(check))
    return spec_reader_1.is_frame([bytes([bit]) for bit in bits], r=7, extended=True)


def read_row_checks(wire, rows, width):
    all_checks = b""
    for row in rows:
        block_count = ceil(len(row) / width)
        checks = wire.read(block_count)
        for block in range(block_count):
            assert is_block_codeword(row[block::block_count], checks[block])
        all_checks += checks
    return all_checks


def read_frame(wire):
    """Check all of the frame that follows a sync word, and return its payload."""
    r, extended, width = read_mode(wire)
    size = read_body_size(wire)
    row_size = ceil(size / (2**r - 1 - r))
    parity_rows = r + 1 if extended else r
    body = wire.read(size)
    parity = wire.read(parity_rows * row_size)

    padded = body + bytes(-size % row_size) + parity
    rows = [padded[at : at + row_size] for at in range(0, len(padded), row_size)]
    assert spec_reader_1.is_frame(rows, r, extended=extended)
    checks = read_row_checks(wire, rows, width) if width else b""
    assert int.from_bytes(wire.read(1)) == zlib.crc32(parity + checks) % 256

    hashed = body[:-8]
    assert body[-8:] == xxhash.xxh3_64_digest(hashed, seed=9)
    if size <= 128:
        return hashed
    padding = 2 + int.from_bytes(hashed[-2:])
    return hashed[:-padding]


@pytest.mark.parametrize("folder", [V1, EXTENDED], ids=["plain codes", "product codes"])
def test_frames_are_as_specified(folder):
    wire = io.BytesIO((folder / "frames.bin").read_bytes())
    payloads = set()
    while sync := wire.read(3):
        assert sync == bytes.fromhex("faf320")
        payloads.add(read_frame(wire))
    assert payloads == {content(1), content(121), content(1000)}


# The ids that were drawn when the conversations were recorded.
_RECORDED_IDS = Random(0)
CLIENT_ID = _RECORDED_IDS.getrandbits(64)
SERVER_ID = _RECORDED_IDS.getrandbits(64)


def replay_to_a_server(folder, options, services=SERVICES):
    """Return the streams that a server makes of the client's recording."""
    table = SessionTable(Endpoint(options, services), new_id=lambda: SERVER_ID)
    server = Connection.server(table, Carrier())
    server.connect(now=0)
    server.receive((folder / "client.bin").read_bytes(), now=0)
    apps = []
    dispatch(iter(server.next_event, None), apps, log=[])
    return apps


def replay_to_a_client(folder, options, service):
    """Return the streams of a client that opens one, and then gets the server's recording."""
    client = Connection.client(Endpoint(options, SERVICES), Carrier(), new_id=lambda: CLIENT_ID)
    client.connect(now=0)
    apps = [App(client.handshake.mux.open(service, now=0))]
    for byte in (folder / "server.bin").read_bytes():
        client.receive(bytes([byte]), now=0)
        if client.session and client.session.mux.waiting:
            client.session.mux.pull(100)  # As if it had told the server of its stream.
    dispatch(iter(client.next_event, None), apps, log=[])
    return apps


def test_a_version_1_conversation_is_understood(monkeypatch):
    # Release 1.0 drew its ids from all numbers.
    for module in ("client_handshake", "table"):
        monkeypatch.setattr(f"hamstream.link.{module}.plain_id", int)
    [at_server] = replay_to_a_server(V1, LinkOptions())
    [at_client] = replay_to_a_client(V1, LinkOptions(), UNNAMED)
    for app in (at_server, at_client):
        assert app.received == content(3000)
        assert app.ended


def test_a_conversation_with_every_extension_is_understood():
    options = LinkOptions(half_duplex=True, escape=XON_XOFF)
    [at_server] = replay_to_a_server(EXTENDED, options)
    [at_client, mavlink] = replay_to_a_client(EXTENDED, options, SSH)
    for app in (at_server, at_client):
        assert app.received == content(3000)
        assert app.ended
    assert mavlink.datagrams == [content(size) for size in (0, 1, 300)]


def test_a_conversation_with_stamps_compression_and_lazy_packets_is_understood():
    ssh, meter = replay_to_a_server(EXTENDED.with_name("timed"), LinkOptions(), TIMED_SERVICES)
    assert ssh.received == b"again and " * 2000 + Random(0).randbytes(12_000)
    assert ssh.ended
    assert meter.datagrams == [content(size) for size in (1, 30, 100)]


def without_spaces(page):
    return "".join((ROOT / "docs" / page).read_text().split())


def test_the_specification_shows_the_recorded_hello():
    hello = (V1 / "client.bin").read_bytes()[:65]
    assert hello.hex() in without_spaces("wire-protocol.md")


def recorded_datagram_packets():
    return [bytes.fromhex(line) for line in (V1 / "datagrams.hex").read_text().split()]


def test_version_1_datagrams_are_understood():
    packets = recorded_datagram_packets()
    parity = packets[3:6]
    report = packets[6]
    assert deliver(parity) == [(flow, content(5 + flow)) for flow in range(3)]
    assert parse_packet(report).from_server


def test_the_specification_shows_the_first_recorded_datagram():
    first, *_ = recorded_datagram_packets()
    assert first.hex() in without_spaces("datagram-protocol.md")
