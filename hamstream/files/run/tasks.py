"""Turns the paths that were named into tasks, for files that are wrapped or have sidecars."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from hamstream.files.names import (
    SET_FOLDER,
    SUFFIX,
    Subject,
    is_sidecar,
    original_of,
    sidecar_of,
    subject_of,
)
from hamstream.files.policy.commands import Protection
from hamstream.files.policy.describe import with_rename
from hamstream.files.policy.excludes import Excludes
from hamstream.files.policy.outcomes import Outcome, Result, Skipped, SkipReason
from hamstream.files.report import Report, failure
from hamstream.files.run.requests import ProtectRequest, RepairRequest, Request
from hamstream.files.sets.location import SetFinder
from hamstream.files.sidecar.renames import RenameFinder, may_be_unmatched, neighbourhood
from hamstream.files.sidecar.writing import move_sidecars
from hamstream.files.walk import Boundary, Folder, Unreadable, in_version_control, walk


@dataclass(frozen=True, slots=True)
class Task:
    """One wrapped file to work on, or one file with its sidecar."""

    subject: Subject
    renamed_from: str | None = None
    copy: str | None = None  # Another copy of the file, for `repair --from`.
    is_orphan: bool = False  # Only its sidecar was found, in a folder that was named.

    @property
    def protection(self) -> Protection:
        return Protection(sidecar=self.subject.sidecar)

    def result(self, report: Report) -> Result:
        """The result for this report, which also tells of the file's rename."""
        if self.renamed_from is None:
            return Result(report, self.protection)
        is_elsewhere = self.subject.container != sidecar_of(self.subject.path)
        fate = "still has the old name" if is_elsewhere else "has followed it"
        renamed = with_rename(report, self.renamed_from, note=f", and its sidecar {fate}")
        return Result(renamed, self.protection, sidecar_is_elsewhere=is_elsewhere)


class Subtree(NamedTuple):
    """A folder with a set of its own, found below a path that was named."""

    root: str
    named_path: str


