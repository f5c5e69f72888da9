"""Recovery sets, beside tar and par2."""

import os
import shutil
import sysconfig
from pathlib import Path
from statistics import median

from benchmarks.files import workspace
from benchmarks.results import markdown, par2, publish, timed
from tests.support import HAMSTREAM, MIB, peak_memory


def plant(count):
    for number in range(count):
        Path(f"t/{number // 100}").mkdir(parents=True, exist_ok=True)
        Path(f"t/{number // 100}/{number}").write_bytes(os.urandom(4000))


def _size(files):
    return sum(each.stat().st_size for each in files)


def _small_files(count, rounds):
    commands = [
        "tar c t --exclude .hamstream | cat",
        f"rm -rf t/.hamstream; {HAMSTREAM} protect t --set",
        f"{HAMSTREAM} verify t",
        f"{HAMSTREAM} protect t --update",
    ]
    with workspace("/dev/shm"):
        plant(count)
        runs = [[peak_memory("sh", "-c", each) for each in commands] for _ in range(rounds)]
    tar, *ours = (median(took for took, _ in each) for each in zip(*runs, strict=True))
    peak = max(peak for run in runs for _, peak in run)
    times = (f"{took:.2f} s: {took / tar:.0f} times" for took in ours)
    return [f"{count:,}", f"{tar:.2f} s", *times, f"{peak / MIB:.0f} MiB"]


def sets():
    rows = [_small_files(10_000, 5), _small_files(200_000, 1)]
    head = [
        "files of 4 kB",
        "tar",
        "`protect --set`",
        "`verify`",
        "`--update`, no change",
        "memory",
    ]
    publish("sets", markdown(head, rows))
    with workspace("/dev/shm"):
        leave_out = shutil.ignore_patterns("site-packages", "__pycache__")
        shutil.copytree(sysconfig.get_path("stdlib"), "t", ignore=leave_out)
        files = [each for each in Path("t").rglob("*") if each.is_file()]
        theirs = [
            timed(par2(), "create", "-qq", "-r7", "-R", f"-b{2 * len(files)}", "kept.par2", "t"),
            timed(par2(), "verify", "-qq", "kept.par2"),
            _size(Path().glob("*.par2")),
        ]
        ours = [
            timed(HAMSTREAM, "protect", "t", "--set"),
            timed(HAMSTREAM, "verify", "t"),
            _size(Path("t/.hamstream").iterdir()),
        ]
        size = _size(files)
    rows = [
        [name, f"{create:.1f} s", f"{verify:.1f} s", f"{cost / size:.1%}"]
        for name, (create, verify, cost) in (("hamstream", ours), ("par2 `-r7 -R`", theirs))
    ]
    head = [f"{len(files):,} files, {size / MIB:.0f} MiB", "protect", "verify", "space"]
    publish("real-tree", markdown(head, rows))
