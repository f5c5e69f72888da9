"""Carries out `protect` on a tree with a set: makes the set, or brings it up to date.

There are four steps, and only the last writes:

1. `SetReview` finds the state of each file.
2. The policy plans what becomes of each, and its guards may stop there.
3. `sets.layout` says which groups that renews.
4. The new groups are written, and then the manifest, which puts them in force at once.

If a file does not read as expected while a group is written, it is looked at, and the last three
steps are taken again. The groups that were finished are used as far as they still fit.
"""

from __future__ import annotations

import errno
import time
from collections.abc import Iterator, Sequence

from hamstream.errors import FileError
from hamstream.files.container.encoding import new_file_id
from hamstream.files.policy.describe import result_of, stopped, with_rename
from hamstream.files.policy.guards import check_guards
from hamstream.files.policy.outcomes import (
    Outcome,
    Remark,
    Result,
    Skipped,
    SkipReason,
    Stopped,
    Strength,
    Updated,
)
from hamstream.files.policy.update_plan import Decision, Unchanged, plan_update
from hamstream.files.report import Report, failure, noting
from hamstream.files.run.requests import ProtectRequest
from hamstream.files.run.set_change import ChangeBuilder
from hamstream.files.run.set_review import SetReview
from hamstream.files.run.workers import Workers
from hamstream.files.sets.layout import Layout, LayoutChange, lay_out
from hamstream.files.sets.location import SetFinder
from hamstream.files.sets.manifest import NEWEST_VERSION, Group, Manifest, as_recorded
from hamstream.files.sets.strength import strength_of
from hamstream.files.sets.survey import Survey
from hamstream.files.sets.writer import GroupWriter
from hamstream.storage.access import foreign_owner, wait_for_next_tick

# Each try does without the files that failed in the last. More failures mean a tree in heavy use.
_MAX_TRIES = 5


