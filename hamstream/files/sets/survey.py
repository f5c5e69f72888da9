"""Lists a set's tree and works out which file is which, as the first step of every run on it."""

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
from hamstream.files.sets.manifest import FolderEntry, Group, Manifest
from hamstream.files.sets.pairing import Pairing, SetMember
from hamstream.files.sets.recovery import Recovery
from hamstream.files.sets.samples import has_any, samples_of
from hamstream.files.sets.store import SetStore
from hamstream.files.sets.tree import Scope, Tree, folders_above, normalised
from hamstream.storage.mounts import MountPoints

# Each missing file is tried against each new one of its size. This many tries take a few seconds.
_MAX_SAMPLE_TRIES = 100_000


class Survey:
    """A set and its tree, side by side.

    `pairing` and `donors` exist once one of the two methods that list the tree has been called.
    """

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
        """List only the scope if all in it is intact. Damage needs the rest of the tree too."""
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
        """How a command reaches this set from `name`. Within an inner set it needs --parity."""
        inner_sets = self.tree.inner_sets
        if inner_sets and not inner_sets.isdisjoint([*folders_above(name), name]):
            return self.protection._replace(parity=self.store.folder)
        return self.protection

    def gone_folder_of(self, member: SetMember) -> str | None:
        """The path of the highest folder that had gone with a missing file, when it was listed."""
        if member.name is not None:
            return None
        name = self.pairing.current_name_of(member)
        if self.tree.is_left_out(name):  # Its folders were not listed, and may well be there.
            return None
        gone = (folder for folder in folders_above(name) if folder not in self.tree.folders)
        return next(map(self.tree.path_of, gone), None)

    def known_names(self) -> set[str]:
        """The names of all that the set holds, both as recorded and as they would be now."""
        names = set(self.manifest.names)
        names.update(map(self.pairing.current_name_of, self.pairing.members))
        for folder in self.manifest.folders:
            names.add(self.pairing.current_name_of_folder(folder.name))
        known = set()
        for name in names:
            known.add(normalised(name))
            known.update(map(normalised, folders_above(name)))
        return known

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
            if not folder.is_mount:
                continue
            name = self.pairing.current_name_of_folder(folder.name)
            is_unmounted = name and not self.mounts.has(self.tree.path_of(name))
            if is_unmounted and self._is_mostly_gone(folder):
                names.append(name)
        return names

    def _is_mostly_gone(self, folder: FolderEntry) -> bool:
        """Otherwise its files are there without their disk, as in a copy of the tree."""
        prefix = f"{folder.name}/"
        inside = [each for each in self.pairing.members if each.entry.name.startswith(prefix)]
        missing = sum(member.name is None for member in inside)
        present = len(inside) - missing
        return missing > present

    def new_names(self) -> list[str]:
        return sorted(filter(self.scope.has, self.pairing.new))

    def left_out(self) -> list[Outcome]:
        """An outcome for each thing in the scope that the run has not looked at."""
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
        """Start a `Recovery`, which see, in which no member in `without` serves as a twin."""
        donors = self.donors.without(without) if without else self.donors
        decoder = GroupDecoder(self.store, self.manifest, donors, self._copy)
        return Recovery(decoder, wanted, restoring_in=restoring_in)

    def _pair(self) -> None:
        self.pairing = Pairing(self.manifest, self.tree)
        self.donors = Donors(self.manifest, self.tree, self.pairing, self._copy)

    def _propose_by_samples(self) -> None:
        """Pair missing files with new ones of their size, where no other clue was unique."""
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
        """Compare doubtful pairs with what the parity remembers, and undo those that fail."""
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
        """Whether the member's tentative file is the one that was protected."""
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
