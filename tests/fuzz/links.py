"""The targets for what arrives on a line."""

import zlib
from contextlib import suppress
from enum import IntEnum
from itertools import product

from xxhash import xxh3_64_digest

from hamstream.datagram.options import DatagramCounters, DatagramOptions
from hamstream.datagram.packets import parse_packet
from hamstream.datagram.tunnel import Tunnel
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
from tests.fuzz.script import Script
from tests.link.simulation import MAVLINK, METER, SERVICES, TIMED_SERVICES, World
from tests.oneway import simulation as one_way
from tests.support import overwrite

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
