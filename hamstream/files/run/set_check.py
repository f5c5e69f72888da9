"""Carries out `verify` and `repair` on a tree that has a set."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import filterfalse, islice

from hamstream.errors import FileError, HamstreamError
from hamstream.files.policy.describe import (
    describe,
    describe_missing,
    describe_unmounted,
    with_rename,
)
from hamstream.files.policy.outcomes import Outcome, Remark, Result, Scrubbed
from hamstream.files.policy.repair_plan import Refusal, may_repair, plan_original
from hamstream.files.policy.verdict import Verdict, classify
from hamstream.files.report import Report, failure, noting
from hamstream.files.run.repair import carry_out, finish_interrupted
from hamstream.files.run.requests import RepairRequest, Request, VerifyRequest
from hamstream.files.run.set_upkeep import SetUpkeep
from hamstream.files.sets.checks import CheckLog, KnownDamage, ScrubPortion
from hamstream.files.sets.content import FileContent
from hamstream.files.sets.pairing import SetMember
from hamstream.files.sets.recovery import Recovery
from hamstream.files.sets.restore import Restorer
from hamstream.files.sets.survey import Survey


class SetCheck:
    """One run of `verify` or `repair` over the scope of a survey."""

    def __init__(self, survey: Survey, request: Request, *, may_fork: bool) -> None:
        repair = request if isinstance(request, RepairRequest) else None
        self._survey = survey
        self._pairing = survey.pairing
        self._request = request
        self._may_fork = may_fork
        self._repair = repair
        self._writes = repair is not None and not repair.dry_run
        may_ignore_mounts = repair and (repair.force or repair.output)
        self._restorer = Restorer(
            survey,
            run=repair.run if repair and repair.keeps_records else None,
            unmounted=() if may_ignore_mounts else survey.unmounted,
        )
        self._check_log = CheckLog(survey.store.folder, survey.manifest)
        self._still_damaged: list[SetMember] = []
        self._portion: ScrubPortion | None = None  # All that is checked, if this is a scrub.
        if isinstance(request, VerifyRequest) and request.scrub:
            self._portion = self._check_log.most_overdue(request.scrub)

    def outcomes(self) -> Iterator[Outcome]:
        survey = self._survey
        restoring_in = None
        if self._repair and self._writes:
            restoring_in = self._repair.output or survey.store.folder
        with survey.recovery(self._is_asked_for, restoring_in=restoring_in) as recovery:
            may_write = self._writes and not survey.tree.is_redirected
            upkeep = SetUpkeep(survey, recovery, writes=may_write)
            try:
                yield from self._check_files(recovery, upkeep)
                yield from self._check_empty_folders()
            finally:
                self._restorer.finish()
            yield from self._report_unchecked()
            if survey.scope.has_root:
                due_parity = self._portion.parity if self._portion else None
                yield from upkeep.check_own_files(due_parity)
                yield from self._note_progress(upkeep)

    def _check_files(self, recovery: Recovery, upkeep: SetUpkeep) -> Iterator[Result]:
        """Damage is looked into last, when it is known which files can stand in for others."""
        mismatched: list[SetMember] = []
        yield from self._check_digests(mismatched)
        # Unless every file has been hashed, workers would hash some, and their digests be lost.
        all_were_hashed = self._survey.scope.has_root and not self._portion
        if mismatched and self._may_fork and all_were_hashed:
            with suppress(HamstreamError, OSError):  # Each file then meets the error for itself.
                recovery.decode_ahead(mismatched)
        for member in mismatched:
            result = self._result(member, self._report_on_mismatched(member, recovery))
            exposes_others = upkeep.record_status(member, result.report.status)
            yield result._replace(exposes_others=exposes_others)
            if result.report.status not in ("clean", "repaired"):
                self._still_damaged.append(member)
            if member.name and result.report.written_bytes:
                self._survey.tree.refresh(member.name)

    def _check_digests(self, mismatched: list[SetMember]) -> Iterator[Result]:
        """Yield the results that need no parity, and add the other members to `mismatched`."""
        survey = self._survey
        for member in filter(self._is_asked_for, self._pairing.members):
            due = self._due_in_part(member)
            if survey.tree.is_redirected and not survey.is_in_scope(member):
                yield self._result_on_not_copied(member)
            elif due is not None and all(map(survey.donors.is_in_place, due)):
                if due:
                    yield self._result(member, self._report_on_part(member))
            elif self._pairing.is_intact(member):
                yield self._result(member, self._report_on_intact(member))
            elif refusal := self._refusal_of(member):
                yield self._result(member, refusal)
            else:
                mismatched.append(member)

    def _refusal_of(self, member: SetMember) -> Report | None:
        return self._survey.tree.refusal(member.name) if member.name else None

    def _due_in_part(self, member: SetMember) -> Sequence[int] | None:
        """The extents that a scrub is to check of this file. None if all of it is to be checked.

        That a file is gone or has changed costs nothing to see, and should not wait for its turn.
        """
        if self._portion is None or not self._pairing.looks_unchanged(member):
            return None
        extents = self._survey.manifest.extents.of_file(member.number)
        due = list(filter(self._portion.extents.__contains__, extents))
        return None if len(due) == len(extents) else due

    def _report_unchecked(self) -> Iterator[Outcome]:
        survey = self._survey
        for name in survey.new_names():
            message = "it is new: `hamstream protect` adds it to the set"
            report = Report(survey.tree.path_of(name), "unprotected", message=message)
            yield Result(report, survey.protection_of(name))
        yield from survey.left_out()
        if survey.scope.has_root and survey.unmounted:
            folders = list(map(survey.tree.path_of, survey.unmounted))
            yield Remark(survey.tree.location.root, describe_unmounted(folders))

    def _note_progress(self, upkeep: SetUpkeep) -> Iterator[Scrubbed]:
        log = self._check_log
        if self._portion:
            log.record(self._portion, self._damage(upkeep))
            yield Scrubbed(self._survey.tree.location.root, self._portion.share, log.oldest_ns)
        elif log.has_note and not self._request.exclude and not self._request.dry_run:
            # Until a set has been scrubbed, verifying it writes nothing anywhere.
            with suppress(FileError):
                log.record(portion=None, damage=self._damage(upkeep))

    def _damage(self, upkeep: SetUpkeep) -> KnownDamage:
        """The damage that is left. One bad extent of a file has all of it looked at again."""
        survey = self._survey
        extents: set[int] = set()
        for member in self._still_damaged:
            of_file = survey.manifest.extents.of_file(member.number)
            damaged = filterfalse(survey.donors.is_in_place, of_file)
            extents.update(islice(damaged, 1))
        return KnownDamage(extents, upkeep.groups_with_damaged_parity)

    def _is_asked_for(self, member: SetMember) -> bool:
        """Whether the request names this file. Its old name counts, unless another has that."""
        survey = self._survey
        if survey.is_in_scope(member):
            return True
        old_name = member.entry.name
        return survey.scope.has(old_name) and old_name not in survey.tree.files

    def _result(self, member: SetMember, report: Report) -> Result:
        survey = self._survey
        name = self._pairing.current_name_of(member)
        # A copy of a part has no set, to which its old names could matter.
        old_path = None if survey.tree.is_redirected else survey.old_path_of(member)
        return Result(
            with_rename(report, old_path),
            survey.protection_of(name),
            gone_folder=survey.gone_folder_of(member),
        )

    def _result_on_not_copied(self, member: SetMember) -> Result:
        """For a file that was named by its old name. Its new place must not be written to."""
        message = "it has moved out of what was named, and so was not copied: name it too"
        report = Report(self._survey.path_of(member), "error", message=message)
        return Result(report, self._survey.protection)

    def _report_on_intact(self, member: SetMember) -> Report:
        path = self._survey.path_of(member)
        if self._writes and not self._pairing.looks_unchanged(member):
            finish_interrupted(path)
        return Report(path, "clean", size=member.entry.size)

    def _report_on_part(self, member: SetMember) -> Report:
        message = "only a part of it was due to be checked"
        return Report(
            self._survey.path_of(member), "clean", size=member.entry.size, message=message
        )

    def _report_on_mismatched(self, member: SetMember, recovery: Recovery) -> Report:
        try:
            if member.name is None:
                with closing(recovery.content_of(member)) as content:
                    return self._report_on_missing(member, content)
            return self._report_on_changed(member, member.name, recovery)
        except (HamstreamError, OSError) as error:
            return failure(self._survey.path_of(member), error)

    def _report_on_changed(self, member: SetMember, name: str, recovery: Recovery) -> Report:
        repair = self._repair
        path = self._survey.path_of(member)
        with recovery.compared(member, path, with_change=bool(repair)) as (evidence, target):
            verdict = classify(evidence)
            if verdict is Verdict.INTACT:
                return self._report_on_now_intact(member, target.status)
            if repair is None or not may_repair(verdict, force=repair.force):
                protection = self._survey.protection_of(name)
                report = describe(path, evidence.findings, verdict, protection)
                # In a set an edit uses up margin too, until it is accepted.
                return report._replace(margin=evidence.findings.margin)
            report = evidence.findings.report(path)
            step = plan_original(evidence, verdict, force=repair.force)
            if isinstance(step, Refusal):
                return noting(report, step.reason)
            return carry_out(report, [(target, step)], repair)

    def _report_on_now_intact(self, member: SetMember, status: os.stat_result | None) -> Report:
        """For a file that was wrong when it was first read, and is right now."""
        report = Report(self._survey.path_of(member), "clean", size=member.entry.size)
        if self._writes and status and status.st_nlink > 1:
            return report._replace(status="repaired", message="through another of its hard links")
        return report

    def _report_on_missing(self, member: SetMember, content: FileContent) -> Report:
        entry = member.entry
        digest = content.confirm() if self._writes and not content.lost else b""
        name = self._pairing.current_name_of(member)
        report = describe_missing(
            self._survey.path_of(member),
            size=entry.size,
            lost=content.lost,
            margin=content.margin,
        )
        if report.status == "lost":
            return report
        if obstacle := self._restorer.obstacle(name):
            message = f"it is missing, and cannot be brought back while {obstacle}"
            if not self._survey.unmounted:
                message += ", or give this up with `protect --update`"
            return report._replace(status="error", message=message)
        if self._repair is None:
            return report
        if not self._writes:
            return report._replace(message="it is missing, and would be brought back")
        applied = self._restorer.restore_file(name, entry, content, digest)
        report = report._replace(
            status="repaired", written_bytes=applied.written, message="it was missing, and is back"
        )
        return noting(report, *applied.notes)

    def _check_empty_folders(self) -> Iterator[Result]:
        survey = self._survey
        for name in filter(survey.scope.has, self._restorer.missing_empty_folders()):
            path = survey.tree.path_of(name)
            if obstacle := self._restorer.obstacle(name):
                report = Report(path, "error", message=f"this empty folder is missing: {obstacle}")
            elif self._writes:
                self._restorer.restore_folder(name)
                report = Report(path, "repaired", missing=True, message="this empty folder is back")
            else:
                message = "this empty folder is missing"
                report = Report(path, "repairable", missing=True, message=message)
            yield Result(report, survey.protection_of(name), is_file=False)
