"""Sends each path to the set that covers it, or else to its files' own parity."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

from hamstream.errors import FileError, HamstreamError, UsageError
from hamstream.files.names import SET_FOLDER, SUFFIX, is_sidecar, sidecar_of, subject_of
from hamstream.files.policy.commands import Protection
from hamstream.files.policy.excludes import Excludes
from hamstream.files.policy.outcomes import Outcome, Result
from hamstream.files.report import Progress, Report, failure, no_progress
from hamstream.files.run.examine import verify_file
from hamstream.files.run.repair import repair_file
from hamstream.files.run.requests import ProtectRequest, RepairRequest, Request
from hamstream.files.run.set_check import SetCheck
from hamstream.files.run.set_update import SetUpdate
from hamstream.files.run.sidecar_update import update_sidecars
from hamstream.files.run.tasks import Listing, Task
from hamstream.files.run.undo import undo_file, undo_tasks
from hamstream.files.run.workers import Workers, size_of
from hamstream.files.sets.location import Location, SetFinder, locate_tree
from hamstream.files.sets.manifest import Manifest
from hamstream.files.sets.store import SetStore, has_manifest
from hamstream.files.sets.survey import Survey
from hamstream.files.sets.tree import Scope, Tree, normal
from hamstream.files.walk import Folder, walk
from hamstream.storage import journal


class _SetRun(NamedTuple):
    """The paths that one set covers."""

    location: Location
    paths: list[str]
    copy: str | None = None  # What --from means for them.


def perform(request: Request, paths: Sequence[str], workers: Workers) -> Iterator[Outcome]:
    """Each set is dealt with by itself, and so are all the other files together."""
    if isinstance(request, RepairRequest) and request.undo:
        yield from workers.map(partial(undo_file, request), undo_tasks(request, paths))
        return
    set_runs, other_paths = _route(request, paths)
    for set_run in set_runs:
        yield from _on_set(request, set_run, workers)
    if other_paths:
        listing = Listing(request, other_paths)
        yield from _on_files(request, listing, workers)
        for root, top in listing.subtrees:
            if location := SetFinder().at(root):
                set_run = _SetRun(location, [root], _copy_of_subtree(request, root, top))
                yield from _on_set(request, set_run, workers)
    if isinstance(request, RepairRequest) and not request.dry_run:
        journal.prune(request.run)


def total_size(request: Request, paths: Sequence[str]) -> int:
    """Roughly how many bytes `perform` will go through."""
    excludes = Excludes(request.exclude)
    size = sum(size_of(path) for path in paths if os.path.isfile(path))
    for top in filter(os.path.isdir, paths):
        for item in walk(top, excludes):
            if isinstance(item, Folder):
                size += sum(size_of(path) for path, _ in item.files)
    return size


def _route(request: Request, paths: Sequence[str]) -> tuple[list[_SetRun], list[str]]:
    finder = SetFinder()
    copy = request.copy if isinstance(request, RepairRequest) else None
    set_runs: dict[str, _SetRun] = {}
    other_paths = []
    for path in dict.fromkeys(paths):
        location = None if is_sidecar(path) else _locate(request, path, finder)
        if location is None:
            other_paths.append(path)
            continue
        key = os.path.realpath(location.folder)
        set_run = set_runs.setdefault(key, _SetRun(location, [], copy))
        if os.path.realpath(set_run.location.root) != os.path.realpath(location.root):
            raise UsageError("--parity holds the set of one tree: give each tree a folder")
        set_run.paths.append(path)
    return list(set_runs.values()), other_paths


def _may_create_set(request: Request) -> bool:
    return isinstance(request, ProtectRequest) and request.wants_set


def _locate(request: Request, path: str, finder: SetFinder) -> Location | None:
    """The set that covers this path, or where one is to be made."""
    parity = request.parity
    if parity and (has_manifest(parity) or not _may_create_set(request)):
        return locate_tree(parity, path)
    existing = None if parity else finder.around(path)
    if not _may_create_set(request) or (existing and has_manifest(existing.folder)):
        return existing
    if not os.path.isdir(path):
        raise UsageError(f"a set is made for a folder, and {path} is not one")
    root = os.path.normpath(path)
    if parity and os.path.realpath(parity) == os.path.realpath(root):
        raise UsageError("--parity must name another folder than the tree: --set keeps it there")
    return Location(root, parity) if parity else Location.inside(root)


def _on_files(request: Request, listing: Listing, workers: Workers) -> Iterator[Outcome]:
    listing.find_renames()
    if isinstance(request, ProtectRequest):
        return update_sidecars(request, listing, workers)
    if isinstance(request, RepairRequest) and not request.dry_run:
        listing.move_sidecars(overwrite=False)
    return _check_files(request, listing.items(), workers)


def _check_files(
    request: Request, items: Iterable[Task | Outcome], workers: Workers
) -> Iterator[Outcome]:
    if isinstance(request, RepairRequest):
        return workers.map(partial(repair_file, request), items)
    return workers.map(verify_file, items)


def _on_set(request: Request, set_run: _SetRun, workers: Workers) -> Iterator[Outcome]:
    """An error that stops the whole of it becomes the tree's result."""
    with_own_parity = []
    try:
        for outcome in _with_set_locked(request, set_run, workers.progress):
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
    """What the set does not hold yet may be wrapped, or have a sidecar."""
    if report.status != "unprotected":
        return False
    return report.path.endswith(SUFFIX) or os.path.exists(sidecar_of(report.path))


