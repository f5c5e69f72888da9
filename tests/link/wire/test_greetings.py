"""The bytes of a greeting's extension."""

from hamstream.link import LinkOptions
from hamstream.link.wire.escaping import XON_XOFF, Escaping
from hamstream.link.wire.greetings import VERSION, Extension, Greeting, GreetingKind, plain_id


def hello(*, pace):
    extension = Extension(features=7, escape=0, attempt=1, pace=pace)
    return Greeting(GreetingKind.HELLO, VERSION, 0, client_id=1, server_id=0, extension=extension)


def pace_read_from(payload):
    return Greeting.parse(memoryview(payload)).extension.pace


def test_a_pace_is_two_more_bytes_at_the_end():
    assert hello(pace=0x0170).pack() == hello(pace=0).pack() + b"\x01\x70"


def test_half_of_a_pace_is_ignored():
    assert pace_read_from(hello(pace=0).pack() + b"\x01") == 0


def test_the_pace_of_the_least_duty_cycle_arrives_as_it_is():
    pace = LinkOptions(line_rate=223, duty_cycle=0.01).pace
    assert pace_read_from(hello(pace=pace).pack()) == pace


def test_a_peer_cannot_ask_for_a_pace_of_hours():
    assert pace_read_from(hello(pace=0xFFFF).pack()) == 1500


def test_an_id_never_needs_escaping_for_xon_and_xoff():
    ids = b"".join(plain_id(value).to_bytes(8) for value in range(256))
    assert Escaping(XON_XOFF).encode(ids) == ids
