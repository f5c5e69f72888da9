"""`protect`, `verify` and `repair` over any number of files and trees."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

from hamstream.errors import HamstreamError, UsageError
from hamstream.files import renames
from hamstream.files.names import SUFFIX, Subject, is_sidecar, original_of, sidecar_of, subject_of
from hamstream.files.protect import ProtectOptions, Strength, protect
from hamstream.files.repair import RepairOptions, repair
from hamstream.files.report import Progress, Report, failure, no_progress, noting
from hamstream.files.undo import last_repaired_under, undo
from hamstream.files.verify import verify
from hamstream.files.walk import (
    Excludes,
    Folder,
    Skipped,
    in_version_control,
    version_control,
    walk,
)
from hamstream.storage import journal

Outcome: TypeAlias = Report | Skipped


class Task(NamedTuple):
    subject: Subject
    renamed_from: str | None = None


@dataclass(frozen=True)
class Job:
    """What to do to each file."""

    verb: Literal["protect", "verify", "repair"]
    update: bool = False
    force: bool = False
    undo: bool = False
    no_undo: bool = False
    exclude: Sequence[str] = ()
    strength: Strength = field(default_factory=Strength)
    may_fork: bool = False
    run: int = field(default_factory=time.time_ns)

    def __post_init__(self) -> None:
        self.strength.settings()  # refuses what is out of range, before any file is touched
        if self.verb == "protect" and self.force and not self.update:
            raise UsageError("--force goes with --update: it accepts a change that looks like rot")
        if self.undo and (self.force or self.no_undo):
            raise UsageError(
                "--undo takes a repair back, and goes with neither --force nor --no-undo"
            )

    def perform(self, task: Task, progress: Progress) -> Report:
        subject = task.subject
        if self.verb == "protect":
            options = ProtectOptions(self.update, self.force, self.strength, self.may_fork)
            report = protect(subject, options, progress)
        elif self.verb == "verify":
            report = verify(subject, progress)
        elif self.undo:
            report = undo(subject)
        else:
            report = repair(subject, RepairOptions(self.run, self.force, self.no_undo), progress)
        if task.renamed_from is None:
            return report
        moved = subject.container == sidecar_of(subject.path)
        fate = "its sidecar has followed it" if moved else "its sidecar still has the old name"
        renamed = report._replace(renamed_from=task.renamed_from, message="")
        said = "" if report.status == "protected" else report.message
        return noting(renamed, f"it was {task.renamed_from}, and {fate}", said)

    def attempt(self, item: Task | Outcome, progress: Progress) -> Outcome:
        """As `perform`, with a report in place of any error."""
        if not isinstance(item, Task):
            return item
        try:
            return self.perform(item, progress)
        except (HamstreamError, OSError, MemoryError) as error:
            return failure(item.subject.path, error)

    def finish(self) -> None:
        if self.verb == "repair":
            journal.prune(self.run)


def run(
    job: Job, paths: Sequence[str], jobs: int = 1, progress: Progress = no_progress
) -> Iterator[Outcome]:
    items = tasks(job, paths)
    if jobs > 1:
        from hamstream.storage.pool import in_processes

        sized = ((item, _size_of(item)) for item in items)
        yield from in_processes(replace(job, may_fork=False).attempt, sized, jobs, progress)
    else:
        yield from (job.attempt(item, progress) for item in items)
    job.finish()


def total_size(job: Job, paths: Sequence[str]) -> int:
    """Roughly how many bytes `run` will go through."""
    return sum(_size_of(item) for item in _tasks(job, paths, {}, set()))


def _size_of(item: Task | Outcome) -> int:
    try:
        return os.path.getsize(item.subject.path) if isinstance(item, Task) else 0
    except OSError:
        return 0


def tasks(job: Job, paths: Sequence[str]) -> Iterator[Task | Outcome]:
    """A task for each file to work on, and the outcome for each that needs no work."""
    if job.undo:
        return _undo_tasks(paths, Excludes(job.exclude))
    found = _find_renamed(paths, Excludes(job.exclude))
    places = found if job.verb == "verify" else renames.follow(found, overwrite=job.update)
    renamed = {
        path: Task(Subject(places[path], path), original_of(sidecar))
        for path, sidecar in found.items()
    }
    taken = {place for path, place in places.items() if place != sidecar_of(path)}
    return _tasks(job, paths, renamed, taken)


def _find_renamed(paths: Sequence[str], excludes: Excludes) -> dict[str, str]:
    """The files whose sidecars lie under other names, and those sidecars."""
    tops = [path for path in dict.fromkeys(paths) if os.path.isdir(path)]
    named = {path for path in paths if os.path.isfile(path) and not is_sidecar(path)}
    bare = [path for path in sorted(named) if not os.path.lexists(sidecar_of(path))]
    finder = renames.Finder()
    for folder in _folders(tops, excludes):
        finder.survey(folder)
    for path in {os.path.dirname(path): path for path in bare}.values():
        finder.survey(Folder([], renames.neighbourhood(path).orphans))
    if not finder:
        return {}
    for folder in _folders(tops, excludes):
        bare += (path for path, sidecar in folder.files if sidecar is None)
    claims = ((path, finder.claim(path)) for path in dict.fromkeys([*finder.misfits, *bare]))
    return {path: sidecar for path, sidecar in claims if sidecar}


def _folders(tops: Iterable[str], excludes: Excludes) -> Iterator[Folder]:
    return (item for top in tops for item in walk(top, excludes) if isinstance(item, Folder))


def _tasks(
    job: Job, paths: Sequence[str], renamed: dict[str, Task], taken: set[str]
) -> Iterator[Task | Outcome]:
    """`taken` are sidecars that belong to other files than their names say."""
    named, excludes = dict.fromkeys(paths), Excludes(job.exclude)
    for path in named:
        if job.verb == "protect" and in_version_control(path):
            yield version_control(path)
        elif os.path.isdir(path):
            for item in walk(path, excludes):
                if isinstance(item, Folder):
                    yield from _in_folder(job, item, renamed, taken)
                else:
                    yield item
        elif not (_is_covered(path, named, renamed) or excludes.match(_relative(path))):
            alone = job.verb == "protect" and is_sidecar(path)
            yield renamed.get(path) or Task(Subject(path) if alone else subject_of(path))


def _is_covered(path: str, named: dict[str, None], renamed: dict[str, Task]) -> bool:
    """Whether this is the sidecar of another file that was named, as `*` names both."""
    if not is_sidecar(path):
        return False
    original = original_of(path)
    return original in named or any(task.renamed_from == original for task in renamed.values())


def _relative(path: str) -> str:
    path = os.path.normpath(original_of(path) if is_sidecar(path) else path)
    return os.path.basename(path) if os.path.isabs(path) or path.startswith("..") else path


def _in_folder(
    job: Job, folder: Folder, renamed: dict[str, Task], taken: set[str]
) -> Iterator[Task | Report]:
    for path, sidecar in folder.files:
        if path in renamed:
            yield renamed[path]
        elif sidecar and sidecar not in taken:
            yield Task(Subject(sidecar, path))
        elif job.verb == "protect" or path.endswith(SUFFIX):
            yield Task(Subject(path))
        else:
            message = "it has no sidecar: `hamstream protect` writes one"
            yield Report(path, "unprotected", message=message)
    for sidecar in folder.orphans if job.verb != "protect" else ():
        if sidecar not in taken:
            yield Task(Subject(sidecar, original_of(sidecar)))


def _undo_tasks(paths: Sequence[str], excludes: Excludes) -> Iterator[Task | Report]:
    for path in dict.fromkeys(paths):
        if not os.path.isdir(path):
            yield Task(subject_of(path))
            continue
        repaired = [
            each
            for each in last_repaired_under(path)
            if not excludes.match(os.path.relpath(each, path))
        ]
        yield from (Task(subject_of(each)) for each in repaired)
        if not repaired:
            yield Report(path, "error", message="no repair in it is on record: nothing was undone")
