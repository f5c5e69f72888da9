"""One function for each parser.

Each reads its input as a script of edits or messages, and makes the checksums hold, so that the
fuzzer reaches the code behind them. The saved findings are such scripts. So a change to what is
read from a script, or in which order, changes what they test.
"""

import io
import json
import os
import re
import shutil
import struct
import tempfile
import zlib
from contextlib import suppress
from enum import IntEnum
from functools import cache
from itertools import product
from pathlib import Path

from xxhash import xxh3_64_digest

import hamstream
from hamstream.aio import Forward, parse_address
from hamstream.datagram.options import DatagramCounters, DatagramOptions
from hamstream.datagram.packets import parse_packet
from hamstream.datagram.tunnel import Tunnel
from hamstream.files import decode
from hamstream.format.heads import MAGIC
from hamstream.link import Choice, Endpoint
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import SPARE_CREDIT, LinkOptions, ProtocolError
from hamstream.link.streams import FIRST_CREDIT
from hamstream.link.wire.escaping import XON_XOFF, Escaping
from hamstream.link.wire.framing import GREETING_SALT, ONE_WAY_SALT, body_size, encode_frame
from hamstream.link.wire.greetings import RELEASE_1_2, Extension
from hamstream.link.wire.packets import (
    TURN_NUMBERS,
    Handover,
    Turn,
    numbering,
    packet_head,
    with_turn,
)
from hamstream.link.wire.records import (
    DATA,
    OPEN,
    OPEN_DATAGRAMS,
    deflated_head,
    record_head,
    stamp_record,
)
from hamstream.oneway import wire as one_way_wire
from hamstream.storage import Output
from hamstream_service.daemon.admin import answer
from hamstream_service.daemon.build import build_proxy
from hamstream_service.daemon.settings import ProxySettings
from hamstream_service.noise import conditions
from hamstream_service.noise.build import build_relay
from hamstream_service.noise.fields import ApiError, parse_json
from hamstream_service.noise.pipeline import Pipeline
from hamstream_service.noise.proxies import Proxy, Wiring
from hamstream_service.noise.relay import Relay
from hamstream_service.noise.shared import Shared
from hamstream_service.noise.stages import End, Memory
from hamstream_service.noise.toxics import TYPES
from tests.files.trials import wrap_small_groups, wrap_small_stripes
from tests.fixtures.make import FOLDER
from tests.link.simulation import MAVLINK, METER, SERVICES, TIMED_SERVICES, World
from tests.oneway import simulation as one_way
from tests.support import IN_MEMORY, noise_bytes, overwrite

_MAX_STEPS = 24


class Script(io.BytesIO):
    """The fuzzer's input. Past its end every number is 0 and every piece is empty."""

    def number(self, size=1):
        return int.from_bytes(self.read(size))

    def piece(self):
        return self.read(self.number())

    def choice(self, options):
        return options[self.number() % len(options)]

    def steps(self, kinds):
        """Yield one of `kinds` for each step, until the script ends."""
        for _ in range(_MAX_STEPS):
            byte = self.read(1)
            if not byte:
                return
            yield kinds[int.from_bytes(byte) % len(kinds)]


# Wrapped files, sidecars and manifests.

# The bits of the byte that picks a sample. The lowest four pick its size and its strength.
_VARIANT = 16
_UNSIZED = 32
_FORMAT_2 = 64

# A descriptor is the magic number, two more bytes and their CRC, more fields, and a CRC of all.
_PREFIX_SIZE = 10
_FIELDS_SIZE = 80
_CRC_SIZE = 4


@cache
def _sample(choice, *, sidecar):
    """Return some data, and its wrapped file or its sidecar."""
    size_choice = choice % 4
    strength_choice = choice // 4 % 3
    is_variant = bool(choice & _VARIANT)
    sized = sidecar or not choice & _UNSIZED

    if choice & _FORMAT_2:
        data = noise_bytes([0, 9, 700, 9000][size_choice])  # Two groups at most.
        redundancy = [200, 700, 5000][strength_choice]
        chunks = 2 if is_variant else 1
        stored = wrap_small_groups(
            data, redundancy=redundancy, chunks=chunks, sized=sized, sidecar=sidecar
        )
    else:
        r = [2, 3, 7][strength_choice]
        largest = 1600 if r == 2 else 4500  # Three stripes at most.
        data = noise_bytes([0, 9, 700, largest][size_choice])
        stored = wrap_small_stripes(
            data, r=r, extended=not is_variant, frames=1, sized=sized, sidecar=sidecar
        )
    return data, stored


