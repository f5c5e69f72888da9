import os

import pytest

import hamstream
from tests.support import MIB, noise_bytes

LONG_AGO = 1_000_000_000_123_456_789


@pytest.fixture
def photo(tmp_path):
    """A protected file of a MiB."""
    path = tmp_path / "photo"
    path.write_bytes(noise_bytes(MIB))
    path.chmod(0o600)
    os.utime(path, ns=(LONG_AGO, LONG_AGO))
    assert hamstream.protect(path).status == "protected"
    return path
