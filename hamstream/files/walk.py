"""Lists a tree, folder by folder. Whatever it leaves out, it names, with the reason."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

from hamstream.files.names import (
    GROUP_NAME,
    MANIFESTS,
    SET_FOLDER,
    VERSION_CONTROL,
    is_sidecar,
    original_of,
    sidecar_of,
)
from hamstream.files.policy.excludes import Excludes
from hamstream.files.policy.outcomes import Skipped, SkipReason
from hamstream.storage.journal import state_folder
from hamstream.storage.output import TEMPORARY_SUFFIX

# A folder with all these names in it is a git repository, whatever it is called itself.
_BARE_REPOSITORY = {"HEAD", "objects", "refs"}


class Folder(NamedTuple):
    """The regular files of one folder, in order of name."""

    path: str
    files: list[tuple[str, str | None]]  # Each path with that of its sidecar, if it has one.
    orphans: list[str]  # Sidecars that have no file.


class Unreadable(NamedTuple):
    """A folder that cannot be listed."""

    path: str
    error: OSError


class Boundary(NamedTuple):
    """A folder that the caller did not want entered."""

    path: str


def in_version_control(path: str) -> bool:
    return not VERSION_CONTROL.isdisjoint(os.path.abspath(path).split(os.sep))


def walk(
    top: str,
    excludes: Excludes,
    *,
    within: str = "",
    parity: str | None = None,
    stop_at: Callable[[str], object] = lambda path: False,
) -> Iterator[Folder | Skipped | Unreadable | Boundary]:
    """List `top` and all below it, depth first and in order of name.

    `within` is the name of `top` in the tree that the patterns are for. The folder `parity` is left
    out, and one for which `stop_at` is true is not entered.
    """
    own_folders = [os.path.realpath(each) for each in (state_folder(), parity) if each]
    # Each folder comes with the prefix that the patterns see before the names in it.
    pending = [(top, f"{within}/" if within else "")]
    while pending:
        path, prefix = pending.pop()
        if path != top and stop_at(path):
            yield Boundary(path)
            continue
        try:
            with os.scandir(path) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            yield Unreadable(path, error)
            continue
        if reason := _reason_to_skip_folder({entry.name for entry in entries}):
            yield Skipped(path, reason)
            continue

        subfolders = yield from _list_folder(path, entries, prefix, excludes, own_folders)
        pending += [(entry.path, f"{prefix}{entry.name}/") for entry in reversed(subfolders)]


def _list_folder(
    path: str,
    entries: Sequence[os.DirEntry[str]],
    prefix: str,
    excludes: Excludes,
    own_folders: Sequence[str],
) -> Generator[Folder | Skipped, None, list[os.DirEntry[str]]]:
    """Yield what is left out of one folder, and then its files. Returns the folders to enter."""
    subfolders = []
    files = []
    links = []
    for entry in entries:
        if excludes and _is_excluded(entry, prefix, excludes):
            if not is_sidecar(entry.name):
                yield Skipped(entry.path, SkipReason.EXCLUDED)
        elif reason := _reason_to_skip(entry, own_folders):
            yield Skipped(entry.path, reason)
            if reason is SkipReason.LINK and os.path.isfile(entry.path):
                links.append(entry.path)
        elif entry.is_dir(follow_symlinks=False):
            subfolders.append(entry)
        else:
            files.append(entry.path)
    yield with_sidecars(path, files, links)
    return subfolders


def _reason_to_skip_folder(names: set[str]) -> SkipReason | None:
    if names >= _BARE_REPOSITORY:
        return SkipReason.VERSION_CONTROL
    # The groups of another tree's set would look like sidecars whose files are gone.
    if not names.isdisjoint(MANIFESTS) and any(map(GROUP_NAME.fullmatch, names)):
        return SkipReason.OWN_FOLDER
    return None


def _is_excluded(entry: os.DirEntry[str], prefix: str, excludes: Excludes) -> bool:
    """Whether the patterns leave this entry out. A sidecar is judged by its file's name."""
    name = entry.name
    is_folder = entry.is_dir(follow_symlinks=False)
    if is_sidecar(name) and not is_folder:
        name = os.path.basename(original_of(entry.path))
    return excludes.match_itself(prefix + name, is_folder=is_folder)


def _reason_to_skip(entry: os.DirEntry[str], own_folders: Sequence[str]) -> SkipReason | None:
    if entry.name in VERSION_CONTROL:
        return SkipReason.VERSION_CONTROL
    if entry.is_file(follow_symlinks=False):
        return SkipReason.TEMPORARY if entry.name.endswith(TEMPORARY_SUFFIX) else None
    if not entry.is_dir(follow_symlinks=False):
        return SkipReason.LINK
    if entry.name == SET_FOLDER:
        return SkipReason.OWN_FOLDER
    for own in own_folders:
        if entry.name == os.path.basename(own) and os.path.realpath(entry) == own:
            return SkipReason.OWN_FOLDER
    return None


def with_sidecars(folder: str, paths: Sequence[str], links: Sequence[str] = ()) -> Folder:
    """Pair the files of one folder with their sidecars.

    A link that was protected by name has a sidecar too, which is then no orphan.
    """
    sidecars = dict.fromkeys(filter(is_sidecar, paths))
    if not sidecars:
        return Folder(folder, [(path, None) for path in paths], orphans=[])
    files = []
    for path in paths:
        if path not in sidecars:
            sidecar = sidecar_of(path)
            files.append((path, sidecar if sidecar in sidecars else None))
    owned = {sidecar for _, sidecar in files} | set(map(sidecar_of, links))
    return Folder(folder, files, orphans=[each for each in sidecars if each not in owned])
