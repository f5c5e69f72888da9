"""`verify` and `repair` of a tree that has a set."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

from hamstream.errors import FileError, HamstreamError
from hamstream.files.policy.repair_plan import Refusal, plan_original
from hamstream.files.report import Progress, Report, describe_loss, failure, noting
from hamstream.files.run.repair import RepairOptions, carry_out, finish_interrupted, outcome_of
from hamstream.files.sets.location import Location
from hamstream.files.sets.manifest import Group, Manifest
from hamstream.files.sets.pairing import Matching, Member
from hamstream.files.sets.recovery import Recovery
from hamstream.files.sets.restore import Restorer
from hamstream.files.sets.store import Store
from hamstream.files.sets.tree import Scope, Tree
from hamstream.files.walk import Remark, Skipped
from hamstream.storage.change import windows

NEW = "it is new: `hamstream protect` adds it to the set"


class Request(NamedTuple):
    location: Location
    scope: Scope
    repair: RepairOptions | None = None  # None to verify
    copy: str | None = None  # another tree


def matched(location: Location, manifest: Manifest, scope: Scope) -> Matching:
    """Lists only the scope."""
    tree = Tree(location, manifest.excludes, scope)
    for name in [""] if "" in scope.names else scope.names:
        tree.list(name)
    matching = Matching(manifest, tree)
    if "" in scope.names:
        matching.follow_renames()
    return matching


def renamed(report: Report, member: Member, tree: Tree) -> Report:
    if not member.is_renamed:
        return report
    old = tree.path(member.entry.name)
    return noting(report._replace(renamed_from=old, message=""), f"it was {old}", report.message)


def with_whole_tree(matching: Matching, location: Location, scope: Scope) -> Matching:
    """For a scope in which something is amiss: its files may have moved, and it needs its group."""
    tree = Tree(location, matching.manifest.excludes, scope)
    tree.list()
    whole = Matching(matching.manifest, tree, matching)
    whole.follow_renames()
    return whole


class Check:
    def __init__(self, request: Request, store: Store, progress: Progress) -> None:
        self._request, self._store, self._progress = request, store, progress
        self._scope, self._repair = request.scope, request.repair
        self._manifest = store.load()
        self._matching = matched(request.location, self._manifest, self._scope)
        if "" not in self._scope.names and not self._is_all_sound():
            self._matching = with_whole_tree(self._matching, request.location, self._scope)
        self._tree = self._matching.tree
        keeps_records = self._repair and not self._repair.no_undo
        self._restorer = Restorer(
            self._matching, self._repair.run if self._repair and keeps_records else None
        )
        self._margin, self._written, self._broken, self._beyond = 1.0, 0, 0, 0

    def _is_all_sound(self) -> bool:
        mine = [each for each in self._matching.members if self._scope.has(each.entry.name)]
        try:
            sound = all(self._matching.is_sound(each, self._progress) for each in mine)
        except OSError:
            return False
        return sound and not self._matching.new

    def outcomes(self) -> Iterator[Report | Skipped | Remark]:
        try:
            for group, members in zip(
                self._manifest.groups, self._matching.by_group(), strict=True
            ):
                yield from self._group(group, members)
            yield from self._empty_folders()
        finally:
            self._restorer.finish()
        for name in filter(self._scope.has, sorted(self._matching.new)):
            yield Report(self._tree.path(name), "unprotected", message=NEW)
        yield from self._tree.others
        if "" in self._scope.names:
            yield from self._own_files()

    def _is_mine(self, member: Member) -> bool:
        name = member.name or member.entry.name
        return self._scope.has(name) or self._scope.has(member.entry.name)

    def _group(self, group: Group, members: list[Member]) -> Iterator[Report]:
        matching, troubled = self._matching, []
        for member in filter(self._is_mine, members):
            try:
                if matching.is_sound(member, self._progress):
                    yield self._sound(member)
                else:
                    troubled.append(member)
            except OSError as error:
                yield failure(self._tree.path(member.name or member.entry.name), error)
        whole = "" in self._scope.names
        broken = whole and not self._store.is_sound(group)
        has_gaps = whole and sum(each.entry.size for each in members) < group.size
        if not (troubled or broken or has_gaps):
            return
        with Recovery(self._store, group, matching, members, self._request.copy) as recovery:
            for member in troubled:
                try:
                    yield renamed(self._troubled(member, recovery), member, self._tree)
                except (HamstreamError, OSError) as error:
                    yield failure(self._tree.path(member.name or member.entry.name), error)
            if broken:
                self._broken_parity(group, members, recovery)
            if self._repair is None or recovery.lost or any(map(self._stays_edited, troubled)):
                self._margin = min(self._margin, recovery.margin)

    def _stays_edited(self, member: Member) -> bool:
        return member.name is not None and not self._matching.looks_unchanged(member)

    def _sound(self, member: Member) -> Report:
        path = self._tree.path(member.name or "")
        if self._repair and not self._matching.looks_unchanged(member):
            finish_interrupted(path, member.entry.digest)
        return renamed(Report(path, "clean", size=member.entry.size), member, self._tree)

    def _troubled(self, member: Member, recovery: Recovery) -> Report:
        options = self._repair
        with ExitStack() as stack:
            judgement = member.name and stack.enter_context(recovery.judge(member, bool(options)))
            if not judgement:
                return self._missing(member, recovery)
            report, evidence, verdict, target = judgement
            if options is None or (report.status == "modified" and not options.force):
                return report
            report = evidence.findings.report(report.path)
            step = plan_original(evidence, verdict, force=options.force)
            if isinstance(step, Refusal):
                return noting(report, step.reason)
            return outcome_of(report, [step], [carry_out(target, step, options)])

    def _missing(self, member: Member, recovery: Recovery) -> Report:
        entry, name = member.entry, self._matching.home_of(member.entry.name)
        lost, obstacle = recovery.lost_of(entry), self._restorer.obstacle(name)
        report = Report(
            self._tree.path(name),
            "lost" if lost else "error" if obstacle else "repairable",
            lost_ranges=lost,
            damaged_ranges=[(0, entry.size)] if entry.size else [],
            size=entry.size,
            margin=0.0 if lost else recovery.margin,
            missing=True,
        )
        if lost:
            return noting(report, f"it is missing, and {describe_loss(lost)}")
        if obstacle:
            return noting(report, f"it is missing, and cannot be brought back: {obstacle}")
        if self._repair is None:
            return noting(report, "it is missing, and `hamstream repair` brings it back")
        applied = self._restorer.file(name, entry, recovery.content(entry))
        report = report._replace(status="repaired", written_bytes=applied.written)
        return noting(report, "it was missing, and is back", *applied.notes)

    def _empty_folders(self) -> Iterator[Report]:
        for name in filter(self._scope.has, self._restorer.missing_empty_folders()):
            report = Report(self._tree.path(name), "repairable", missing=True)
            if obstacle := self._restorer.obstacle(name):
                yield failure(report.path, FileError(f"this empty folder is missing: {obstacle}"))
            elif self._repair is None:
                yield noting(report, "this empty folder is missing")
            else:
                self._restorer.folder(name)
                yield noting(report._replace(status="repaired"), "this empty folder is back")

    def _broken_parity(self, group: Group, members: list[Member], recovery: Recovery) -> None:
        self._broken += 1
        has_gaps = sum(each.entry.size for each in members) < group.size
        wanting = [each for each in members if not self._matching.is_sound(each)]
        if recovery.lost and (has_gaps or any(recovery.lost_of(each.entry) for each in wanting)):
            self._beyond += 1
        elif self._repair:
            stream = (window for _, window in windows(recovery.right, 0, group.size))
            self._store.write_group(group, self._manifest.redundancy, stream)
            self._written += os.path.getsize(self._store.path_of(group))

    def _own_files(self) -> Iterator[Report | Remark]:
        store, damaged = self._store, self._broken + len(self._store.damaged)
        if self._repair and (store.damaged or store.is_behind) and os.access(store.folder, os.W_OK):
            self._written += store.save(self._manifest)
        report = Report(
            store.folder, "repairable", margin=self._margin, written_bytes=self._written
        )
        if self._beyond:
            yield noting(
                report._replace(status="lost", margin=0.0),
                "some of the set's parity is damaged, and so are files that it would be made from: "
                "once those are dealt with, `hamstream protect --update` makes it anew",
            )
        elif damaged:
            mended = self._repair and not store.damaged
            report = report._replace(status="repaired" if mended else "repairable")
            yield noting(report, f"the damage is in {damaged} of the set's own files")
        yield Remark(self._tree.root, f"its set has {int(100 * self._margin)}% of its margin left")
