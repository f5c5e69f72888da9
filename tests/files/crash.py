"""Runs code in a child that dies at a chosen step, as at kill -9 or a power cut."""

import os
import signal
import sys
import traceback

from hamstream.storage import apply, output

_CALLS = ("fsync", "utime", "replace", "rename", "unlink", "link", "chmod", "pwrite")


def killed_at(step, action):
    """Says whether `action` had that many steps. If the step is a write, it is torn."""
    child = os.fork()
    if child == 0:
        try:
            _arm(step)
            action()
        except BaseException:
            traceback.print_exc(file=sys.__stderr__)
            os._exit(1)
        os._exit(0)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return code != 0


def _arm(left):
    def fatal(function, tear=None):
        def step(*arguments, **more):
            nonlocal left
            left -= 1
            if left < 0:
                if tear:
                    tear(*arguments)
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments, **more)

        return step

    def tear(file, chunks):
        data = b"".join(map(bytes, chunks))
        file.write(data[: len(data) // 2 + 1])

    apply.write_all = output.write_all = fatal(output.write_all, tear)
    for name in _CALLS:
        setattr(os, name, fatal(getattr(os, name)))
