"""The progress bar, on a real terminal."""

import re
import subprocess
import sys
import threading
import time
from pathlib import Path

from tests.service.terminal import OnTerminal
from tests.support import HAMSTREAM, MIB, noise_bytes

COUNT_THREADS_AT_EACH_FORK = """
import os, threading
from hamstream_service.__main__ import main
from hamstream_service.files import progress
progress._DELAY = 0
os.sched_getaffinity = lambda _: range(2)
os.register_at_fork(before=lambda: print("threads at a fork:", threading.active_count()))
main()
"""


def test_slow_work_shows_its_speed(here):
    program = OnTerminal(HAMSTREAM, "wrap", "-o", "slow.ham", stdin=subprocess.PIPE)

    def feed_until_a_speed_shows():
        deadline = time.monotonic() + 20
        with program.process.stdin as pipe:
            while b"B/s" not in program.shown and time.monotonic() < deadline:
                pipe.write(noise_bytes(2 * MIB))
                time.sleep(0.05)  # The input is meant to be slow.

    threading.Thread(target=feed_until_a_speed_shows).start()
    assert "B/s" in program.read_to_the_end()
    assert program.process.returncode == 0


def test_no_other_thread_runs_when_protect_forks_under_a_bar(here):
    Path("a").write_bytes(noise_bytes(2 * MIB))
    with open("b", "wb") as file:
        file.truncate(1200 * MIB)
    program = OnTerminal(sys.executable, "-c", COUNT_THREADS_AT_EACH_FORK, "protect", "a", "b")
    shown = program.read_to_the_end()
    assert "GiB" in shown
    assert set(re.findall(r"threads at a fork: (\d+)", shown)) == {"1"}
