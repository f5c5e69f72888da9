"""`repair --undo`: gives a file back the bytes and the time that it had before a repair."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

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


class _PastRepair(NamedTuple):
    """The repair of one file that is to be taken back."""

    path: str
    record: Record
    history: list[Record]  # All the records of that file, newest first.


def undo_tasks(request: RepairRequest, paths: Sequence[str]) -> Iterator[Task | Result]:
    """A task for each file that was named, and for each that a folder's last repair changed."""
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
    for repair in _last_run_on(task):
        if result := _take_back(repair, dry_run=request.dry_run):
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
    notes = [note for each in applied for note in each.notes]
    return Result(noting(report, *notes))


def _last_run_on(task: Task) -> list[_PastRepair]:
    """What the last run that is not yet undone did to the file, and to its sidecar."""
    subject = task.subject
    history = journal.records_of(subject.path) or _history_under_former_name(subject.path)
    histories = {subject.path: history}
    if subject.sidecar:
        histories[subject.sidecar] = journal.records_of(subject.sidecar)
    repairs = []
    for path, history in histories.items():
        standing = (record for record in history if record.state != "undone")
        if newest := next(standing, None):
            repairs.append(_PastRepair(path, newest, history))
    if not repairs:
        raise FileError("no repair of it is on record, so there is nothing to undo")
    latest = max(repairs, key=lambda repair: repair.record.time_ns)
    return [repair for repair in repairs if repair.record.terms.run == latest.record.terms.run]


def _last_repaired_in(folder: str) -> list[str]:
    """The files that the last repair in this folder changed, as names relative to it."""
    top = os.path.join(os.path.realpath(folder), "")
    standing = [
        record
        for record in journal.all_records()
        if record.terms.path.startswith(top) and record.state != "undone"
    ]
    if not standing:
        return []
    last_run = standing[0].terms.run  # The records come newest first.
    paths = {record.terms.path for record in standing if record.terms.run == last_run}
    originals = {original_of(path) if is_sidecar(path) else path for path in paths}
    return sorted(path.removeprefix(top) for path in originals)


def _history_under_former_name(path: str) -> list[Record]:
    """The records of a file that has gone, and that a repair left just as this one is."""
    size = os.path.getsize(path)
    for record in journal.all_records():
        former = record.terms.path
        if record.state != "done" or record.new_size != size or os.path.lexists(former):
            continue
        with Target(path) as target, record.contents() as contents:
            if contents.change.is_result(target.source):
                return journal.records_of(former)
    return []


def _take_back(repair: _PastRepair, *, dry_run: bool) -> Applied | None:
    """Undo one repair. Returns None if the file is not as the repair left it."""
    record = repair.record
    with ExitStack() as stack:
        target = stack.enter_context(Target(repair.path))
        contents = stack.enter_context(record.contents())
        later = _later_undone_damage(record, repair.history)
        # An undo starts from the repair's result. Where the file falls short of that, because the
        # repair was cut short or later damage has been put back, a view of it stands in.
        repaired: Source = target.source
        if record.state == "open" and contents.fits(target.source):
            repaired = contents.change.applied_to(target.source)
        elif later:
            later_contents = stack.enter_context(later.contents())
            if later_contents.fits(target.source):
                repaired = later_contents.change.applied_to(target.source)
        if not contents.change.is_result(repaired):
            return None
        if dry_run:
            return Applied(written=0, notes=[])
        if record.terms.created:
            # The count is of the file itself, and of each folder that was made for it.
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
        return apply(
            target, back, record.terms.old_mtime_ns, before_write=lambda: record.mark("open")
        )
    finally:
        back.patches.close()


def _later_undone_damage(record: Record, history: list[Record]) -> Record | None:
    """The repair that followed this one, if this may have erased an edit and that mere damage.

    Undoing the later repair has put its damage back. That must not keep the edit out of reach.
    """
    position = history.index(record)
    if position == 0 or not record.terms.discards:
        return None
    later = history[position - 1]
    return None if later.terms.discards else later
