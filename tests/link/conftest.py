"""Keys for the links that use TLS."""

import pytest

from hamstream.aio import load_key, new_key
from hamstream.link import LinkOptions


@pytest.fixture(scope="session")
def keyed(tmp_path_factory):
    """Gives a world's `client` and `server` options, for ends that hold key "a", "b" or None."""
    folder = tmp_path_factory.mktemp("keys")
    for name in ("a", "b"):
        (folder / name).write_bytes(new_key())

    def context(name, *, is_server):
        return load_key(folder / name, is_server=is_server) if name else None

    def options(client_key="a", server_key="a", **flags):
        return {
            "client": LinkOptions(tls=context(client_key, is_server=False), **flags),
            "server": LinkOptions(tls=context(server_key, is_server=True), **flags),
        }

    return options
