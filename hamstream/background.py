"""One call on another thread. Reading, writing and long hashes release the GIL, so they overlap."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

_WORTH_A_THREAD = 1 << 20


class Background(Generic[T]):
    """`size` is how many bytes the call deals with; a small one is simply made at once.

    concurrent.futures would do, but importing it takes longer than wrapping a small file.
    """

    def __init__(self, call: Callable[[], T], size: int) -> None:
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=(call,))
        try:
            self._thread.start() if size >= _WORTH_A_THREAD else self._run(call)
        except RuntimeError:  # no thread is to be had
            self._run(call)

    def _run(self, call: Callable[[], T]) -> None:
        try:
            self._result = call()
        except Exception as error:
            self._error = error

    def result(self) -> T:
        if self._thread.ident is not None:
            self._thread.join()
        if self._error:
            raise self._error
        return self._result
