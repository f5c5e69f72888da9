"""Fixtures that any test may use."""

import gc
import os
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import Processes, quick_folder

collect_ignore = ["fuzz/run.py"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """All that is loaded by now lives to the end, so the garbage collector need not look at it."""
    gc.freeze()


@pytest.fixture(autouse=True)
def state(tmp_path_factory, monkeypatch):
    """Records of repairs go to a folder of this test's own."""
    folder = tmp_path_factory.getbasetemp() / "state" / os.urandom(8).hex()
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    yield folder / "hamstream"
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Work in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def in_memory():
    """As `here`, but in memory if there is room. For tests that write much, or flush often."""
    with quick_folder() as folder, chdir(folder):
        yield Path(folder)


@pytest.fixture
def sockets(monkeypatch):
    """A runtime folder of this test's own, with a path short enough for Unix sockets."""
    parent = "/tmp" if os.path.isdir("/tmp") else None
    with tempfile.TemporaryDirectory(prefix="hs", dir=parent) as folder:
        monkeypatch.setenv("XDG_RUNTIME_DIR", folder)
        yield folder


@pytest.fixture
def processes(sockets, tmp_path):
    with Processes(tmp_path, is_warm=True) as started:
        yield started


@pytest.fixture(params=["asyncio", "uvloop"])
def either_loop(request, monkeypatch):
    """The daemons that this test starts run on each event loop in turn."""
    monkeypatch.setenv("HAMSTREAM_LOOP", request.param)
