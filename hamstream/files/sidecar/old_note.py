"""The note that hamstream 1.0 kept beside a protected file while it repaired it.

Writing changes the modification time, so a repair that was cut short would look like an edit.
The note holds the file's size and where the damage lay, and its own time was kept just ahead of
the last write. A file that still fits all three has only the same rot. Notes are read and removed,
but no longer written.
"""

from __future__ import annotations

import os
import struct
from contextlib import suppress

from hamstream.files.policy.findings import Findings
from hamstream.ranges import MAX_RANGES, Ranges, outside
from hamstream.storage.access import open_regular
from hamstream.storage.output import TEMPORARY_SUFFIX

_MARK = b"repairs:"
_HEAD = struct.Struct("<8sQQ")  # The mark, the sidecar's file id, and the size of the file.
_SPAN = struct.Struct("<QQ")  # The start and the end of one damaged range.


def explains(original: str, findings: Findings, sidecar_id: int) -> bool:
    """Whether an unfinished repair accounts for the file as it was found."""
    note = _read(original)
    spans = note[_HEAD.size :]
    if len(note) < _HEAD.size or len(spans) % _SPAN.size:
        return False
    mark, file_id, size_then = _HEAD.unpack_from(note)
    if mark != _MARK or file_id != sidecar_id or findings.moved:
        return False

    status = os.stat(original)
    if status.st_mtime > os.path.getmtime(original + TEMPORARY_SUFFIX):
        return False
    right_size = findings.size or 0
    if not min(size_then, right_size) <= status.st_size <= max(size_then, right_size):
        return False
    damaged_then = sorted(_SPAN.iter_unpack(spans))
    intact_then = Ranges(outside(damaged_then, 0, right_size))
    return not any(intact_then.touches(start, end) for start, end in findings.damaged)


def remove(original: str) -> None:
    if _read(original).startswith(_MARK):
        with suppress(OSError):
            os.unlink(original + TEMPORARY_SUFFIX)


def _read(original: str) -> bytes:
    try:
        with open_regular(original + TEMPORARY_SUFFIX) as note:
            return note.read(_HEAD.size + _SPAN.size * MAX_RANGES)
    except OSError:
        return b""
