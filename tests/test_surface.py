"""The public names. Programs depend on them for good: add to these lists, never take away."""

import inspect
import subprocess
import sys

import hamstream
import hamstream.codes


def test_the_exported_names_stay():
    exported = {
        hamstream: "DamageError FileError FormatError Hadamard Hamming "
        "HamstreamError LinearCode LinkError "
        "NewerFormatError Report Server UsageError open open_connection protect repair "
        "start_server unwrap verify wrap",
        hamstream.codes: "GF Decoded Hadamard Hamming LinearCode Simplex "
        "hamming_distance hamming_weight",
    }
    for module, names in exported.items():
        assert sorted(module.__all__) == sorted(names.split())
        assert all(inspect.getdoc(getattr(module, name)) for name in module.__all__)


def test_the_arguments_stay():
    arguments = {
        "wrap": "data r extended sector burst redundancy format",
        "unwrap": "data",
        "protect": "path update force exclude redundancy format set parity "
        "dry_run max_missing max_changed rebuild",
        "verify": "path exclude parity scrub",
        "repair": "path force undo no_undo exclude parity from_ dry_run output",
        "open": "file mode encoding errors newline r extended sector burst redundancy format",
        "open_connection": "host port limit r extended key_file resume_timeout "
        "service half_duplex line_rate escape keepalive compress duty_cycle",
        "start_server": "client_connected_cb host port limit r extended key_file "
        "resume_timeout allow service half_duplex line_rate escape keepalive compress duty_cycle",
        "Hamming": "r q extended form length",
        "Hadamard": "r augmented",
        "LinearCode": "generator parity_check q",
    }
    assert {
        name: " ".join(inspect.signature(getattr(hamstream, name)).parameters) for name in arguments
    } == arguments


def test_files_and_the_library_load_without_posix(tmp_path):
    script = """
import asyncio, os, sys
for name in ("fcntl", "termios", "resource", "pwd", "grp", "pty", "uvloop", "isal"):
    sys.modules[name] = None
for name in ("O_TMPFILE", "O_NONBLOCK", "fchown", "getuid", "posix_fadvise", "fork"):
    delattr(os, name)
import hamstream, hamstream_service.cli.app
[getattr(hamstream, name) for name in hamstream.__all__]
from hamstream.files import ProtectRequest, RepairRequest, VerifyRequest
from hamstream_service.files import batch, display
open("a", "w").write("data")
requests = ProtectRequest(), VerifyRequest(), RepairRequest()
sys.exit(sum(batch.run(each, ["a"], display.DisplayOptions()) for each in requests))
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0
