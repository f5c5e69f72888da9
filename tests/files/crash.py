"""Runs code in a child that dies at a chosen step, as at kill -9 or a power cut.

A *step* is a call that writes to the disk, or flushes it.
"""

import os
import signal

from hamstream.storage import apply, output
from tests.support import exit_code_in_a_child

_STEPS_IN_OS = ("fsync", "utime", "replace", "rename", "unlink", "link", "chmod", "pwrite")


def killed_at(step, action):
    """Run `action` in a child, and kill that at this step, counted from 0. A write is torn.

    Returns False if the action came to its end before that step.
    """

    def dying_action():
        _die_after(step)
        action()

    code = exit_code_in_a_child(dying_action)
    assert code in (0, -signal.SIGKILL)
    return code != 0


def _die_after(steps_left):
    def counted(function, last_act=None):
        def step(*arguments, **keywords):
            nonlocal steps_left
            steps_left -= 1
            if steps_left < 0:
                if last_act:
                    last_act(*arguments)
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments, **keywords)

        return step

    write_all = counted(output.write_all, last_act=_write_half)
    apply.write_all = write_all
    output.write_all = write_all
    for name in _STEPS_IN_OS:
        setattr(os, name, counted(getattr(os, name)))


def _write_half(file, chunks):
    data = b"".join(map(bytes, chunks))
    file.write(data[: len(data) // 2 + 1])
