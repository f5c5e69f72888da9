"""A set and its tree, side by side: which file is which, and what each group remembers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Sequence
from typing import NamedTuple

from hamstream.files.policy import same_file
from hamstream.files.policy.commands import Protection
from hamstream.files.policy.outcomes import Outcome, Remark, Result
from hamstream.files.sets.donors import Donors
from hamstream.files.sets.location import Location
from hamstream.files.sets.manifest import Group, Manifest
from hamstream.files.sets.pairing import Member, Pairing
from hamstream.files.sets.recovery import Material, Recovery
from hamstream.files.sets.samples import has_any, samples_of
from hamstream.files.sets.store import SetStore, identity_of
from hamstream.files.sets.tree import Scope, Tree, folders_above, normal

# Each missing file is tried against each new one of its size. This many tries take a few seconds.
_MAX_SAMPLE_TRIES = 100_000


class Roll(NamedTuple):
    """A group, with the members that the manifest lists in it."""

    group: Group
    members: list[Member]

    @property
    def has_gaps(self) -> bool:
        """Whether part of its stream belongs to no member."""
        return sum(member.entry.size for member in self.members) < self.group.size


class Survey:
    def __init__(
        self,
        store: SetStore,
        manifest: Manifest,
        tree: Tree,
        scope: Scope,
        *,
        parity_flag: str | None,
        copy: str | None = None,
    ) -> None:
        """`parity_flag` is what --parity said. `copy` is the root of a second copy of the tree."""
        self.store = store
        self.manifest = manifest
        self.tree = tree
        self.scope = scope
        self.protection = Protection(set_root=tree.location.root, parity=parity_flag)
        self._copy = copy

    def list_scope_if_all_is_well(self) -> None:
        """A part that is intact needs no more. A damaged one needs the rest of the tree."""
        if not self.scope.has_root:
            for name in self.scope.names:
                if not self.tree.is_left_out(name):
                    self.tree.add_listing(name)
            self._pair()
            inside = [member for member in self.pairing.members if self.is_in_scope(member)]
            if inside and not self.pairing.new and all(map(self.pairing.is_intact, inside)):
                return
            self.tree.files.clear()
        self.list_whole_tree()

    def list_whole_tree(self) -> None:
        self.tree.add_listing()
        self._pair()
        self.pairing.follow_renames(since_ns=self.store.saved_ns)
        self._propose_by_samples()
        self._settle_tentative_pairs()

    def is_in_scope(self, member: Member) -> bool:
        return self.scope.has(self.pairing.place_of(member))

    def path_of(self, member: Member) -> str:
        return self.tree.path_of(self.pairing.place_of(member))

    def old_path_of(self, member: Member) -> str | None:
        return self.tree.path_of(member.entry.name) if member.is_renamed else None

    def protection_of(self, name: str) -> Protection:
        """A command finds the nearest set, so within an inner one it must be told of this."""
        inner_sets = self.tree.inner_sets
        if inner_sets and not inner_sets.isdisjoint([*folders_above(name), name]):
            return self.protection._replace(parity=self.store.folder)
        return self.protection

    def gone_folder_of(self, member: Member) -> str | None:
        """The path of the highest folder that had gone with a missing file, when it was listed."""
        if member.name is not None:
            return None
        place = self.pairing.place_of(member)
        if self.tree.is_left_out(place):  # Its folders were not listed, and may well be there.
            return None
        gone = (folder for folder in folders_above(place) if folder not in self.tree.folders)
        return next(map(self.tree.path_of, gone), None)

    def known_names(self) -> set[str]:
        """Of all that the set holds, as it was called and as it would be now."""
        names = set(self.manifest.names)
        names.update(map(self.pairing.place_of, self.pairing.members))
        names.update(self.pairing.place_of_folder(each.name) for each in self.manifest.folders)
        return {normal(each) for name in names for each in (name, *folders_above(name))}

    def twins_of(self, member: Member) -> list[Member]:
        return self._donors.twins_of(member)

    def new_names(self) -> list[str]:
        return sorted(filter(self.scope.has, self.pairing.new))

    def left_out(self) -> list[Outcome]:
        """A word on all that is in the scope, and that the run has not looked at."""
        tree = self.tree
        inner_sets = sorted(filter(self.scope.has, tree.inner_sets))
        their_folders = {Location.inside(tree.path_of(name)).folder for name in inner_sets}
        text = "its own set was left alone; its files are in the outer set too"
        outcomes: list[Outcome] = [Remark(tree.path_of(name), text) for name in inner_sets]
        outcomes += [each for each in tree.skipped.values() if each.path not in their_folders]
        for name, report in tree.errors.items():
            outcomes.append(Result(report, self.protection_of(name), is_file=False))
        return outcomes

    def recover(self, roll: Roll, *, without: Container[Member] = ()) -> Recovery:
        """This reads all of the group's files. No member in `without` serves as a twin.

        The caller closes the result.
        """
        group = roll.group
        offsets = {member.entry.offset for member in roll.members if member.entry.size}
        former = [
            self._donors.former_member(entry)
            for entry in self.store.roster_of(group)
            if entry.offset not in offsets
        ]
        best, next_best = self._donors.parts_for([*roll.members, *former], without)
        second = None
        if self._copy:
            their_store = SetStore(Location.inside(self._copy).folder)
            second = Material(their_store.path_of(group), next_best)
        elif next_best != best:
            second = Material(None, next_best)
        identity = identity_of(group, self.manifest.redundancy)
        return Recovery(identity, Material(self.store.path_of(group), best), second)

    def _pair(self) -> None:
        self.pairing = Pairing(self.manifest, self.tree)
        self._donors = Donors(self.tree, self.pairing, self._copy)
        self.rolls: Sequence[Roll] = [Roll(group, []) for group in self.manifest.groups]
        for member in self.pairing.members:
            self.rolls[member.entry.group].members.append(member)

    def _propose_by_samples(self) -> None:
        """For missing files of the size of a new one, where no other clue was unique."""
        if not self.rolls or not self.pairing.new:
            return
        new_by_size: dict[int, list[str]] = defaultdict(list)
        for name in self.pairing.new:
            new_by_size[self.tree.files[name].size].append(name)
        tries_left = _MAX_SAMPLE_TRIES
        for group, members in self.rolls:
            wanted = [each for each in members if not each.name and each.entry.size in new_by_size]
            if not wanted or not tries_left:
                continue
            for member, samples in samples_of(wanted, group, self.store, self.manifest.redundancy):
                candidates = new_by_size[member.entry.size]
                for name in candidates[:tries_left]:
                    tries_left -= 1
                    if has_any(self.tree.path_of(name), samples):
                        self.pairing.propose(member, name)
                        candidates.remove(name)
                        break

    def _settle_tentative_pairs(self) -> None:
        rejected = []
        for roll in self.rolls:
            if doubtful := [member for member in roll.members if self._is_doubtful(member)]:
                with self.recover(roll) as recovery:
                    rejected += [each for each in doubtful if not self._holds(each, recovery)]
        if rejected:
            self.pairing.reject(rejected)
            self._donors = Donors(self.tree, self.pairing, self._copy)

    def _is_doubtful(self, member: Member) -> bool:
        if not member.is_tentative:
            return False
        return self._has_occupant(member) or not self.pairing.is_intact(member)

    def _has_occupant(self, member: Member) -> bool:
        """Whether a file that no other member claims has this one's old name."""
        return member.entry.name in self.pairing.new

    def _holds(self, member: Member, recovery: Recovery) -> bool:
        assert member.name
        entry = member.entry
        try:
            if self._has_occupant(member):
                occupant = recovery.evidence_on(entry, self.tree.path_of(entry.name))
                if same_file.may_still_be_original(occupant):
                    return False
            evidence = recovery.evidence_on(entry, self.path_of(member))
        except OSError:
            return False
        return same_file.holds(self.pairing.match(member, member.name), evidence)
