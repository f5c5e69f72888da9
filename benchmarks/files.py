"""File speed, scale and survival, beside par2 and a plain copy."""

import io
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from random import Random
from statistics import median

import hamstream
from benchmarks.results import markdown, par2, plot, publish, timed
from hamstream.faults import Flips
from tests.files import patterns
from tests.support import HAMSTREAM, MIB, overwrite, peak_memory

ROUNDS = 3


@contextmanager
def workspace(parent=None):
    with tempfile.TemporaryDirectory(dir=parent) as folder, chdir(folder):
        os.environ["XDG_STATE_HOME"] = folder
        yield


def make(name, size):
    with open(name, "wb") as file:
        for _ in range(size // MIB):
            file.write(os.urandom(MIB))


def _settle():
    """A virtual machine gives idle memory back to its host, and whoever next writes pays dearly."""
    with tempfile.TemporaryFile(dir="/dev/shm") as file:
        os.posix_fallocate(file.fileno(), 0, 2600 * MIB)
        for _ in range(2600):
            file.write(_ZEROS)


_ZEROS = bytes(MIB)
_HOLE = "dd if=/dev/zero of=data bs=1M seek=500 count=40 conv=notrunc; touch -r time data"


def _medians(commands):
    """Rounds go through all the commands, so that a slow spell of the machine falls on each."""
    times = {name: [] for name in commands}
    for _ in range(ROUNDS):
        for name, (before, command) in commands.items():
            timed("sh", "-c", f"rm -f out* data.1; {before}")
            _settle()
            times[name].append(timed("sh", "-c", command))
    return {name: median(each) for name, each in times.items()}


# Ours and theirs, and whether the ratio is given as "times as fast" or as "times the time".
_PAIRS = [
    ("protect", "par2 create", True),
    ("verify", "par2 verify", True),
    ("repair of a 40 MiB hole", "par2 repair", True),
    ("wrap", "copy", False),
    ("unwrap", "copy", False),
    ("wrap 1 kB", "starting Python", False),
]


def speed():
    with workspace("/dev/shm"):
        make("data", 2048 * MIB)
        Path("small").write_bytes(os.urandom(1000))
        timed(HAMSTREAM, "wrap", "data")
        times = _medians(
            {
                "copy": ("touch -r data time", "dd if=data of=out bs=1M conv=fsync"),
                "wrap": ("", f"{HAMSTREAM} wrap data -o out"),
                "unwrap": ("", f"{HAMSTREAM} unwrap data.ham -o out"),
                "par2 create": ("rm -f *.par2", f"{par2()} create -qq -r7 kept.par2 data"),
                "protect": ("rm -f data.hampar", f"{HAMSTREAM} protect data"),
                "par2 verify": ("", f"{par2()} verify -qq kept.par2"),
                "verify": ("", f"{HAMSTREAM} verify data"),
                "repair of a 40 MiB hole": (_HOLE, f"{HAMSTREAM} repair data"),
                "par2 repair": (_HOLE, f"{par2()} repair -qq kept.par2"),
                "starting Python": ("", f"{sys.executable} -c pass"),
                "wrap 1 kB": ("", f"{HAMSTREAM} wrap small -o out"),
            }
        )
    rows = [
        [
            ours,
            f"{times[ours]:.2f} s",
            theirs,
            f"{times[theirs]:.2f} s",
            f"{times[theirs] / times[ours]:.1f} times as fast"
            if faster
            else f"{times[ours] / times[theirs]:.1f} times as long",
        ]
        for ours, theirs, faster in _PAIRS
    ]
    publish("speed", markdown(["hamstream", "", "beside", "", "ratio"], rows))


def scale():
    rows = []
    for size in (2, 20):
        with workspace("/dev/shm"):
            _settle()
            with open("data", "wb") as file:
                file.truncate(size << 30)
            commands = [
                f"{HAMSTREAM} wrap data -o - | {HAMSTREAM} unwrap",
                f"{HAMSTREAM} protect data",
                f"{HAMSTREAM} verify data",
            ]
            runs = [peak_memory("bash", "-o", "pipefail", "-c", each) for each in commands]
        rows.append(
            [f"{size} GiB", *(f"{took:.1f} s, {peak / MIB:.0f} MiB" for took, peak in runs)]
        )
    with workspace():
        for number in range(10_000):
            Path(f"{number % 100}").mkdir(exist_ok=True)
            Path(f"{number % 100}/{number}").write_bytes(os.urandom(4000))
        runs = [peak_memory(HAMSTREAM, verb, ".", "--jobs", "2") for verb in ("protect", "verify")]
        rows.append(
            [
                "10,000 files of 4 kB, `--jobs 2`",
                "",
                *(f"{seconds:.1f} s, {peak / MIB:.0f} MiB" for seconds, peak in runs),
            ]
        )
    publish("scale", markdown(["data", "`wrap`, piped to `unwrap`", "protect", "verify"], rows))


def _recoveries(data, damage, trials):
    """In how many trials each tool restored the file, with its parity damaged along with it."""
    tools = [
        ([HAMSTREAM, "repair", "--force", "--no-undo", "data"], "data.hampar"),
        ([par2(), "repair", "-qq", "kept.par2"], "kept*.par2"),
    ]
    counts = []
    for repair, pattern in tools:
        files = {Path("data"): data} | {
            each: each.read_bytes() for each in sorted(Path().glob(pattern))
        }
        counts.append(0)
        for seed in range(trials):
            damaged = io.BytesIO(damage(b"".join(files.values()), seed))
            for path, content in files.items():
                path.write_bytes(damaged.read(len(content)))
            with suppress(subprocess.TimeoutExpired):
                subprocess.run(repair, capture_output=True, timeout=120)
            counts[-1] += Path("data").read_bytes() == data
            Path("data.1").unlink(missing_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
    return counts


@contextmanager
def _protected(size):
    with workspace("/dev/shm"):
        Path("data").write_bytes(data := b"".join(map(Random(0).randbytes, [MIB] * (size // MIB))))
        hamstream.protect("data")
        timed(par2(), "create", "-qq", "-r7", "kept.par2", "data")
        yield data


def _hole(share):
    return lambda data, seed: overwrite(data, len(data) // 5 + seed, bytes(int(share * len(data))))


def survival():
    table = patterns.TABLE | {
        "a 6.4% hole": (256 * MIB, _hole(0.064)),
        "a 6.8% hole": (256 * MIB, _hole(0.068)),
    }
    rows = []
    for size in sorted({size for size, _ in table.values()}, reverse=True):
        with _protected(size) as data:
            for name, (own_size, damage) in table.items():
                if own_size == size:
                    counts = (f"{count} of 3" for count in _recoveries(data, damage, 3))
                    rows.append([f"{size // MIB} MiB", name, *counts])
    publish("survival", markdown(["data", "damage", "hamstream", "par2 `-r7`"], rows))
    curves = {"hamstream protect": [], "par2 -r7": []}
    with _protected(32 * MIB) as data:
        for ber in (1e-7, 3e-7, 1e-6, 1e-5, 1e-4, 5e-4, 1e-3, 1.5e-3, 2e-3):
            counts = _recoveries(data, lambda data, seed, ber=ber: Flips(ber, seed)(data), 3)
            for points, count in zip(curves.values(), counts, strict=True):
                points.append((ber, count / 3))
    plot("survival", curves, "files recovered")


def _survivors(case):
    pattern, redundancy, share, sizes, trials = case
    random = Random(pattern.__name__)
    survived = 0
    for turn in range(trials):
        if turn % 25 == 0:
            data = random.randbytes(int(sizes[0] * (sizes[1] / sizes[0]) ** random.random()))
            wrapped = hamstream.wrap(data, redundancy=redundancy)
        count = len(wrapped) // 4096
        damaged = patterns.spoil(wrapped, pattern(random, count, int(share * count)), random)
        with suppress(hamstream.DamageError):
            assert hamstream.unwrap(damaged) == data
            survived += 1
    return survived


def odds():
    rows = []
    small = (MIB // 2, 4 * MIB)
    large = (4 * MIB, 64 * MIB)
    with ProcessPoolExecutor() as pool:
        for case in [
            (0.07, 0.04, small, 1000),
            (0.07, 0.04, large, 100),
            (0.07, 0.05, small, 200),
            (0.15, 0.08, small, 200),
        ]:
            counts = pool.map(_survivors, [(pattern, *case) for pattern in patterns.PATTERNS])
            redundancy, share, (least, most), trials = case
            sizes = f"{least / MIB:g} to {most / MIB:g} MiB"
            rows.append([f"{redundancy:.0%}", f"{share:.0%}", sizes, trials, *counts])
    names = [pattern.__name__ for pattern in patterns.PATTERNS]
    publish("odds", markdown(["redundancy", "lost", "data", "trials", *names], rows))
