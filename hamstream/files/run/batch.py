"""`protect`, `verify` and `repair` over any number of files and trees, with sets or without."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

from hamstream.errors import UsageError
from hamstream.files.names import SET_FOLDER, SUFFIX, is_sidecar, sidecar_of, subject_of
from hamstream.files.policy.excludes import Excludes
from hamstream.files.report import Progress, Report, no_progress
from hamstream.files.run.job import Job, Outcome, Task
from hamstream.files.run.set_task import SetTask, run_on_set
from hamstream.files.run.tasks import listed, tasks
from hamstream.files.sets.location import Finder, Location, has_manifest, tree_of
from hamstream.files.walk import Folder, Remark, Subtree, walk


def perform(
    job: Job, paths: Sequence[str], jobs: int = 1, progress: Progress = no_progress
) -> Iterator[Outcome]:
    items = items_for(job, paths, progress)
    if jobs > 1:
        from hamstream.storage.pool import in_processes

        sized = ((item, _size_of(item)) for item in items)
        yield from in_processes(replace(job, may_fork=False).attempt, sized, jobs, progress)
    else:
        yield from (job.attempt(item, progress) for item in items)
    job.finish()


def items_for(job: Job, paths: Sequence[str], progress: Progress) -> Iterator[Task | Outcome]:
    """A set is dealt with here and now, so only its outcomes come out."""
    sets, others = _split(job, paths)
    for task in sets:
        yield from _on_set(job, task, job.copy, progress)
    for item in tasks(job, others):
        if not isinstance(item, Subtree):
            yield item
        elif location := Finder().at(item.path):
            top = next(each for each in others if item.path.startswith(os.path.join(each, "")))
            copy = job.copy and os.path.join(job.copy, os.path.relpath(item.path, top))
            copy = copy if copy and os.path.isdir(copy) else None
            yield from _on_set(job, SetTask(location, [item.path]), copy, progress)


def _split(job: Job, paths: Sequence[str]) -> tuple[list[SetTask], list[str]]:
    """The paths that sets cover, by set, and the rest."""
    finder, sets, others = Finder(), dict[str, SetTask](), []
    creating = job.verb == "protect" and bool(job.as_set or job.parity)
    for path in dict.fromkeys(paths):
        location = None if job.undo or is_sidecar(path) else _locate(job, path, finder, creating)
        if location is None:
            others.append(path)
            continue
        task = sets.setdefault(os.path.realpath(location.folder), SetTask(location, [], creating))
        if os.path.realpath(task.location.root) != os.path.realpath(location.root):
            raise UsageError("--parity holds the set of one tree: give each tree a folder")
        task.paths.append(path)
    return list(sets.values()), others


def _locate(job: Job, path: str, finder: Finder, creating: bool) -> Location | None:
    if job.parity and (has_manifest(job.parity) or not creating):
        return tree_of(job.parity, path)
    existing = None if job.parity else finder.around(path)
    if not creating or (existing and has_manifest(existing.folder)):
        return existing
    if not os.path.isdir(path):
        raise UsageError(f"a set is made for a folder, and {path} is not one")
    root = os.path.normpath(path)
    if job.parity and os.path.realpath(job.parity) == os.path.realpath(root):
        raise UsageError("--parity must name another folder than the tree: --set keeps it there")
    return Location(root, job.parity or os.path.normpath(os.path.join(root, SET_FOLDER)))


def _on_set(
    job: Job, task: SetTask, copy: str | None, progress: Progress
) -> Iterator[Task | Outcome]:
    absent = dict.fromkeys(os.path.abspath(p) for p in task.paths if not os.path.lexists(p))
    for outcome in run_on_set(task, job.options, job.exclude, copy, progress):
        if isinstance(outcome, Remark) and job.verb == "protect" and job.parity:
            Finder().remember(task.location)
        for path in list(absent) if isinstance(outcome, Report | Remark) else ():
            if _accounts_for(outcome, path, job):
                del absent[path]
        is_new = isinstance(outcome, Report) and outcome.status == "unprotected"
        # What the set does not hold may have parity of its own.
        if is_new and (outcome.path.endswith(SUFFIX) or os.path.exists(sidecar_of(outcome.path))):
            yield Task(subject_of(outcome.path))
        else:
            yield outcome
    for path in task.paths:
        if os.path.abspath(path) in absent:
            yield Report(path, "error", message="No such file or directory")


def _accounts_for(outcome: Outcome, path: str, job: Job) -> bool:
    """Whether this shows that a path which does not exist is known to the set."""
    if not isinstance(outcome, Report):
        return job.update
    names = filter(None, (outcome.path, outcome.renamed_from))
    return any(os.path.join(os.path.abspath(name), "").startswith(path + os.sep) for name in names)


def total_size(job: Job, paths: Sequence[str]) -> int:
    """Roughly how many bytes `perform` will go through."""
    sets, others = _split(job, paths)
    items = list(listed(job, others, {}, set()))
    trees = [path for task in sets for path in task.paths]
    trees += [item.path for item in items if isinstance(item, Subtree)]
    folders = (item for top in trees for item in walk(top, Excludes(job.exclude)))
    files = [path for item in folders if isinstance(item, Folder) for path, _ in item.files]
    return sum(map(_size_of, [*items, *files, *filter(os.path.isfile, trees)]))


def _size_of(item: object) -> int:
    path = item.subject.path if isinstance(item, Task) else item
    try:
        return os.path.getsize(path) if isinstance(path, str) else 0
    except OSError:
        return 0
