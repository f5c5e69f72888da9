"""One of the simulated lines, in real time, between two pseudo-terminals."""

import os
import threading
import time
import tty
from contextlib import suppress

from tests.link.lines import TICK, Line


class PtyLine:
    """`addresses` are its two ends, as `--link` takes them, and `paths` their devices."""

    def __init__(self, model, seed=0):
        self.line = Line(model, seed)
        self.paths = []
        self._masters = []
        self._slaves = []
        for _ in range(2):
            master, slave = os.openpty()
            tty.setraw(slave)
            os.set_blocking(master, False)
            self._masters.append(master)
            self._slaves.append(slave)
            self.paths.append(os.ttyname(slave))
        self.addresses = [f"serial:{path}?baud={model.baud}" for path in self.paths]
        self._is_open = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._is_open = False
        self._thread.join()
        for descriptor in self._masters + self._slaves:
            os.close(descriptor)

    def fade(self, seconds):
        self.line.faded_until = time.monotonic() + seconds

    def _run(self):
        while self._is_open:
            time.sleep(TICK)  # This is the line's clock.
            arrived = self.line.tick(self._read, time.monotonic())
            for master, data in zip(self._masters, arrived, strict=True):
                if data:
                    with suppress(BlockingIOError):  # Nobody is reading: an overrun.
                        os.write(master, data)

    def _read(self, end, size):
        try:
            return os.read(self._masters[end], size)
        except BlockingIOError:
            return b""
