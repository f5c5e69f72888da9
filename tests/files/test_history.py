"""Random lives of a tree: no edit is ever lost, and no flip ever becomes the truth unasked."""

import os
import shutil
from dataclasses import dataclass
from random import Random

import pytest
from xxhash import xxh3_128_digest

import hamstream
from hamstream.format.v2 import erasures
from tests.files.tree_life import TreeLife
from tests.files.trees import has_content
from tests.support import overwrite, rot

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

STEPS = 30


@dataclass
class Known:
    """What the user believes of one file."""

    name: str
    content: bytes  # As they last wrote it.
    is_flipped: bool = False
    is_protected: bool = True  # Its parity is of that content.


class SidecarLife:
    """Three files with sidecars, to which random things happen."""

    def __init__(self, seed, folder):
        self.random = Random(seed)
        self.clock_ns = 10**18
        self.tree = folder / "0"
        self.tree.mkdir()
        self.files = []
        for name in "abc":
            size = self.random.choice([900, 9000, 600_000])
            file = Known(name, self.random.randbytes(size))
            self.files.append(file)
            self.path(file).write_bytes(file.content)
            self.touch(file)
        hamstream.protect(self.tree)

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
        action = self.random.choice(actions)
        action(self.random.choice(self.files))
        for file in self.files:
            assert self.is_as_written(file) is not file.is_flipped

    def path(self, file):
        return self.tree / file.name

    def is_as_written(self, file):
        return has_content(self.path(file), file.content)

    def touch(self, file):
        self.clock_ns += self.random.randrange(10**9, 10**13)
        os.utime(self.path(file), ns=(self.clock_ns, self.clock_ns))

    def edit(self, file):
        """Now and then the file keeps its old time, as with a tag editor."""
        if file.is_flipped:
            return
        data = file.content
        words = self.random.randbytes(20)
        at = self.random.randrange(len(data) - 40)
        edits = [overwrite(data, at, words), data + words, data[:at] + words + data[at:]]
        file.content = self.random.choice(edits)
        file.is_protected = False
        rot(self.path(file), lambda _: file.content)
        if self.random.random() < 0.7:
            self.touch(file)

    def flip(self, file):
        if file.is_protected and not file.is_flipped:
            at = self.random.randrange(len(file.content))
            bit = 1 << self.random.randrange(8)
            rot(self.path(file), lambda data: overwrite(data, at, bytes([data[at] ^ bit])))
            file.is_flipped = True

    def rename(self, file):
        old_path = self.path(file)
        folder = self.random.choice(["", "sub/"])
        file.name = f"{folder}{self.random.getrandbits(32)}"
        self.path(file).parent.mkdir(exist_ok=True)
        old_path.rename(self.path(file))
        # The files stay in the order in which they got their names.
        self.files.remove(file)
        self.files.append(file)

    def copy(self, _file):
        """The whole tree moves to a plain copy, in which every file has a new time."""
        copy = self.tree.with_name(str(int(self.tree.name) + 1))
        shutil.copytree(self.tree, copy, copy_function=shutil.copyfile)
        shutil.rmtree(self.tree)
        self.tree = copy

    def update(self, _file=None):
        report = hamstream.protect(self.tree, update=True)
        refused = {each.path for each in report.files if each.status != "protected"}
        for file in self.files:
            if str(self.path(file)) not in refused:
                assert not file.is_flipped
                file.is_protected = True

    def repair(self, _file):
        hamstream.repair(self.tree, force=self.random.random() < 0.3)
        for file in self.files:
            if file.is_flipped:
                file.is_flipped = not self.is_as_written(file)
            elif not self.is_as_written(file):  # An edit was taken for rot.
                hamstream.repair(self.path(file), undo=True)

    def undo(self, file):
        """Repair a flip, and take that back at once."""
        if file.is_flipped:
            all_others = ["*", "!*/", f"!/{file.name}"]
            hamstream.repair(self.tree, force=True, exclude=all_others)
            if self.is_as_written(file):
                hamstream.repair(self.path(file), undo=True)


@pytest.mark.parametrize("seed", range(25))
def test_a_few_files_with_sidecars_end_as_they_were_last_written(seed, in_memory):
    life = SidecarLife(seed, in_memory)
    for _ in range(STEPS):
        life.step()
    life.update()
    for file in life.files:
        if file.is_flipped:
            assert hamstream.repair(life.path(file), force=True).status == "repaired"
        assert life.is_as_written(file)


@pytest.fixture
def remembered_solutions(monkeypatch):
    """A life repairs a copy of the same damage after every step, so solve each system only once."""
    solve = erasures.solve
    solutions = {}

    def solve_once(code, rows, syndrome):
        key = (code, tuple(rows), xxh3_128_digest(b"".join(syndrome)))
        if key not in solutions:
            solutions[key] = solve(code, rows, syndrome)
        return solutions[key]

    monkeypatch.setattr(erasures, "solve", solve_once)


@pytest.mark.usefixtures("remembered_solutions")
@pytest.mark.parametrize("set_version", [None, 1, 2], ids=["sidecars", "version 1", "version 2"])
@pytest.mark.parametrize("seed", range(3))
def test_a_whole_tree_loses_nothing_that_was_not_given_up(
    seed, set_version, small_groups, in_memory
):
    life = TreeLife(seed, as_set=set_version is not None, set_version=set_version)
    for _ in range(STEPS):
        life.step()