def _with_set_locked(request: Request, set_run: _SetRun, progress: Progress) -> Iterator[Outcome]:
    location = set_run.location
    store = SetStore(location.folder)
    writes = isinstance(request, ProtectRequest | RepairRequest) and not request.dry_run
    if not _may_create_set(request) and not has_manifest(location.folder):
        raise SetFinder().absent(location)
    if os.path.basename(location.folder) == SET_FOLDER and os.path.islink(location.folder):
        raise FileError(f"{location.folder} is a link: use --parity to keep a set elsewhere")
    if writes:
        store.create()
    with store.locked(exclusive=writes):
        manifest = store.load() if has_manifest(location.folder) else Manifest()
        if isinstance(request, ProtectRequest):
            yield from _update_set(request, set_run, store, manifest, progress)
        else:
            yield from _check_set(request, set_run, store, manifest, progress)


def _update_set(
    request: ProtectRequest,
    set_run: _SetRun,
    store: SetStore,
    manifest: Manifest,
    progress: Progress,
) -> Iterator[Outcome]:
    location = set_run.location
    scope = Scope([location.name_of(path) for path in set_run.paths])
    # The last pattern to match decides, so one that is given again moves to the end.
    excludes = [each for each in manifest.excludes if each not in request.exclude]
    excludes += request.exclude
    # Otherwise most of the reading is for groups that are then written, and counted.
    tree = Tree(location, excludes, scope, progress if request.force else no_progress)
    survey = Survey(store, manifest, tree, scope, parity_flag=request.parity)
    survey.list_whole_tree()
    # A change accepted under one name only would be "repaired" through the others.
    scope.widen(tree.other_links_of_scope())
    yield from _unknown_paths(survey, set_run)
    yield from SetUpdate(survey, request, excludes, progress).outcomes(set_run.paths)
    if request.parity and not request.dry_run and not location.is_inside:
        SetFinder().remember(location)


def _check_set(
    request: Request, set_run: _SetRun, store: SetStore, manifest: Manifest, progress: Progress
) -> Iterator[Outcome]:
    location = set_run.location
    scope = Scope([location.name_of(path) for path in set_run.paths], request.exclude)
    tree = Tree(location, manifest.excludes, scope, progress)
    copy = _root_of_copy(set_run.copy, scope.names[0]) if set_run.copy else None
    survey = Survey(store, manifest, tree, scope, parity_flag=request.parity, copy=copy)
    survey.list_scope_if_all_is_well()
    repair = request if isinstance(request, RepairRequest) else None
    return chain(_unknown_paths(survey, set_run), SetCheck(survey, repair).outcomes())


def _unknown_paths(survey: Survey, set_run: _SetRun) -> list[Result]:
    """A path that does not exist is a mistake, unless the set remembers it."""
    absent = [path for path in set_run.paths if not os.path.lexists(path)]
    known = survey.known_names() if absent else set()
    return [
        Result(Report(path, "error", message="No such file or directory"), survey.protection)
        for path in absent
        if normal(set_run.location.name_of(path)) not in known
    ]


def _copy_of_subtree(request: Request, root: str, top: str) -> str | None:
    if not isinstance(request, RepairRequest) or request.copy is None:
        return None
    copy = os.path.join(request.copy, os.path.relpath(root, top))
    return copy if os.path.isdir(copy) else None


def _root_of_copy(copy: str, name: str) -> str:
    """The other tree. For the file or subfolder `name`, its own copy may have been named."""
    suffix = os.sep + os.path.normpath(name)
    if name and os.path.abspath(copy).endswith(suffix):
        return os.path.abspath(copy).removesuffix(suffix) or os.sep
    if not os.path.isdir(copy):
        raise FileError(f"--from {copy}: for a set, name a copy of the tree")
    return copy
