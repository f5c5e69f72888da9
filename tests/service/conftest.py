"""Fixtures for the tests of what people run."""

from pathlib import Path

import pytest

import hamstream
from tests.support import MIB, noise_bytes


@pytest.fixture
def plain_and_wrapped(here):
    """The same data as the file `a` and, wrapped, as `w.ham`. Returns the data."""
    data = noise_bytes(2 * MIB)
    Path("a").write_bytes(data)
    Path("w.ham").write_bytes(hamstream.wrap(data))
    return data
