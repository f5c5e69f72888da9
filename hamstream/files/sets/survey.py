"""A set and its tree, side by side: which file is which, and what each group remembers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container
from functools import cached_property

from hamstream.files.policy import same_file
from hamstream.files.policy.commands import Protection
from hamstream.files.policy.outcomes import Outcome, Remark, Result
from hamstream.files.sets.codec.roster import Roster
from hamstream.files.sets.decoding import GroupDecoder
from hamstream.files.sets.donors import Donors
from hamstream.files.sets.location import Location
from hamstream.files.sets.manifest import Group, Manifest
from hamstream.files.sets.pairing import Pairing, SetMember
from hamstream.files.sets.recovery import Recovery
from hamstream.files.sets.samples import has_any, samples_of
from hamstream.files.sets.store import SetStore
from hamstream.files.sets.tree import Scope, Tree, folders_above, normalised
from hamstream.storage.mounts import MountPoints

# Each missing file is tried against each new one of its size. This many tries take a few seconds.
_MAX_SAMPLE_TRIES = 100_000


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
        self.mounts = MountPoints()
        self._copy = copy

    def list_scope_or_whole_tree(self) -> None:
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

    def is_in_scope(self, member: SetMember) -> bool:
        return self.scope.has(self.pairing.current_name_of(member))

    def path_of(self, member: SetMember) -> str:
        return self.tree.path_of(self.pairing.current_name_of(member))

    def old_path_of(self, member: SetMember) -> str | None:
        return self.tree.path_of(member.entry.name) if member.is_renamed else None

    def protection_of(self, name: str) -> Protection:
        """A command finds the nearest set, so within an inner one it must be told of this."""
        inner_sets = self.tree.inner_sets
        if inner_sets and not inner_sets.isdisjoint([*folders_above(name), name]):
            return self.protection._replace(parity=self.store.folder)
        return self.protection

    def gone_folder_of(self, member: SetMember) -> str | None:
        """The path of the highest folder that had gone with a missing file, when it was listed."""
        if member.name is not None:
            return None
        place = self.pairing.current_name_of(member)
        if self.tree.is_left_out(place):  # Its folders were not listed, and may well be there.
            return None
        gone = (folder for folder in folders_above(place) if folder not in self.tree.folders)
        return next(map(self.tree.path_of, gone), None)

    def known_names(self) -> set[str]:
        """Of all that the set holds, as it was called and as it would be now."""
        names = set(self.manifest.names)
        names.update(map(self.pairing.current_name_of, self.pairing.members))
        names.update(
            self.pairing.current_name_of_folder(each.name) for each in self.manifest.folders
        )
        return {normalised(each) for name in names for each in (name, *folders_above(name))}

    def members_in(self, group: Group) -> list[SetMember]:
        return list(dict.fromkeys(map(self.donors.member_with, group.extents)))

    def roster_for(self, group: Group) -> Roster:
        listed = (self.donors.listing_of(extent, offset) for extent, offset in group.places())
        return Roster(group, self.manifest.redundancy, listed)

    @cached_property
    def unmounted(self) -> list[str]:
        """Folders where a disk was mounted and is not now, and most of whose files are gone."""
        names = []
        for folder in self.manifest.folders:
            place = self.pairing.current_name_of_folder(folder.name) if folder.is_mount else None
            if place and not self.mounts.has(self.tree.path_of(place)):
                prefix = f"{folder.name}/"
                inside = [x for x in self.pairing.members if x.entry.name.startswith(prefix)]
                if 2 * sum(member.name is None for member in inside) > len(inside):
                    names.append(place)
        return names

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

    def recovery(
        self,
        wanted: Callable[[SetMember], bool],
        *,
        restoring_in: str | None = None,
        without: Container[SetMember] = (),
    ) -> Recovery:
        """No member in `without` serves as a twin. `Recovery` explains the rest."""
        donors = self.donors.without(without) if without else self.donors
        decoder = GroupDecoder(self.store, self.manifest, donors, self._copy)
        return Recovery(decoder, wanted, restoring_in=restoring_in)

    def _pair(self) -> None:
        self.pairing = Pairing(self.manifest, self.tree)
        self.donors = Donors(self.manifest, self.tree, self.pairing, self._copy)

    def _propose_by_samples(self) -> None:
        """For missing files of the size of a new one, where no other clue was unique."""
        if not self.manifest.groups or not self.pairing.new:
            return
        new_by_size: dict[int, list[str]] = defaultdict(list)
        for name in self.pairing.new:
            new_by_size[self.tree.files[name].size].append(name)
        first_extents = {
            self.manifest.extents.firsts[member.number]
            for member in self.pairing.members
            if not member.name and member.entry.size in new_by_size
        }
        tries_left = _MAX_SAMPLE_TRIES
        for group in self.manifest.groups:
            if not first_extents or not tries_left:
                return
            for extent, samples in samples_of(first_extents, group, self.store, self.manifest):
                member = self.donors.member_with(extent)
                candidates = new_by_size[member.entry.size]
                for name in candidates[:tries_left]:
                    tries_left -= 1
                    if has_any(self.tree.path_of(name), samples):
                        self.pairing.propose(member, name)
                        candidates.remove(name)
                        break

    def _settle_tentative_pairs(self) -> None:
        doubtful = dict.fromkeys(filter(self._is_doubtful, self.pairing.members))
        if not doubtful:
            return
        with self.recovery(doubtful.__contains__) as recovery:
            rejected = [member for member in doubtful if not self._holds(member, recovery)]
        if rejected:
            self.pairing.reject(rejected)
            self.donors = Donors(self.manifest, self.tree, self.pairing, self._copy)

    def _is_doubtful(self, member: SetMember) -> bool:
        if not member.is_tentative:
            return False
        return self._has_occupant(member) or not self.pairing.is_intact(member)

    def _has_occupant(self, member: SetMember) -> bool:
        """Whether a file that no other member claims has this one's old name."""
        return member.entry.name in self.pairing.new

    def _holds(self, member: SetMember, recovery: Recovery) -> bool:
        assert member.name
        entry = member.entry
        try:
            if self._has_occupant(member):
                occupant = recovery.evidence_on(member, self.tree.path_of(entry.name))
                if same_file.may_still_be_original(occupant):
                    return False
            evidence = recovery.evidence_on(member, self.path_of(member))
        except OSError:
            return False
        return same_file.holds(self.pairing.match(member, member.name), evidence)
