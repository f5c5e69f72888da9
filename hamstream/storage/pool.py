"""Runs a job on many files in several processes, keeping their order."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from multiprocessing.sharedctypes import Synchronized
from typing import Self, TypeVar

from hamstream.buffers import MIB
from hamstream.errors import FileError

Item = TypeVar("Item")
Result = TypeVar("Result")
_Progress = Callable[[int], None]

# Small files travel together, since handing one over costs more than the work on it.
_BATCH_FILES = 64
_BATCH_BYTES = 16 * MIB
# Results come in order, so one large file would leave the other workers idle without these.
_BATCHES_AHEAD = 16
# Often enough for a progress bar to look alive.
_PROGRESS_INTERVAL_SECONDS = 0.2

_done: Synchronized[int]  # In a worker: the bytes that all workers have processed.


class ProcessPool:
    """`jobs` spawned workers. Leaving its context ends them."""

    def __init__(self, jobs: int, progress: _Progress) -> None:
        self._jobs = jobs
        self._progress = progress
        self._shown = 0
        self._is_busy = False
        context = multiprocessing.get_context("spawn")
        with _uninterrupted():
            self._done = context.Value("q", 0)
            self._executor = ProcessPoolExecutor(
                max_workers=jobs,
                mp_context=context,
                initializer=_start_worker,
                initargs=(self._done,),
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with _uninterrupted():
            if self._is_busy:
                # Every job is safe against a crash, so there is no need to let one finish.
                for worker in multiprocessing.active_children():
                    worker.terminate()
            self._executor.shutdown()

    def map(
        self, job: Callable[[Item, _Progress], Result], items: Iterable[tuple[Item, int]]
    ) -> Iterator[Result]:
        """The result of `job` for each item, in order. Each item comes with its size in bytes."""
        batches = _batches(items)
        pending: deque[Future[list[Result]]] = deque()
        self._is_busy = True
        try:
            while True:
                room = _BATCHES_AHEAD * self._jobs - len(pending)
                for batch in islice(batches, room):
                    with _uninterrupted():
                        pending.append(self._executor.submit(_work, job, batch))
                if not pending:
                    break
                if wait([pending[0]], timeout=_PROGRESS_INTERVAL_SECONDS).done:
                    yield from pending.popleft().result()
                self._show_progress()
        except BrokenExecutor:
            raise FileError(
                "a worker process was killed; no file is the worse for it, so run this again"
            ) from None
        self._is_busy = False

    def _show_progress(self) -> None:
        done = self._done.get_obj().value
        self._progress(done - self._shown)
        self._shown = done


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C. A process started meanwhile inherits that, and so is quiet as it loads."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _batches(items: Iterable[tuple[Item, int]]) -> Iterator[list[Item]]:
    batch: list[Item] = []
    total = 0
    for item, size in items:
        batch.append(item)
        total += size
        if len(batch) == _BATCH_FILES or total >= _BATCH_BYTES:
            yield batch
            batch = []
            total = 0
    if batch:
        yield batch


def _start_worker(done: Synchronized[int]) -> None:
    global _done
    _done = done
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for all.
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _advance(count: int) -> None:
    with _done.get_lock():
        _done.value += count


def _work(job: Callable[[Item, _Progress], Result], batch: list[Item]) -> list[Result]:
    return [job(item, _advance) for item in batch]
