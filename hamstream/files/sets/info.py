"""Says what a set holds and what it survives, from its manifest alone."""

from __future__ import annotations

import os
from contextlib import suppress

from hamstream.errors import FileError
from hamstream.files.names import SUFFIX, has_manifest, subject_of
from hamstream.files.policy.commands import Protection
from hamstream.files.policy.outcomes import FileInfo, SetInfo
from hamstream.files.sets.checks import CheckLog
from hamstream.files.sets.location import SetFinder, locate_tree, path_in
from hamstream.files.sets.manifest import Manifest
from hamstream.files.sets.store import SetStore
from hamstream.files.sets.strength import strength_of
from hamstream.files.sets.tree import Scope
from hamstream.format import first_identity
from hamstream.storage.access import open_regular
from hamstream.storage.reading import FileSource


def read_set_info(path: str, parity: str | None) -> SetInfo | None:
    """Describe the set that covers this path. Returns None if `info` is not about a set."""
    if parity is None and _has_own_parity(path):
        return None
    finder = SetFinder()
    location = locate_tree(parity, path) if parity else finder.around(path)
    if location is None:
        return None
    if not has_manifest(location.folder):
        raise finder.missing_set_error(location)
    store = SetStore(location.folder)
    manifest = store.load()
    scope = Scope([location.name_of(path)])
    if not scope.has_root and not any(map(scope.has, manifest.names)):
        os.lstat(path)  # If the path does not exist at all, this raises the plainer error.
        raise FileError(f"it is not in the set of {location.root}: `hamstream protect` adds it")
    protection = Protection(set_root=location.root, parity=parity)
    full_margins = dict.fromkeys(_stand_ins(manifest, store), 1.0)
    return SetInfo(
        root=location.root,
        folder=location.folder,
        version=manifest.version,
        file_count=len(manifest.files),
        size=sum(manifest.extents.lengths),
        stored_size=store.stored_size(manifest),
        group_count=len(manifest.groups),
        redundancy=manifest.redundancy,
        excludes=list(manifest.excludes),
        updated_ns=manifest.updated_ns or store.saved_ns,
        oldest_check_ns=CheckLog(location.folder, manifest).oldest_ns,
        strength=strength_of(manifest, protection, measured=full_margins),
        files=(
            FileInfo(path_in(location.root, entry.name), entry.size, entry.mtime_ns)
            for entry in manifest.files
            if scope.has(entry.name)
        ),
    )


def _stand_ins(manifest: Manifest, store: SetStore) -> list[int]:
    """The groups whose gaps are sure to be zeros, and so cost no margin."""
    if manifest.version == 1:
        return []
    return [
        number
        for number, group in enumerate(manifest.groups)
        if group.is_aside and not store.has_roster(group)
    ]


def _has_own_parity(path: str) -> bool:
    """Whether this is a wrapped file, a sidecar, or a file with a sidecar."""
    if os.path.isdir(path):
        return False
    if subject_of(path).sidecar or (path.endswith(SUFFIX) and os.path.exists(path)):
        return True
    with suppress(OSError), open_regular(path) as file:
        return first_identity(FileSource(file)) is not None
    return False
