"""Turns the decisions on a set's files into the change that its layout must follow."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from hamstream.errors import FileError
from hamstream.files.policy.update_plan import Action
from hamstream.files.run.requests import ProtectRequest
from hamstream.files.run.set_review import SetReview
from hamstream.files.sets.capacity import extent_size_for
from hamstream.files.sets.layout import LayoutChange, OldGroup
from hamstream.files.sets.manifest import (
    NEWEST_VERSION,
    Entry,
    FolderEntry,
    Manifest,
    as_recorded,
    is_safe,
)
from hamstream.files.sets.pairing import SetMember
from hamstream.files.sets.revision import Revision, revise
from hamstream.files.sets.survey import Survey


class ChangeBuilder:
    """Builds the `LayoutChange` for an update, again after each attempt that fails."""

    def __init__(
        self, survey: Survey, review: SetReview, request: ProtectRequest, excludes: Sequence[str]
    ) -> None:
        self._survey = survey
        self._review = review
        self._request = request
        self._excludes = list(excludes)
        self._old = survey.manifest
        is_first = not self._old.generation and not self._old.groups
        self._from_scratch = request.rebuild or is_first
        self._version = NEWEST_VERSION if self._from_scratch else self._old.version

        self.redundancy = self._old.redundancy
        may_change_redundancy = request.update or request.rebuild or not self._old.groups
        if request.redundancy and may_change_redundancy:
            self.redundancy = as_recorded(request.redundancy)
        self._extent_size = self._old.extents.size
        if self._from_scratch:
            tree_size = sum(found.size for found in survey.tree.files.values())
            self._extent_size = extent_size_for(tree_size, self.redundancy)

        self._recut: dict[SetMember, bytes] = {}  # Digests with extents of the new size.
        self._left_out: set[str] = set()
        self.sources: dict[str, str] = {}  # An entry's name, and its file's if that differs.
        self.newest_time_ns = 0  # Of any file that goes in as it now is.

    def read_needed_files(self) -> None:
        """Read the files whose content the update must know before it plans."""
        review = self._review
        members = self._survey.pairing.members
        if self._from_scratch:
            self._recut_files(members)
            review.examine(members)
        review.read_what_may_have_changed()
        review.keep_needed_twins()
        # To meet damage only while writing would waste a whole set's worth of parity.
        if self.redundancy != self._old.redundancy:
            review.examine(members)
            review.groups_read.update(range(len(self._old.groups)))

    def leave_out(self, name: str) -> bool:
        """Leave out a file that was to go in as it now is. Returns False for any other file."""
        if name not in self._review.new_files and name not in self._accepted_names():
            return False
        self._left_out.add(name)
        return True

    def change(self) -> LayoutChange:
        members = self._survey.pairing.members
        staying = list(map(self._entry_for, members))
        added = list(self._additions())
        if self._from_scratch:
            self._refuse_to_rebuild_damage()
            added += filter(None, staying)
            staying = []
        revision = revise(self._old, staying, added, self._extent_size)
        contents = {}
        for old_extent, content in self._review.contents.items():
            extent = revision.number_of(old_extent)
            if extent is not None:
                contents[extent] = content
        return LayoutChange(
            manifest=self._manifest_for(revision),
            old_groups=[] if self._from_scratch else list(self._old_groups(revision)),
            new=revision.new,
            contents=contents,
            has_renames=any(state.renamed_from for state in self._review.states.values()),
        )

    def _recut_files(self, members: Sequence[SetMember]) -> None:
        """Hash again the files that a new extent size cuts differently."""
        sizes = {self._extent_size, self._old.extents.size}
        if len(sizes) == 1:
            return
        tree = self._survey.tree
        for member in members:
            if member.name and member.entry.size > min(sizes):
                self._recut[member] = tree.digest_when_cut(member.name, self._extent_size)

    def _refuse_to_rebuild_damage(self) -> None:
        review = self._review
        staying = [
            member for member in review.mismatched if not review.action_for(member).gives_up_content
        ]
        if staying:
            path = review.state_of(staying[0]).path
            other_count = len(staying) - 1
            others = f", and so are {other_count:,} more" if other_count else ""
            raise FileError(
                f"nothing was changed, since {path} is not as it was protected{others}: `hamstream "
                "verify` says how to put that right before a rebuild"
            )

    def _entry_for(self, member: SetMember) -> Entry | None:
        """The member's entry in the new manifest, or None if its old content leaves the set."""
        if member not in self._review.states and member not in self._recut:
            return member.entry
        action = self._review.action_for(member)
        if action.gives_up_content:
            return None
        entry = member.entry
        name = self._review.name_of(member)
        if name != entry.name:
            entry = entry._replace(name=name)
        if member.name and member.name != name:
            self.sources[name] = member.name
        if action is Action.REFRESH and member.name:
            found = self._survey.tree.files[member.name]
            entry = entry._replace(mtime_ns=found.mtime_ns, mode=found.mode)
        if member in self._recut:
            entry = entry._replace(digest=self._recut[member])
        return entry

    def _accepted_names(self) -> set[str]:
        """The names of the files whose changed content is to replace the old."""
        review = self._review
        accepted = (each for each in review.mismatched if review.action_for(each).accepts_a_change)
        return set(map(review.name_of, accepted))

    def _additions(self) -> Iterator[Entry]:
        """The files that go in as they now are."""
        names = [name for name, obstacle in self._review.new_files.items() if not obstacle]
        for name in [*names, *self._accepted_names()]:
            if name not in self._left_out:
                found = self._survey.tree.files[name]
                self.newest_time_ns = max(self.newest_time_ns, found.mtime_ns, found.ctime_ns)
                yield Entry(name, found.size, found.mtime_ns, found.mode, digest=b"")

    def _old_groups(self, revision: Revision) -> Iterator[OldGroup]:
        store = self._survey.store
        for number, group in enumerate(self._old.groups):
            remainder = revision.what_stays_of(group)
            has_shrunk = len(remainder.extents) < len(group.extents)
            was_read = number in self._review.groups_read
            is_degraded = was_read and (store.has_roster(group) or not store.has_parity(group))
            must_be_renewed = is_degraded or self.redundancy != self._old.redundancy
            yield OldGroup(
                remainder, has_shrunk=has_shrunk, must_be_renewed=must_be_renewed, was_read=was_read
            )

    def _manifest_for(self, revision: Revision) -> Manifest:
        location = self._survey.tree.location
        records_root = self._version > 1 and not location.is_inside
        return self._old._replace(
            version=self._version,
            redundancy=self.redundancy,
            excludes=self._excludes,
            groups=[],
            folders=self._folders(revision.files),
            files=revision.files,
            extents=revision.extents,
            root=os.path.realpath(location.root) if records_root else "",
        )

    def _folders(self, files: Sequence[Entry]) -> list[FolderEntry]:
        """The folders that exist, and those that are missing but have not been given up."""
        survey = self._survey
        folders = {
            name: FolderEntry(name, found.mtime_ns, found.mode, is_mount=self._is_mount(name))
            for name, found in survey.tree.folders.items()
        }
        for folder in self._old.folders:
            name = survey.pairing.current_name_of_folder(folder.name)
            may_be_given_up = self._request.update and survey.scope.has(name)
            if not may_be_given_up:
                folders.setdefault(name, folder._replace(name=name))
        for file in files:
            folders.pop(file.name, None)
        return [folders[name] for name in sorted(folders) if is_safe(name)]

    def _is_mount(self, folder: str) -> bool:
        survey = self._survey
        if self._version == 1:
            return False
        return folder in survey.unmounted or survey.mounts.has(survey.tree.path_of(folder))
