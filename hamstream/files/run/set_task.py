"""Runs one command on the parts of a tree that it names, with the set locked."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hamstream.errors import FileError, HamstreamError
from hamstream.files.names import SET_FOLDER
from hamstream.files.report import Progress, Report, failure
from hamstream.files.run.protect import ProtectOptions
from hamstream.files.run.repair import RepairOptions
from hamstream.files.run.set_check import Check, Request
from hamstream.files.run.set_update import Update
from hamstream.files.sets.location import Finder, Location, has_manifest, name_within
from hamstream.files.sets.store import Store
from hamstream.files.sets.tree import Scope
from hamstream.files.walk import Remark, Skipped


class SetTask(NamedTuple):
    location: Location
    paths: list[str]
    may_create: bool = False

    @property
    def names(self) -> list[str]:
        """To name the set's own folder is to name the tree."""
        names = (name_within(self.location.root, path) for path in self.paths)
        return ["" if name.split("/")[0] == SET_FOLDER else name for name in names]


def run_on_set(
    task: SetTask,
    options: ProtectOptions | RepairOptions | None,
    excludes: Sequence[str],
    copy: str | None,
    progress: Progress,
) -> Iterator[Report | Skipped | Remark]:
    """`options` says which command it is; None is `verify`."""
    location, store, names = task.location, Store(task.location.folder), task.names
    try:
        if task.may_create:
            os.makedirs(location.folder, 0o700, exist_ok=True)
        elif not has_manifest(location.folder):
            raise Finder().absent(location)
        if os.path.basename(location.folder) == SET_FOLDER and os.path.islink(location.folder):
            raise FileError(f"{location.folder} is a link: use --parity to keep a set elsewhere")
        with store.locked(exclusive=options is not None):
            if isinstance(options, ProtectOptions):
                with Update(location, Scope(names, ()), excludes, options, progress) as update:
                    yield from update.outcomes()
            else:
                request = Request(location, Scope(names, excludes), options, _root_of(copy, names))
                yield from Check(request, store, progress).outcomes()
    except (HamstreamError, OSError, MemoryError) as error:
        yield failure(location.root, error)


def _root_of(copy: str | None, names: list[str]) -> str | None:
    """The other tree. For one file or subfolder, its own copy may have been named instead."""
    if copy is None:
        return None
    suffix = os.sep + os.path.normpath(names[0])
    if names[0] and os.path.abspath(copy).endswith(suffix):
        return os.path.abspath(copy).removesuffix(suffix) or os.sep
    if not os.path.isdir(copy):
        raise FileError(f"--from {copy}: for a set, name a copy of the tree")
    return copy
