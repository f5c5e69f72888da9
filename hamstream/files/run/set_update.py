"""`protect` of a tree with a set: makes the set, or brings it up to date.

There are four steps, and only the last writes:

1. `SetReview` finds the state of each file.
2. The policy plans what becomes of each, and its guards may stop there.
3. `sets.layout` says which groups that renews.
4. The new groups are written, and then the manifest, which puts them in force at once.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from hamstream.errors import FileError
from hamstream.files.policy.describe import result_of, stopped, with_rename
from hamstream.files.policy.guards import check_guards
from hamstream.files.policy.outcomes import (
    Outcome,
    Remark,
    Result,
    Skipped,
    SkipReason,
    Stopped,
    Updated,
)
from hamstream.files.policy.update_plan import Action, Decision, action_for, plan_update
from hamstream.files.report import Progress, Report
from hamstream.files.run.requests import ProtectRequest
from hamstream.files.run.set_review import SetReview
from hamstream.files.sets import layout
from hamstream.files.sets.layout import Content, Item, Layout, OldGroup, Placed
from hamstream.files.sets.location import SetFinder
from hamstream.files.sets.manifest import Entry, FolderEntry, Manifest, as_recorded, is_safe
from hamstream.files.sets.pairing import Member
from hamstream.files.sets.survey import Roll, Survey
from hamstream.files.sets.writer import GroupWriter
from hamstream.storage.access import foreign_owner, wait_for_next_tick


class SetUpdate:
    def __init__(
        self, survey: Survey, request: ProtectRequest, excludes: Sequence[str], progress: Progress
    ) -> None:
        """`excludes` are the set's own patterns and the request's, with which it was surveyed."""
        self._survey = survey
        self._request = request
        self._excludes = excludes
        self._progress = progress
        self._old = survey.manifest
        self._redundancy = self._old.redundancy
        if request.redundancy and (request.update or not self._old.groups):
            self._redundancy = as_recorded(request.redundancy)
        self._review = SetReview(survey, request.consent)

    def outcomes(self, paths: Sequence[str]) -> Iterator[Outcome]:
        # Names alone show a disk that is not mounted. But a stop must name every guard at once.
        may_stop_early = self._old.files and self._request.limits.max_changed is None
        if may_stop_early and (stop := self._guard(self._plan(), paths)):
            yield stop
            return
        with self._review:
            self._read()
            plan = self._plan()
            if stop := self._guard(plan, paths):
                yield stop
                return
            new_layout = self._lay_out()
            failures = {} if self._request.dry_run else self._write(new_layout)
        yield from self._results(plan, failures)
        for outcome in self._survey.left_out():
            # The plan says what becomes of those.
            if not (isinstance(outcome, Skipped) and outcome.reason is SkipReason.STILL_HELD):
                yield outcome
        yield Updated([decision for decision in plan if decision.file.path not in failures])
        yield self._remark()

    def _plan(self) -> list[Decision]:
        files = [*self._review.states.values(), *self._review.new_files.values()]
        return plan_update(files, self._request.consent)

    def _guard(self, plan: Sequence[Decision], paths: Sequence[str]) -> Stopped | None:
        request = self._request
        stop = check_guards(plan, request.limits, request.consent)
        if stop is None:
            return None
        protection = self._survey.protection_of(self._survey.scope.names[0])
        return stopped(stop, plan, consent=request.consent, paths=paths, protection=protection)

    def _read(self) -> None:
        review = self._review
        rolls = self._survey.rolls
        review.read_what_may_have_changed()
        review.keep_needed_twins()
        if self._changes_redundancy:
            for roll in rolls:
                review.read_group(roll)
        small = [roll for roll in rolls if layout.is_small(roll.group)]
        if small and layout.writes_fresh_parity(self._old_groups(), self._additions()):
            for roll in small:
                review.read_group(roll)

    @property
    def _changes_redundancy(self) -> bool:
        return self._redundancy != self._old.redundancy

    def _lay_out(self) -> Layout:
        new_layout = layout.lay_out(self._old_groups(), self._additions())
        # All of a set's groups have one redundancy, and less of it might not repair a stand-in.
        is_weakened = new_layout.stand_ins and self._redundancy < self._old.redundancy
        if self._changes_redundancy and (new_layout.kept or is_weakened):
            raise FileError("its redundancy cannot change while files are damaged: see `verify`")
        return new_layout

    def _old_groups(self) -> list[OldGroup]:
        return [self._old_group(roll) for roll in self._survey.rolls]

    def _old_group(self, roll: Roll) -> OldGroup:
        store = self._survey.store
        staying = []
        for member in roll.members:
            action = self._review.action_for(member)
            if not action.gives_up_content:
                staying.append(self._item_for(member, action))
        is_spent = (
            len(staying) < len(roll.members)
            or self._changes_redundancy
            or store.has_roster(roll.group)
            or not store.has_parity(roll.group)
        )
        was_read = roll.group in self._review.groups_read
        return OldGroup(roll.group, staying, was_read, has_gaps=roll.has_gaps, is_spent=is_spent)

    def _item_for(self, member: Member, action: Action) -> Item:
        entry = member.entry
        name = self._review.names[member]
        if name != entry.name:
            entry = entry._replace(name=name)
        if action is Action.REFRESH and member.name:
            found = self._survey.tree.files[member.name]
            entry = entry._replace(mtime_ns=found.mtime_ns, mode=found.mode)
        content = self._review.contents.get(member, Content.INTACT)
        return Item(entry, member.name or name, content)

    def _additions(self) -> list[Item]:
        """The files that go in as they now are."""
        review = self._review
        consent = self._request.consent
        names = [
            name
            for name, state in review.new_files.items()
            if action_for(state, consent) is Action.ADD
        ]
        names += [
            review.names[member]
            for member in review.contents
            if self._review.action_for(member).accepts_a_change
        ]
        items = []
        for name in names:
            found = self._survey.tree.files[name]
            entry = Entry(name, found.size, found.mtime_ns, found.mode, b"", group=0, offset=0)
            items.append(Item(entry, source=name))
        return items

    def _write(self, new_layout: Layout) -> dict[str, Report]:
        """Returns the reports on new files that could not be read, by path."""
        survey = self._survey
        store = survey.store
        if not self._old.generation:
            self._choose_owner()
        times = [item.entry.mtime_ns for items in new_layout.fresh for item in items]
        wait_for_next_tick(max(times, default=0))

        for roll in survey.rolls:
            if roll.group in new_layout.rosters:
                store.keep_roster(roll.group, (member.entry for member in roll.members))
        writer = GroupWriter(store, survey.tree, self._redundancy, self._progress)
        groups = list(new_layout.kept)
        for old in new_layout.stand_ins:
            groups.append(writer.write_stand_in(old, self._review.recoveries[old.group]))
        groups += filter(None, map(writer.write_fresh, new_layout.fresh))

        manifest = self._manifest_for(groups)
        is_changed = manifest != self._old or not self._old.generation
        if is_changed or store.damaged_copies or store.is_behind:
            store.save(manifest)
        store.sweep(manifest)
        return writer.failures

    def _choose_owner(self) -> None:
        """Root makes a set for the tree's owner, unless that would give away others' files."""
        tree = self._survey.tree
        root = foreign_owner(tree.location.root)
        if root and all(found.owner == root.st_uid for found in tree.files.values()):
            self._survey.store.give_to(root)

    def _manifest_for(self, groups: Sequence[Placed]) -> Manifest:
        files = [
            item.entry if item.entry.group == number else item.entry._replace(group=number)
            for number, placed in enumerate(groups)
            for item in placed.items
        ]
        return Manifest(
            generation=self._old.generation,
            redundancy=self._redundancy,
            excludes=list(self._excludes),
            groups=[placed.group for placed in groups],
            folders=self._folders(taken={entry.name for entry in files}),
            files=files,
        )

    def _folders(self, taken: set[str]) -> list[FolderEntry]:
        """Those that there are, and those that are missing and have not been given up."""
        survey = self._survey
        folders = {
            name: FolderEntry(name, found.mtime_ns, found.mode)
            for name, found in survey.tree.folders.items()
        }
        for folder in self._old.folders:
            place = survey.pairing.place_of_folder(folder.name)
            if not (self._request.update and survey.scope.has(place)):
                folders.setdefault(place, folder._replace(name=place))
        return [folders[name] for name in sorted(folders) if is_safe(name) and name not in taken]

    def _results(self, plan: Sequence[Decision], failures: dict[str, Report]) -> Iterator[Result]:
        for decision in plan:
            file = decision.file
            if file.path in failures:
                yield Result(failures[file.path], file.protection)
                continue
            result = result_of(decision, dry_run=self._request.dry_run)
            if result and file.renamed_from:
                yield result._replace(report=with_rename(result.report, file.renamed_from))
            elif result:
                yield result

    def _remark(self) -> Remark:
        survey = self._survey
        is_only_planned = self._request.dry_run and not self._old.groups
        text = f"its set {'would be' if is_only_planned else 'is'} in {survey.store.folder}"
        asked = self._request.redundancy
        if asked and as_recorded(asked) != self._redundancy:
            text += "; add --update to change its redundancy"
        root = survey.tree.location.root
        if outer := SetFinder().above(root):
            text += f"; the set of {outer.root} lies around it, and needs its own update"
        return Remark(root, text)
