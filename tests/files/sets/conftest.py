"""Keeps the trees of these tests in memory, and builds each kind of tree only once in a module."""

from pathlib import Path

import pytest

from hamstream.files.sets import capacity, in_order
from tests.files.sets.built_trees import BuiltTrees
from tests.files.sets.mixed_tree import protect_mixed_tree, snapshot
from tests.files.sets.scale import TINY_GROUP
from tests.files.trees import contents, protected_library
from tests.support import quick_folder


@pytest.fixture
def here(in_memory):
    """A set flushes each fresh file before it reads it, so all these tests work in memory."""
    return Path.cwd()


@pytest.fixture(autouse=True)
def state(monkeypatch):
    """Records of repairs go to a folder of this test's own."""
    with quick_folder() as folder:
        monkeypatch.setenv("XDG_STATE_HOME", f"{folder}/state")
        yield Path(folder, "state", "hamstream")


@pytest.fixture
def tiny_groups(monkeypatch):
    """Sets that this process writes get a group for each TINY_GROUP bytes or so."""
    monkeypatch.setattr(capacity, "MAX_GROUP", TINY_GROUP)
    monkeypatch.setattr(in_order, "SMALL_GROUP", TINY_GROUP // 16)


@pytest.fixture(scope="module")
def built_trees():
    with quick_folder() as folder:
        yield BuiltTrees(Path(folder))


@pytest.fixture
def reuse(here, built_trees):
    """`reuse(build, **arguments)` leaves the tree "t" as `build(**arguments)` would."""
    return built_trees.build_or_copy


@pytest.fixture
def library(reuse):
    """A function like `protected_library`, which builds each shape only once."""

    def make(**shape):
        reuse(protected_library, **shape)
        return contents()

    return make


@pytest.fixture
def tree(reuse):
    """The mixed tree, with a set. Gives its snapshot."""
    reuse(protect_mixed_tree)
    return snapshot()
