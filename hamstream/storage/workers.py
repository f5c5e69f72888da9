"""Shares the parts of one large job among forked processes, since bitarray holds the GIL.

Whatever a worker fails to report, the parent does itself, and so meets any error.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import BinaryIO

from hamstream.source import Source

_MAX_WORKERS = 3
_SIGKILL = 9


def worker_count(parts: int) -> int:
    """How many are worth starting."""
    if not (hasattr(os, "sched_getaffinity") and hasattr(os, "fork")):
        return 0
    count = min(len(os.sched_getaffinity(0)), _MAX_WORKERS, parts)
    return count if count > 1 else 0


class WorkerPool(ExitStack):
    """Leaving it ends the workers."""

    def __init__(self) -> None:
        super().__init__()
        self._pipes: list[BinaryIO] = []

    def in_turns(self, source: Source) -> Source:
        """`source`, read by one process at a time, or a spinning disk would seek between them."""
        unused, lock = os.pipe()  # only ever locked: such a lock ends with its holder
        os.close(unused)
        self.callback(os.close, lock)
        return _InTurns(source, lock)

    def run(self, work: Callable[[int], int], parts: int, workers: int) -> Iterator[int]:
        """The result of `work` for each part, in order. It must be safe to do a part twice."""
        for first in range(workers):
            self._start(work, range(first, parts, workers))
        for part in range(parts):
            result = self._pipes[part % workers].read(8)
            yield int.from_bytes(result) if len(result) == 8 else work(part)

    def _start(self, work: Callable[[int], int], parts: range) -> None:
        parent, (read_end, write_end) = os.getpid(), os.pipe()
        self._pipes.append(self.enter_context(open(read_end, "rb")))  # noqa: SIM115
        try:
            with suppress(OSError), open(write_end, "wb", 0) as results:
                if child := os.fork():
                    self.callback(_end, child)
                    return
                for pipe in self._pipes:
                    pipe.close()  # so that a write fails once the parent is gone
                for part in parts:
                    results.write(work(part).to_bytes(8))
        finally:
            if os.getpid() != parent:
                os._exit(0)  # never into the parent's cleaning up


def _end(child: int) -> None:
    with suppress(ChildProcessError, ProcessLookupError):
        if os.waitpid(child, os.WNOHANG)[0] == 0:
            os.kill(child, _SIGKILL)
            os.waitpid(child, 0)


class _InTurns(Source):
    def __init__(self, source: Source, lock: int) -> None:
        super().__init__(source.size)
        self._source, self._lock = source, lock

    def read_at(self, position: int, into: memoryview) -> int:
        self._set_lock(os.F_LOCK)
        try:
            return self._source.read_at(position, into)
        finally:
            self._set_lock(os.F_ULOCK)

    def _set_lock(self, how: int) -> None:
        with suppress(OSError):  # not every kernel locks a pipe, and only speed depends on it
            os.lockf(self._lock, how, 0)
