"""What our files are called, and which belong together."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from typing import NamedTuple

from xxhash import xxh3_64_hexdigest

SUFFIX = ".ham"
SIDECAR_SUFFIX = ".hampar"
SET_FOLDER = ".hamstream"
MANIFESTS = ("manifest.ham", "manifest-copy.ham")
GROUP_NAME = re.compile(r"group-[0-9a-f]{16}\.hampar")
# All that a set's folder holds beside its manifests, even while it is being written.
SET_FILE = re.compile(
    rf"{GROUP_NAME.pattern}|(roster|draft)-[0-9a-f]{{16}}\.ham|\.[0-9a-f]{{16}}\.hamtmp"
)
VERSION_CONTROL = {".git", ".hg", ".svn", ".bzr", ".jj", ".pijul", ".sl", "_darcs"}

# Nearly every file system allows this many bytes in a name.
_MAX_NAME = 255
# This leaves room for a hash and the suffix. The format fixes it.
_KEPT_OF_LONG_NAME = 200


class Subject(NamedTuple):
    """The files that one check or repair is about.

    That is a wrapped file, as `container` alone, or a sidecar and the `original` that it protects.
    """

    container: str
    original: str | None = None

    @property
    def path(self) -> str:
        return self.original or self.container

    @property
    def sidecar(self) -> str | None:
        return self.container if self.original else None


def has_manifest(folder: str) -> bool:
    return any(os.path.lexists(os.path.join(folder, name)) for name in MANIFESTS)


def sidecar_of(path: str) -> str:
    """The path of this file's sidecar.

    A name that is too long to take the suffix is cut, and a hash of the whole name is added.
    """
    folder, name = os.path.split(path)
    raw = os.fsencode(name)
    # Some file systems count characters, and have room for more bytes.
    if len(raw) + len(SIDECAR_SUFFIX) <= _MAX_NAME or os.path.lexists(path + SIDECAR_SUFFIX):
        return path + SIDECAR_SUFFIX
    while len(os.fsencode(name)) > _KEPT_OF_LONG_NAME:
        name = name[:-1]
    return os.path.join(folder, f"{name}~{xxh3_64_hexdigest(raw)}{SIDECAR_SUFFIX}")


def is_sidecar(path: str) -> bool:
    return path.endswith(SIDECAR_SUFFIX) and os.path.basename(path) != SIDECAR_SUFFIX


def original_of(sidecar: str) -> str:
    """The path of this sidecar's file. A name that was cut is looked for in the folder."""
    path = sidecar.removesuffix(SIDECAR_SUFFIX)
    folder, name = os.path.split(path)
    may_be_shortened = len(os.fsencode(name)) > _KEPT_OF_LONG_NAME
    if may_be_shortened and not os.path.lexists(path):
        with suppress(OSError):
            for neighbour in os.listdir(folder or "."):
                candidate = os.path.join(folder, neighbour)
                if os.path.basename(sidecar_of(candidate)) == os.path.basename(sidecar):
                    return candidate
    return path


def subject_of(path: str) -> Subject:
    """Pair a file with its sidecar, whichever was named. One that has none stands alone."""
    if is_sidecar(path):
        return Subject(path, original_of(path))
    sidecar = sidecar_of(path)
    return Subject(sidecar, path) if os.path.exists(sidecar) else Subject(path)