def _edited(script, data):
    """Return the data after the script's edits, and whether any forged a descriptor."""
    is_forged = False
    for step in script.steps(["overwrite", "insert", "delete", "copy", "stop", "forge"]):
        at = script.number(2) % (len(data) + 1)
        if step == "overwrite":
            data = overwrite(data, at, script.piece())
        elif step == "insert":
            data = data[:at] + script.piece() + data[at:]
        elif step == "delete":
            data = data[:at] + data[at + script.number(2) :]
        elif step == "copy":
            source = script.number(2)
            size = script.number(2)
            data = overwrite(data, at, data[source : source + size])
        elif step == "stop":
            break
        else:
            field_at = len(MAGIC) + script.number() % (_FIELDS_SIZE - len(MAGIC))
            patch = script.read(script.number() % 9)
            data = _forged(data, at, field_at, patch)
            is_forged = True
    return data, is_forged


def _forged(data, start, field_at, patch):
    """Patch every descriptor from `start` on, and make its CRCs hold."""
    positions = [match.start() for match in re.finditer(re.escape(MAGIC), data)]
    forged = bytearray(data)
    for at in positions:
        if at < start:
            continue
        original = bytes(forged[at : at + _FIELDS_SIZE])
        fields = bytearray(overwrite(original, field_at, patch)[:_FIELDS_SIZE])
        fields[_PREFIX_SIZE : _PREFIX_SIZE + _CRC_SIZE] = _crc(fields[:_PREFIX_SIZE])
        forged[at : at + _FIELDS_SIZE + _CRC_SIZE] = fields + _crc(fields)
    return bytes(forged)


def _crc(data):
    return zlib.crc32(data).to_bytes(_CRC_SIZE)


class _Sink(Output):
    def write_zeros(self, count):
        assert count >= 0


def wrapped(raw):
    script = Script(raw)
    data, stored = _sample(script.number() % 128, sidecar=False)
    stored, is_forged = _edited(script, stored)
    with suppress(hamstream.HamstreamError):
        out = io.BytesIO()
        report = decode(io.BytesIO(stored), _Sink(out), name="", salvage=True)
        assert report.status == "lost" or is_forged or out.getvalue() == data
    with suppress(hamstream.HamstreamError), hamstream.open(io.BytesIO(stored)) as file:
        at = file.seek(script.number(2))
        assert file.read(3000) == data[at : at + 3000] or is_forged


def sidecar(raw):
    script = Script(raw)
    choice = (script.number() % 128) & ~_UNSIZED
    data, stored = _sample(choice, sidecar=True)
    damaged, _ = _edited(script, data)
    stored, is_forged = _edited(script, stored)
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder, suppress(hamstream.HamstreamError):
        path = Path(folder, "a")
        path.write_bytes(damaged)
        Path(folder, "a.hampar").write_bytes(stored)
        if hamstream.repair(path, force=True, no_undo=True).status in ("clean", "repaired"):
            assert path.read_bytes() == data or is_forged
        else:
            assert path.read_bytes() == damaged


_MANIFEST_HEADER_SIZE = 16


def _names_at(manifest_2):
    """Return where the tables of a manifest of version 2 end, and its compressed names begin."""
    counts_at = 42
    tables_at = 58
    groups, folders, files, extents = struct.unpack_from("<4I", manifest_2, counts_at)
    return tables_at + 37 * groups + 11 * folders + 18 * files + 24 * extents


def _edited_manifest(script, stored, compressed_at):
    """Edit a manifest under its compression."""
    header = stored[:_MANIFEST_HEADER_SIZE]
    tables = stored[_MANIFEST_HEADER_SIZE:compressed_at]
    body, _ = _edited(script, tables + zlib.decompress(stored[compressed_at:]))
    return header + body[: len(tables)] + zlib.compress(body[len(tables) :])


