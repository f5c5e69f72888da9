"""Sends each path to the set that covers it, or else to its files' own parity.

Each verb and each kind of protection is imported only when it is needed. To load them all takes
longer than checking a small file.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from hamstream.errors import HamstreamError, UsageError
from hamstream.files.names import (
    SET_FILE,
    SUFFIX,
    has_manifest,
    is_sidecar,
    sidecar_of,
    subject_of,
)
from hamstream.files.policy.commands import Protection
from hamstream.files.policy.excludes import Excludes
from hamstream.files.policy.outcomes import Outcome, Result, SetInfo
from hamstream.files.report import Report, failure
from hamstream.files.run.examine import verify_file
from hamstream.files.run.requests import ProtectRequest, RepairRequest, Request, VerifyRequest
from hamstream.files.run.tasks import Listing, Subtree, Task
from hamstream.files.run.workers import Workers, size_of
from hamstream.files.sets.location import Location, SetFinder, SetRun, locate_tree
from hamstream.files.walk import Folder, walk
from hamstream.storage import journal


def perform(request: Request, paths: Sequence[str], workers: Workers) -> Iterator[Outcome]:
    """Carry out a request: on each set by itself, and on all the other files together."""
    if isinstance(request, RepairRequest) and request.undo:
        from hamstream.files.run.undo import undo_file, undo_tasks

        yield from workers.map(partial(undo_file, request), undo_tasks(request, paths))
        return
    set_runs, other_paths = _route(request, paths)
    _refuse_what_needs_a_whole_set(request, set_runs, other_paths)
    if isinstance(request, RepairRequest) and request.writes_a_copy:
        yield from _repair_copies(request, set_runs, other_paths, workers)
        return
    yield from _in_place(request, set_runs, other_paths, workers)
    if isinstance(request, RepairRequest) and not request.dry_run:
        journal.prune(request.run)


def _in_place(
    request: Request, set_runs: Sequence[SetRun], other_paths: Sequence[str], workers: Workers
) -> Iterator[Outcome]:
    for set_run in set_runs:
        yield from _on_set(request, set_run, workers)
    if other_paths:
        listing = Listing(request, other_paths)
        yield from _on_files(request, listing, workers)
        for subtree in listing.subtrees:
            if location := SetFinder().at(subtree.root):
                set_run = SetRun(location, [subtree.root], _copy_of_subtree(request, subtree))
                yield from _on_set(request, set_run, workers)


def _repair_copies(
    request: RepairRequest, set_runs: Sequence[SetRun], other_paths: Sequence[str], workers: Workers
) -> Iterator[Outcome]:
    from hamstream.files.run.copy_out import CopyOut

    with CopyOut(request, workers.progress) as copying:
        copied_runs, copied_paths = copying.copy(set_runs, other_paths)
        yield from copying.with_read_errors(_in_place(request, copied_runs, copied_paths, workers))


def _refuse_what_needs_a_whole_set(
    request: Request, set_runs: Sequence[SetRun], other_paths: Sequence[str]
) -> None:
    if isinstance(request, VerifyRequest) and request.scrub is not None:
        flag = "--scrub"
    elif isinstance(request, ProtectRequest) and request.rebuild:
        flag = "--rebuild"
    else:
        return
    if other_paths:
        path = other_paths[0]
        raise UsageError(f"{flag} is for a tree with a set, and {path} has none: see --set")
    for set_run in set_runs:
        root = set_run.location.root
        for path in set_run.paths:
            is_part_of_tree = set_run.location.name_of(path) != ""
            if is_part_of_tree:
                raise UsageError(f"{flag} is for a whole set: name {root} instead of {path}")


def describe_set(path: str, parity: str | None) -> SetInfo | None:
    """Describe the set that covers this path. None if none does, or it has parity of its own."""
    from hamstream.files.sets.info import read_set_info

    return read_set_info(path, parity)


def total_size(request: Request, paths: Sequence[str]) -> int:
    """Roughly how many bytes `perform` will go through."""
    excludes = Excludes(request.exclude)
    size = sum(size_of(path) for path in paths if os.path.isfile(path))
    for top in filter(os.path.isdir, paths):
        for item in walk(top, excludes):
            if isinstance(item, Folder):
                size += sum(size_of(path) for path, _ in item.files)
    if isinstance(request, VerifyRequest) and request.scrub:
        return int(size * request.scrub)
    if isinstance(request, RepairRequest) and request.writes_a_copy:
        return 2 * size  # It is copied, and then checked.
    if isinstance(request, ProtectRequest) and request.rebuild:
        return 2 * size  # It is checked, and then encoded.
    return size


def _route(request: Request, paths: Sequence[str]) -> tuple[list[SetRun], list[str]]:
    """Sort the paths into those that each set covers, and the others."""
    finder = SetFinder()
    copy = request.copy if isinstance(request, RepairRequest) else None
    set_runs: dict[str, SetRun] = {}
    other_paths = []
    for path in dict.fromkeys(paths):
        location = None if is_sidecar(path) else _locate(request, path, finder)
        if location is None:
            other_paths.append(path)
            continue
        key = os.path.realpath(location.folder)
        set_run = set_runs.setdefault(key, SetRun(location, [], copy))
        if os.path.realpath(set_run.location.root) != os.path.realpath(location.root):
            raise UsageError("--parity holds the set of one tree: give each tree a folder")
        set_run.paths.append(path)
    return list(set_runs.values()), other_paths


def _locate(request: Request, path: str, finder: SetFinder) -> Location | None:
    """The set that covers this path, or where one is to be made."""
    parity = request.parity
    if parity and (has_manifest(parity) or not request.wants_set):
        return locate_tree(parity, path)
    existing = None if parity else finder.around(path)
    if not request.wants_set or (existing and has_manifest(existing.folder)):
        return existing
    if not os.path.isdir(path):
        raise UsageError(f"a set is made for a folder, and {path} is not one")
    root = os.path.normpath(path)
    if parity and os.path.realpath(parity) == os.path.realpath(root):
        raise UsageError("--parity must name another folder than the tree: --set keeps it there")
    if parity and _holds_files_of(root, parity):
        raise UsageError(
            f"a set leaves out its own folder, and {parity} has other files: name a new one"
        )
    return Location(root, parity) if parity else Location.inside(root)


def _holds_files_of(root: str, parity: str) -> bool:
    """Whether the folder for a new set lies in its tree, and has anything that no set has."""
    is_within = os.path.realpath(parity).startswith(os.path.join(os.path.realpath(root), ""))
    names = os.listdir(parity) if is_within and os.path.isdir(parity) else []
    return not all(map(SET_FILE.fullmatch, names))


def _on_files(request: Request, listing: Listing, workers: Workers) -> Iterator[Outcome]:
    listing.find_renames()
    if isinstance(request, ProtectRequest):
        from hamstream.files.run.sidecar_update import update_sidecars

        return update_sidecars(request, listing, workers)
    if isinstance(request, RepairRequest) and not request.dry_run:
        listing.move_sidecars(overwrite=False)
    return _check_files(request, listing.items(), workers)


def _check_files(
    request: Request, items: Iterable[Task | Outcome], workers: Workers
) -> Iterator[Outcome]:
    if isinstance(request, RepairRequest):
        from hamstream.files.run.repair import repair_file

        return workers.map(partial(repair_file, request), items)
    return workers.map(verify_file, items)


def _on_set(request: Request, set_run: SetRun, workers: Workers) -> Iterator[Outcome]:
    """Carry out a request on one set. An error that stops it all becomes the tree's result."""
    from hamstream.files.run.set_run import run_on_set

    with_own_parity = []
    try:
        for outcome in run_on_set(request, set_run, workers):
            if isinstance(outcome, Result) and _has_own_parity(outcome.report):
                with_own_parity.append(Task(subject_of(outcome.report.path)))
            else:
                yield outcome
    except (HamstreamError, OSError, MemoryError) as error:
        root = set_run.location.root
        protection = Protection(set_root=root, parity=request.parity)
        # To try again must not widen what was asked for.
        yield Result(failure(root, error), protection, is_file=False, command_paths=set_run.paths)
    if with_own_parity:
        yield from _check_files(request, with_own_parity, workers)


def _has_own_parity(report: Report) -> bool:
    """Whether this is a file that the set does not hold, but that is wrapped or has a sidecar."""
    if report.status != "unprotected":
        return False
    return report.path.endswith(SUFFIX) or os.path.exists(sidecar_of(report.path))


def _copy_of_subtree(request: Request, subtree: Subtree) -> str | None:
    """Where this tree lies in the folder that --from names, if it is there."""
    if not isinstance(request, RepairRequest) or request.copy is None:
        return None
    copy = os.path.join(request.copy, os.path.relpath(subtree.root, subtree.named_path))
    return copy if os.path.isdir(copy) else None
