"""One function for each parser. Each reads its input as a script of edits or messages, and makes
the checksums hold, so that the fuzzer reaches the code behind them."""

import io
import json
import os
import re
import shutil
import struct
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from xxhash import xxh3_64_digest

import hamstream
from hamstream.aio import Forward, parse_address
from hamstream.datagram.options import DatagramCounters, DatagramOptions
from hamstream.datagram.packets import parse_packet
from hamstream.datagram.tunnel import Tunnel
from hamstream.files import decode
from hamstream.format.heads import MAGIC
from hamstream.link import Choice
from hamstream.link.options import LinkOptions
from hamstream.link.wire.escaping import XON_XOFF, Escaping
from hamstream.link.wire.framing import body_size, encode_frame
from hamstream.link.wire.packets import Handover, Turn, numbering, packet_head, with_turn
from hamstream.storage import Output
from hamstream_service.daemon.admin import answer
from hamstream_service.daemon.build import build_proxy
from hamstream_service.daemon.settings import ProxySettings
from hamstream_service.noise import conditions
from hamstream_service.noise.build import build_relay
from hamstream_service.noise.fields import Refusal, parse_json
from hamstream_service.noise.pipeline import Pipeline
from hamstream_service.noise.proxies import Proxy, Wiring
from hamstream_service.noise.relay import Relay, Shared
from hamstream_service.noise.stages import End, Memory
from hamstream_service.noise.toxics import TYPES
from tests.files.trials import wrap_small_groups, wrap_small_stripes
from tests.fixtures.make import FOLDER
from tests.link.simulation import SERVICES, World
from tests.support import IN_MEMORY, noise_bytes, overwrite


class Script(io.BytesIO):
    def number(self, size=1):
        return int.from_bytes(self.read(size))

    def piece(self):
        return self.read(self.number())

    def steps(self, kinds):
        for _ in range(24):
            if not (byte := self.read(1)):
                return
            yield byte[0] % kinds


