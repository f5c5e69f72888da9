"""However a tree changes, no group holds more of a small file or folder than it can rebuild."""

import copy
from itertools import count
from random import Random
from typing import NamedTuple

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from tests.files.sets.simulation import MIB, SimulatedSet, album, lineage

GIB = 1024 * MIB


class Bounds(NamedTuple):
    promised_share: float  # Of the tree.
    rebuilt_share: float  # The most of itself that a group is known to rebuild.
    max_group_size: int


BOUNDS_BY_REDUNDANCY = {
    0.02: Bounds(promised_share=0.011, rebuilt_share=0.021, max_group_size=GIB),
    0.07: Bounds(promised_share=0.04, rebuilt_share=0.065, max_group_size=GIB),
    0.25: Bounds(promised_share=0.12, rebuilt_share=0.225, max_group_size=313 * MIB),
}


def library_sizes(albums, seed=0, **shape):
    random = Random(seed)
    sizes = {}
    for number in range(albums):
        sizes |= album(random, f"{number // 25}/{number}", **shape)
    return sizes


class ChangingTree(RuleBasedStateMachine):
    @initialize(
        redundancy=st.sampled_from(sorted(BOUNDS_BY_REDUNDANCY)),
        albums=st.integers(1, 30),
        seed=st.integers(0, 1000),
    )
    def protect(self, redundancy, albums, seed):
        self.random = Random(seed)
        self.numbers = count(100)
        self.last_sole_group = None  # The id of the last group that was the set's only one.
        self.bounds = BOUNDS_BY_REDUNDANCY[redundancy]
        self.set = SimulatedSet(library_sizes(albums, seed), redundancy)

    def any_part(self):
        file = self.random.choice(self.set.manifest.files)
        return self.random.choice(list(lineage(file.name)))

    def new_name(self, outside=None):
        folders = list(lineage(self.any_part()))[1:]
        allowed = [each for each in folders if outside not in lineage(each)]
        folder = self.random.choice([*allowed, f"top{next(self.numbers)}"])
        return f"{folder}/{next(self.numbers)}"

    @rule(photos=st.sampled_from([1, 20, 400]))
    def import_photos(self, photos):
        self.set.update(added=album(self.random, self.new_name(), photos=photos))

    @rule(size=st.sampled_from([0, 20_000, 300 * MIB, 5 * GIB]))
    def import_one_file(self, size):
        self.set.update(added={self.new_name(): size})

    @rule()
    def delete(self):
        part = self.any_part()
        if any(part not in lineage(file.name) for file in self.set.manifest.files):
            self.set.update(deleted=part)

    @rule()
    def move(self):
        part = self.any_part()
        self.set.update(moved=(part, self.new_name(outside=part)))

    @invariant()
    def no_group_has_too_much_of_a_small_part(self):
        if self.set.size >= MIB:
            assert self.set.heaviest(self.bounds.promised_share) <= self.bounds.rebuilt_share

    @invariant()
    def the_set_says_that_it_keeps_the_promise(self):
        assert self.set.survives() >= int(self.bounds.promised_share * self.set.size)

    @invariant()
    def each_extent_lies_in_one_group_of_a_fair_size(self):
        manifest = self.set.manifest
        placed = [extent for group in manifest.groups for extent in group.extents]
        sizes = [group.size for group in manifest.groups]
        assert sorted(placed) == list(range(len(manifest.extents)))
        assert max(sizes) <= self.bounds.max_group_size
        # A small tree's one group is small, and may stay as the tree grows, unless overloaded.
        if len(manifest.groups) == 1:
            self.last_sole_group = manifest.groups[0].id
        for group in manifest.groups:
            if group.id != self.last_sole_group:
                assert group.size >= self.bounds.max_group_size / 4


TestChangingTree = ChangingTree.TestCase
TestChangingTree.settings = settings(max_examples=20, stateful_step_count=15)


def test_a_set_of_empty_files_keeps_the_promise_after_its_first_import():
    simulated = SimulatedSet({"empty": 0}, redundancy=0.02)
    simulated.update(added={"video": 300 * MIB})
    assert simulated.survives() >= 0.011 * simulated.size


def test_a_group_that_keeps_only_an_empty_file_drops_its_dead_bytes():
    simulated = SimulatedSet({"a video": 5 * GIB, "empty": 0})
    simulated.update(deleted="a video")
    assert simulated.stream_size == 0


@pytest.fixture(scope="module")
def first_large_set():
    return SimulatedSet(library_sizes(160, photos=24, video_chance=0))


@pytest.fixture
def large_set(first_large_set):
    """About 20 GiB. An update replaces its manifest and changes none, so copies can share one."""
    return copy.copy(first_large_set)


def test_a_first_set_gives_each_group_the_same_share_of_a_folder(large_set):
    assert large_set.heaviest(0.01) < 0.01 + 2 * MIB / GIB


@pytest.mark.parametrize("folder", ["new", "0/new", "6/new", "0/1/new"])
def test_an_import_reads_at_most_sixty_times_its_size(large_set, folder):
    photos = {f"{folder}/{number}": 5 * MIB for number in range(20)}
    assert large_set.update(added=photos) <= 60 * 100 * MIB


def test_a_small_import_joins_one_full_group(large_set):
    count_before = len(large_set.manifest.groups)
    assert GIB / 2 < large_set.update(added={"note": 20_000}) <= GIB
    assert len(large_set.manifest.groups) == count_before


def test_deleting_a_photo_renews_one_group(large_set):
    assert 0 < large_set.update(deleted="3/80/5.jpg") <= GIB


def test_renaming_a_folder_renews_nothing(large_set):
    assert large_set.update(moved=("3", "holidays")) == 0


def test_dead_bytes_do_not_pile_up(large_set):
    for number in range(100):
        large_set.update(deleted=f"{number // 25}/{number}")
        assert large_set.stream_size < 1.03 * large_set.size


def test_imports_that_are_moved_into_one_folder_are_spread_again(large_set):
    """Each alone may lie in few groups, and those may be the same."""
    for number in range(40):
        large_set.update(added={f"inbox{number}/video": 20 * MIB})
    for number in range(40):
        large_set.update(moved=(f"inbox{number}", f"videos/{number}"))
    assert large_set.heaviest(0.04) <= 0.065
