"""The list that ends a run: the commands that put things right. The library chooses them."""

from __future__ import annotations

import os
from collections.abc import Sequence

from hamstream.files import (
    Outcome,
    RepairRequest,
    Request,
    Result,
    Skipped,
    SkipReason,
    Stopped,
    advise,
    need_of,
)
from hamstream_service.text import say

# Nobody reads or pastes more lines than this.
_MAX_LINES = 1000
# Advice for a folder needs all of its findings at hand. This bounds their memory.
_MAX_KEPT = 200_000


class Attention:
    """Keeps the outcomes that call for a command, until the run is over."""

    def __init__(self, request: Request, paths: Sequence[str]) -> None:
        self._request = request
        self._paths = paths
        self._results: list[Result] = []
        self._stops: list[Stopped] = []
        self._unfinished_sets: list[str] = []
        self._file_count = 0
        self._not_kept = 0

    def add(self, outcome: Outcome) -> None:
        if isinstance(outcome, Stopped):
            self._stops.append(outcome)
            self._file_count += outcome.stop.gone + outcome.stop.changed
        elif isinstance(outcome, Skipped) and outcome.reason is SkipReason.UNFINISHED_SET:
            self._unfinished_sets.append(os.path.dirname(outcome.path) or ".")
        elif isinstance(outcome, Result) and need_of(outcome):
            if outcome.is_file:
                self._file_count += 1
            if len(self._results) < _MAX_KEPT:
                report = outcome.report._replace(lost_ranges=(), damaged_ranges=(), message="")
                self._results.append(outcome._replace(report=report))
            else:
                self._not_kept += 1

    def show(self) -> None:
        # After a repair's dry run, the thing to run is the same command without that flag.
        if isinstance(self._request, RepairRequest) and self._request.dry_run:
            return
        suggestions = advise(
            self._request.invocation(self._paths),
            self._results,
            stops=self._stops,
            unfinished_sets=self._unfinished_sets,
        )
        if not suggestions:
            return
        say(self._heading())
        for suggestion in suggestions[:_MAX_LINES]:
            say(f"  {suggestion}")
        more = len(suggestions[_MAX_LINES:]) + self._not_kept
        if more:
            say(f"  # and {more:,} more: --json lists them all")

    def _heading(self) -> str:
        if self._file_count > 1:
            return f"{self._file_count:,} files need attention:"
        return "1 file needs attention:" if self._file_count else "this needs attention:"
