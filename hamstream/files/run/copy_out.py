"""`repair -o`: copies what was named, with its parity, so that the copy can be repaired.

A failing disk is thus read once, and in order. A bad sector becomes zeros in a file that keeps its
old time, which is just what rot looks like. Nothing in the output is ever replaced.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

from hamstream.errors import UsageError
from hamstream.files.names import SET_FOLDER, has_manifest, is_sidecar, original_of, subject_of
from hamstream.files.policy.excludes import Excludes
from hamstream.files.policy.outcomes import Outcome, Result, Skipped, SkipReason
from hamstream.files.report import Progress, Report, failure, noting
from hamstream.files.run.requests import RepairRequest
from hamstream.files.sets.location import Location, SetFinder, SetRun, path_in
from hamstream.modes import PERMISSION_BITS
from hamstream.ranges import total
from hamstream.storage.access import set_time
from hamstream.storage.change import windows
from hamstream.storage.output import NewFile
from hamstream.storage.reading import Target

# A folder is private while it is filled, and gets its original's mode at the end.
_PRIVATE_FOLDER = 0o700


class _CopyJob(NamedTuple):
    """A file or folder to copy."""

    source: str
    destination: str
    name: str = ""  # As the patterns see it.


class CopyOut(ExitStack):
    """Makes the copy that `repair -o` then repairs.

    Leaving it gives the folders their modes and times, which the repair would have upset.
    """

    def __init__(self, request: RepairRequest, progress: Progress) -> None:
        super().__init__()
        assert request.output
        self._output = os.path.normpath(request.output)
        self._excludes = Excludes(request.exclude)
        self._progress = progress
        self._finder = SetFinder()
        self._has_one_path = True
        self._jobs: list[_CopyJob] = []
        self._excluded: list[str] = []
        self._errors: dict[str, str] = {}  # What went wrong in reading, by the path of the copy.

    def copy(
        self, set_runs: Sequence[SetRun], other_paths: Sequence[str]
    ) -> tuple[list[SetRun], list[str]]:
        """Copy what was named. Returns the runs and paths that are to be repaired instead."""
        named = [*other_paths, *(path for set_run in set_runs for path in set_run.paths)]
        self._has_one_path = len(named) == 1
        copied_runs = list(map(self._plan_set, set_runs))
        copied_paths = list(map(self._plan_path, other_paths))
        roots = [set_run.location.root for set_run in set_runs]
        set_folders = [set_run.location.folder for set_run in set_runs]
        self._refuse_to_touch([*named, *roots, *set_folders])
        os.makedirs(self._output, exist_ok=True)
        while self._jobs:
            self._carry_out(self._jobs.pop())
        return copied_runs, copied_paths

    def with_read_errors(self, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        """Pass on the repair's outcomes, with what went wrong in making the copy."""
        for outcome in outcomes:
            if isinstance(outcome, Result) and outcome.report.path in self._errors:
                error = self._errors.pop(outcome.report.path)
                yield outcome._replace(report=_with_read_error(outcome.report, error))
            else:
                yield outcome
        for path, error in self._errors.items():
            # Damage to parity has been found, and reported, like any other.
            if not is_sidecar(path) and SET_FOLDER not in path.split(os.sep):
                yield Result(Report(path, "error", message=error))
        yield from (Skipped(path, SkipReason.EXCLUDED) for path in self._excluded)

    def _plan_set(self, set_run: SetRun) -> SetRun:
        location = set_run.location
        names = list(map(location.name_of, set_run.paths))
        is_whole_tree = "" in names
        if not is_whole_tree:
            # The rest of the tree is needed to repair a part, and is read where it lies.
            for name in names:
                self._plan(path_in(location.root, name), path_in(self._output, name), name)
            return set_run._replace(copy_of_paths=self._output)
        root = self._place_for_folder(location.root)
        self._plan(location.root, root)
        if self._excludes:  # What is left out is needed in the same way.
            return set_run._replace(copy_of_paths=root)
        if not location.is_inside:
            self._plan(location.folder, Location.inside(root).folder, name=SET_FOLDER)
        return SetRun(Location.inside(root), [root], set_run.copy)

    def _plan_path(self, path: str) -> str:
        if os.path.isdir(path):
            destination = self._place_for_folder(path)
            self._plan(path, destination)
            return destination
        subject = subject_of(path)
        if not os.path.lexists(subject.container):
            raise UsageError(f"{path}: No such file or directory")
        for source in dict.fromkeys([subject.path, subject.container]):
            self._plan(source, os.path.join(self._output, os.path.basename(source)))
        return os.path.join(self._output, os.path.basename(path))

    def _place_for_folder(self, folder: str) -> str:
        if self._has_one_path:
            return self._output
        return os.path.join(self._output, os.path.basename(os.path.abspath(folder)))

    def _plan(self, source: str, destination: str, name: str = "") -> None:
        # What is named is followed, though the links within it are not.
        followed = os.path.realpath(source) if os.path.islink(source) else source
        job = _CopyJob(followed, destination, name)
        if job in self._jobs:
            return
        is_empty_folder = os.path.isdir(destination) and not os.listdir(destination)
        is_taken = os.path.lexists(destination) and not (is_empty_folder and os.path.isdir(source))
        if is_taken or any(each.destination == destination for each in self._jobs):
            raise UsageError(
                f"-o replaces nothing, and {destination} is taken: name an empty folder"
            )
        if os.path.lexists(source):
            self._jobs.insert(0, job)

    def _refuse_to_touch(self, originals: Iterable[str]) -> None:
        """Raise if the output would lie in any of these, or is no folder."""
        output = os.path.join(os.path.realpath(self._output), "")
        for path in originals:
            if output.startswith(os.path.join(os.path.realpath(path), "")):
                raise UsageError(f"-o writes nothing in {path}: name a folder outside it")
        if os.path.lexists(self._output) and not os.path.isdir(self._output):
            raise UsageError(f"-o must name a folder, and {self._output} is not one")

    def _carry_out(self, job: _CopyJob) -> None:
        if os.path.isfile(job.destination):  # It was named, and so was a folder above it.
            return
        os.makedirs(os.path.dirname(job.destination) or ".", exist_ok=True)
        try:
            status = os.lstat(job.source)
        except OSError as error:
            self._note_error(job, error)
            return
        if stat.S_ISDIR(status.st_mode):
            self._copy_folder(job, status)
        elif stat.S_ISREG(status.st_mode):
            self._copy_file(job, status)
        elif stat.S_ISLNK(status.st_mode):
            with suppress(OSError):  # Not every file system has links.
                os.symlink(os.readlink(job.source), job.destination)

    def _copy_folder(self, job: _CopyJob, status: os.stat_result) -> None:
        os.makedirs(job.destination, _PRIVATE_FOLDER, exist_ok=True)
        self.callback(_copy_time_and_mode, job.destination, status)
        try:
            names = sorted(os.listdir(job.source), reverse=True)
        except OSError as error:
            self._note_error(job, error)
            return
        for name in names:
            inner = _CopyJob(
                source=os.path.join(job.source, name),
                destination=os.path.join(job.destination, name),
                name=f"{job.name}/{name}" if job.name else name,
            )
            if self._is_excluded(inner):
                self._excluded.append(inner.source)
            else:
                self._jobs.append(inner)
        # A tree further down may keep its set elsewhere.
        location = self._finder.at(job.source) if job.name else None
        if location and not location.is_inside and has_manifest(location.folder):
            inside = Location.inside(job.destination).folder
            self._jobs.append(_CopyJob(location.folder, inside, f"{job.name}/{SET_FOLDER}"))

    def _is_excluded(self, job: _CopyJob) -> bool:
        if not self._excludes or SET_FOLDER in job.name.split("/"):
            return False
        name = original_of(job.name) if is_sidecar(job.name) else job.name
        return self._excludes.match_itself(name, is_folder=os.path.isdir(job.source))

    def _copy_file(self, job: _CopyJob, status: os.stat_result) -> None:
        try:
            target = Target(job.source)
        except OSError as error:
            self._note_error(job, error)
            return
        with target, NewFile(job.destination, replace=False) as output:
            source = target.source
            for _, window in windows(source, 0, source.measure()):
                output.write([window])
                self._progress(len(window))
            output.commit(status.st_mode & PERMISSION_BITS, status.st_mtime_ns)
        if unread := total(source.unreadable.spans):
            self._errors[job.destination] = (
                f"{unread:,} bytes of {job.source} could not be read, and were copied as zeros"
            )

    def _note_error(self, job: _CopyJob, error: OSError) -> None:
        cause = failure(job.source, error).message
        self._errors[job.destination] = f"{job.source} could not be copied: {cause}"


def _with_read_error(report: Report, error: str) -> Report:
    """A read error does not matter if the repair has confirmed the copy since."""
    if report.status in ("clean", "repaired"):
        return report
    if report.status in ("modified", "unprotected"):
        return Report(report.path, "error", size=report.size, message=error)
    return noting(report, error)


def _copy_time_and_mode(folder: str, like: os.stat_result) -> None:
    set_time(folder, like.st_mtime_ns)
    with suppress(OSError):
        os.chmod(folder, like.st_mode & PERMISSION_BITS)
