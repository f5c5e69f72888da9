"""Fixtures for all the tests of files."""

import os

import pytest

import hamstream
from hamstream.files.sets import capacity, in_order
from tests.files.trees import LONG_AGO
from tests.support import KIB, MIB, noise_bytes


@pytest.fixture
def photo(tmp_path):
    """A protected file of a MiB."""
    path = tmp_path / "photo"
    path.write_bytes(noise_bytes(MIB))
    path.chmod(0o600)
    os.utime(path, ns=(LONG_AGO, LONG_AGO))
    assert hamstream.protect(path).status == "protected"
    return path


@pytest.fixture
def small_groups(monkeypatch):
    """Sets that this process writes get a group for each MiB or so."""
    monkeypatch.setattr(capacity, "MAX_GROUP", MIB)
    monkeypatch.setattr(in_order, "SMALL_GROUP", 64 * KIB)


@pytest.fixture(params=[1, 2], ids=["version 1", "version 2"])
def set_version(request):
    return request.param
