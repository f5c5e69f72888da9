"""Counts the outcomes of a run, for its summary and its exit code."""

from __future__ import annotations

import errno
import os
from collections import Counter
from collections.abc import Iterator, Sequence

from hamstream.files import (
    Outcome,
    ProtectRequest,
    Request,
    Result,
    Skipped,
    SkipReason,
    Stopped,
)
from hamstream_service import exits
from hamstream_service.units import count_of, format_size

# Below this size a sidecar has less parity than one sector.
_SMALL_FILE = 80 * 1024
# With this many such files, a set is worth suggesting.
_MANY_SMALL_FILES = 20
_READ_ONLY = os.strerror(errno.EROFS)


class Tally:
    """Takes each outcome as it comes, and keeps only counts."""

    def __init__(self, request: Request, paths: Sequence[str]) -> None:
        self._request = request
        self._paths = paths
        self._is_protecting = isinstance(request, ProtectRequest)
        self._code = exits.OK
        self._size = 0
        self._files = Counter[str]()  # By status.
        self._other_errors = 0  # With folders and sets.
        self._small_files = 0
        self._has_results = False
        self._has_met_read_only_disk = False
        self._unchecked = list(filter(os.path.isdir, paths))  # Nothing in them has had a result.

    def add(self, outcome: Outcome) -> None:
        if isinstance(outcome, Result):
            self._add_result(outcome)
        elif isinstance(outcome, Stopped):
            self._add_stop(outcome)
        elif isinstance(outcome, Skipped) and outcome.reason is SkipReason.LINK:
            self._files["skipped"] += 1

    @property
    def file_count(self) -> int:
        return self._files.total()

    @property
    def exit_code(self) -> int:
        return exits.worst(self._code, exits.OTHER) if self._empty_paths() else self._code

    def summary(self) -> str:
        parts = [f"{count_of(self.file_count, 'file')} ({format_size(self._size)})"]
        for status, count in self._files.most_common():
            if count > 0:
                parts.append(f"{count:,} {status}")
        if self._other_errors:
            parts.append(count_of(self._other_errors, "other error" if self._files else "error"))
        return ", ".join(parts)

    def closing_lines(self, *, as_json: bool) -> Iterator[str]:
        for path in self._empty_paths():
            yield f"hamstream: {path}: nothing was checked: is it mounted, and not all excluded?"
        if self._small_files >= _MANY_SMALL_FILES:
            yield (
                f"{self._small_files:,} files are too small for a sidecar to replace a lost "
                "sector: `hamstream protect --set` does better, in less space"
            )
        if self._has_met_read_only_disk and self._request.verb == "repair":
            yield "the disk cannot be written: `hamstream repair -o FOLDER` makes a repaired copy"
        if self._request.dry_run:
            yield "this was a dry run: nothing was written"
        elif self._code == exits.REPAIRABLE and not as_json:
            yield "all of the damage can be repaired: run `hamstream repair` before more comes"

    def _add_result(self, result: Result) -> None:
        report = result.report
        code = exits.of_status(report.status)
        # To `protect`, damage means that it could not do its work.
        if self._is_protecting and code == exits.REPAIRABLE:
            code = exits.OTHER
        self._code = exits.worst(self._code, code)
        self._has_results = True
        self._has_met_read_only_disk |= _READ_ONLY in report.message
        if self._unchecked and not self._is_protecting:
            self._unchecked = [top for top in self._unchecked if not _lies_in(report.path, top)]

        if not result.is_file:
            if report.status == "error":
                self._other_errors += 1
            return
        size = report.size or 0
        is_protected = report.status == "protected"
        is_planned = is_protected and self._request.dry_run
        self._files["would be protected" if is_planned else report.status] += 1
        self._size += size
        if is_protected and size < _SMALL_FILE and result.protection.set_root is None:
            self._small_files += 1

    def _add_stop(self, stopped: Stopped) -> None:
        stop = stopped.stop
        self._code = exits.worst(self._code, exits.OTHER)
        self._size += stop.protected_size
        self._files["missing"] += stop.missing
        self._files["excluded"] += stop.excluded
        self._files["changed"] += stop.changed
        self._files["left as they were"] += stop.protected - stop.gone - stop.changed

    def _empty_paths(self) -> Sequence[str]:
        """To have checked nothing is no success."""
        if self._is_protecting:
            return []
        if self._unchecked or self._has_results or self._files:
            return self._unchecked
        return self._paths[:1]


def _lies_in(path: str, folder: str) -> bool:
    real_folder = os.path.realpath(folder)
    if os.path.basename(real_folder) == ".hamstream":  # That stands for the set's whole tree.
        return True
    return os.path.join(os.path.realpath(path), "").startswith(os.path.join(real_folder, ""))