def manifest(raw):
    """Edits the manifest, and then repairs the tree by it. Nothing may be written outside."""
    script = Script(raw)
    is_version_2 = script.number() % 2 == 1
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
        tree = shutil.copytree(FOLDER / ("set2" if is_version_2 else "set1"), Path(folder, "tree"))
        manifest_path = tree / ".hamstream/manifest.ham"
        stored = hamstream.unwrap(manifest_path.read_bytes())
        compressed_at = _names_at(stored) if is_version_2 else _MANIFEST_HEADER_SIZE
        manifest_path.write_bytes(hamstream.wrap(_edited_manifest(script, stored, compressed_at)))
        (tree / ".hamstream/manifest-copy.ham").unlink()
        (tree / "link").symlink_to(folder)
        (tree / ("album0/1" if is_version_2 else "notes/short")).unlink()

        hamstream.repair(tree, no_undo=True)
        hamstream.protect(tree, update=True)
        assert os.listdir(folder) == ["tree"]
        for each in [tree, *filter(Path.is_dir, tree.rglob("*"))]:
            each.chmod(0o700)


# Links.

_CODES = Choice().codes()

# The bits of the byte that picks a link.
_HALF_DUPLEX = 1
_ESCAPED = 2
_WITH_DATAGRAMS = 4
_TIMED_AND_COMPRESSED = 8
_RATIONED = 16
_SERIAL = 128


class _LinkStep(IntEnum):
    WAIT = 0
    DAMAGED_PACKET = 1
    GREETING = 2
    PACKET = 3
    RECORDS = 4  # Just where the next are expected.
    EARLY_RECORDS = 5
    RECORDS_WITH_TURN = 6


def _busy_world(choice):
    options = LinkOptions(
        half_duplex=bool(choice & _HALF_DUPLEX),
        escape=XON_XOFF if choice & _ESCAPED else frozenset(),
        compress=bool(choice & _TIMED_AND_COMPRESSED),
        line_rate=1e6 if choice & _RATIONED else None,
        duty_cycle=0.1 if choice & _RATIONED else None,
    )
    world = World(
        1e8,
        delay=1e-4,
        serial=bool(choice & _SERIAL),
        client=options,
        server=options,
        services=TIMED_SERVICES if choice & _TIMED_AND_COMPRESSED else SERVICES,
    )
    if choice & _TIMED_AND_COMPRESSED:
        near, _ = world.pair(METER)
        near.stream.send(bytes(90), world.now)
    for app in world.pair():
        app.stream.write(bytes(700))
    if choice & _WITH_DATAGRAMS:
        near, _ = world.pair(MAVLINK, by_server=True)
        near.stream.send(bytes(90), world.now)
    return world


def _greeting(payload, client_id):
    """Its first byte picks the kind, and whether the greeting has the client's real id."""
    has_real_id, kind = divmod(payload[0] % 8, 4)
    real_id = client_id.to_bytes(8) if has_real_id else b""
    return bytes([kind]) + payload[1:3] + real_id + payload[3:]


def _head_for_records(script, step, session):
    """Return a head and a numbering that `session` will take for its peer's next."""
    offset = session.receiver.offset
    if step is _LinkStep.EARLY_RECORDS:
        offset += script.number()
    head = packet_head(from_server=not session.is_server, numbered=True)
    if step is _LinkStep.RECORDS_WITH_TURN:
        handover = script.choice(list(Handover))
        head = with_turn(head, Turn(handover, script.number() % TURN_NUMBERS))
    return head + numbering(session.receiver.newest_number + 1, offset)


def _take_link_step(script, step, world, end):
    code = script.choice(_CODES)
    payload = script.piece() or b"\0"
    if step is _LinkStep.WAIT:
        world.run(payload[0] ** 2 / 4000)  # Mostly briefly, but up to 16 s.
        return

    session = end.session
    salt = session.salt if session else GREETING_SALT
    if step is _LinkStep.GREETING:
        payload = _greeting(payload, world.client.handshake.client_id)
        salt = GREETING_SALT
    elif step >= _LinkStep.RECORDS and session:
        payload = _head_for_records(script, step, session) + payload

    frame = encode_frame(code, [payload], body_size(len(payload)), salt)
    if escape := end.endpoint.options.escape:
        frame = Escaping(escape).encode(frame)
    if step is _LinkStep.DAMAGED_PACKET:
        frame = overwrite(frame, script.number(), script.piece())
    end.receive(frame, world.now)
    world.dispatch()


def link(raw):
    script = Script(raw)
    world = _busy_world(script.number())
    for step, role in script.steps(list(product(_LinkStep, ["client", "server"]))):
        _take_link_step(script, step, world, end=getattr(world, role))
    world.run(0.01)
    for endpoint in (world.client.endpoint, world.table.endpoint):
        assert endpoint.streams_open >= 0
        assert 0 <= endpoint.spare_credit <= SPARE_CREDIT
        assert len(endpoint.services) == len(world.services)


