"""Gathers many files into few folders, so that the output needs one line for each folder.

Paths are only text here. They are spelled as the user spelled the one that they were found in.
"""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")
_Parts: TypeAlias = tuple[str, ...]

# Up to this many files are easier to take in by name than by folder.
FEW_FILES = 10
# About what a screen holds. More folders are gathered into those above them.
_FEW_FOLDERS = 20

_SEPARATOR = "\\" if sys.platform == "win32" else "/"


class Bundle(NamedTuple, Generic[T]):
    """Items that share one line of output."""

    path: str  # Of the one file, or of the folder that has them all.
    items: list[T]


def by_folder(
    items: Sequence[T],
    path_of: Callable[[T], str],
    whole_folder_of: Callable[[T], str | None] = lambda item: None,
) -> list[Bundle[T]]:
    """Bundle items by their folders, or one by one if they are few.

    Items with the same `whole_folder_of` are always kept together, however few they are.
    """
    by_whole_folder: dict[str, list[T]] = defaultdict(list)
    loose = []
    for item in items:
        if whole := whole_folder_of(item):
            by_whole_folder[whole].append(item)
        else:
            loose.append(item)
    bundles = [_bundle(folder, inside, path_of) for folder, inside in by_whole_folder.items()]

    if len(loose) <= FEW_FILES:
        return bundles + [Bundle(path_of(item), [item]) for item in loose]
    for inside in _in_few_folders(loose, path_of):
        bundles.append(_bundle(common_folder(map(path_of, inside)), inside, path_of))
    return bundles


def _bundle(folder: str, items: list[T], path_of: Callable[[T], str]) -> Bundle[T]:
    return Bundle(folder if len(items) > 1 else path_of(items[0]), items)


def _in_few_folders(items: Sequence[T], path_of: Callable[[T], str]) -> Iterable[list[T]]:
    """Group items by folder, at the greatest depth that leaves few groups.

    The folders just below the common one are never merged, however many they are.
    """
    folders = [_parts(path_of(item))[:-1] for item in items]
    distinct = set(folders)
    least_depth = len(_common(distinct)) + 1
    depth = max(map(len, distinct))
    while depth > least_depth and len({folder[:depth] for folder in distinct}) > _FEW_FOLDERS:
        depth -= 1
    gathered: dict[_Parts, list[T]] = defaultdict(list)
    for folder, item in zip(folders, items, strict=True):
        gathered[folder[:depth]].append(item)
    return gathered.values()


def renamed_folder(old_path: str, new_path: str) -> str | None:
    """The folder whose move or new name explains the new path. None if no folder does."""
    old = _parts(old_path)
    new = _parts(new_path)
    common_ending = _common([old[::-1], new[::-1]])
    if not common_ending:
        return None
    # What comes before that ending is the folder, unless a folder was only moved up into it.
    depth = len(new) - len(common_ending)
    has_moved_up = old[:depth] == new[:depth]
    if has_moved_up:
        depth += 1
    return _joined(new[:depth]) if depth < len(new) else None


def common_folder(paths: Iterable[str]) -> str:
    """The deepest folder that has all these files in it or below it."""
    return _joined(_common({_parts(path)[:-1] for path in paths}))


def lies_in(path: str, top: str) -> bool:
    """Whether `path` is `top` or below it. It errs towards no."""
    inner = _parts(path)
    outer = _parts(top)
    below = inner[len(outer) :]
    return inner[: len(outer)] == outer and ".." not in below and "" not in below


def _parts(path: str) -> _Parts:
    """Split a path into its names. The first is empty if the path is absolute."""
    first, *rest = path.replace("/", _SEPARATOR).split(_SEPARATOR)
    named = [part for part in rest if part not in ("", ".")]
    return tuple(named if first == "." else [first, *named])


def _joined(parts: _Parts) -> str:
    if not parts:
        return "."
    return _SEPARATOR.join(parts) or _SEPARATOR


def _common(paths: Iterable[_Parts]) -> _Parts:
    """The parts with which all these paths begin."""
    shared = []
    for parts in zip(*paths, strict=False):
        if len(set(parts)) > 1:
            break
        shared.append(parts[0])
    return tuple(shared)
