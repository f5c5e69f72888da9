"""Writes sidecars, and moves them after their files. No original is touched."""

from __future__ import annotations

import errno
import os
from collections.abc import Container
from contextlib import suppress

from hamstream.errors import UsageError
from hamstream.files.container.encoding import encode
from hamstream.files.names import SIDECAR_SUFFIX, sidecar_of
from hamstream.files.report import Progress
from hamstream.files.sidecar import old_note
from hamstream.format import Settings
from hamstream.modes import READ_WRITE_BITS
from hamstream.storage.access import (
    open_regular,
    require_unchanged,
    status_of,
    sync_folder,
    wait_for_next_tick,
)
from hamstream.storage.change import windows
from hamstream.storage.output import create, rename_over
from hamstream.storage.reading import FileSource

_READABLE_BY_OTHERS = 0o044
_OWNER_READ_AND_WRITE = 0o600
# Of the random name under which a sidecar is set aside: too many for two names to collide.
_SPARE_NAME_BYTES = 8


def write_sidecar(
    path: str,
    settings: Settings,
    progress: Progress,
    *,
    judged_as: os.stat_result | None,
    may_fork: bool,
) -> int:
    """Write this file's sidecar, and return the file's size.

    `judged_as` is the status that the file had when it was compared with its old sidecar. That is
    replaced only if the status is still the same. With None, there must be no sidecar yet.
    """
    is_renewal = judged_as is not None
    with open_regular(path) as original:
        status = status_of(original)
        if status is None:
            raise UsageError("only a regular file can have a sidecar: use `wrap` for a device")
        wait_for_next_tick(status.st_mtime_ns)
        require_unchanged(original, judged_as)
        with create(sidecar_of(path), replace=is_renewal, source=original) as output:
            size = encode(original, output, settings, progress, sidecar=True, may_fork=may_fork)
    if is_renewal:
        old_note.remove(path)
    return size


def mode_to_keep_private(sidecar: str, original: os.stat_result) -> int | None:
    """A narrower mode for a sidecar that more people can read than its file, or else None.

    Parity gives content away, so it must be as private as the file.
    """
    mode = os.stat(sidecar).st_mode
    wider_than_original = mode & ~original.st_mode
    if not wider_than_original & _READABLE_BY_OTHERS:
        return None
    allowed = (original.st_mode | _OWNER_READ_AND_WRITE) & READ_WRITE_BITS
    return mode & allowed


def move_sidecars(found: dict[str, str], *, may_overwrite: Container[str] = ()) -> dict[str, str]:
    """Move each sidecar in `found` beside its renamed file. Returns where each is afterwards.

    A sidecar that is in the way is set aside if it is wanted elsewhere, and otherwise goes only for
    the files in `may_overwrite`. A crash leaves each under some name, where the next run finds it.
    """
    places = dict(found)
    owners = {sidecar: path for path, sidecar in found.items()}
    for path in found:
        proper = sidecar_of(path)
        with suppress(OSError):
            if proper in owners:
                spare_name = os.urandom(_SPARE_NAME_BYTES).hex() + SIDECAR_SUFFIX
                spare = os.path.join(os.path.dirname(proper), spare_name)
                os.rename(proper, spare)
                owner = owners.pop(proper)
                owners[spare] = owner
                places[owner] = spare
            elif os.path.lexists(proper) and path not in may_overwrite:
                continue
            _move(places[path], proper)
            del owners[places[path]]
            places[path] = proper
    return places


def _move(sidecar: str, destination: str) -> None:
    try:
        rename_over(sidecar, destination)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        _copy(sidecar, destination)
        os.unlink(sidecar)
    sync_folder(os.path.dirname(destination) or ".")


def _copy(sidecar: str, destination: str) -> None:
    with open_regular(sidecar) as file, create(destination, replace=True) as output:
        status = os.fstat(file.fileno())
        source = FileSource(file, strict=True)
        output.write(window for _, window in windows(source, 0, status.st_size))
        output.commit(status.st_mode & READ_WRITE_BITS, like=status)
