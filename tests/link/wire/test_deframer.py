"""Each parser, under every way of splitting its input, and against a peer that misbehaves."""

from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hamstream.frame.code import frame_code
from hamstream.link import (
    MAX_LINKS,
    Carrier,
    Connection,
    Counters,
    Endpoint,
    LinkOptions,
    SessionTable,
    State,
)
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import ProtocolError
from hamstream.link.wire.deframer import Deframer
from hamstream.link.wire.escaping import Escaping
from hamstream.link.wire.framing import body_size, encode_frame
from hamstream.link.wire.greetings import Greeting
from hamstream.link.wire.packets import Reason
from tests.link.simulation import SERVICES, World, dispatch


def frame(payload, r=5):
    return encode_frame(frame_code(r, True), [payload], body_size(len(payload)), 9)


def deframe(pieces):
    deframer, payloads = Deframer(Counters()), []
    deframer.expect_sessions([9])
    for piece in pieces:
        deframer.feed(piece, 0)
        payloads += [bytes(each.payload) for each in iter(deframer.take, None)]
    return payloads


@given(
    st.lists(
        st.tuples(st.binary(max_size=20), st.integers(1, 3000), st.integers(2, 12)), max_size=5
    ),
    st.integers(1, 500),
)
def test_frames_among_garbage_in_any_pieces(frames, step):
    payloads = [Random(size).randbytes(size) for _, size, _ in frames]
    wire = b"".join(
        junk + frame(payload, r) for (junk, _, r), payload in zip(frames, payloads, strict=True)
    )
    assert deframe(wire[at : at + step] for at in range(0, len(wire), step)) == payloads


def test_any_one_bit_and_any_three_in_the_head():
    wire, random = frame(b"payload"), Random(0)
    singles = [[bit] for bit in range(8 * len(wire))]
    for bits in singles + [random.sample(range(72), 3) for _ in range(300)]:
        mask = sum(1 << 8 * len(wire) - 1 - bit for bit in bits)
        assert deframe([(int.from_bytes(wire) ^ mask).to_bytes(len(wire))]) == [b"payload"]


def test_a_frame_that_never_ends_holds_up_nothing():
    assert deframe([frame(bytes(200_000))[:50], frame(b"next")]) == [b"next"]


def fed(*pieces, extended=False):
    """The streams that a server accepts from these records."""
    mux, apps = Multiplexer(Endpoint(LinkOptions(), SERVICES), is_server=True), []
    mux.extended = extended
    for piece in pieces:
        mux.feed(memoryview(piece))
    dispatch(mux.events, apps, [])
    return apps


def test_records_cut_anywhere():
    records = b"\x08\0" + b"\x09\x82\x01" + bytes(range(130)) + b"\x80\x10\0" + b"\x0a\0"
    for cut in range(len(records)):
        apps = fed(records[:cut], records[cut:])
        assert [(app.stream.number, app.received, app.ended) for app in apps] == [
            (1, bytes(range(130)), True),
            (256, b"", False),
        ]


def test_names_and_datagrams_cut_anywhere():
    records = b"\x08\3ssh" + b"\x1e\7mavlink" + b"\x19\5\0\2hi\0" + b"\x09\1!" + b"\x19\4\0\0\1x"
    for cut in range(len(records)):
        ssh, mavlink = fed(records[:cut], records[cut:], extended=True)
        assert (ssh.stream.service.name, ssh.received) == ("ssh", b"!")
        assert mavlink.datagrams == [b"hi", b"", b"x"]


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize(
    "records",
    [b"\x08\0\x08\0", b"\x08\0\x09\xff\xff\x7f", b"\x08\0\x0a\0\x09\1x", b"\x0f\0", b"\xff" * 12],
)
def test_records_that_break_the_rules(records, extended):
    with pytest.raises(ProtocolError):
        fed(records, extended=extended)


@pytest.mark.parametrize("records", [b"\x10\0", b"\x08\x21"], ids=["server's number", "long name"])
def test_opens_that_break_the_rules(records):
    with pytest.raises(ProtocolError):
        fed(records, extended=True)


@given(st.frozensets(st.integers(0, 255), min_size=1, max_size=64), st.data())
def test_escaping_in_any_pieces(escaped, data):
    risky = st.sampled_from([*sorted(escaped), *range(0x8D, 0x92)])
    plain = bytes(data.draw(st.lists(risky | st.integers(0, 255))))
    sent, far = Escaping(escaped).encode(plain), Escaping(escaped)
    cut = data.draw(st.integers(0, len(sent)))
    assert not escaped & set(sent)
    assert far.decode(sent[:cut]) + far.decode(sent[cut:]) == plain


@pytest.mark.parametrize(
    ("data", "seconds", "says"),
    [
        (b"GET / HTTP/1.1\r\n", 0, "not hamstream"),
        (bytes(70_000), 0, "not hamstream"),
        (b"\1\2", 11, "not hamstream"),
        (b"", 11, "said nothing"),
    ],
    ids=["http", "much", "little", "none"],
)
def test_a_stranger_gets_one_line(data, seconds, says):
    server = Connection.server(World().table, Carrier())
    server.connect(0)
    server.receive(data, 0)
    assert server.transmit(seconds) == []
    assert server.state is State.HANGING_UP
    server.disconnect("closed")
    [notice] = iter(server.next_event, None)
    assert says in notice.text


def test_versions_and_the_limit_on_links():
    table = SessionTable(Endpoint(LinkOptions()), lambda: 5)
    assert table.admit(Greeting(1, 0, 0, 1, 0), 0) is Reason.VERSION
    for client in range(MAX_LINKS):
        table.attach(table.admit(Greeting(1, 9, 0, client, 0), 0), None)  # a later client
    assert table.admit(Greeting(1, 1, 0, 999, 0), 0) is Reason.BUSY
    assert table.admit(Greeting(1, 1, 0, 3, 6), 0) is Reason.UNKNOWN
