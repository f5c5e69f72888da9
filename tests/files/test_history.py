"""Random lives of a tree: no edit is ever lost, and no flip ever becomes the truth unasked."""

import os
import shutil
import tempfile
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path
from random import Random

import pytest

import hamstream
from tests.files.tree_life import TreeLife
from tests.support import IN_MEMORY, overwrite, rot

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


@dataclass
class Known:
    """What the user believes of one file."""

    content: bytes  # as they last wrote it
    flipped: bool = False
    protected: bool = True  # whether its parity is of that content


class Life:
    def __init__(self, seed, folder):
        self.random, self.tree, self.clock = Random(seed), folder / "0", 10**18
        self.tree.mkdir()
        self.files = {}
        for name in "abc":
            self.files[name] = Known(
                self.random.randbytes(self.random.choice([900, 9000, 600_000]))
            )
            self.path(name).write_bytes(self.files[name].content)
            self.touch(name)
        hamstream.protect(self.tree)

    def path(self, name):
        return self.tree / name

    def touch(self, name):
        self.clock += self.random.randrange(10**9, 10**13)
        os.utime(self.path(name), ns=(self.clock, self.clock))

    def edit(self, name, known):
        """Now and then with the old time, as a tag editor would."""
        if known.flipped:
            return
        data, words = known.content, self.random.randbytes(20)
        at = self.random.randrange(len(data) - 40)
        edits = [overwrite(data, at, words), data + words, data[:at] + words + data[at:]]
        known.content, known.protected = self.random.choice(edits), False
        rot(self.path(name), lambda _: known.content)
        if self.random.random() < 0.7:
            self.touch(name)

    def flip(self, name, known):
        if known.protected and not known.flipped:
            at, bit = self.random.randrange(len(known.content)), 1 << self.random.randrange(8)
            rot(self.path(name), lambda data: overwrite(data, at, bytes([data[at] ^ bit])))
            known.flipped = True

    def rename(self, name, known):
        new = f"{self.random.choice(['', 'sub/'])}{self.random.getrandbits(32)}"
        self.path(new).parent.mkdir(exist_ok=True)
        self.path(name).rename(self.path(new))
        self.files[new] = self.files.pop(name)

    def copy(self, *_):
        copy = self.tree.with_name(str(int(self.tree.name) + 1))
        shutil.copytree(self.tree, copy, copy_function=shutil.copyfile)
        shutil.rmtree(self.tree)
        self.tree = copy

    def update(self, *_):
        report = hamstream.protect(self.tree, update=True)
        refused = {each.path for each in report.files if each.status != "protected"}
        for name, known in self.files.items():
            assert str(self.path(name)) in refused or not known.flipped
            known.protected |= str(self.path(name)) not in refused

    def repair(self, *_):
        hamstream.repair(self.tree, force=self.random.random() < 0.3)
        for name, known in self.files.items():
            if known.flipped:
                known.flipped = self.path(name).read_bytes() != known.content
            elif self.path(name).read_bytes() != known.content:  # it took an edit for rot
                hamstream.repair(self.path(name), undo=True)

    def undo(self, name, known):
        """A repair of a flip, taken back at once."""
        if known.flipped:
            hamstream.repair(self.tree, force=True, exclude=["*", "!*/", f"!/{name}"])
            if self.path(name).read_bytes() == known.content:
                hamstream.repair(self.path(name), undo=True)

    def step(self):
        actions = [
            self.edit,
            self.flip,
            self.rename,
            self.copy,
            self.update,
            self.repair,
            self.undo,
        ]
        self.random.choice(actions)(*self.random.choice(list(self.files.items())))
        for name, known in self.files.items():
            assert (self.path(name).read_bytes() != known.content) is known.flipped


@pytest.mark.parametrize("seed", range(25))
def test_a_life(seed, tmp_path):
    life = Life(seed, Path(tmp_path))
    for _ in range(30):
        life.step()
    life.update()
    for name, known in life.files.items():
        if known.flipped:
            assert hamstream.repair(life.path(name), force=True).status == "repaired"
        assert (life.path(name).read_bytes() == known.content) is True


@pytest.mark.parametrize("set_version", [None, 1, 2], ids=["sidecars", "version 1", "version 2"])
@pytest.mark.parametrize("seed", range(3))
def test_a_life_of_a_whole_tree(seed, set_version, small_groups):
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder, chdir(folder):
        life = TreeLife(seed, as_set=bool(set_version), set_version=set_version)
        for _ in range(30):
            life.step()
