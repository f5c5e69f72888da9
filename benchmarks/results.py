"""Timing, and putting results into docs/benchmarks.md."""

import os
import platform
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from tests.support import ROOT

PAGE = ROOT / "docs/benchmarks.md"


def markdown(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name, text):
    """Print a result, and put it between the page's two marks of this name."""
    print(f"\n{name}\n{text}", flush=True)
    marks = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, count = marks.subn(lambda match: f"{match[1]}{text}\n{match[2]}", PAGE.read_text())
    assert count == 1, f"{PAGE} has no place for {name}"
    PAGE.write_text(page)


def machine():
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    name = cpu[1] if cpu else platform.machine()
    return f"{os.cpu_count()} cores of {name}, Linux, CPython {platform.python_version()}."


def peer(name):
    found = shutil.which(name, path=str(Path(sys.executable).parent)) or shutil.which(name)
    return found or sys.exit(f"{name} is not installed: `make bench` installs the peers")


def par2():
    """The program itself, without the Python script that its package puts in front."""
    import par2

    return next(Path(par2.__path__[0]).glob("binaries/par2*"))


def timed(*words, codes=(0,)):
    began = time.perf_counter()
    result = subprocess.run(list(map(str, words)), capture_output=True)
    assert result.returncode in codes, result
    return time.perf_counter() - began


def plot(name, curves, label, models=None):
    """`curves` and `models`, which are computed, map names to (bit error rate, share) points."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for (title, points), marker in zip(curves.items(), "os^d", strict=False):
        axes.semilogx(*zip(*points, strict=True), marker=marker, label=title)
    for (title, points), style in zip((models or {}).items(), ("--", ":"), strict=False):
        axes.semilogx(*zip(*points, strict=True), style, color="0.3", label=title)
    axes.set(xlabel="bit error rate", ylabel=label, ylim=(-0.04, 1.04))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(PAGE.with_name(f"{name}.png"), dpi=100)
