"""Configuration files as people write them."""

from pathlib import Path

import pytest

from hamstream_service.daemon.settings import proxy_settings
from tests.support import run

CONFIG = (
    '# café\r\nlink = 7000\r\ntarget = "h:22"\r\nr = 5\r\n'
    'allow = ["10.0.0.0/8"]\r\nresume-timeout = "5min"\r\n'
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_is_read_as_windows_saves_it(here, encoding):
    Path("c.toml").write_bytes(CONFIG.encode(encoding))
    settings = proxy_settings(is_server=True, flags={"r": "auto"}, config="c.toml")
    assert str(settings.link) == "127.0.0.1:7000"
    assert str(settings.targets[0]) == "h:22"
    assert str(settings.allow[0]) == "10.0.0.0/8"
    assert settings.options.r is None
    assert settings.options.resume_timeout == 300


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (b"targt = 1", "c.toml: unknown key 'targt': did you mean 'target'"),
        (b"link = 1", "--target ADDR is needed"),
        (b"\nlink = here", "line 2"),
        (b'key-file = "C:\\Users\\k.pem"', "single quotes"),
        (b"# caf\xe9", "line 1 is neither UTF-8"),
        (b"[server]\nlink = 1", "top of the file"),
        (b"r = 1.5", "r: '1.5' is not a whole number"),
        (b'link = 1\ntarget = 2\nudp = true\nkey-file = "k"', "neither encrypts nor authenticates"),
        (b'link = 1\ntarget = 2\nkey-file = "c.toml"', "not a key file"),
        (b'link = 1\ntarget = 2\nredundancy = "9%"', "add --udp"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(here, text, says):
    Path("c.toml").write_bytes(text)
    assert says in run("proxy", "server", "--config", "c.toml", code=2).said
