"""What many tests of sets end with."""

import hamstream
from tests.files.trees import contents


def assert_repair_restores(right, path="t"):
    """A repair of `path` succeeds, and then the whole tree has the contents in `right`."""
    assert hamstream.repair(path).status == "repaired"
    assert contents() == right
