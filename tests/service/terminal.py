"""Runs a program whose output goes to a terminal."""

import os
import pty
import subprocess
from contextlib import suppress


class OnTerminal:
    def __init__(self, *command, **more):
        self._screen, terminal = pty.openpty()
        environment = os.environ | {"TERM": "xterm"}
        self.process = subprocess.Popen(
            command, stdout=terminal, stderr=terminal, env=environment, **more
        )
        os.close(terminal)
        self.shown = b""

    def read_to_the_end(self):
        """All that the program showed."""
        # Linux reports the end of a terminal as an error.
        with suppress(OSError), open(self._screen, "rb", buffering=0) as screen:
            while chunk := screen.read(65536):
                self.shown += chunk
        self.process.wait()
        return self.shown.decode()