@cache
def _sample(choice, sidecar):
    if choice & 64:
        data = noise_bytes([0, 9, 700, 9000][choice % 4])  # two groups at most
        shape = {"redundancy": [200, 700, 5000][choice // 4 % 3], "chunks": 1 + (choice >> 4 & 1)}
        sized = sidecar or choice & 32 == 0
        return data, wrap_small_groups(data, **shape, sized=sized, sidecar=sidecar)
    r = [2, 3, 7][choice // 4 % 3]
    data = noise_bytes([0, 9, 700, 1600 if r == 2 else 4500][choice % 4])  # three stripes at most
    shape = {"r": r, "extended": choice & 16 == 0, "frames": 1}
    return data, wrap_small_stripes(
        data, **shape, sized=sidecar or choice & 32 == 0, sidecar=sidecar
    )


def _edited(script, data):
    """The data after the script's edits, and whether any forged a descriptor."""
    forged = False
    for step in script.steps(6):
        at = script.number(2) % (len(data) + 1)
        if step == 0:
            data = overwrite(data, at, script.piece())
        elif step == 1:
            data = data[:at] + script.piece() + data[at:]
        elif step == 2:
            data = data[:at] + data[at + script.number(2) :]
        elif step == 3:
            data = overwrite(data, at, data[script.number(2) :][: script.number(2)])
        elif step == 4:
            return data, forged
        else:
            data, forged = (
                _forged(data, at, script.number() % 72 + 8, script.read(script.number() % 9)),
                True,
            )
    return data, forged


def _forged(data, start, field, patch):
    data = bytearray(data)
    for at in [
        match.start() for match in re.finditer(re.escape(MAGIC), data) if match.start() >= start
    ]:
        raw = bytearray(overwrite(bytes(data[at : at + 80]), field, patch)[:80])
        raw[10:14] = zlib.crc32(raw[:10]).to_bytes(4)
        data[at : at + 84] = raw + zlib.crc32(raw).to_bytes(4)
    return bytes(data)


class _Sink(Output):
    def write_zeros(self, count):
        assert count >= 0


def wrapped(raw):
    script, out = Script(raw), io.BytesIO()
    data, stored = _sample(script.number() % 128, False)
    stored, forged = _edited(script, stored)
    with suppress(hamstream.HamstreamError):
        report = decode(io.BytesIO(stored), _Sink(out), "", salvage=True)
        assert report.status == "lost" or forged or out.getvalue() == data
    with suppress(hamstream.HamstreamError), hamstream.open(io.BytesIO(stored)) as file:
        at = file.seek(script.number(2))
        assert file.read(3000) == data[at : at + 3000] or forged


def sidecar(raw):
    script = Script(raw)
    data, stored = _sample(script.number() & 95, True)
    (hurt, _), (stored, forged) = _edited(script, data), _edited(script, stored)
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder, suppress(hamstream.HamstreamError):
        path = Path(folder, "a")
        path.write_bytes(hurt)
        Path(folder, "a.hampar").write_bytes(stored)
        if hamstream.repair(path, force=True, no_undo=True).status in ("clean", "repaired"):
            assert path.read_bytes() == data or forged
        else:
            assert path.read_bytes() == hurt


def _names_at(manifest_2):
    groups, folders, files, extents = struct.unpack_from("<4I", manifest_2, 42)
    return 58 + 37 * groups + 11 * folders + 18 * files + 24 * extents


def manifest(raw):
    """Edits the manifest under its compression, and then repairs the tree by it."""
    script = Script(raw)
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
        is_spread = script.number() % 2
        tree = shutil.copytree(FOLDER / ("set2" if is_spread else "set1"), Path(folder, "tree"))
        stored = hamstream.unwrap((tree / ".hamstream/manifest.ham").read_bytes())
        compressed_at = _names_at(stored) if is_spread else 16
        tables = stored[16:compressed_at]
        body, _ = _edited(script, tables + zlib.decompress(stored[compressed_at:]))
        (tree / ".hamstream/manifest-copy.ham").unlink()
        forged = stored[:16] + body[: len(tables)] + zlib.compress(body[len(tables) :])
        (tree / ".hamstream/manifest.ham").write_bytes(hamstream.wrap(forged))
        (tree / "link").symlink_to(folder)
        (tree / ("album0/1" if is_spread else "notes/short")).unlink()
        hamstream.repair(tree, no_undo=True)
        hamstream.protect(tree, update=True)
        assert os.listdir(folder) == ["tree"]
        for each in [tree, *filter(Path.is_dir, tree.rglob("*"))]:
            each.chmod(0o700)


_CODES = Choice().codes()


def link(raw):
    script = Script(raw)
    kind = script.number()
    options = LinkOptions(half_duplex=bool(kind & 1), escape=XON_XOFF if kind & 2 else frozenset())
    world = World(1e8, 1e-4, serial=kind > 127, client=options, server=options)
    for app in world.pair():
        app.stream.write(bytes(700))
    if kind & 4:
        world.pair(SERVICES[2], by_server=True)[0].stream.send(bytes(90), world.now)
    for step in script.steps(14):
        to_server, step = step & 1, step >> 1
        end = world.server if to_server else world.client
        code, session = _CODES[script.number() % len(_CODES)], end.session
        payload, salt = script.piece() or b"\0", session.salt if session else 0
        if step == 0:
            world.run(payload[0] ** 2 / 4000)
            continue
        if step == 2:
            ids = world.client.handshake.client_id.to_bytes(8) if payload[0] & 4 else b""
            payload, salt = bytes([payload[0] & 3]) + payload[1:3] + ids + payload[3:], 0
        elif step >= 4 and session:  # stream records, just where the next are expected, or beyond
            offset = session.receiver.offset + (script.number() if step == 5 else 0)
            head = packet_head(from_server=not to_server, numbered=True)
            if step == 6:
                head = with_turn(head, Turn(Handover(script.number() % 3), script.number() % 64))
            payload = head + numbering(session.receiver.newest_number + 1, offset) + payload
        frame = encode_frame(code, [payload], body_size(len(payload)), salt)
        frame = Escaping(options.escape).encode(frame) if options.escape else frame
        end.receive(
            overwrite(frame, script.number(), script.piece()) if step == 1 else frame, world.now
        )
        world.dispatch()
    world.run(0.01)
    for endpoint in (world.client.endpoint, world.table.endpoint):
        assert endpoint.streams_open >= 0
        assert 0 <= endpoint.spare_credit <= 64 << 20
        assert len(endpoint.services) == len(SERVICES)


def datagram(raw):
    script, tunnel, now, seen = Script(raw), Tunnel(0, True, DatagramCounters()), 0, 0
    for step in script.steps(5):
        now += script.number() / 200
        head = bytes([16 | step % 3]) + script.number().to_bytes(8) + bytes(3) + script.read(1)
        head += bytes([script.number() & 128, 0]) + script.read(4)
        body = script.piece()
        if step == 0:
            body = bytes(4) + len(body).to_bytes(2) + body
        if step == 3:
            tunnel.sender.send(0, body, DatagramOptions(), now)
        elif packet := parse_packet(head + body + xxh3_64_digest(head + body)):
            seen += 1 - len(tunnel.receive(packet, now))
            assert seen >= 0, "more datagrams than packets"
        tunnel.poll(DatagramOptions(), now)
        assert 0 <= tunnel.sender.loss <= 1


def admin(raw):
    script, here, there = Script(raw), parse_address("1"), parse_address("2")
    kind = script.number() % 4
    if kind < 2:
        instance = build_relay(here, there, conditions.CLEAN, 0, udp=kind == 1)
    else:
        options = (LinkOptions, DatagramOptions)[kind - 2]()
        instance = build_proxy(True, ProxySettings(here, options, targets=(Forward("a", there),)))
    keys = instance.settable
    for step in script.steps(4):
        line = script.piece()
        if step == 1:
            line = json.dumps(
                {"command": ["stats", "links", "reset", "keys"][len(line) % 4]}
            ).encode()
        elif step == 2:
            line = b'{"command": "set", "settings": {"%s": %s}}' % (
                keys[script.number() % len(keys)].encode(),
                line,
            )
        elif step == 3:
            line = json.dumps(
                {
                    "command": "set",
                    "settings": {keys[script.number() % len(keys)]: line.decode("latin-1")},
                }
            ).encode()
        reply = json.loads(json.dumps(answer(instance, line), allow_nan=False))
        assert "error" in reply or reply["role"] == instance.role
    if kind == 0:  # whatever was accepted must also work
        _try_rules(instance.relay)


def _try_rules(relay):
    for rules in relay.rules.values():
        pipeline = Pipeline("", relay.counters, memory := Memory())
        pipeline.configure(rules, 0)
        for item in (memoryview(bytes(20)), End.FIN):
            pipeline.put(item, 0)
        for now in (0, 1, 1e6):
            list(pipeline.flow(now))
        pipeline.clear()
        assert memory.held == 0


def toxics(raw):
    script, there = Script(raw), parse_address("2")
    proxy = Proxy("p", Relay(there, "", Shared(None)), Wiring(there, there, "2", False))
    kinds = list(TYPES)
    for step in script.steps(4):
        kind, text = kinds[script.number() % len(kinds)], script.piece()
        names = [*TYPES[kind].attributes, "other"]
        name = names[script.number() % len(names)].encode()
        if step:
            text = b'{"type": "%s", "attributes": {"%s": %s}}' % (kind.encode(), name, text)
        before = proxy.describe()
        try:
            body = parse_json(text)
            proxy.change_toxic(f"{kind}_downstream", body) if step == 3 else proxy.add_toxic(body)
        except (hamstream.UsageError, Refusal):
            assert proxy.describe() == before
        json.dumps(proxy.describe(), allow_nan=False)
    _try_rules(proxy.relay)


TARGETS = {
    target.__name__: target
    for target in (wrapped, sidecar, manifest, link, datagram, admin, toxics)
}
