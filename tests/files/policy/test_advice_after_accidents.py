"""After random damage, a user who pastes all of the advice is no worse off."""

import os
from pathlib import Path
from random import Random

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.trees import (
    advice_in,
    contents,
    either_kind,
    flip_in_a_copy,
    follow,
    has_content,
    put,
    zero,
)
from tests.support import rot, run


class Accident:
    """Does random things to a protected tree, and remembers what each file should hold."""

    def __init__(self, seed, as_set):
        self.random = Random(seed)
        sizes = [300, 5000, 30_000, 30_000, 200_000]
        for number in range(48):
            put(f"t/{number % 6}/{number}", self.random.randbytes(self.random.choice(sizes)))
        hamstream.protect("t", set=as_set)
        self.right = contents()
        self.edited = set()
        victims = self.random.sample(sorted(self.right), self.random.choice([3, 8, 30]))
        harms = self.random.sample(
            [self.flip, self.flip_in_a_copy, self.zero, self.ruin, self.edit, self.delete], k=3
        )
        for victim in victims:
            path = self.rename(victim) if self.random.random() < 0.2 else victim
            harm = self.random.choice([*harms, self.flip, self.add])
            harm(path)

    def wrong_among(self, paths):
        return [path for path in paths if not has_content(path, self.right[path])]

    def flip(self, path):
        two_bits_on_average = 2 / 8 / os.path.getsize(path)
        rot(Path(path), Flips(two_bits_on_average, seed=self.random.random()))

    def flip_in_a_copy(self, path):
        flip_in_a_copy(path, at=200)

    def zero(self, path):
        zero(path, min(4096, os.path.getsize(path)))

    def ruin(self, path):
        zero(path, os.path.getsize(path) * 9 // 10)

    def edit(self, path):
        self.right[path] = put(path, self.right[path] + b"a caption")
        self.edited.add(path)

    def delete(self, path):
        os.unlink(path)

    def add(self, path):
        self.right[f"{path}.new"] = put(f"{path}.new", self.random.randbytes(999))

    def rename(self, path):
        """Give the file a new name, in any folder, and return that."""
        other = f"t/{self.random.randrange(7)}/{self.random.randrange(48, 99)}-{len(self.right)}"
        if other in self.right:
            return path
        os.renames(path, other)
        self.right[other] = self.right.pop(path)
        return other


@either_kind
@pytest.mark.parametrize("seed", range(6))
def test_following_the_advice_on_random_damage_harms_nothing(in_memory, small_groups, as_set, seed):
    accident = Accident(seed, as_set)
    intact = {path for path, data in contents().items() if data == accident.right[path]}
    repairable = {
        each.path
        for each in hamstream.verify("t").files
        if each.status == "repairable" or (each.looks_like_rot and each.margin)
    }
    verb = accident.random.choice(["verify", "verify", "protect", "repair"])
    follow(advice_in(run(verb, "t", code=None)))
    assert accident.wrong_among(intact) == []

    edits = [path.removeprefix("t") for path in accident.edited]
    hamstream.repair("t", force=True, exclude=edits)
    assert accident.wrong_among(repairable & accident.right.keys()) == []
