"""`protect` of files that have sidecars, or are to get them.

Every file is reviewed first. The policy then plans the update, and its guards may stop it. Only
after that is any sidecar moved or written.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

from hamstream.errors import FileError, HamstreamError, UsageError
from hamstream.files.names import is_sidecar, sidecar_of
from hamstream.files.policy.commands import Protection
from hamstream.files.policy.describe import result_of, stopped
from hamstream.files.policy.guards import check_guards
from hamstream.files.policy.outcomes import Outcome, Result, Updated
from hamstream.files.policy.update_plan import (
    Action,
    Condition,
    Decision,
    FileState,
    condition_of,
    plan_update,
)
from hamstream.files.report import Progress, Report, no_progress, noting
from hamstream.files.run.examine import examined
from hamstream.files.run.requests import ProtectRequest
from hamstream.files.run.tasks import Listing, Task
from hamstream.files.run.workers import Workers
from hamstream.files.sidecar.inspection import identity_if_current, identity_of
from hamstream.files.sidecar.writing import mode_to_keep_private, write_sidecar
from hamstream.files.wrapped.unwrap import is_wrapped
from hamstream.format import Settings

# As many as a set holds. More are planned in instalments, which bounds the memory.
_MAX_FILES_IN_A_PLAN = 2_000_000

_WRITING_ACTIONS = (Action.ADD, Action.REFRESH, Action.ACCEPT_EDIT, Action.ACCEPT_ROT)


class _Review(NamedTuple):
    """One file's state, and what it takes to act on that."""

    task: Task
    state: FileState
    settings: Settings | None = None  # For a new sidecar.
    status: os.stat_result | None = None  # The file as it was judged.
    private_mode: int | None = None  # For a sidecar that more people can read than its file.


@dataclass(frozen=True, slots=True, kw_only=True)
class _Writing(Task):
    """The task of writing one file's sidecar."""

    settings: Settings
    judged_as: os.stat_result | None
    report: Report  # What to say if it succeeds.


def update_sidecars(
    request: ProtectRequest, listing: Listing, workers: Workers
) -> Iterator[Outcome]:
    """Review, plan, guard and carry out `protect` for the files of a listing."""
    remaining = listing.items()
    while instalment := list(islice(remaining, _MAX_FILES_IN_A_PLAN)):
        reviews = []
        for outcome in workers.map(partial(_review, request), instalment):
            if isinstance(outcome, _Review):
                reviews.append(outcome)
            else:
                yield outcome
        plan = plan_update((review.state for review in reviews), request.consent)
        if stop := check_guards(plan, request.limits, request.consent):
            paths = listing.paths
            yield stopped(stop, plan, consent=request.consent, paths=paths, protection=Protection())
            return
        yield from _carry_out(request, listing, reviews, plan, workers)


def _review(request: ProtectRequest, task: Task, progress: Progress) -> _Review:
    """Find one file's condition. Its content is read only if that can change the plan."""
    subject = task.subject
    path = subject.path
    if is_sidecar(path):
        raise UsageError("it is a sidecar, which protects itself: name the original")

    def state(condition: Condition, size: int, report: Report | None = None) -> FileState:
        protection = task.protection
        return FileState(
            path, condition, size, protection, report=report, renamed_from=task.renamed_from
        )

    if task.is_orphan:
        return _Review(task, state(Condition.ORPHANED, _protected_size(subject.container)))
    status = os.stat(path)
    size = status.st_size
    if subject.sidecar is None and is_wrapped(path):
        # A sidecar would record as right any damage that the file itself can show.
        wrapped = Report(path, "protected", message="it is wrapped, and needs no sidecar")
        return _Review(task, state(Condition.INTACT, size, wrapped))
    if subject.sidecar is None:
        return _Review(task, state(Condition.NEW, size), settings=request.settings())

    private_mode = mode_to_keep_private(subject.sidecar, status)
    current = identity_if_current(subject.sidecar, status)
    is_as_asked = current is not None and request.settings(current) == current.settings
    already = Report(path, "protected", size=size, message="it already was")
    if current and not request.update:
        report = already if is_as_asked else noting(already, "add --update to change its strength")
        return _Review(task, state(Condition.INTACT, size, report), private_mode=private_mode)

    with examined(task, progress) as examination:
        evidence = examination.evidence
        condition = condition_of(evidence, examination.verdict) if evidence else Condition.UNCHECKED
    report = examination.report
    if condition is Condition.INTACT and is_as_asked:
        return _Review(task, state(condition, size, already), private_mode=private_mode)
    if condition is Condition.INTACT:
        condition = Condition.OUTDATED
        report = already
    existing = examination.scan.identity if examination.scan else None
    return _Review(
        task,
        state(condition, size, report),
        settings=request.settings(existing),
        status=status,
        private_mode=private_mode,
    )


def _protected_size(sidecar: str) -> int:
    """The size of the file that this sidecar was made for, or 0 if that cannot be read."""
    with suppress(HamstreamError, OSError):
        return identity_of(sidecar).size or 0
    return 0


def _carry_out(
    request: ProtectRequest,
    listing: Listing,
    reviews: Sequence[_Review],
    plan: Sequence[Decision],
    workers: Workers,
) -> Iterator[Outcome]:
    if not request.dry_run:
        listing.move_sidecars(overwrite=request.update)
    steps = (
        _step_for(request, listing.as_it_is_now(review.task), review, decision)
        for review, decision in zip(reviews, plan, strict=True)
    )
    failed = set()
    for outcome in workers.map(partial(_write, may_fork=workers.may_fork), filter(None, steps)):
        if isinstance(outcome, Result) and outcome.report.status == "error":
            failed.add(outcome.report.path)
        yield outcome
    yield Updated([decision for decision in plan if decision.file.path not in failed])


def _step_for(
    request: ProtectRequest, task: Task, review: _Review, decision: Decision
) -> _Writing | Result | None:
    """The sidecar to write for this file, or else its result, if there is anything to say."""
    result = result_of(decision, dry_run=request.dry_run)
    if result is None:
        return None
    if request.dry_run:
        return task.result(result.report)
    if decision.action in _WRITING_ACTIONS:
        assert review.settings
        return _Writing(
            task.subject,
            task.renamed_from,
            settings=review.settings,
            judged_as=review.status,
            report=result.report,
        )
    if review.private_mode is not None:
        with suppress(OSError):
            os.chmod(task.subject.container, review.private_mode)
    return task.result(result.report)


def _write(writing: _Writing, progress: Progress, *, may_fork: bool) -> Result:
    subject = writing.subject
    if subject.sidecar and subject.sidecar != sidecar_of(subject.path):
        # What lies in its place is another file's, and must not be replaced.
        raise FileError(f"its sidecar, {subject.sidecar}, cannot be moved to its side")
    size = write_sidecar(
        subject.path,
        writing.settings,
        # A file that was examined has been counted already.
        progress=no_progress if writing.judged_as else progress,
        judged_as=writing.judged_as,
        may_fork=may_fork,
    )
    return writing.result(writing.report._replace(size=size))