class Listing:
    """The files at some paths. Folders with a set of their own are only noted, in `subtrees`."""

    def __init__(self, request: Request, paths: Sequence[str]) -> None:
        self.paths = list(dict.fromkeys(paths))
        self.subtrees: list[Subtree] = []
        self._request = request
        self._excludes = Excludes(request.exclude)
        self._protecting = isinstance(request, ProtectRequest)
        self._old_paths: dict[str, str] = {}  # Of renamed files.
        self._sidecars: dict[str, str] = {}  # Where their sidecars are now.
        self._neighbours: set[str] = set()  # Files that were looked at for a named one's sake.

    def find_renames(self) -> None:
        """Find the sidecars of renamed files. Nothing is moved yet."""
        finder = RenameFinder()
        for folder in self._folders():
            finder.survey(folder)
        neighbourhoods = self._neighbourhoods()
        for folder in neighbourhoods:
            finder.survey(folder)
        if not finder.has_loose_sidecars:
            return
        nearby = {path for folder in neighbourhoods for path, _ in folder.files}
        self._neighbours = nearby - set(self.paths)
        unmatched = [path for path in finder.misfits if path not in self._neighbours]
        unmatched += _without_sidecars(self._folders())
        unmatched += [path for path in self._named_files() if not os.path.lexists(sidecar_of(path))]
        finder.claim(unmatched)
        # A sidecar that is to make way for a named file's may be wanted by one of its neighbours.
        if not finder.found.keys().isdisjoint(self.paths):
            finder.claim([*finder.misfits, *_without_sidecars(neighbourhoods)])
        self._sidecars = finder.found
        self._old_paths = {path: original_of(sidecar) for path, sidecar in finder.found.items()}

    def move_sidecars(self, *, overwrite: bool) -> None:
        """Move the sidecars of renamed files beside them.

        With `overwrite`, a file that has replaced another also replaces that one's sidecar.
        """
        may_overwrite = self._sidecars.keys() - self._neighbours if overwrite else ()
        self._sidecars = move_sidecars(self._sidecars, may_overwrite=may_overwrite)

    def as_it_is_now(self, task: Task) -> Task:
        """Bring up to date a task that was listed before the sidecars were moved."""
        return self._renamed(task.subject.path) if task.renamed_from else task

    def items(self) -> Iterator[Task | Outcome]:
        """A task for each file to work on, and the outcome for each that needs no work."""
        # These sidecars belong to other files than their names say.
        taken = {place for path, place in self._sidecars.items() if place != sidecar_of(path)}
        covered = {*self.paths, *self._old_paths.values()}
        for path in self.paths:
            if self._protecting and in_version_control(path):
                yield Skipped(path, SkipReason.VERSION_CONTROL)
            elif os.path.isdir(path):
                yield from self._in_tree(path, taken)
            elif is_sidecar(path) and original_of(path) in covered:
                continue  # A wildcard has named both the file and its sidecar.
            elif self._excludes.match(_name_for_patterns(path)):
                yield Skipped(path, SkipReason.EXCLUDED)
            else:
                yield self._with_copy(self._named(path, taken), os.path.dirname(path) or ".")

    def _named(self, path: str, taken: set[str]) -> Task:
        if path in self._sidecars:
            return self._renamed(path)
        if sidecar_of(path) in taken or (self._protecting and is_sidecar(path)):
            return Task(Subject(path))
        return Task(subject_of(path))

    def _renamed(self, path: str) -> Task:
        return Task(Subject(self._sidecars[path], path), renamed_from=self._old_paths[path])

    def _in_tree(self, top: str, taken: set[str]) -> Iterator[Task | Outcome]:
        for item in walk(top, self._excludes, stop_at=SetFinder().at):
            if isinstance(item, Folder):
                for each in self._in_folder(item, taken):
                    yield self._with_copy(each, top) if isinstance(each, Task) else each
            elif isinstance(item, Boundary):
                self.subtrees.append(Subtree(item.path, named_path=top))
            elif isinstance(item, Unreadable):
                yield Result(failure(item.path, item.error), is_file=False)
            elif item.reason is SkipReason.OWN_FOLDER and os.path.basename(item.path) == SET_FOLDER:
                # Had it a manifest, the walk would have stopped at the folder above.
                yield Skipped(item.path, SkipReason.UNFINISHED_SET)
            else:
                yield item

    def _in_folder(self, folder: Folder, taken: set[str]) -> Iterator[Task | Result]:
        for path, sidecar in folder.files:
            if path in self._sidecars:
                yield self._renamed(path)
            elif sidecar and sidecar not in taken:
                yield Task(Subject(sidecar, path))
            elif self._protecting or path.endswith(SUFFIX):
                yield Task(Subject(path))
            else:
                message = "it has no sidecar: `hamstream protect` writes one"
                yield Result(Report(path, "unprotected", message=message))
        for sidecar in folder.orphans:
            if sidecar not in taken:
                yield Task(Subject(sidecar, original_of(sidecar)), is_orphan=True)

    def _with_copy(self, task: Task, top: str) -> Task:
        """Add the file's second copy to the task, if there is one.

        --from names that copy, or a folder that has it where `top` has the file.
        """
        copy = self._request.copy if isinstance(self._request, RepairRequest) else None
        if copy is None:
            return task
        if not os.path.isdir(copy):
            return replace(task, copy=copy)
        for path in filter(None, (task.subject.path, task.renamed_from)):
            candidate = os.path.join(copy, os.path.relpath(path, top))
            if os.path.isfile(candidate):
                return replace(task, copy=candidate)
        return task

    def _named_files(self) -> list[str]:
        return [path for path in self.paths if os.path.isfile(path) and not is_sidecar(path)]

    def _folders(self) -> Iterator[Folder]:
        for top in filter(os.path.isdir, self.paths):
            for item in walk(top, self._excludes, stop_at=SetFinder().at):
                if isinstance(item, Folder):
                    yield item

    def _neighbourhoods(self) -> list[Folder]:
        """The folders of files that were named alone, and may have changed names with others."""
        folders = {os.path.dirname(path) for path in self._named_files() if may_be_unmatched(path)}
        return [neighbourhood(folder) for folder in sorted(folders)]


def _without_sidecars(folders: Iterable[Folder]) -> list[str]:
    return [path for folder in folders for path, sidecar in folder.files if sidecar is None]


def _name_for_patterns(path: str) -> str:
    """The name that the patterns see of a file that was named alone.

    That is its path if it leads down from the working folder, and otherwise its last part.
    """
    path = os.path.normpath(original_of(path) if is_sidecar(path) else path)
    if os.path.isabs(path) or path.split(os.sep)[0] == os.pardir:
        return os.path.basename(path)
    return path.replace(os.sep, "/")
