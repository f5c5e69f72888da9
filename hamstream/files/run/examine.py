"""Reads and judges one wrapped file, or one with a sidecar. That is all of `verify`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from hamstream.errors import DamageError, FormatError, NewerFormatError
from hamstream.files.container.scan import Scan, scanned
from hamstream.files.names import SUFFIX, Subject, sidecar_of
from hamstream.files.policy.describe import describe, start_afresh
from hamstream.files.policy.findings import Evidence
from hamstream.files.policy.outcomes import Result
from hamstream.files.policy.verdict import Verdict, classify
from hamstream.files.report import Progress, Report
from hamstream.files.run.tasks import Task
from hamstream.files.sidecar.inspection import evidence_in, identity_of


class Examination(NamedTuple):
    """A report, and what lies behind it if the parity could be read at all."""

    report: Report
    scan: Scan | None = None
    evidence: Evidence | None = None  # A wrapped file has none: nobody edits it.
    verdict: Verdict = Verdict.INTACT


def verify_file(task: Task, progress: Progress) -> Result:
    with examined(task, progress) as examination:
        return task.result(examination.report)


def _is_orphaned(subject: Subject) -> bool:
    if subject.sidecar is None:
        return False
    return not os.path.isfile(subject.path) and os.path.exists(subject.sidecar)


@contextmanager
def examined(
    task: Task, progress: Progress, *, with_changes: bool = False
) -> Iterator[Examination]:
    """Scan and judge the task's file. It stays open until the context ends."""
    subject = task.subject
    if _is_orphaned(subject):
        yield Examination(_orphan_report(subject))
        return
    with ExitStack() as stack:
        try:
            scan = stack.enter_context(
                scanned(subject, progress, with_changes=with_changes, copy=_copy_of(task))
            )
        except NewerFormatError:
            raise
        except (DamageError, FormatError) as error:
            examination = Examination(_unreadable_report(task, error))
        else:
            examination = _judge(task, scan)
        yield examination


def _copy_of(task: Task) -> Subject | None:
    """The second copy that --from names, protected in the same way as the first."""
    if task.copy is None:
        return None
    if task.subject.original:
        return Subject(sidecar_of(task.copy), task.copy)
    return Subject(task.copy)


def _judge(task: Task, scan: Scan) -> Examination:
    path = task.subject.path
    evidence = evidence_in(scan)
    if evidence is None:
        return Examination(scan.findings.report(path), scan)
    verdict = classify(evidence)
    report = describe(path, scan.findings, verdict, task.protection)
    return Examination(report, scan, evidence, verdict)


def _unreadable_report(task: Task, error: DamageError | FormatError) -> Report:
    """The report on a file whose parity cannot be read, or that turns out to have none."""
    path = task.subject.path
    if task.subject.sidecar:
        advice = start_afresh(path, task.protection)
        return Report(
            path,
            "lost" if isinstance(error, DamageError) else "error",
            message=f"its sidecar cannot be read ({error}), so it cannot be verified: {advice}",
        )
    if isinstance(error, DamageError):
        return Report(path, "lost", margin=0.0, message=str(error))
    if path.endswith(SUFFIX):
        raise error
    return Report(path, "unprotected", message=f"it has no sidecar, and is not wrapped ({error})")


def _orphan_report(subject: Subject) -> Report:
    size = identity_of(subject.container).size
    return Report(
        subject.path,
        "lost",
        lost_ranges=[(0, size)] if size else [],
        size=size,
        margin=0.0,
        message="the file is gone and only its sidecar is left: restore the file, or delete "
        "the sidecar",
        missing=True,
    )
