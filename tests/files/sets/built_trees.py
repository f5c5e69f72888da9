"""Saves tests the time of building and protecting the same tree again."""

import shutil
from pathlib import Path

from hamstream.files.sets import capacity, in_order


class BuiltTrees:
    """Keeps a copy of each tree that has been built, in `folder`."""

    def __init__(self, folder):
        self._folder = folder
        self._copies = {}

    def build_or_copy(self, build, **arguments):
        """Make the tree "t". `build` must leave nothing that matters outside that."""
        group_sizes = (capacity.MAX_GROUP, in_order.SMALL_GROUP)
        key = (build, frozenset(arguments.items()), group_sizes)
        if key not in self._copies:
            build(**arguments)
            self._copies[key] = shutil.copytree("t", self._folder / str(len(self._copies)))
            return
        shutil.copytree(self._copies[key], "t")
        # A set suspects each file whose ctime is later than its manifest, as a copy's would be.
        for manifest in Path("t").glob("**/.hamstream/manifest*"):
            manifest.touch()
