"""Lists the files in a tree, folder by folder, leaving out those that are none of our business."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from hamstream.files.names import SET_FOLDER, VERSION_CONTROL, is_sidecar, original_of, sidecar_of
from hamstream.files.policy.excludes import Excludes
from hamstream.files.report import Report, failure
from hamstream.storage.journal import state_folder
from hamstream.storage.output import TEMPORARY_SUFFIX

_BARE_REPOSITORY = {"HEAD", "objects", "refs"}


class Skipped(NamedTuple):
    path: str
    reason: str
    is_file: bool  # a link or a special file, as against a folder that others keep


class Remark(NamedTuple):
    """Of a tree that has a set."""

    path: str
    text: str


class Subtree(NamedTuple):
    """A folder that has a set of its own."""

    path: str


class Folder(NamedTuple):
    """The regular files of one folder, in order of name."""

    files: list[tuple[str, str | None]]  # each with its sidecar
    orphans: list[str]  # sidecars that have no file
    path: str = ""


def in_version_control(path: str) -> bool:
    return not VERSION_CONTROL.isdisjoint(os.path.abspath(path).split(os.sep))


def version_control(path: str) -> Skipped:
    return Skipped(path, "version control keeps its own files, and checks them", False)


def walk(
    top: str,
    excludes: Excludes,
    within: str = "",
    leave_out: str = "",
    has_set: Callable[[str], object] = lambda path: None,
) -> Iterator[Folder | Subtree | Skipped | Report]:
    """A report stands for a folder that cannot be read.

    `within` is where `top` lies in the tree that the patterns are for. `leave_out` is a real path.
    """
    pending, ours = [(top, within)], (os.path.realpath(state_folder()), leave_out)
    while pending:
        path, relative = pending.pop()
        if path != top and has_set(path):
            yield Subtree(path)
            continue
        try:
            with os.scandir(path) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            yield failure(path, error)
            continue
        if _BARE_REPOSITORY.issubset(entry.name for entry in entries):
            yield version_control(path)
            continue
        below, regular, left_out = [], [], []
        for entry in entries:
            inner, is_folder = relative + entry.name, entry.is_dir(follow_symlinks=False)
            if is_sidecar(entry.name) and not is_folder:
                inner = relative + os.path.basename(original_of(entry.path))
            if excludes.match(inner.replace(os.sep, "/"), is_folder=is_folder):
                continue
            if entry.name in VERSION_CONTROL:
                yield version_control(entry.path)
            elif is_folder and not _is_ours(entry, ours):
                below.append((entry.path, inner + os.sep))
            elif entry.is_file(follow_symlinks=False):
                regular.append(entry.path)
            elif not is_folder:
                left_out.append(entry.path)
                yield Skipped(
                    entry.path, "links are not followed, and special files hold no data", True
                )
        yield pair(regular, [each for each in left_out if os.path.isfile(each)])._replace(path=path)
        pending += reversed(below)


def _is_ours(entry: os.DirEntry[str], folders: Sequence[str]) -> bool:
    named = (each for each in folders if entry.name == os.path.basename(each))
    return entry.name == SET_FOLDER or any(os.path.realpath(entry) == each for each in named)


def pair(paths: Sequence[str], links: Sequence[str] = ()) -> Folder:
    """A link that was protected by name has a sidecar too, which is then no orphan."""
    sidecars = dict.fromkeys(filter(is_sidecar, paths))
    files = []
    for path in paths:
        if path not in sidecars and not path.endswith(TEMPORARY_SUFFIX):
            sidecar = sidecar_of(path)
            files.append((path, sidecar if sidecar in sidecars else None))
    owned = {sidecar for _, sidecar in files} | set(map(sidecar_of, links))
    return Folder(files, [sidecar for sidecar in sidecars if sidecar not in owned])
