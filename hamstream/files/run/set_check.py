"""`verify` and `repair` of a tree that has a set."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress

from hamstream.errors import HamstreamError
from hamstream.files.policy.commands import command
from hamstream.files.policy.describe import describe, describe_missing, with_rename
from hamstream.files.policy.outcomes import Outcome, Remark, Result
from hamstream.files.policy.repair_plan import Refusal, may_repair, plan_original
from hamstream.files.policy.verdict import Verdict, classify
from hamstream.files.report import Report, failure, noting
from hamstream.files.run.repair import carry_out, finish_interrupted
from hamstream.files.run.requests import RepairRequest
from hamstream.files.sets.pairing import Member
from hamstream.files.sets.recovery import Recovery
from hamstream.files.sets.restore import Restorer
from hamstream.files.sets.survey import Roll, Survey
from hamstream.storage.change import windows


class SetCheck:
    def __init__(self, survey: Survey, repair: RepairRequest | None) -> None:
        """Without `repair` it only verifies."""
        self._survey = survey
        self._pairing = survey.pairing
        self._repair = repair
        self._writes = repair is not None and not repair.dry_run
        keeps_records = repair is not None and not repair.no_undo
        self._restorer = Restorer(survey, run=repair.run if repair and keeps_records else None)
        self._margins: list[float] = []  # Of each group that is not just lost files.
        self._written = 0
        self._damaged_groups = 0
        self._groups_past_repair = 0

    def outcomes(self) -> Iterator[Outcome]:
        survey = self._survey
        try:
            for roll in survey.rolls:
                yield from self._check_group(roll)
            yield from self._check_empty_folders()
        finally:
            self._restorer.finish()
        for name in survey.new_names():
            message = "it is new: `hamstream protect` adds it to the set"
            report = Report(survey.tree.path_of(name), "unprotected", message=message)
            yield Result(report, survey.protection_of(name))
        yield from survey.left_out()
        if survey.scope.has_root:
            yield from self._check_own_files()
            yield self._margin_remark()

    def _is_asked_for(self, member: Member) -> bool:
        """A file answers to its old name too, unless another has that now."""
        survey = self._survey
        if survey.is_in_scope(member):
            return True
        old_name = member.entry.name
        return survey.scope.has(old_name) and old_name not in survey.tree.files

    def _check_group(self, roll: Roll) -> Iterator[Result]:
        survey = self._survey
        troubled = []
        for member in filter(self._is_asked_for, roll.members):
            if self._pairing.is_intact(member):
                yield self._result(member, self._report_on_intact(member))
            elif member.name and (refusal := survey.tree.refusal(member.name)):
                yield self._result(member, refusal)
            else:
                troubled.append(member)

        is_whole_set = survey.scope.has_root
        parity_is_damaged = is_whole_set and not survey.store.is_intact(roll.group)
        # Gaps may use up margin, which only decoding can measure.
        if not (troubled or parity_is_damaged or (is_whole_set and roll.has_gaps)):
            self._margins.append(1.0)
            return
        with survey.recover(roll) as recovery:
            yield from self._check_troubled(roll, troubled, recovery)
            if parity_is_damaged:
                self._check_parity(roll, recovery)

    def _check_troubled(
        self, roll: Roll, troubled: list[Member], recovery: Recovery
    ) -> Iterator[Result]:
        has_intact_files = any(map(self._pairing.is_intact, roll.members))
        lost = 0
        unrepaired = 0
        for member in troubled:
            result = self._result(member, self._report_on_troubled(member, recovery))
            unrepaired += result.report.status not in ("repaired", "clean")
            if result.report.status == "lost":
                lost += 1
                result = result._replace(exposes_others=has_intact_files)
            yield result

        if lost and has_intact_files and self._writes:
            # An update reads only what looks changed. This tells it where else to look.
            with suppress(OSError):
                self._survey.store.keep_roster(roll.group, (each.entry for each in roll.members))
        if lost < len(roll.members):
            is_put_right = bool(troubled) and not unrepaired and not recovery.lost
            self._margins.append(1.0 if is_put_right else recovery.margin)

    def _result(self, member: Member, report: Report) -> Result:
        survey = self._survey
        place = self._pairing.place_of(member)
        return Result(
            with_rename(report, survey.old_path_of(member)),
            survey.protection_of(place),
            gone_folder=survey.gone_folder_of(member),
        )

    def _report_on_intact(self, member: Member) -> Report:
        path = self._survey.path_of(member)
        if self._writes and not self._pairing.looks_unchanged(member):
            finish_interrupted(path, member.entry.digest)
        return Report(path, "clean", size=member.entry.size)

    def _report_on_troubled(self, member: Member, recovery: Recovery) -> Report:
        try:
            if member.name is None:
                return self._report_on_missing(member, recovery)
            return self._report_on_changed(member, member.name, recovery)
        except (HamstreamError, OSError) as error:
            return failure(self._survey.path_of(member), error)

    def _report_on_changed(self, member: Member, name: str, recovery: Recovery) -> Report:
        repair = self._repair
        path = self._survey.path_of(member)
        with recovery.compared(member.entry, path, with_change=bool(repair)) as (evidence, target):
            verdict = classify(evidence)
            if verdict is Verdict.INTACT:
                return self._report_on_healed(member, target.status)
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

    def _report_on_healed(self, member: Member, status: os.stat_result | None) -> Report:
        """For a file that was wrong when it was first read, and is right now."""
        report = Report(self._survey.path_of(member), "clean", size=member.entry.size)
        if self._writes and status and status.st_nlink > 1:
            return report._replace(status="repaired", message="through another of its hard links")
        return report

    def _report_on_missing(self, member: Member, recovery: Recovery) -> Report:
        entry = member.entry
        place = self._pairing.place_of(member)
        report = describe_missing(
            self._survey.path_of(member),
            size=entry.size,
            lost=recovery.lost_of(entry),
            margin=recovery.margin,
        )
        if report.status == "lost":
            return report
        if obstacle := self._restorer.obstacle(place):
            message = (
                f"it is missing, and cannot be brought back while {obstacle}: move that aside, or "
                "give this up with `protect --update`"
            )
            return report._replace(status="error", message=message)
        if self._repair is None:
            return report
        if not self._writes:
            return report._replace(message="it is missing, and would be brought back")
        applied = self._restorer.restore_file(place, entry, recovery.content_of(entry))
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

    def _check_parity(self, roll: Roll, recovery: Recovery) -> None:
        """Damaged parity can be made again only if all of its stream is known."""
        self._damaged_groups += 1
        damaged = (each for each in roll.members if not self._pairing.is_intact(each))
        has_lost_files = any(recovery.lost_of(member.entry) for member in damaged)
        if recovery.lost and (roll.has_gaps or has_lost_files):
            self._groups_past_repair += 1
        elif self._writes:
            store = self._survey.store
            stream = (window for _, window in windows(recovery.right, 0, roll.group.size))
            store.write_group(roll.group, self._survey.manifest.redundancy, stream)
            self._written += os.path.getsize(store.path_of(roll.group))

    def _check_own_files(self) -> Iterator[Result]:
        survey = self._survey
        store = survey.store
        damaged = self._damaged_groups + len(store.damaged_copies)
        needs_saving = store.damaged_copies or store.is_behind
        if self._writes and needs_saving and os.access(store.folder, os.W_OK):
            self._written += store.save(survey.manifest)
        if not damaged:
            return
        is_repaired = self._writes and not store.damaged_copies
        report = Report(
            store.folder,
            "repaired" if is_repaired else "repairable",
            margin=self._margin,
            written_bytes=self._written,
            message=f"the damage is in {damaged} of the set's own files",
        )
        if self._groups_past_repair:
            renew = command("protect", survey.tree.location.root, survey.protection)
            message = (
                "some of the set's parity is damaged, and so are files that it would be made "
                f"from: `{renew}` gives the others fresh parity"
            )
            report = report._replace(status="lost", margin=0.0, message=message)
        # A set outside its tree is no path that `repair` could be given.
        location = survey.tree.location
        named = location.folder if location.is_inside else location.root
        yield Result(report, survey.protection, is_file=False, command_paths=[named])

    @property
    def _margin(self) -> float:
        return min(self._margins, default=0.0 if self._survey.rolls else 1.0)

    def _margin_remark(self) -> Remark:
        text = f"its set has {int(100 * self._margin)}% of its margin left"
        if 0 < len(self._margins) < len(self._survey.rolls):
            text += ", for the files that are not lost"
        return Remark(self._survey.tree.location.root, text)
