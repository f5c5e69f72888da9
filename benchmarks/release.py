"""Files and links, beside the last release."""

import re
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median
from unittest.mock import patch

from benchmarks import lines, links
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


def _with_each(programs, measure):
    """Call `measure` with each program in turn as the hamstream that it starts."""
    results = []
    for program in programs:
        with patch("tests.support.HAMSTREAM", str(program)):
            results.append(measure())
    return results


def _loopback_rows(programs):
    with links.processes() as started:
        echo = links.socat(started, "PIPE")
        bulk_ports = _with_each(
            programs, lambda: links.hamstream_pair(started, links.iperf_server(started))
        )
        echo_ports = _with_each(programs, lambda: links.hamstream_pair(started, echo))
        speeds = [[links.speed(port) for port in bulk_ports] for _ in range(ROUNDS)]
        trips = [[links.round_trip(port, 500) for port in echo_ports] for _ in range(5 * ROUNDS)]
    yield [
        "bulk TCP on loopback",
        *(f"{median(each):.0f} MB/s" for each in zip(*speeds, strict=True)),
    ]
    yield ["64-byte round trip", *(f"{median(each):.0f} µs" for each in zip(*trips, strict=True))]


def _line_rows(programs):
    shares = {}
    for ber in (0, 1e-5, 1e-4, 1e-3, 1e-2, 2e-2):
        faults = ["--ber", str(ber)] if ber else []
        name = f"1 Mbit/s at a bit error rate of {ber:g}"
        shares[name] = partial(links.goodput_through, links.hamstream_line, faults)
    for name, *case in lines.GOODPUT_CASES:
        shares[name] = partial(lines.line_goodput, *case)
    for name, measure in shares.items():
        yield [name, *(f"{share:.1%}" for share in _with_each(programs, measure))]
    echoes = _with_each(programs, lines.keystroke)
    yield ["a keystroke's echo during an upload", *(f"{1000 * echo:.0f} ms" for echo in echoes)]


def release_links():
    with tempfile.TemporaryDirectory() as folder:
        programs = [HAMSTREAM, _install_release(Path(folder))]
        rows = [*_loopback_rows(programs), *_line_rows(programs)]
    publish("release_links", markdown(["work", "now", "last release"], rows))
