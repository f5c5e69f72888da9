"""Fixtures for the tests of repair and undo."""

import pytest

import hamstream
from tests.files.run.small_file import DATA, write


@pytest.fixture
def small_file(here):
    """The file `a` in the working folder, with a strong sidecar."""
    write(DATA)
    hamstream.protect("a", redundancy=0.3)