def _record(script, step, number, compressor):
    """Return a record that is well formed, but for what the script puts in it."""
    data = script.piece()
    if step == "raw":
        return data
    if step == "stamp":
        return stamp_record(number, size=script.number(), step=int.from_bytes(data[:7]))
    if step == "plain":
        return record_head(number, DATA, len(data)) + data
    if step == "deflated":
        repeated = data * script.number() ** 2
        data = (compressor.compress(repeated) + compressor.flush(zlib.Z_SYNC_FLUSH))[:-4]
    return deflated_head(number, len(data), ends_block=step != "junk") + data


def records(raw):
    """Stamps and compressed data, fed straight to a server that has a stream of every kind."""
    script = Script(raw)
    endpoint = Endpoint(LinkOptions(), TIMED_SERVICES)
    mux = Multiplexer(endpoint, is_server=True)
    mux.begin_session(Extension(RELEASE_1_2, escape=0, attempt=0))
    compressors = {}
    for index, service in enumerate(TIMED_SERVICES):
        number = 2 * index + 1
        kind = OPEN_DATAGRAMS if service.datagrams else OPEN
        name = service.name.encode()
        mux.feed(memoryview(record_head(number, kind, len(name)) + name))
        compressors[number] = zlib.compressobj(wbits=-15)

    now = 0.0
    with suppress(ProtocolError):
        for step in script.steps(["raw", "stamp", "plain", "deflated", "junk", "clock"]):
            now += script.number() ** 2 / 1000
            if step == "clock":
                mux.clock.note_reading(int.from_bytes(script.read(4)), now)
                continue
            number = script.choice(list(compressors))
            record = memoryview(_record(script, step, number, compressors[number]))
            cut = script.number()
            mux.feed(record[:cut], now)
            mux.feed(record[cut:], now)
    # No credit has been given, so nothing may have inflated past the first.
    assert endpoint.counters.bytes_received <= FIRST_CREDIT * endpoint.counters.streams_opened


# Datagrams.

_VERSION_1 = 16
_DATAGRAM_KINDS = {"data": 0, "parity": 1, "report": 2, "send": 0}


def _datagram_head(script, kind):
    origin = script.number().to_bytes(8)
    packet_number = bytes(3) + script.read(1)
    # The group's number is either small or half of the range away. Its low half, the place and
    # the count are the script's.
    group_high_half = bytes([script.number() & 128, 0])
    return bytes([_VERSION_1 | kind]) + origin + packet_number + group_high_half + script.read(4)


def datagram(raw):
    script = Script(raw)
    tunnel = Tunnel(origin=0, is_server=True, counters=DatagramCounters())
    now = 0
    packets_to_spare = 0
    for step in script.steps(["data", "parity", "report", "send", "parity"]):
        now += script.number() / 200
        head = _datagram_head(script, _DATAGRAM_KINDS[step])
        body = script.piece()
        if step == "data":
            flow = bytes(4)
            body = flow + len(body).to_bytes(2) + body
        if step == "send":
            tunnel.sender.send(0, body, DatagramOptions(), now)
        elif packet := parse_packet(head + body + xxh3_64_digest(head + body)):
            packets_to_spare += 1 - len(tunnel.receive(packet, now))
            assert packets_to_spare >= 0, "more datagrams than packets"
        tunnel.poll(DatagramOptions(), now)
        assert 0 <= tunnel.sender.loss <= 1


# A one-way listener.


def _one_way_record(script):
    return one_way_wire.RowRecord(
        kind=1 + script.number() % 5,
        name=script.choice(one_way.SERVICES).name,
        stream=script.number() % 4,
        position=script.number(),
        flags=script.choice([0, one_way_wire.END, one_way_wire.RESET, one_way_wire.PART, 0x70]),
        message_size=script.number(),
        offset=script.number(),
        data=script.piece(),
    ).pack()


def _one_way_frame(script, step):
    if step == "any payload":
        payload = script.piece() or b"\0"
        size = body_size(len(payload))
        return encode_frame(one_way.options().code_for(size), [payload], size, ONE_WAY_SALT)
    payload = one_way_wire.Payload(
        origin=script.number() % 40,
        timeout=1 + script.number(),
        number=script.number() << script.choice([0, 0, 0, 50]),
        span=script.number(),
        parity_index=script.number() % 255 if step == "parity" else None,
        row=_one_way_record(script) if step == "record" else script.piece(),
    )
    return one_way_wire.encode_payload(payload, one_way.options())


