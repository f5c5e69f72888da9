"""Runs a function on one file after another, in this process or in several."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from hamstream.errors import HamstreamError
from hamstream.files.policy.outcomes import Outcome, Result
from hamstream.files.report import Progress, failure, no_progress
from hamstream.files.run.tasks import Task

if TYPE_CHECKING:
    from hamstream.storage.pool import ProcessPool

T = TypeVar("T", bound=Task)
R = TypeVar("R")


class Workers(ExitStack):
    """Does the work on files, in `jobs` processes. Leaving it ends any that it has started."""

    def __init__(
        self,
        progress: Progress = no_progress,
        *,
        jobs: int = 1,
        raises: bool = False,
        may_fork: bool = False,
    ) -> None:
        """Unless it `raises`, an error with one file becomes that file's result.

        `may_fork` lets a large file or set be shared among processes. Only our own program may ask.
        """
        super().__init__()
        self.progress = progress
        self.may_fork = may_fork and jobs == 1
        self._jobs = jobs
        self._raises = raises
        self._pool: ProcessPool | None = None

    def map(
        self, work: Callable[[T, Progress], R], items: Iterable[T | Outcome]
    ) -> Iterator[R | Outcome]:
        """Yield the result of `work` on each task, in order. An outcome is passed on as it is."""
        attempt: Callable[[T | Outcome, Progress], R | Outcome]
        attempt = partial(_attempt, work, raises=self._raises)
        if self._jobs == 1:
            return (attempt(item, self.progress) for item in items)
        if self._pool is None:
            # Loading this takes longer than checking a small file.
            from hamstream.storage.pool import ProcessPool

            self._pool = self.enter_context(ProcessPool(self._jobs, self.progress))
        return self._pool.map(attempt, ((item, size_of(item)) for item in items))


def _attempt(
    work: Callable[[T, Progress], R], item: T | Outcome, progress: Progress, *, raises: bool
) -> R | Outcome:
    if not isinstance(item, Task):
        return item
    try:
        return work(item, progress)
    except (HamstreamError, OSError, MemoryError) as error:
        if raises:
            raise
        return Result(failure(item.subject.path, error), item.protection)


def size_of(item: object) -> int:
    """The size of a task's file, or of the file at a path. It is 0 for anything else."""
    path = item.subject.path if isinstance(item, Task) else item
    try:
        return os.path.getsize(path) if isinstance(path, str) else 0
    except OSError:
        return 0
