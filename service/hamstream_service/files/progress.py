"""A progress bar that appears only on a terminal, and only once work has taken a while.

It is drawn by the thread that does the work. A thread of its own could hold a lock at the moment
when a large file's encoder forks, and the child would then wait for that lock for ever.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress

# Work that is over sooner than this needs no bar, nor the time that loading Rich takes.
_DELAY = 0.5
_REDRAW_INTERVAL = 0.1


class Bar:
    """Call it with each count of bytes done. `total` is asked only if the bar is ever shown."""

    def __init__(self, label: str, total: Callable[[], int | None], *, quiet: bool = False) -> None:
        self._label = label
        self._total = total
        self._is_wanted = sys.stderr.isatty() and not quiet
        self._next_drawing = monotonic() + _DELAY
        self._done = 0
        self._shown: Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._shown:
            self._shown.stop()

    def __call__(self, count: int) -> None:
        self._done += count
        if not self._is_wanted or monotonic() < self._next_drawing:
            return
        self._shown = self._shown or self._start()
        self._shown.update(self._shown.task_ids[0], completed=self._done, refresh=True)
        self._next_drawing = monotonic() + _REDRAW_INTERVAL

    def _start(self) -> Progress:
        from rich import progress
        from rich.console import Console

        bar = progress.Progress(
            progress.TextColumn(self._label),
            progress.BarColumn(),
            progress.DownloadColumn(binary_units=True),
            progress.TransferSpeedColumn(),
            progress.TimeRemainingColumn(),
            console=Console(
                stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True
            ),
            auto_refresh=False,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        )
        bar.add_task("", total=self._total(), completed=self._done)
        bar.start()
        return bar
