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
from multiprocessing.sharedctypes import Synchronized
from typing import TypeVar

from hamstream.errors import FileError

Item = TypeVar("Item")
Result = TypeVar("Result")
_Progress = Callable[[int], None]

_BATCH_FILES, _BATCH_BYTES = 64, 16 << 20
_done: Synchronized[int]  # in a worker: the bytes that all workers have dealt with


def in_processes(
    job: Callable[[Item, _Progress], Result],
    items: Iterable[tuple[Item, int]],
    jobs: int,
    progress: _Progress,
) -> Iterator[Result]:
    """Each item comes with its size, so that small ones can travel together."""
    context = multiprocessing.get_context("spawn")
    with _uninterrupted():
        done, shown = context.Value("q", 0), 0
        pool = ProcessPoolExecutor(jobs, context, _start_worker, (done,))
    batches = _batches(items)
    pending: deque[Future[list[Result]]] = deque()
    try:
        while True:
            while len(pending) < 16 * jobs and (batch := next(batches, None)):
                with _uninterrupted():
                    pending.append(pool.submit(_work, job, batch))
            if not pending:
                return
            if wait([pending[0]], timeout=0.2).done:
                yield from pending.popleft().result()
            count = done.get_obj().value
            progress(count - shown)
            shown = count
    except BrokenExecutor:
        raise FileError(
            "a worker process was killed; no file is the worse for it, so run this again"
        ) from None
    finally:
        with _uninterrupted():
            # Every job is safe against a crash, so there is no need to let one finish.
            for worker in multiprocessing.active_children() if pending else ():
                worker.terminate()
            pool.shutdown()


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
            batch, total = [], 0
    if batch:
        yield batch


def _start_worker(done: Synchronized[int]) -> None:
    global _done
    _done = done
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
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
