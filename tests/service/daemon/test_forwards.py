"""Values of `--listen` and `--target`."""

import pytest

from hamstream.aio import LISTENS
from hamstream_service.daemon.forwards import parse_forwards
from tests.support import run


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        ("--target a=1 --target a=2", "'a' is given 2 addresses"),
        ("--target stdio", "cannot be used here"),
        ("--target pty:x", "cannot be used here"),
        ("--target a!b=1", "is not a name"),
        ("--target a=", "is not an address"),
        ("--target a=udp:0", "port 0"),
        ("--listen a=stdio --listen b=stdio", "only one can have it"),
        ("--listen a=serial:x --target b=serial:x?baud=9600", "only one can have it"),
        ("--target serial:x?parity=mark", "none or even or odd"),
        ("--target serial:x?rs485=1&rtscts=1", "RTS"),
        ("--target 80?max-age=1s", "nothing may be dropped"),
        ("--target udp:80?max-age=300", "write 300ms or 300s"),
        ("--target udp:80?max-age=soon", "'soon' is not a time"),
        ("--target udp:80?max-age=1ms", "between 20 ms and a day"),
        ("--target udp:80?max-age=1s&max-age=2s", "given twice"),
        ("--listen pty:x?baud=9600&max-age=1s", "the only setting"),
    ],
)
def test_a_wrong_forward_is_a_usage_error(flags, says, sockets):
    assert says in run("proxy", "server", "--link", 0, *flags.split(), code=2).said


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("pty:/tmp/a?max-age=300ms", "pty:/tmp/a?max-age=0.3s"),
        ("pty:/tmp/a&MaxAge=300ms", "pty:/tmp/a?max-age=0.3s"),
        ("pty:/tmp/what?", "pty:/tmp/what?"),
        ("mav=udp:14550?max_age=2s", "mav=udp:127.0.0.1:14550?max-age=2s"),
        ("serial:x?max-age=1min&baud=9600", "serial:x?baud=9600&max-age=60s"),
        ("serial:x?baud=9600?max-age=1s", "serial:x?baud=9600&max-age=1s"),
    ],
)
def test_a_maximum_age_is_read_as_people_write_it(text, meaning):
    [forward] = parse_forwards(text, LISTENS)
    assert str(forward) == meaning