class SetUpdate:
    """One run of `protect` over the scope of a survey."""

    def __init__(
        self, survey: Survey, request: ProtectRequest, excludes: Sequence[str], workers: Workers
    ) -> None:
        """`excludes` are the set's own patterns and the request's, with which it was surveyed."""
        self._survey = survey
        self._request = request
        self._workers = workers
        self._old = survey.manifest
        self._review = SetReview(survey, request.consent)
        self._builder = ChangeBuilder(survey, self._review, request, excludes)
        self._failures: dict[str, Report] = {}  # By path: files that were to go in, and could not.

    def outcomes(self, paths: Sequence[str]) -> Iterator[Outcome]:
        with self._review:
            if stop := self._update(paths):
                yield stop
                return
        plan = self._plan()
        yield from self._results(plan)
        for outcome in self._survey.left_out():
            # The plan already says what becomes of an excluded file that the set still holds.
            if not (isinstance(outcome, Skipped) and outcome.reason is SkipReason.STILL_HELD):
                yield outcome
        if self._failures:
            plan = [decision for decision in plan if decision.file.path not in self._failures]
        yield Updated(plan, unchanged=len(self._old.files) - len(self._review.states))
        yield self._remark()
        if self._old.version < NEWEST_VERSION and not self._request.rebuild:
            yield self._strength_of_old_version()

    def _update(self, paths: Sequence[str]) -> Stopped | None:
        # Names alone show a disk that is not mounted. But a stop must name every guard at once.
        may_stop_early = self._request.limits.max_changed is None
        stop = self._guard(paths) if may_stop_early else None
        if stop:
            return stop
        self._builder.read_needed_files()
        for _ in range(_MAX_TRIES):
            needs_guard = self._review.mismatched or not may_stop_early
            stop = self._guard(paths) if needs_guard else None
            if stop:
                return stop
            change = self._builder.change()
            if self._request.dry_run:
                self._dry_run(change)
                return None
            if self._write(change):
                return None
        raise FileError("its files keep changing, so nothing was changed: try again later")

    def _plan(self) -> list[Decision]:
        return plan_update(self._review.notable_states(), self._request.consent)

    def _guard(self, paths: Sequence[str]) -> Stopped | None:
        if not self._old.files:
            return None
        request = self._request
        survey = self._survey
        plan = self._plan()
        unmounted = list(map(survey.tree.path_of, survey.unmounted))
        sizes = [member.entry.size for member in self._review.unchanged_members()]
        unchanged = Unchanged(file_count=len(sizes), size=sum(sizes))
        stop = check_guards(
            plan, request.limits, request.consent, unchanged=unchanged, unmounted=unmounted
        )
        if stop is None:
            return None
        protection = survey.protection_of(survey.scope.names[0])
        return stopped(stop, plan, consent=request.consent, paths=paths, protection=protection)

    def _dry_run(self, change: LayoutChange) -> None:
        """Read what would be read in writing, so that the same damage is met."""
        layout = lay_out(change)
        self._refuse_uneven_redundancy(change, layout)
        kept = {group.id for group in layout.kept}
        for number, group in enumerate(self._old.groups):
            if group.id not in kept:
                self._review.read_group(number)

    def _refuse_uneven_redundancy(self, change: LayoutChange, layout: Layout) -> None:
        """All of a set's groups have one redundancy, and less might not repair a stand-in."""
        redundancy = change.manifest.redundancy
        old_ids = {group.id for group in self._old.groups}
        keeps_old = any(group.id in old_ids for group in layout.kept)
        is_weakened = layout.stand_ins and redundancy < self._old.redundancy
        if redundancy != self._old.redundancy and (keeps_old or is_weakened):
            raise FileError("its redundancy cannot change while files are damaged: see `verify`")

    def _write(self, change: LayoutChange) -> bool:
        """Write the new set. Returns False, and leaves the old one, if a file read wrongly."""
        survey = self._survey
        sources = self._builder.sources
        writer = GroupWriter(
            survey.store, survey.tree, change.manifest, sources, self._workers.progress
        )
        old_groups = {group.id: group for group in self._old.groups}
        # A crash just after the manifest was written leaves drafts of groups that are in force.
        drafts = (draft for draft in writer.drafts() if draft.id not in old_groups)
        layout = lay_out(change, drafts)
        self._refuse_uneven_redundancy(change, layout)
        if not self._old.generation:
            self._choose_owner()
        wait_for_next_tick(self._builder.newest_time_ns)

        fresh = self._write_fresh(writer, layout.fresh)
        if writer.failures:
            self._skip_or_examine(writer.failures)
            return False
        stand_ins = []
        for group in layout.stand_ins:
            with self._review.recovery.decoder.decode(old_groups[group.id]) as decoded:
                stand_ins.append(writer.write_stand_in(group, decoded.repaired))
        for group_id in layout.rosters:
            survey.store.keep_roster(survey.roster_for(old_groups[group_id]))
        writer.fill_in_digests()
        self._save(change.manifest._replace(groups=[*layout.kept, *stand_ins, *fresh]))
        return True

    def _write_fresh(self, writer: GroupWriter, groups: Sequence[Group]) -> list[Group]:
        try:
            return writer.write_fresh(groups, may_fork=self._workers.may_fork)
        except OSError as error:
            # The drafts would leave the set that stands no room for the smallest update.
            if error.errno in (errno.ENOSPC, errno.EDQUOT) and self._old.groups:
                self._survey.store.delete_unused(self._old)
            raise

    def _skip_or_examine(self, failures: dict[str, OSError]) -> None:
        """A file that was to go in is left out. One that is protected stays so, and is examined."""
        protected = set()
        for name, error in failures.items():
            if self._builder.leave_out(name):
                path = self._survey.tree.path_of(name)
                self._failures[path] = noting(failure(path, error), "it is left unprotected")
            else:
                protected.add(name)
        self._review.examine_again(protected)

    def _save(self, manifest: Manifest) -> None:
        store = self._survey.store
        is_changed = manifest != self._old or not self._old.generation
        if is_changed and manifest.version > 1:
            set_id = manifest.set_id or new_file_id()
            manifest = manifest._replace(set_id=set_id, updated_ns=time.time_ns())
        if is_changed or store.damaged_copies or store.is_behind:
            store.save(manifest)
        store.delete_unused(manifest)

    def _choose_owner(self) -> None:
        """Root makes a set for the tree's owner, unless that would give away others' files."""
        tree = self._survey.tree
        root = foreign_owner(tree.location.root)
        if root and all(found.owner == root.st_uid for found in tree.files.values()):
            self._survey.store.give_to(root)

    def _results(self, plan: Sequence[Decision]) -> Iterator[Result]:
        survey = self._survey
        for member in filter(survey.is_in_scope, self._review.unchanged_members()):
            report = Report(survey.path_of(member), "protected", size=member.entry.size)
            yield Result(report, survey.protection_of(member.entry.name))
        for decision in plan:
            file = decision.file
            if file.path in self._failures:
                yield Result(self._failures[file.path], file.protection)
                continue
            result = result_of(decision, dry_run=self._request.dry_run)
            if result and file.renamed_from:
                yield result._replace(report=with_rename(result.report, file.renamed_from))
            elif result:
                yield result

    def _strength_of_old_version(self) -> Strength:
        """The strength of a set of version 1, which comes with what a rebuild would gain."""
        manifest = self._survey.store.load()
        aside = [number for number, group in enumerate(manifest.groups) if group.is_aside]
        return strength_of(manifest, self._survey.protection, measured=dict.fromkeys(aside))

    def _remark(self) -> Remark:
        survey = self._survey
        is_only_planned = self._request.dry_run and not self._old.groups
        verb = "would be" if is_only_planned else "is"
        text = f"its set {verb} in {survey.store.folder}"
        if self._request.rebuild and self._old.groups:
            text += ", and would be rebuilt" if self._request.dry_run else ", and was rebuilt"
        if self._old.groups and self._builder.redundancy != self._old.redundancy:
            text += f", all with a redundancy of {100 * self._builder.redundancy:g}%"
        asked = self._request.redundancy
        if asked and as_recorded(asked) != self._builder.redundancy:
            text += "; add --rebuild to change its redundancy"
        root = survey.tree.location.root
        if outer := SetFinder().above(root):
            text += f"; the set of {outer.root} lies around it, and needs its own update"
        return Remark(root, text)
