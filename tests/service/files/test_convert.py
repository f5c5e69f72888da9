"""`wrap` and `unwrap`, as commands."""

import os
import resource
import stat
from pathlib import Path

import pytest

from tests.service.terminal import OnTerminal
from tests.support import HAMSTREAM, MIB, noise_bytes, overwrite, peak_memory, run, run_json

DATA = noise_bytes(2 * MIB)
KEYS = {"path", "status", "corrected_bits", "double_errors", "rebuilt_rows", "lost_ranges"}
MEMORY_LIMIT = 160 * MIB

pytestmark = pytest.mark.usefixtures("plain_and_wrapped")


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def test_a_wrapped_file_is_as_private_as_its_source():
    os.chmod("a", 0o710)
    run("wrap", "a")
    assert mode_of("a.ham") == 0o600


def test_a_round_trip_keeps_the_mode_and_the_time():
    time_ns = 1_234_567_890_123_456_789
    os.chmod("a", 0o710)
    os.utime("a", ns=(0, time_ns))
    run("wrap", "a")
    os.unlink("a")
    run("unwrap", "a.ham")
    assert Path("a").read_bytes() == DATA
    assert mode_of("a") == 0o710
    assert os.stat("a").st_mtime_ns == time_ns


@pytest.mark.parametrize("command", ["wrap a", "unwrap a.ham"])
def test_an_output_that_exists_is_not_overwritten(command):
    run("wrap", "a")
    assert "exists" in run(*command.split(), code=4).said


def test_force_wraps_again_with_the_settings_of_format_1():
    run("wrap", "a")
    run("wrap", "a", "--force", "-r5", "--code=hamming", "--sector=1k", "--burst", "1.5 MB")
    [info] = run_json("info", "a.ham")
    assert info.keys() >= KEYS
    assert (info["r"], info["code"], info["size"]) == (5, "hamming", len(DATA))


def test_as_filters_they_pass_the_data_and_report_what_follows_it():
    wrapped = run("wrap", stdin=DATA).stdout
    result = run("unwrap", "-", stdin=wrapped + b"padding")
    assert result.stdout == DATA
    assert "7 extra bytes" in result.said


def test_verify_finds_damage_on_standard_input():
    wrapped = run("wrap", stdin=DATA).stdout
    run("verify", "-", stdin=overwrite(wrapped, 0, bytes(9999)), code=1)


def test_the_same_seed_gives_the_same_damage():
    run("damage", "w.ham", "-o", "one.ham", "--ber", "0.01%", "--seed", "4")
    run("damage", "w.ham", "-o", "two.ham", "--ber", "1e-4", "--seed", "4")
    assert Path("one.ham").read_bytes() == Path("two.ham").read_bytes()


@pytest.fixture
def flipped_bits():
    """How many there are in `d.ham`."""
    [made] = run_json("damage", "w.ham", "-o", "d.ham", "--ber", "0.01%", "--seed", "4")
    return made["flipped_bits"]


@pytest.mark.parametrize(
    ("command", "code", "status"),
    [("verify", 1, "repairable"), ("unwrap", 0, "repaired"), ("repair", 0, "repaired")],
)
def test_every_flipped_bit_is_counted(flipped_bits, command, code, status):
    [report] = run_json(command, "d.ham", code=code)
    assert report.keys() >= KEYS
    assert report["status"] == status
    assert report["corrected_bits"] == flipped_bits


def test_unwrap_corrects_flipped_bits(flipped_bits):
    run("unwrap", "d.ham")
    assert Path("d").read_bytes() == DATA


def test_repair_leaves_a_clean_file(flipped_bits):
    run("repair", "d.ham")
    assert "clean" in run("verify", "d.ham").said


@pytest.fixture
def ruined():
    """`d.ham`, with a hole that is too long to repair."""
    faults = ["--hole=512K", "--at=1M", "--truncate=100", "--sectors=0"]
    run("damage", "w.ham", "-o", "d.ham", *faults)


def test_loss_writes_no_file(ruined):
    assert "are lost" in run("unwrap", "d.ham", code=3).said
    assert not Path("d").exists()


def test_loss_writes_nothing_to_standard_output(ruined):
    assert run("unwrap", "d.ham", "-o", "-", code=3).stdout == b""


def test_salvage_writes_zeros_for_what_is_lost(ruined):
    [report] = run_json("unwrap", "d.ham", "--salvage", code=3)
    [(start, end)] = report["lost_ranges"]
    assert Path("d").read_bytes() == overwrite(DATA, start, bytes(end - start))


def test_the_map_shows_where_the_loss_begins(ruined):
    [report] = run_json("unwrap", "d.ham", "--salvage", code=3)
    [(start, _)] = report["lost_ranges"]
    _legend, *rows = run("verify", "--map", "d.ham", code=3).stdout.decode().splitlines()
    marks = "".join(row.split()[-1] for row in rows)
    assert marks.index("X") == start // 4096


@pytest.mark.parametrize(
    ("words", "code", "says"),
    [
        ("unwrap a", 4, "not a hamstream file"),
        ("info a", 4, "not a hamstream file"),
        ("info .", 4, "hamstream verify"),
        ("verify a", 4, "no sidecar"),
        ("wrap none", 4, "none: No such file"),
        ("wrap a -o none/x", 4, "none/x: No such file"),
        ("wrap a -o a --force", 4, "input too"),
        ("wrap a -o /dev/full", 4, "No space"),
        ("wrap .", 2, "folder"),
        ("wrap a -r 40", 2, "between 2 and 12, not 40"),
        ("wrap a --sector 1000", 2, "power of two"),
        ("wrap a --burst 1T", 2, "limits"),
        ("wrap a --burst lots", 2, "--burst: 'lots' is not a size"),
        ("wrap a --nope", 2, "No such option"),
        ("unwrap w.ham -o - --json", 2, "cannot share"),
        ("damage a -o b --ber 2", 2, "between 0 and 1"),
        ("damage a -o b --ber nan", 2, "not a rate"),
        ("damage a -o b --hole 1G", 2, "does not fit"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(words, code, says):
    assert says in run(*words.split(), code=code).said
    assert sorted(os.listdir()) == ["a", "w.ham"]
    assert Path("a").read_bytes() == DATA


def test_binary_data_is_not_written_to_a_terminal():
    program = OnTerminal(HAMSTREAM, "wrap", "a", "-o", "-")
    assert "not written to a terminal" in program.read_to_the_end()
    assert program.process.returncode == 2


def test_a_full_disk_leaves_the_old_output():
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, MIB))

    before = Path("w.ham").read_bytes()
    result = run("wrap", "a", "-o", "w.ham", "--force", code=4, preexec_fn=limit_file_size)
    assert "w.ham: File too large" in result.said
    assert sorted(os.listdir()) == ["a", "w.ham"]
    assert Path("w.ham").read_bytes() == before


def test_more_than_4_gib_pass_through_pipes_in_bounded_memory():
    # The second `dd` drops the first bytes, so that the start has to be repaired as well.
    pipeline = f"""
        (dd if=/dev/zero bs=1M count=4112; printf end) | {HAMSTREAM} wrap |
        (dd of=/dev/null bs=8 count=1; {HAMSTREAM} unwrap) |
        (cmp --bytes=4112M - /dev/zero && cat >rest)
    """
    _seconds, peak = peak_memory("bash", "-o", "pipefail", "-c", pipeline)
    assert peak < MEMORY_LIMIT
    assert Path("rest").read_bytes() == b"end"
