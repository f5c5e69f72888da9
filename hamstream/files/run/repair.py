"""The last step: records each planned change, and has it applied."""

from __future__ import annotations

import os
from typing import NamedTuple

from hamstream.errors import FileError, explain
from hamstream.files.container.scan import Scan
from hamstream.files.names import SUFFIX, Subject, sidecar_of
from hamstream.files.policy.findings import Evidence
from hamstream.files.policy.repair_plan import Refusal, Step, plan_container, plan_original
from hamstream.files.policy.verdict import Verdict
from hamstream.files.report import Progress, Report, noting
from hamstream.files.run.verify import examine
from hamstream.files.sidecar import old_note
from hamstream.storage import journal
from hamstream.storage.access import set_time
from hamstream.storage.apply import Applied, CannotReplaceError, apply
from hamstream.storage.compare import change_between
from hamstream.storage.reading import Target


class RepairOptions(NamedTuple):
    run: int  # ties together the records of one command
    force: bool = False
    no_undo: bool = False


def repair(
    subject: Subject, options: RepairOptions, progress: Progress, copy: str | None = None
) -> Report:
    """`copy` is another copy of the file, to take from where the parity is not enough."""
    other = None
    if copy is not None:
        other = Subject(sidecar_of(copy), copy) if subject.original else Subject(copy)
    with examine(subject, progress, True, other) as (report, found, evidence, verdict):
        if found is None or (report.status == "modified" and not options.force):
            return report
        if report.status == "modified":
            report = found.findings.report(subject.path)
        steps = _steps(found, evidence, verdict, options.force)
        if isinstance(steps, Refusal):
            return noting(report, steps.reason)
        results = [carry_out(target, step, options) for target, step in steps]
    if subject.original:
        old_note.remove(subject.original)
    return outcome_of(report, [step for _, step in steps], results)


def _steps(
    found: Scan, evidence: Evidence | None, verdict: Verdict, force: bool
) -> list[tuple[Target, Step]] | Refusal:
    """The original comes first, as it is what matters."""
    findings, steps = found.findings, []
    files = found.files
    if files.original and evidence:
        step = plan_original(evidence, verdict, force=force)
        if isinstance(step, Refusal):
            return step
        if findings.stamp and old_note.explains(
            files.original.path, findings, found.identity.file_id
        ):
            step = step._replace(mtime_ns=findings.stamp.mtime_ns)
        steps.append((files.original, step))
    elif findings.lead > 0 and not (force or files.container.path.endswith(SUFFIX)):
        raise FileError(
            f"{findings.lead:,} other bytes come before the wrapped file in it: use --force to "
            "drop them"
        )
    assert found.container
    return [*steps, (files.container, plan_container(findings, found.container, force=force))]


def outcome_of(report: Report, steps: list[Step], results: list[Applied]) -> Report:
    written = sum(result.written for result in results)
    notes = [note for step in steps for note in step.notes]
    notes += dict.fromkeys(note for result in results for note in result.notes)
    report = report._replace(written_bytes=written)
    if all(step.change.is_empty for step in steps):
        return noting(report, *notes)
    if any(step.discards for step in steps) and _NO_WAY_BACK not in notes:
        notes.append("if that was no damage, `hamstream repair --undo` takes it back")
    if report.lost_ranges:
        return noting(report, f"{written:,} bytes were written to mend the rest", *notes)
    last = steps[-1].change
    kept = last.new_size - last.digested
    extra = f"{kept:,} extra bytes follow its end" if kept else ""
    return noting(report._replace(status="repaired", message=extra), *notes)


_NO_WAY_BACK = "no record was kept, so this cannot be undone"


def finish_interrupted(path: str, digest: bytes) -> None:
    """For a file that is right: give it back its time, if a repair got no further than that."""
    for record in journal.records_of(path)[:1]:
        if record.state == "open" and record.digest == digest:
            set_time(path, record.terms.new_mtime_ns)
            record.mark("done")


def carry_out(target: Target, step: Step, options: RepairOptions) -> Applied:
    status = target.status
    earlier = journal.unfinished_repair(target.path, target.source)
    if earlier and earlier.digest == step.change.digest and step.change.in_place:
        # Its record still holds the file as it was before either run.
        applied = apply(target, step.change, earlier.terms.new_mtime_ns, lambda: None)
        earlier.mark("done")
        return applied
    if step.change.is_empty:
        if status is None or status.st_mtime_ns == step.mtime_ns:
            return Applied(0, [])
        return apply(target, step.change, step.mtime_ns, lambda: None)
    try:
        return _recorded(target, step, options, must_record=False)
    except CannotReplaceError as error:
        if status is None:
            raise FileError(
                "bytes have moved, which cannot be put right on a device: unwrap it to a file"
            ) from None
        reason = str(error)
    # Shifting bytes in place destroys as it goes, so only a record can make that safe.
    flat = change_between(target.source, step.change.applied_to(target.source))
    try:
        if not step.change.is_result(flat.applied_to(target.source)):
            raise FileError("it read differently the second time: copy it off this medium")
        return _recorded(target, step._replace(change=flat), options, must_record=True)
    except _NoRecordError as error:
        raise FileError(
            f"bytes have moved, and it can be neither replaced ({reason}) nor safely rewritten in "
            f"place ({error.why}): repair a copy of it elsewhere"
        ) from None
    finally:
        flat.patches.close()


class _NoRecordError(FileError):
    why = ""


def _recorded(target: Target, step: Step, options: RepairOptions, must_record: bool) -> Applied:
    record: journal.Record | None = None

    def keep_record() -> None:
        nonlocal record
        if options.no_undo and not must_record:
            return
        old_mtime_ns = target.status.st_mtime_ns if target.status else 0
        terms = journal.Terms(
            os.path.realpath(target.path), options.run, step.discards, old_mtime_ns, step.mtime_ns
        )
        try:
            record = journal.keep(terms, step.change, target.source)
        except OSError as error:
            if must_record or step.discards:
                raise _no_record(error) from None

    applied = apply(target, step.change, step.mtime_ns, keep_record)
    if record is None:
        return applied._replace(notes=[*applied.notes, _NO_WAY_BACK])
    record.mark("done")
    return applied


def _no_record(cause: OSError) -> _NoRecordError:
    why = f"no record can be kept in {journal.state_folder()}: {cause.strerror or explain(cause)}"
    error = _NoRecordError(
        f"the repair would discard bytes, and {why}. Nothing was changed: set XDG_STATE_HOME to "
        "a folder with room, or use --no-undo"
    )
    error.why = why
    return error
