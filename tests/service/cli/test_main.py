"""What every command has in common: help, signals and standard streams."""

import os
import re
import signal
import subprocess

import pytest

import hamstream
from tests.support import HAMSTREAM, MIB, noise_bytes, run


@pytest.mark.parametrize("command", ["proxy client", "noise", "verify", ""])
def test_help_has_an_example_and_no_python_in_it(command):
    shown = run(*command.split(), "--help").stdout.decode()
    assert "Example:" in shown
    assert shown.count("--help") == 1
    assert "<list" not in shown


def test_the_version_is_the_librarys():
    assert run("--version").stdout.decode() == f"hamstream {hamstream.__version__}\n"


def test_the_demo_shows_wrong_bytes_only_without_protection():
    comparisons = re.findall(r"wrong bytes +(\S+) +(\S+)", run("demo").stdout.decode())
    assert len(comparisons) == 2
    for unprotected, protected in comparisons:
        assert int(unprotected.replace(",", "")) > 1000
        assert protected == "0"


@pytest.mark.parametrize(
    ("how", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_an_interruption_leaves_nothing(here, how, code):
    with subprocess.Popen(
        [HAMSTREAM, "wrap", "-o", "a.ham"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdin.write(noise_bytes(2 * MIB) * 20)
        process.send_signal(how)
        assert process.wait() == code
        assert process.stderr.read() == b""
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("command", "code"),
    [("verify w.ham >&- 2>&-", 0), ("unwrap w.ham -o - >&-", 4), ("wrap <&-", 4)],
)
def test_a_closed_standard_stream_fails_only_what_needs_it(plain_and_wrapped, command, code):
    result = subprocess.run(f"{HAMSTREAM} {command}", shell=True, capture_output=True)
    assert result.returncode == code
