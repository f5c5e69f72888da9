"""Turns the paths that were named into tasks, for files that are wrapped or have sidecars."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence

from hamstream.files.names import SUFFIX, Subject, is_sidecar, original_of, sidecar_of, subject_of
from hamstream.files.policy.excludes import Excludes
from hamstream.files.report import Report
from hamstream.files.run.job import Job, Outcome, Task
from hamstream.files.run.undo import last_repaired_under
from hamstream.files.sets.location import Finder
from hamstream.files.sidecar import renames
from hamstream.files.walk import (
    Folder,
    Subtree,
    in_version_control,
    version_control,
    walk,
)


def tasks(job: Job, paths: Sequence[str]) -> Iterator[Task | Subtree | Outcome]:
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
    return listed(job, paths, renamed, taken)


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
    items = (item for top in tops for item in walk(top, excludes, has_set=Finder().at))
    return (item for item in items if isinstance(item, Folder))


def listed(
    job: Job, paths: Sequence[str], renamed: dict[str, Task], taken: set[str]
) -> Iterator[Task | Subtree | Outcome]:
    """`taken` are sidecars that belong to other files than their names say."""
    named, excludes = dict.fromkeys(paths), Excludes(job.exclude)
    for path in named:
        if job.verb == "protect" and in_version_control(path):
            yield version_control(path)
        elif os.path.isdir(path):
            for item in walk(path, excludes, has_set=Finder().at):
                if isinstance(item, Folder):
                    for each in _in_folder(job, item, renamed, taken):
                        yield _with_copy(job, each, path)
                else:
                    yield item
        elif not (_is_covered(path, named, renamed) or excludes.match(_relative(path))):
            alone = job.verb == "protect" and is_sidecar(path)
            task = renamed.get(path) or Task(Subject(path) if alone else subject_of(path))
            yield _with_copy(job, task, os.path.dirname(path) or ".")


def _with_copy(job: Job, item: Task | Report, top: str) -> Task | Report:
    """--from names the file's copy, or a folder that has it where `top` has the file."""
    if job.copy is None or not isinstance(item, Task):
        return item
    if not os.path.isdir(job.copy):
        return item._replace(copy=job.copy)
    names = filter(None, (item.subject.path, item.renamed_from))
    copies = (os.path.join(job.copy, os.path.relpath(name, top)) for name in names)
    return item._replace(copy=next(filter(os.path.isfile, copies), None))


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
