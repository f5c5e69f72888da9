"""Values of `--listen` and `--target` that cannot work."""

import pytest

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
    ],
)
def test_a_wrong_forward_is_a_usage_error(flags, says, sockets):
    assert says in run("proxy", "server", "--link", 0, *flags.split(), code=2).said
