"""`protect` and `verify`, beside the last release."""

import re
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.files import make, workspace
from benchmarks.results import markdown, publish, timed
from benchmarks.sets import plant
from tests.support import HAMSTREAM, MIB, ROOT

ROUNDS = 9
# Each kind of data, the flags that protect it, and the command that takes that away again.
CASES = {
    "one file of 1 GiB": ("big", [], "rm -f big.hampar"),
    "10,000 files of 4 kB, as a set": ("t", ["--set"], "rm -rf t/.hamstream"),
    "the same, with sidecars": ("t", [], "rm -rf t/.hamstream; find t -name '*.hampar' -delete"),
}


def _install_release(folder):
    [commit] = re.findall(
        r'^RELEASE = "(\w+)"', (ROOT / "tests/test_last_release.py").read_text(), re.M
    )
    timed("sh", "-c", f"git -C '{ROOT}' archive --prefix=source/ {commit} | tar x -C '{folder}'")
    timed(sys.executable, "-m", "venv", folder / "venv")
    timed(folder / "venv/bin/pip", "install", folder / "source")
    return folder / "venv/bin/hamstream"


def _rows(case, programs):
    path, flags, clear = CASES[case]
    times = {(verb, program): [] for verb in ("protect", "verify") for program in programs}
    for turn in range(ROUNDS):
        # Whichever goes second finds memory that the first has just used, so they alternate.
        for program in reversed(programs) if turn % 2 else programs:
            timed("sh", "-c", clear)
            times["protect", program].append(timed(program, "protect", path, *flags))
            times["verify", program].append(timed(program, "verify", path))
    for verb in ("protect", "verify"):
        ours, theirs = (median(times[verb, program]) for program in programs)
        yield [case, f"`{verb}`", f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}"]


def release():
    with tempfile.TemporaryDirectory() as folder, workspace("/dev/shm"):
        programs = [HAMSTREAM, _install_release(Path(folder))]
        make("big", 1024 * MIB)
        plant(10_000)
        rows = [row for case in CASES for row in _rows(case, programs)]
    publish("release", markdown(["data", "command", "now", "last release", "ratio"], rows))
