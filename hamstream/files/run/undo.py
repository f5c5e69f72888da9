"""`repair --undo`: gives a file back the bytes and the time that it had before a repair."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from hamstream.errors import FileError
from hamstream.files.names import is_sidecar, original_of, subject_of
from hamstream.files.policy.excludes import Excludes
from hamstream.files.policy.outcomes import Result
from hamstream.files.report import Progress, Report, noting
from hamstream.files.run.requests import RepairRequest
from hamstream.files.run.tasks import Task
from hamstream.source import Source
from hamstream.storage import journal
from hamstream.storage.apply import Applied, apply, remove
from hamstream.storage.compare import change_between
from hamstream.storage.journal import Contents, Record
from hamstream.storage.reading import Target


def undo_tasks(request: RepairRequest, paths: Sequence[str]) -> Iterator[Task | Result]:
    """For a folder, the files that the last repair to touch it changed."""
    excludes = Excludes(request.exclude)
    for path in dict.fromkeys(paths):
        if not os.path.isdir(path):
            yield Task(subject_of(path))
            continue
        names = [
            name
            for name in _last_repaired_in(path)
            if not excludes.match(name.replace(os.sep, "/"))
        ]
        for name in names:
            yield Task(subject_of(os.path.join(path, name)))
        if not names:
            message = "no repair in it is on record: nothing was undone"
            yield Result(Report(path, "error", message=message), is_file=False)


def undo_file(request: RepairRequest, task: Task, progress: Progress) -> Result:
    """Take back the last repair of this file and its sidecar."""
    path = task.subject.path
    size = os.path.getsize(path)
    applied: list[Applied] = []
    for each, record, history in _last_run_on(task):
        if result := _take_back(each, record, history, dry_run=request.dry_run):
            applied.append(result)
        elif not applied:  # A sidecar that has been renewed since is no reason to fail.
            raise FileError("it has changed since its last repair, so that cannot be undone")
    if request.dry_run:
        message = "its last repair would be undone"
        return Result(Report(path, "repairable", size=size, message=message))
    report = Report(
        path,
        "repaired",
        size=os.path.getsize(path) if os.path.exists(path) else size,
        message="its last repair was undone",
        written_bytes=sum(each.written for each in applied),
    )
    return Result(noting(report, *(note for each in applied for note in each.notes)))


def _last_run_on(task: Task) -> list[tuple[str, Record, list[Record]]]:
    """The file and its sidecar, if the last run changed them: each with that record, and all."""
    subject = task.subject
    histories = {subject.path: journal.records_of(subject.path) or _of_former_name(subject.path)}
    if subject.sidecar:
        histories[subject.sidecar] = journal.records_of(subject.sidecar)
    standing = {}
    for path, history in histories.items():
        if record := next((each for each in history if each.state != "undone"), None):
            standing[path] = record
    if not standing:
        raise FileError("no repair of it is on record, so there is nothing to undo")
    latest = max(standing.values(), key=lambda record: record.time_ns)
    return [
        (path, record, histories[path])
        for path, record in standing.items()
        if record.terms.run == latest.terms.run
    ]


def _last_repaired_in(folder: str) -> list[str]:
    top = os.path.join(os.path.realpath(folder), "")
    standing = [
        record
        for record in journal.all_records()
        if record.terms.path.startswith(top) and record.state != "undone"
    ]
    paths = {each.terms.path for each in standing if each.terms.run == standing[0].terms.run}
    originals = {original_of(path) if is_sidecar(path) else path for path in paths}
    return sorted(path.removeprefix(top) for path in originals)


def _of_former_name(path: str) -> list[Record]:
    """The history of a file that has gone, and that a repair left as this one is."""
    size = os.path.getsize(path)
    for record in journal.all_records():
        former = record.terms.path
        if record.state != "done" or record.new_size != size or os.path.lexists(former):
            continue
        with Target(path) as target, record.contents() as contents:
            if contents.change.is_result(target.source):
                return journal.records_of(former)
    return []


def _take_back(
    path: str, record: Record, history: list[Record], *, dry_run: bool
) -> Applied | None:
    """None if the file is not as the repair left it."""
    with ExitStack() as stack:
        target = stack.enter_context(Target(path))
        contents = stack.enter_context(record.contents())
        later = _later_undone_damage(record, history)
        repaired: Source = target.source
        if record.state == "open" and contents.fits(target.source):
            repaired = contents.change.applied_to(target.source)
        elif later and (damage := stack.enter_context(later.contents())).fits(target.source):
            repaired = damage.change.applied_to(target.source)
        if not contents.change.is_result(repaired):
            return None
        if dry_run:
            return Applied(written=0, notes=[])
        if record.terms.created:
            applied = remove(target, folders=record.terms.created - 1)
        else:
            applied = _write_old_content(target, record, contents, repaired)
    record.mark("undone")
    return applied


def _write_old_content(
    target: Target, record: Record, contents: Contents, repaired: Source
) -> Applied:
    shifts = [0, *(move.new - move.old for move in contents.change.moves)]
    back = change_between(target.source, contents.old_content(repaired), shifts)
    try:
        return apply(target, back, record.terms.old_mtime_ns, lambda: record.mark("open"))
    finally:
        back.patches.close()


def _later_undone_damage(record: Record, history: list[Record]) -> Record | None:
    """The next repair, if it was of mere damage. It must not hide an edit that this erased."""
    position = history.index(record)
    if position == 0 or not record.terms.discards:
        return None
    later = history[position - 1]
    return None if later.terms.discards else later
