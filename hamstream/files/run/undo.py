"""`repair --undo`: gives a file back the bytes and the time that it had before a repair."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack

from hamstream.errors import FileError
from hamstream.files.names import Subject, is_sidecar, original_of
from hamstream.files.report import Report, noting
from hamstream.source import Source
from hamstream.storage import journal
from hamstream.storage.apply import Applied, apply, remove
from hamstream.storage.compare import change_between
from hamstream.storage.journal import Record
from hamstream.storage.reading import Target

_NOTHING = "no repair of it is on record, so there is nothing to undo"


def undo(subject: Subject) -> Report:
    """Take back the last repair of this file and its sidecar."""
    size = os.path.getsize(subject.path)
    paths = list(dict.fromkeys([subject.path, subject.container]))
    histories = {path: journal.records_of(path) for path in paths}
    if not histories[subject.path]:
        histories[subject.path] = _under_another_name(subject.path)
    standing = {path: _last_standing(history) for path, history in histories.items()}
    latest = max(filter(None, standing.values()), key=lambda each: each.time_ns, default=None)
    if latest is None:
        raise FileError(_NOTHING)
    report = Report(subject.path, "repaired", message="its last repair was undone")
    undone = False
    for path, record in standing.items():
        if record is None or record.terms.run != latest.terms.run:
            continue
        # A sidecar that has been renewed since is no reason to keep the original from its undoing.
        if applied := _take_back(path, record, histories[path]):
            written = report.written_bytes + applied.written
            report, undone = noting(report._replace(written_bytes=written), *applied.notes), True
        elif not undone:
            raise FileError("it has changed since its last repair, so that cannot be undone")
    return report._replace(
        size=os.path.getsize(subject.path) if os.path.exists(subject.path) else size
    )


def last_repaired_under(folder: str) -> Iterator[str]:
    """The files in this tree that the last repair to touch it changed."""
    top = os.path.join(os.path.realpath(folder), "")
    records = [each for each in journal.all_records() if each.terms.path.startswith(top)]
    standing = [each for each in records if each.state != "undone"]
    paths = (each.terms.path for each in standing if each.terms.run == standing[0].terms.run)
    for path in sorted({original_of(path) if is_sidecar(path) else path for path in paths}):
        yield os.path.join(folder, path.removeprefix(top))


def _last_standing(history: list[Record]) -> Record | None:
    return next((record for record in history if record.state != "undone"), None)


def _under_another_name(path: str) -> list[Record]:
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


def _take_back(path: str, record: Record, history: list[Record]) -> Applied | None:
    """None if the file is not as the repair left it."""
    with ExitStack() as stack:
        target = stack.enter_context(Target(path))
        contents = stack.enter_context(record.contents())
        change, source = contents.change, target.source
        later = _undone_damage(record, history)
        repaired: Source = source
        if record.state == "open" and contents.fits(source):
            repaired = change.applied_to(source)
        elif later and (damage := stack.enter_context(later.contents())).fits(source):
            repaired = damage.change.applied_to(source)
        if not change.is_result(repaired):
            return None
        if record.terms.created:
            applied = remove(target, record.terms.created - 1)
            record.mark("undone")
            return applied
        shifts = [0, *(move.new - move.old for move in change.moves)]
        back = change_between(source, contents.old_content(repaired), shifts)
        stack.callback(back.patches.close)
        applied = apply(target, back, record.terms.old_mtime_ns, lambda: record.mark("open"))
    record.mark("undone")
    return applied


def _undone_damage(record: Record, history: list[Record]) -> Record | None:
    """A later repair of mere damage, since undone. It must not hide an edit that was erased."""
    later = history[: history.index(record)][-1:]
    return later[0] if later and record.terms.discards and not later[0].terms.discards else None
