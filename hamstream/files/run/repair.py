"""Carries out the repair of one file, whether it has parity of its own or is in a set.

Each change is recorded before it is applied, so that it can be undone, or finished after a crash.
If no record can be kept, plain damage is still repaired. What may discard somebody's work then
takes --no-undo, and bytes are never shifted in place.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

from hamstream.errors import FileError, explain
from hamstream.files.names import SUFFIX
from hamstream.files.policy.outcomes import Result
from hamstream.files.policy.repair_plan import (
    Refusal,
    Step,
    may_repair,
    plan_container,
    plan_original,
)
from hamstream.files.report import Progress, Report, noting
from hamstream.files.run.examine import Examination, examined
from hamstream.files.run.requests import RepairRequest
from hamstream.files.run.tasks import Task
from hamstream.files.sets.digests import digest_of
from hamstream.files.sidecar import old_note
from hamstream.storage import journal
from hamstream.storage.access import set_time
from hamstream.storage.apply import CannotReplaceError, apply
from hamstream.storage.compare import change_between
from hamstream.storage.reading import Target


class _NoRecordError(Exception):
    """A repair that needs a record cannot have one. Nothing has been written."""


class _StepResult(NamedTuple):
    """What came of one step of a repair."""

    written: int
    notes: list[str]
    can_be_undone: bool = True  # False if it has changed bytes of which no record was kept.


def repair_file(request: RepairRequest, task: Task, progress: Progress) -> Result:
    """Repair a wrapped file, or a file and its sidecar."""
    subject = task.subject
    with examined(task, progress, with_changes=True) as examination:
        scan = examination.scan
        if scan is None or not may_repair(examination.verdict, force=request.force):
            return task.result(examination.report)
        report = examination.report
        if examination.verdict.may_be_edit:
            report = scan.findings.report(subject.path)
        steps = _plan(examination, force=request.force)
        if isinstance(steps, Refusal):
            return task.result(noting(report, steps.reason))
        report = carry_out(report, steps, request)
    if subject.original and not request.dry_run:
        old_note.remove(subject.original)
    return task.result(report)


def _plan(examination: Examination, *, force: bool) -> list[tuple[Target, Step]] | Refusal:
    """The step for each file. The original comes first, as it is what matters."""
    scan = examination.scan
    assert scan
    assert scan.container
    findings = scan.findings
    container = scan.files.container
    original = scan.files.original
    steps = []
    if original and examination.evidence:
        step = plan_original(examination.evidence, examination.verdict, force=force)
        if isinstance(step, Refusal):
            return step
        if findings.stamp and old_note.explains(original.path, findings, scan.identity.file_id):
            step = step._replace(mtime_ns=findings.stamp.mtime_ns)
        steps.append((original, step))
    elif findings.lead > 0 and not force and not container.path.endswith(SUFFIX):
        raise FileError(
            f"{findings.lead:,} other bytes come before the wrapped file in it: use --force to "
            "drop them"
        )
    steps.append((container, plan_container(findings, scan.container, force=force)))
    return steps


def carry_out(
    report: Report, steps: Sequence[tuple[Target, Step]], request: RepairRequest
) -> Report:
    """Apply the steps, and turn the report on the file as it was found into one as it is left."""
    planned = [step for _, step in steps]
    changes_anything = not all(step.change.is_empty for step in planned)
    if request.dry_run:
        what = "the rest" if report.lost_ranges else "it"
        return noting(report, f"{what} would be repaired") if changes_anything else report

    applied = [_apply_step(target, step, request) for target, step in steps]
    written = sum(each.written for each in applied)
    report = report._replace(written_bytes=written)
    notes = [note for step in planned for note in step.notes]
    notes += dict.fromkeys(note for each in applied for note in each.notes)
    if not changes_anything:
        return noting(report, *notes)

    if request.output is None:
        notes += _notes_on_undoing(planned, applied)
    if report.lost_ranges:
        return noting(report, f"{written:,} bytes were written to repair the rest", *notes)
    last_change = planned[-1].change
    kept_tail_size = last_change.new_size - last_change.digested
    message = f"{kept_tail_size:,} extra bytes follow its end" if kept_tail_size else ""
    return noting(report._replace(status="repaired", message=message), *notes)


def _notes_on_undoing(planned: Sequence[Step], applied: Sequence[_StepResult]) -> list[str]:
    if not all(each.can_be_undone for each in applied):
        return ["no record was kept, so this cannot be undone"]
    if any(step.discards for step in planned):
        return ["if that was no damage, `hamstream repair --undo` takes it back"]
    return []


def finish_interrupted(path: str) -> None:
    """Give an intact file its time back, if a repair was cut short just before doing so."""
    record = journal.latest_record(path)
    if record and record.state == "open" and record.digest == digest_of(path):
        set_time(path, record.terms.new_mtime_ns)
        record.mark("done")


def _apply_step(target: Target, step: Step, request: RepairRequest) -> _StepResult:
    earlier = journal.unfinished_repair(target.path, target.source)
    if earlier and earlier.digest == step.change.digest and step.change.in_place:
        # Its record still holds the file as it was before either run.
        applied = apply(target, step.change, earlier.terms.new_mtime_ns, before_write=lambda: None)
        earlier.mark("done")
        return _StepResult(applied.written, applied.notes)
    if step.change.is_empty:
        if target.status is None or target.status.st_mtime_ns == step.mtime_ns:
            return _StepResult(written=0, notes=[])
        applied = apply(target, step.change, step.mtime_ns, before_write=lambda: None)
        return _StepResult(applied.written, applied.notes)
    try:
        return _apply_with_record(target, step, request, must_record=False)
    except _NoRecordError as error:
        raise FileError(
            f"the repair would discard bytes, and {error}. Nothing was changed: set "
            "XDG_STATE_HOME to a folder with room, or use --no-undo"
        ) from None
    except CannotReplaceError as error:
        obstacle = str(error)
    return _shift_in_place(target, step, request, obstacle)


def _shift_in_place(
    target: Target, step: Step, request: RepairRequest, obstacle: str
) -> _StepResult:
    """Put moved bytes back within the file, since `obstacle` keeps a new file from replacing it.

    This destroys bytes as it goes, so only a record can make it safe.
    """
    if target.status is None:
        raise FileError(
            "bytes have moved, which cannot be put right on a device: unwrap it to a file"
        )
    patches_only = change_between(target.source, step.change.applied_to(target.source))
    try:
        if not step.change.is_result(patches_only.applied_to(target.source)):
            raise FileError("it read differently the second time: copy it off this medium")
        step = step._replace(change=patches_only)
        return _apply_with_record(target, step, request, must_record=True)
    except _NoRecordError as error:
        raise FileError(
            f"bytes have moved, and it can be neither replaced ({obstacle}) nor safely rewritten "
            f"in place ({error}): repair a copy of it elsewhere"
        ) from None
    finally:
        patches_only.patches.close()


def _apply_with_record(
    target: Target, step: Step, request: RepairRequest, *, must_record: bool
) -> _StepResult:
    record: journal.Record | None = None

    def keep_record() -> None:
        nonlocal record
        if not request.keeps_records and not must_record:
            return
        terms = journal.Terms(
            os.path.realpath(target.path),
            request.run,
            discards=step.discards,
            old_mtime_ns=target.status.st_mtime_ns if target.status else 0,
            new_mtime_ns=step.mtime_ns,
        )
        try:
            record = journal.keep(terms, step.change, target.source)
        except OSError as error:
            if must_record or step.discards:
                cause = error.strerror or explain(error)
                folder = journal.state_folder()
                raise _NoRecordError(f"no record can be kept in {folder}: {cause}") from None

    applied = apply(target, step.change, step.mtime_ns, before_write=keep_record)
    if record:
        record.mark("done")
    return _StepResult(applied.written, applied.notes, can_be_undone=record is not None)
