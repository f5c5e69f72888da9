"""One of the simulated lines, in real time, between two pseudo-terminals."""

import os
import threading
import time
import tty
from contextlib import suppress

from tests.link.lines import TICK, Line


class PtyLine:
    """`addresses` are its two ends, as `--link` takes them."""

    def __init__(self, model, seed=0):
        self.line, self._open = Line(model, seed), True
        self._masters, self._slaves = zip(os.openpty(), os.openpty(), strict=True)
        for master, slave in zip(self._masters, self._slaves, strict=True):
            tty.setraw(slave)
            os.set_blocking(master, False)
        self.addresses = [f"serial:{os.ttyname(each)}?baud={model.baud}" for each in self._slaves]
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._open = False
        self._thread.join()
        for each in self._masters + self._slaves:
            os.close(each)

    def _run(self):
        while self._open:
            time.sleep(TICK)
            arrived = self.line.tick(self._read, time.monotonic())
            for master, data in zip(self._masters, arrived, strict=True):
                with suppress(BlockingIOError):  # nobody is reading: an overrun
                    data and os.write(master, data)

    def _read(self, end, size):
        try:
            return os.read(self._masters[end], size)
        except BlockingIOError:
            return b""
