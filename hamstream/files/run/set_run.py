"""Opens a set, locks it and surveys its tree, for one request.

As in `dispatch`, only the verb that is needed is imported.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from itertools import chain

from hamstream.errors import FileError
from hamstream.files.names import SET_FOLDER, has_manifest
from hamstream.files.policy.outcomes import Outcome, Remark, Result
from hamstream.files.report import Report, no_progress
from hamstream.files.run.requests import ProtectRequest, RepairRequest, Request
from hamstream.files.run.workers import Workers
from hamstream.files.sets.location import Location, SetFinder, SetRun
from hamstream.files.sets.manifest import Manifest
from hamstream.files.sets.owner import require_own_tree
from hamstream.files.sets.store import SetStore
from hamstream.files.sets.survey import Survey
from hamstream.files.sets.tree import Scope, Tree, normalised


def run_on_set(request: Request, set_run: SetRun, workers: Workers) -> Iterator[Outcome]:
    """Carry out a request on the paths that one set covers, with that set locked."""
    location = set_run.location
    store = SetStore(location.folder)
    is_updating = isinstance(request, ProtectRequest)
    is_repairing = isinstance(request, RepairRequest) and set_run.copy_of_paths is None
    writes = (is_updating or is_repairing) and not request.dry_run
    if not request.wants_set and not has_manifest(location.folder):
        raise SetFinder().missing_set_error(location)
    if os.path.basename(location.folder) == SET_FOLDER and os.path.islink(location.folder):
        raise FileError(f"{location.folder} is a link: use --parity to keep a set elsewhere")
    if writes:
        store.create()
    with store.locked(exclusive=writes):
        manifest = store.load() if has_manifest(location.folder) else Manifest()
        if set_run.copy is None:  # A tree may be filled from another copy, however little it has.
            yield from _check_owner(request, manifest, location)
        if isinstance(request, ProtectRequest):
            yield from _update_set(request, set_run, store, manifest, workers)
        else:
            yield from _check_set(request, set_run, store, manifest, workers)


def _check_owner(request: Request, manifest: Manifest, location: Location) -> Iterator[Remark]:
    """Refuse a set that belongs to another tree, and remark on one that is a copy's."""
    is_updating = isinstance(request, ProtectRequest)
    if owner := require_own_tree(manifest, location, is_updating=is_updating):
        text = f"the set in {location.folder} follows {owner}, of which this seems to be a copy"
        if is_updating:
            text += "; an update here takes it over, and the other then needs a set of its own"
        yield Remark(location.root, text)


def _update_set(
    request: ProtectRequest,
    set_run: SetRun,
    store: SetStore,
    manifest: Manifest,
    workers: Workers,
) -> Iterator[Outcome]:
    from hamstream.files.run.set_update import SetUpdate

    location = set_run.location
    scope = Scope([location.name_of(path) for path in set_run.paths])
    # The last pattern to match decides, so one that is given again moves to the end.
    excludes = [each for each in manifest.excludes if each not in request.exclude]
    excludes += request.exclude
    # A usual update reads mostly for groups that it then writes, and the writer counts those.
    progress = workers.progress if request.force or request.rebuild else no_progress
    tree = Tree(location, excludes, scope, progress, manifest)
    survey = Survey(store, manifest, tree, scope, parity_flag=request.parity)
    survey.list_whole_tree()
    # A change accepted under one name only would be "repaired" through the others.
    scope.widen(tree.other_links_of_scope())
    yield from _unknown_paths(survey, set_run)
    yield from SetUpdate(survey, request, excludes, workers).outcomes(set_run.paths)
    if request.parity and not request.dry_run and not location.is_inside:
        SetFinder().remember(location)


def _check_set(
    request: Request, set_run: SetRun, store: SetStore, manifest: Manifest, workers: Workers
) -> Iterator[Outcome]:
    from hamstream.files.run.set_check import SetCheck

    location = set_run.location
    scope = Scope([location.name_of(path) for path in set_run.paths], request.exclude)
    tree = Tree(location, manifest.excludes, scope, workers.progress, manifest)
    copy = _root_of_copy(set_run.copy, scope.names[0]) if set_run.copy else None
    survey = Survey(store, manifest, tree, scope, parity_flag=request.parity, copy=copy)
    if set_run.copy_of_paths:
        survey.list_whole_tree()
        tree.redirect_to_copy(set_run.copy_of_paths)
    else:
        survey.list_scope_or_whole_tree()
    check = SetCheck(survey, request, may_fork=workers.may_fork)
    return chain(_unknown_paths(survey, set_run), check.outcomes())


def _unknown_paths(survey: Survey, set_run: SetRun) -> list[Result]:
    """A path that does not exist is a mistake, unless the set remembers it."""
    absent = [path for path in set_run.paths if not os.path.lexists(path)]
    known = survey.known_names() if absent else set()
    return [
        Result(Report(path, "error", message="No such file or directory"), survey.protection)
        for path in absent
        if normalised(set_run.location.name_of(path)) not in known
    ]


def _root_of_copy(copy: str, name: str) -> str:
    """The root of the tree that --from means.

    Where the request is about the file or subfolder `name`, --from may name the copy of just that.
    """
    suffix = os.sep + os.path.normpath(name)
    if name and os.path.abspath(copy).endswith(suffix):
        return os.path.abspath(copy).removesuffix(suffix) or os.sep
    if not os.path.isdir(copy):
        raise FileError(f"--from {copy}: for a set, name a copy of the tree")
    return copy
