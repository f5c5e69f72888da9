"""Shares the parts of one large job among forked processes, since bitarray holds the GIL.

With n workers, each takes every nth part, and writes a number for each to a pipe of its own. A
worker reports no errors: it just ends. Whatever it fails to report, the parent does itself, and so
meets the error first hand.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import BinaryIO

from hamstream.source import Source

# Each worker holds a part in memory, and all of them together must fit the memory limit.
_MAX_WORKERS = 3
_SIGKILL = 9  # Windows has no `signal.SIGKILL`, and this module is imported there too.
_RESULT_SIZE = 8


def worker_count(parts: int) -> int:
    """How many workers are worth starting for so many parts. One alone would gain nothing."""
    if not (hasattr(os, "sched_getaffinity") and hasattr(os, "fork")):
        return 0
    count = min(len(os.sched_getaffinity(0)), _MAX_WORKERS, parts)
    return count if count > 1 else 0


class WorkerPool(ExitStack):
    """The forked workers of one job. Leaving its context ends them."""

    def __init__(self) -> None:
        super().__init__()
        self._pipes: list[BinaryIO] = []

    def in_turns(self, source: Source) -> Source:
        """`source`, read by one process at a time, or a spinning disk would seek between them."""
        # The pipe is only ever locked. Such a lock ends with its holder, even one that is killed.
        unused, lock = os.pipe()
        os.close(unused)
        self.callback(os.close, lock)
        return _LockedSource(source, lock)

    def run(self, work: Callable[[int], int], parts: int, workers: int) -> Iterator[int]:
        """The result of `work` for each part, in order. It must be safe to do a part twice."""
        for first in range(workers):
            self._start(work, range(first, parts, workers))
        for part in range(parts):
            result = self._pipes[part % workers].read(_RESULT_SIZE)
            if len(result) == _RESULT_SIZE:
                yield int.from_bytes(result)
            else:
                yield work(part)

    def _start(self, work: Callable[[int], int], parts: range) -> None:
        """Fork a worker for these parts. If that fails, its pipe simply stays empty."""
        parent = os.getpid()
        read_end, write_end = os.pipe()
        self._pipes.append(self.enter_context(open(read_end, "rb")))  # noqa: SIM115
        try:
            with suppress(OSError), open(write_end, "wb", buffering=0) as results:
                if child := os.fork():
                    self.callback(_end_worker, child)
                else:
                    self._work_in_child(work, parts, results)
        finally:
            if os.getpid() != parent:
                os._exit(0)  # A worker must never go on into the parent's cleaning up.

    def _work_in_child(self, work: Callable[[int], int], parts: range, results: BinaryIO) -> None:
        # With the parent as the only reader, a write fails once the parent is gone.
        for pipe in self._pipes:
            pipe.close()
        for part in parts:
            results.write(work(part).to_bytes(_RESULT_SIZE))


def _end_worker(child: int) -> None:
    with suppress(ChildProcessError, ProcessLookupError):
        ended, _ = os.waitpid(child, os.WNOHANG)
        if not ended:
            os.kill(child, _SIGKILL)
            os.waitpid(child, 0)


class _LockedSource(Source):
    """A source whose every read holds a lock that the workers share."""

    def __init__(self, source: Source, lock: int) -> None:
        super().__init__(source.size)
        self._source = source
        self._lock = lock

    def read_at(self, position: int, into: memoryview) -> int:
        self._set_lock(os.F_LOCK)
        try:
            return self._source.read_at(position, into)
        finally:
            self._set_lock(os.F_ULOCK)

    def _set_lock(self, how: int) -> None:
        with suppress(OSError):  # Not every kernel locks a pipe, and only speed depends on it.
            os.lockf(self._lock, how, 0)