def oneway(raw):
    script = Script(raw)
    listener = one_way.Listening(
        ports=script.choice([(), (one_way.SENSOR, one_way.POLLS)]),
        outputs=script.choice([(), (one_way.FILES,)]),
    )
    steps = ["record", "record", "record", "parity", "any row", "any payload", "bytes", "wait"]
    for step in script.steps(steps):
        if step == "wait":
            listener.wait(script.number())
            continue
        data = script.piece() if step == "bytes" else _one_way_frame(script, step)
        listener.hear([(listener.now, data)])
        delivered = len(listener.messages())
        listener.hear([(listener.now, data)])
        if step != "bytes" and not listener.endpoint.counters.uncorrectable_frames:
            assert len(listener.messages()) == delivered, "a repeated frame was delivered again"

    listener.wait(1e6)
    assert listener.counters.lost_frames >= 0
    assert listener.receiver.outlets.unread_bytes == 0
    for stream in listener.streams:
        assert not (stream.ended and stream.why_reset)
        is_standing = stream.service in listener.standing
        assert is_standing or stream.ended or stream.why_reset, "a silence left a stream open"


# The admin socket and the fault injector's API.


def _instance(kind):
    here = parse_address("1")
    there = parse_address("2")
    if kind in ("noise", "udp noise"):
        return build_relay(here, there, conditions.CLEAN, seed=0, udp=kind == "udp noise")
    options = LinkOptions() if kind == "proxy" else DatagramOptions()
    settings = ProxySettings(here, options, targets=(Forward("a", there),))
    return build_proxy(is_server=True, settings=settings)


def _admin_request(script, step, keys):
    text = script.piece()
    if step == "any line":
        return text
    if step == "command":
        command = ["stats", "links", "reset", "keys"][len(text) % 4]
        return json.dumps({"command": command}).encode()
    key = script.choice(keys)
    if step == "set to JSON":
        return b'{"command": "set", "settings": {"%s": %s}}' % (key.encode(), text)
    return json.dumps({"command": "set", "settings": {key: text.decode("latin-1")}}).encode()


def admin(raw):
    script = Script(raw)
    kind = script.choice(["noise", "udp noise", "proxy", "udp proxy"])
    instance = _instance(kind)
    for step in script.steps(["any line", "command", "set to JSON", "set to text"]):
        request = _admin_request(script, step, instance.settable)
        reply = json.loads(json.dumps(answer(instance, request), allow_nan=False))
        assert "error" in reply or reply["role"] == instance.role
    if kind == "noise":
        _try_rules(instance.relay)


def _try_rules(relay):
    """Whatever was accepted must also work."""
    for rules in relay.rules.values():
        memory = Memory()
        pipeline = Pipeline(seed="", counters=relay.counters, memory=memory)
        pipeline.configure(rules, now=0)
        for item in (memoryview(bytes(20)), End.FIN):
            pipeline.put(item, now=0)
        for now in (0, 1, 1e6):
            list(pipeline.flow(now))
        pipeline.clear()
        assert memory.held == 0


def toxics(raw):
    script = Script(raw)
    there = parse_address("2")
    wiring = Wiring(listen=there, upstream=there, upstream_text="2", enabled=False)
    proxy = Proxy("p", Relay(there, seed="", shared=Shared(log=None)), wiring)
    for step in script.steps(["add any", "add", "add", "change"]):
        kind = script.choice(list(TYPES))
        text = script.piece()
        name = script.choice([*TYPES[kind].attributes, "other"])
        if step != "add any":
            template = b'{"type": "%s", "attributes": {"%s": %s}}'
            text = template % (kind.encode(), name.encode(), text)

        before = proxy.describe()
        try:
            body = parse_json(text)
            if step == "change":
                proxy.change_toxic(f"{kind}_downstream", body)
            else:
                proxy.add_toxic(body)
        except (hamstream.UsageError, ApiError):
            assert proxy.describe() == before
        json.dumps(proxy.describe(), allow_nan=False)
    _try_rules(proxy.relay)


TARGETS = {
    target.__name__: target
    for target in (wrapped, sidecar, manifest, link, records, datagram, oneway, admin, toxics)
}
