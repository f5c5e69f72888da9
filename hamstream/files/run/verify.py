"""Scan and classify: all of `verify`, and the first half of `repair` and `protect --update`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

from hamstream.errors import DamageError, FormatError, NewerFormatError
from hamstream.files.container.reading import reader_for
from hamstream.files.container.scan import Scan, scanned
from hamstream.files.names import SUFFIX, Subject
from hamstream.files.policy.describe import START_AFRESH, describe
from hamstream.files.policy.findings import Evidence
from hamstream.files.policy.verdict import Verdict, classify
from hamstream.files.report import Progress, Report
from hamstream.files.sidecar import old_note
from hamstream.storage import journal
from hamstream.storage.access import open_regular


class Examination(NamedTuple):
    """A report, and what lies behind it if the parity could be read at all."""

    report: Report
    scan: Scan | None = None
    evidence: Evidence | None = None
    verdict: Verdict = Verdict.INTACT


def verify(subject: Subject, progress: Progress) -> Report:
    with examine(subject, progress) as examination:
        return examination.report


@contextmanager
def examine(
    subject: Subject, progress: Progress, with_changes: bool = False, copy: Subject | None = None
) -> Iterator[Examination]:
    if subject.original and os.path.exists(subject.container) and not os.path.isfile(subject.path):
        yield Examination(_orphan(subject))
        return
    with ExitStack() as stack:
        try:
            scan = stack.enter_context(
                scanned(subject, progress, with_changes=with_changes, copy=copy)
            )
        except NewerFormatError:
            raise
        except (DamageError, FormatError) as error:
            examination = Examination(_unreadable(subject, error))
        else:
            examination = _judge(subject.path, scan)
        yield examination


def _judge(path: str, scan: Scan) -> Examination:
    if scan.original is None or scan.files.original is None:
        return Examination(scan.findings.report(path), scan)
    evidence = Evidence(scan.findings, scan.original)
    if not evidence.is_intact and (
        journal.unfinished_repair(path, scan.files.original.source)
        or old_note.explains(path, scan.findings, scan.identity.file_id)
    ):
        evidence = replace(evidence, interrupted=True)
    verdict = classify(evidence)
    return Examination(describe(path, scan.findings, verdict), scan, evidence, verdict)


def _unreadable(subject: Subject, error: DamageError | FormatError) -> Report:
    if subject.original:
        return Report(
            subject.path,
            "lost" if isinstance(error, DamageError) else "error",
            message=f"its sidecar cannot be read ({error}), so nothing vouches for it: "
            + START_AFRESH,
        )
    if isinstance(error, DamageError):
        return Report(subject.path, "lost", margin=0.0, message=str(error))
    if subject.path.endswith(SUFFIX):
        raise error
    clause = f"is {error}" if str(error).startswith("not ") else str(error)
    return Report(subject.path, "unprotected", message=f"it has no sidecar, and {clause}")


def _orphan(subject: Subject) -> Report:
    with open_regular(subject.container) as container:
        size = reader_for(container).identity.size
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
