"""Samples that take long to make, and so are shared."""

import shutil
import tempfile
from pathlib import Path

import pytest

from tests.format.v2.samples import wrapped_sample
from tests.support import IN_MEMORY, MIB

# A test here writes up to about 300 MiB, and several may run at once.
ROOM_NEEDED = 1024 * MIB


@pytest.fixture(scope="package")
def one_slice():
    """A wrapped file whose rows are one sector each."""
    return wrapped_sample(32 * MIB)


@pytest.fixture(scope="package")
def several_slices():
    """A wrapped file whose rows are turned, and of which a pipe does not keep everything."""
    return wrapped_sample(72 * MIB)


@pytest.fixture
def fast_folder(tmp_path, monkeypatch):
    """Work in an empty folder, in memory if there is room, where flushes and holes cost nothing."""
    has_room = IN_MEMORY and shutil.disk_usage(IN_MEMORY).free >= ROOM_NEEDED
    with tempfile.TemporaryDirectory(dir=IN_MEMORY if has_room else tmp_path) as folder:
        monkeypatch.chdir(folder)
        yield Path(folder)
        monkeypatch.chdir(tmp_path)
