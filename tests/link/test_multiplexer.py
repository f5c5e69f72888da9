"""Records cut anywhere, records that break the rules, and many streams on one link."""

import pytest

from hamstream.link import MAX_STREAMS, Endpoint, LinkOptions, Service
from hamstream.link.multiplexer import Multiplexer
from hamstream.link.options import ProtocolError
from tests.link.simulation import SERVICES, SSH, World, dispatch, flips

OPEN_1 = b"\x08\0"
END_1 = b"\x0a\0"


def streams_from(*pieces, extended=False):
    """Return the streams that a server accepts from these records."""
    mux = Multiplexer(Endpoint(LinkOptions(), SERVICES), is_server=True)
    mux.extended = extended
    for piece in pieces:
        mux.feed(memoryview(piece))
    accepted = []
    dispatch(mux.events, accepted, log=[])
    return accepted


def test_records_can_be_cut_anywhere():
    data = bytes(range(130))
    data_for_1 = b"\x09\x82\x01" + data
    open_256 = b"\x80\x10\0"
    records = OPEN_1 + data_for_1 + open_256 + END_1
    for cut in range(len(records)):
        apps = streams_from(records[:cut], records[cut:])
        seen = [(app.stream.number, app.received, app.ended) for app in apps]
        assert seen == [(1, data, True), (256, b"", False)]


def test_names_and_datagrams_can_be_cut_anywhere():
    records = (
        b"\x08\3ssh"  # Opens 1.
        b"\x1e\7mavlink"  # Opens 3, for datagrams.
        b"\x19\5\0\2hi\0"  # For 3: a datagram, and half of the next one's length.
        b"\x09\1!"  # For 1.
        b"\x19\4\0\0\1x"  # For 3: the other half, and one more datagram.
    )
    for cut in range(len(records)):
        ssh, mavlink = streams_from(records[:cut], records[cut:], extended=True)
        assert ssh.stream.service.name == "ssh"
        assert ssh.received == b"!"
        assert mavlink.datagrams == [b"hi", b"", b"x"]


@pytest.mark.parametrize("extended", [False, True], ids=["release 1.0", "extended"])
@pytest.mark.parametrize(
    "records",
    [
        pytest.param(OPEN_1 + OPEN_1, id="opened twice"),
        pytest.param(OPEN_1 + b"\x09\xff\xff\x7f", id="data past the credit"),
        pytest.param(OPEN_1 + END_1 + b"\x09\1x", id="data after the end"),
        pytest.param(b"\x0f\0", id="unknown kind"),
        pytest.param(b"\xff" * 12, id="endless number"),
    ],
)
def test_a_record_that_breaks_the_rules_is_a_protocol_error(records, extended):
    with pytest.raises(ProtocolError):
        streams_from(records, extended=extended)


@pytest.mark.parametrize("records", [b"\x10\0", b"\x08\x21"], ids=["server's number", "long name"])
def test_an_open_that_breaks_the_rules_is_a_protocol_error(records):
    with pytest.raises(ProtocolError):
        streams_from(records, extended=True)


def test_a_thousand_streams_each_get_their_own_bytes():
    world = World(1e7, faults=flips(1e-4))
    messages = [b"%d," % number * 200 for number in range(1000)]
    apps = [world.open() for _ in messages]
    for app, message in zip(apps, messages, strict=True):
        app.stream.write(message)
        app.stream.end()
    assert world.run(30, lambda: all(app.delivered for app in reversed(apps)))
    assert [app.received for app in world.accepted] == messages
    assert all(app.ended for app in world.accepted)


def test_no_more_streams_open_than_the_limit():
    world = World()
    for _ in range(MAX_STREAMS):
        world.open()
    with pytest.raises(ConnectionError, match="limit"):
        world.open()


OPENERS = ("client", "server", "server", "client")


def test_either_end_opens_streams_by_name():
    world = World(faults=flips(1e-3))
    for opener in OPENERS:
        near, far = world.pair(SSH, by_server=opener == "server")
        far.echo = True
        near.stream.write(b"hello")
        assert world.run(2, lambda near=near: near.received == b"hello")
    assert len(world.accepted) == 4
    assert world.table.endpoint.services["ssh"].bytes_sent == 4 * len(b"hello")


def test_a_name_that_the_far_end_lacks_is_reset_and_logged():
    world = World(faults=flips(1e-3))
    world.pair(SSH)
    for opener in OPENERS:
        unknown = world.open(Service("vnc"), by_server=opener == "server")
        unknown.stream.write(bytes(5000))
        assert world.run(2, lambda unknown=unknown: unknown.reset)
        assert unknown.reset == "the far end has no service 'vnc'"
    assert [app.stream.service for app in world.accepted] == [SSH]
    assert sum("vnc" in line for line in world.server_log) == 4
