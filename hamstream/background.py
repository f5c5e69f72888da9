"""Runs one call on another thread.

Reading, writing and long hashes release the GIL, so they overlap with the main thread's work.
concurrent.futures would do, but importing it takes longer than wrapping a small file.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

# Starting a thread has a fixed cost, which reading or hashing much less than this does not repay.
_MIN_BYTES_FOR_A_THREAD = 1 << 20


class Background(Generic[T]):
    """A call that starts at once, and whose result is collected later.

    `size` is how many bytes the call handles. A small call is made on the caller's own thread.
    """

    def __init__(self, call: Callable[[], T], size: int) -> None:
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=(call,))
        if size < _MIN_BYTES_FOR_A_THREAD:
            self._run(call)
            return
        try:
            self._thread.start()
        except RuntimeError:  # The system has no thread to spare.
            self._run(call)

    def _run(self, call: Callable[[], T]) -> None:
        try:
            self._result = call()
        except Exception as error:
            self._error = error

    def result(self) -> T:
        """Wait for the call, and return what it returned or raise what it raised."""
        was_started = self._thread.ident is not None
        if was_started:
            self._thread.join()
        if self._error:
            raise self._error
        return self._result
