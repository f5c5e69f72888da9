"""Tells which folders have a file system mounted on them."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from functools import cached_property

# The format of /proc/self/mountinfo, which writes a space in a path as \040.
_MOUNT_POINT_FIELD = 4
_OCTAL_ESCAPE = re.compile(rb"\\([0-7]{3})")


class MountPoints:
    """The system's mount points. Its list of them is read once, when first needed."""

    def has(self, folder: str) -> bool:
        # A folder of the same file system that is bound here shows only in the system's list.
        may_be_listed = os.path.basename(folder) in self._names
        if os.path.ismount(folder):
            return True
        return may_be_listed and os.path.realpath(folder) in self._paths

    @cached_property
    def _paths(self) -> set[str]:
        paths = set()
        with suppress(OSError), open("/proc/self/mountinfo", "rb") as table:
            for line in table:
                escaped = line.split(b" ")[_MOUNT_POINT_FIELD]
                path = _OCTAL_ESCAPE.sub(lambda match: bytes([int(match[1], 8)]), escaped)
                paths.add(os.fsdecode(path))
        return paths

    @cached_property
    def _names(self) -> set[str]:
        return set(map(os.path.basename, self._paths))
