"""Rot and edits are told apart by their look, where the time says nothing."""

import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

import hamstream
from hamstream.faults import Flips
from tests.files.trees import flipped, has_content, put
from tests.support import MIB, flip, noise_bytes, overwrite, run, sidecar

DATA = noise_bytes(MIB)
TEXT = b"".join(b"line %d of the text\n" % number for number in range(20_000))


def zeroed_end(data):
    """From the start of a sector near the middle."""
    kept = len(data) // 2 // 512 * 512
    return data[:kept].ljust(len(data), b"\0")


ROT = {
    "one flip": lambda data: flipped(data, len(data) // 2),
    "a flip in the last byte": lambda data: flipped(data, len(data) - 1),
    "many flips": lambda data: Flips(1e-3)(flipped(data, 0)),
    "a zeroed sector": lambda data: overwrite(data, 0, bytes(min(len(data), 4096))),
    "a zeroed end": zeroed_end,
    "erased flash": lambda data: b"\xff" * len(data),
    "emptied": lambda data: b"",
    "a flip and an appendix": lambda data: flipped(data, 20) + b"more",
    "a flip and an edit": lambda data: overwrite(flipped(data, 20), 70, b"EDITED"),
}


@pytest.mark.parametrize("size", [100, 5000, MIB])
@pytest.mark.parametrize("damage", ROT.values(), ids=ROT)
def test_rot_with_a_new_time_is_accepted_only_by_force(tmp_path, damage, size):
    path = tmp_path / "a"
    put(path, DATA[:size])
    hamstream.protect(path)
    parity = sidecar(path).read_bytes()
    path.write_bytes(damage(DATA[:size]))

    report = hamstream.protect(path, update=True)
    assert report.status == "modified"
    assert report.looks_like_rot
    assert has_content(sidecar(path), parity)

    assert hamstream.protect(path, update=True, force=True).status == "protected"
    assert hamstream.verify(path).status == "clean"


EDITS = {
    "a word": lambda text: text.replace(b"line 3 ", b"LINE 3 "),
    "many words": lambda text: text.replace(b"text", b"book"),
    "a longer word": lambda text: text.replace(b"line 3 ", b"sentence 3 "),
    "many longer words": lambda text: text.replace(b"line", b"sentence"),
    "appended": lambda text: text + b"the end\n",
    "zeros appended": lambda text: text + bytes(9000),
    "shortened": lambda text: text[: len(text) // 3],
    "a line deleted": lambda text: text.replace(b"line 2 of the text\n", b""),
    "replaced": lambda text: noise_bytes(len(text)),
    "replaced by less": lambda text: b"gone\n",
    "a page rewritten": lambda text: overwrite(text, 0, noise_bytes(4096)),
}


@pytest.mark.parametrize("size", [100, 5000, len(TEXT)])
@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_ordinary_edits_are_accepted(tmp_path, edit, size):
    path = tmp_path / "a"
    put(path, TEXT[:size])
    hamstream.protect(path)
    path.write_bytes(edit(TEXT[:size]))
    assert hamstream.repair(path).status == "modified"
    assert hamstream.protect(path, update=True).status == "protected"
    assert hamstream.verify(path).status == "clean"


def test_a_database_at_work_is_accepted(tmp_path):
    """Its header has counters, which often change by one bit."""
    path = tmp_path / "a.db"
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("create table notes (text)")
        hamstream.protect(path)
        for turn in range(8):
            database.execute("insert into notes values (?)", [f"note {turn}"])
            assert hamstream.protect(path, update=True).status == "protected"


def test_in_a_plain_copy_a_flip_is_told_from_an_edit(here):
    for name in "abc":
        put(f"t/{name}", TEXT + name.encode())
    assert hamstream.protect("t").status == "protected"
    subprocess.run(["cp", "-r", "t", "copy"], check=True)
    flip("copy/a")
    Path("copy/c").write_bytes(b"rewritten")

    said = run("protect", "--update", "copy", code=4).said
    assert "repair --force" in said
    assert "protect --update --force" in said
    assert said.splitlines()[-1].startswith("  hamstream repair --force copy/a  # ")

    run("repair", "--force", "copy/a")
    assert has_content("copy/a", TEXT + b"a")
    assert hamstream.verify("copy").status == "clean"
