"""Scan and classify: all of `verify`, and the first half of `repair` and `protect --update`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

from hamstream.errors import DamageError, FileError, FormatError, NewerFormatError
from hamstream.files.container.merge import Sources, merge
from hamstream.files.container.reading import reader_for
from hamstream.files.container.scan import Files, Scan, opened, scan
from hamstream.files.names import SUFFIX, Subject
from hamstream.files.policy.verdict import START_AFRESH, Verdict, classify, describe
from hamstream.files.report import Progress, Report, no_progress
from hamstream.files.sidecar import old_note
from hamstream.storage import journal
from hamstream.storage.access import open_regular
from hamstream.storage.reading import Target


class Examination(NamedTuple):
    """A report, and what lies behind it if the parity could be read at all."""

    report: Report
    files: Files | None = None  # still open
    scan: Scan | None = None
    verdict: Verdict = Verdict.SOUND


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
        files = stack.enter_context(opened(subject))
        try:
            found = scan(files, progress, with_changes)
            if copy and found.findings.lost:
                found = _with_copy(files, found, copy, stack)
        except NewerFormatError:
            raise
        except (DamageError, FormatError) as error:
            examination = Examination(_unreadable(subject, error))
        else:
            for difference in found.container, found.original:
                if difference and difference.change:
                    stack.callback(difference.change.patches.close)
            examination = _judge(subject.path, files, found)
        yield examination


def _with_copy(files: Files, found: Scan, copy: Subject, stack: ExitStack) -> Scan:
    """The same findings, but for the loss that is left once the copy has been used."""
    mine = Sources(files.container.source, files.original.source if files.original else None)
    original = stack.enter_context(Target(copy.path)).source if files.original else None
    container = None
    if original is None or os.path.exists(copy.container):
        container = stack.enter_context(Target(copy.container)).source
    try:
        better = scan(files, no_progress, True, merge(mine, container, original))
    except (DamageError, FormatError) as error:
        raise FileError(f"{copy.path} is of no use as a copy: {error}") from None
    lost, size = better.findings.lost, better.findings.size
    return better._replace(findings=replace(found.findings, lost=lost, size=size))


def _judge(path: str, files: Files, found: Scan) -> Examination:
    if found.original is None or files.original is None:
        return Examination(found.findings.report(path, "repairable"), files, found)
    verdict = classify(found.findings, found.original)
    if verdict in (Verdict.EDIT, Verdict.SUSPECT) and (
        unfinished_repair(files.original)
        or old_note.explains(path, found.findings, found.identity.file_id)
    ):
        verdict = classify(found.findings, found.original, interrupted=True)
    return Examination(describe(path, found.findings, verdict), files, found, verdict)


def unfinished_repair(target: Target) -> journal.Record | None:
    """The record of a repair in place that was cut short, if the file is as it left it."""
    for record in journal.records_of(target.path)[:1]:
        if record.state == "open":
            try:
                with record.contents() as contents:
                    if contents.change.in_place and contents.fits(target.source):
                        return record
            except FileError:
                return None
    return None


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
